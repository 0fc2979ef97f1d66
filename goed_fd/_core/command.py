"""The ``goed`` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import goed_fd
from goed_fd._core.candidates.lookup import Lookup
from goed_fd._core.criteria import storage
from goed_fd._core.criteria.criterion import load
from goed_fd._core.designs.design import Design
from goed_fd._core.files import write_atomically
from goed_fd._core.page.build import page
from goed_fd._core.placement import GivenQuota, place_sensors
from goed_fd._core.search.choose import SEARCHES

_CANDIDATES = "A candidate is given by its name, or by its index; write @7 for the index 7 if a name is 7 too."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {_one_line(message)}. See {self.prog} --help.\n")


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="goed", description="Choose sensors from a criterion that criterion.save has written.")
    parser.add_argument("--version", action="version", version=f"goed_fd {goed_fd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    design = commands.add_parser("design", help="choose the sensors, and print them", epilog=_CANDIDATES)
    explore = commands.add_parser("explore", help="write a page on which to try sensors by clicking")
    for command in (design, explore):
        command.add_argument("study", metavar="STUDY", help="a saved criterion, such as study.npz")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    design.add_argument("--sensors", type=int, metavar="K", help="how many, the fixed ones included")
    design.add_argument("--budget", type=float, metavar="B", help="the most that sensors and sites may cost")
    design.add_argument("--target-std", type=float, metavar="STD", help="choose the fewest sensors that reach this")
    design.add_argument("--fix", **several, help="candidates that must be chosen")
    design.add_argument("--forbid", **several, help="candidates, or whole sites, that must not be")
    design.add_argument(
        "--min-distance", type=float, default=0.0, metavar="D", help="between sensors at different sites"
    )
    design.add_argument(
        "--quota",
        nargs="+",
        action="append",
        default=[],
        metavar=("LEAST MOST NAME", "NAME"),
        help="how many sensors these candidates or sites may have; MOST may be any",
    )
    design.add_argument("--survive", type=int, default=0, metavar="N", help="plan for the loss of any 1 or 2 sensors")
    design.add_argument("--search", choices=list(SEARCHES), default="auto", help="default: %(default)s")
    design.add_argument("--prove", type=float, default=0.0, metavar="SECONDS", help="spend this long raising the bound")
    design.add_argument("--seed", type=int, default=0, help="of the search; default: %(default)s")
    design.add_argument("--save", metavar="JSON", help="write the design, for Design.load and goed explore")
    design.add_argument("--csv", metavar="CSV", help="write the sheet for the field crew")
    explore.add_argument("--design", metavar="JSON", help="a saved design to start from")
    explore.add_argument("--output", metavar="HTML", required=True, help="the page, which works offline")
    return parser


def _require_distinct(*paths: str | None) -> None:
    given = [path for path in paths if path is not None]
    if len({os.path.realpath(path) for path in given}) < len(given):
        raise ValueError(f"One of {', '.join(given)} would overwrite another. Give each file its own name.")


def _candidates(lookup: Lookup, words: list[str]) -> list[int]:
    return sorted({index for word in words for index in lookup.all(word)})


def _quota(lookup: Lookup, words: list[str]) -> GivenQuota:
    if len(words) < 3 or not words[0].isdecimal() or not (words[1].isdecimal() or words[1] == "any"):
        raise ValueError(
            "--quota takes the least, the most and then the candidates, as in --quota 1 any W1 W2, "
            f"not {' '.join(words)}."
        )
    least, most, *group = words
    return _candidates(lookup, group), int(least), None if most == "any" else int(most)


def _design(options: argparse.Namespace) -> None:
    _require_distinct(options.study, options.save, options.csv)
    if options.sensors is None and options.budget is None and options.target_std is None:
        raise ValueError("Say how many sensors to place: give --sensors, --budget or --target-std.")
    criterion = load(options.study)
    lookup = Lookup(criterion.sensors)
    design = place_sensors(
        criterion,
        options.sensors,
        options.search,
        fixed=list(dict.fromkeys(map(lookup.one, options.fix))),
        forbidden=_candidates(lookup, options.forbid),
        quotas=[_quota(lookup, words) for words in options.quota],
        min_distance=options.min_distance,
        budget=options.budget,
        seed=options.seed,
        target_std=options.target_std,
        survive=options.survive,
        prove=options.prove,
    )
    if options.save is not None:
        design.save(options.save)
    if options.csv is not None:
        design.to_csv(options.csv)
    print(design)


def _explore(options: argparse.Namespace) -> None:
    _require_distinct(options.study, options.design, options.output)
    study = storage.read(options.study)
    design = None if options.design is None else Design.load(options.design)
    content = page(study, design, os.path.basename(options.study))
    write_atomically(options.output, content.encode, None)
    print(f"Wrote {options.output}. Open it in a browser.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status."""
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a name must not stop the output on a terminal that lacks its letters
        sys.stdout.reconfigure(errors="backslashreplace")
    caught: list[warnings.WarningMessage] = []
    status = 0
    try:
        with warnings.catch_warnings(record=True) as caught:
            run = _design if options.command == "design" else _explore
            run(options)
    except (ValueError, OSError, MemoryError) as error:
        cause = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        print(f"goed: {_one_line(cause)}", file=sys.stderr)
        status = 1
    except KeyboardInterrupt:
        return 130  # as a shell reports Ctrl-C
    for warning in caught:
        print(f"goed: warning: {_one_line(warning.message)}", file=sys.stderr)
    return status
