"""Print the benchmark table. Name some sections to run only those. All of them take over an hour.

Each figure comes from a fresh process, with one thread a rank and warm kernel caches. The sections series,
long and defaults have the check on, and the others off.
The sections peer and pyemu need those packages: see docs/explanation/performance.md.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
PEER = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "goed_fd/peer"
SEARCH_PATH = os.pathsep.join(map(str, (HERE.parent, HERE.parent / "demos")))
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "GOED_PROGRESS": "0", "PYTHONPATH": SEARCH_PATH}
Rows = Iterator[tuple[str, str]]


@cache
def measure(
    case: str, ranks: int = 1, script: str = "cases", checkout: str = "", memory: str = "", **arguments: Any
) -> dict:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(HERE / f"{script}.py"), case, json.dumps(arguments)]
    environment = {**ENVIRONMENT, "PYTHONPATH": os.pathsep.join(filter(None, [checkout, SEARCH_PATH]))}
    environment["GOED_MEMORY_GB"] = memory
    output = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=3600
    ).stdout
    return json.loads(output[output.index("{") :].splitlines()[0])


def with_defaults(case: str, **arguments: Any) -> tuple[dict, str]:
    """A case's figures, and how they compare with those of the checkout that ``--against`` names."""
    ours = measure(case, script="defaults", **arguments)
    if not OPTIONS.against:
        return ours, ""
    theirs = measure(case, script="defaults", checkout=OPTIONS.against, **arguments)
    speed, value = theirs["seconds"] / ours["seconds"], ours["value"] / theirs["value"]
    return ours, f"; {speed:.1f} times faster than the other checkout, with {value:.4f} of its G_q"


def cost(figures: dict) -> str:
    return f"{figures['seconds']:.3g} s, {figures['gigabytes']:.2f} GB"


def peer() -> Rows:
    environment = {"OMP_NUM_THREADS": "1", "HOME": str(Path.home()), "PYTHONPATH": str(PEER), "PATH": "/usr/bin:/bin"}
    for cells, repeats in ((29, 5), (99, 3), (315, 1)):
        with tempfile.TemporaryDirectory() as folder:
            output, theirs = f"{folder}/peer.npz", {}
            for method in ("umfpack", "petsc"):
                command = ["/usr/bin/python3", str(HERE / "peer.py"), str(cells), method, str(repeats), output]
                if (run := subprocess.run(command, env=environment, capture_output=True, text=True)).returncode:
                    yield "hIPPYlib", f"not measured: {run.stderr.strip().splitlines()[-1]}"
                    return
                theirs[method] = float(np.load(output)["seconds"])
            ours = measure("design", cells=cells, repeats=repeats + 1, peer=output, profile=True)
        if ours["peer_mismatch"] > 1e-4:
            raise SystemExit(f"hIPPYlib's G_q differs from ours by {ours['peer_mismatch']:.1e}")
        yield f"Tracer, {(cells + 1) ** 2:,} unknowns", cost(ours)
        for method, name in (("umfpack", "its default LU (UMFPACK)"), ("petsc", "PETSc's LU, its fastest")):
            ratio = theirs[method] / ours["seconds"]
            yield f"... hIPPYlib with {name}", f"{theirs[method]:.3g} s: {ratio:.1f} times ours"
        yield "... difference in G_q", f"{ours['peer_mismatch']:.0e}"
        yield (
            "... share of our time",
            f"factorising and solving {ours['bare_share']:.0%}, mesh {ours['mesh_share']:.0%}",
        )


def check() -> Rows:
    for cells, repeats in ((29, 5), (99, 3), (315, 2)):
        found = measure("checked", cells=cells, repeats=repeats)
        added = found["with"] / found["without"] - 1
        result = f"{found['without']:.3g} s; {found['with']:.3g} s with the check: {added:+.0%}"
        yield f"Tracer, {(cells + 1) ** 2:,} unknowns", result


def tape() -> Rows:
    for cells in (29, 315):
        fast, slow = measure("hessian", cells=cells).values()
        result = f"{1e3 * fast:.3g} ms; pyadjoint {1e3 * slow:,.0f} ms: {slow / fast:,.0f} times ours"
        yield f"A Hessian column, {(cells + 1) ** 2:,} unknowns", result
    ours = measure("design", cells=99, repeats=3)["seconds"]
    seconds = measure("eigensolves", cells=99)["seconds"]
    title = "Tracer, 10,000 unknowns, by an eigensolve a trial design (20 of 3,190 timed)"
    yield title, f"{seconds:,.0f} s: {seconds / ours:,.0f} times our {ours:.2g} s"


def scale() -> Rows:
    yield "Tracer, 99,856 unknowns", cost(measure("design", cells=315, repeats=2))
    yield "Tracer, 1,000,000 unknowns", cost(measure("design", cells=999))
    yield "1,024 candidates, 50 sensors, 99,856 unknowns", cost(measure("design", cells=315, candidates=32, sensors=50))
    many = measure("design", cells=315, candidates=100, sensors=50)
    yield "10,000 candidates, 50 sensors, 99,856 unknowns", f"{cost(many)}; G_q within {many['error']:.0e} of exact"


def series() -> Rows:
    for title, arguments in (
        ("A plume: 100 loggers of 200 readings, choose 8", {"name": "plume", "sensors": 8}),
        ("... in a rigid swirl, with less diffusion", {"name": "plume", "sensors": 8, "rigid": True}),
        ("The first plume, in a wind that changes with time", {"name": "plume", "sensors": 8, "changing": True}),
        ("The first plume, with 20 steps", {"name": "plume", "sensors": 8, "steps": 20}),
        ("The first plume, with 9 loggers", {"name": "plume", "sensors": 8, "candidates": 3, "exact": False}),
        ("A wave: 10 receivers of 200 readings, choose 3", {"name": "wave", "sensors": 3}),
    ):
        found = measure("logged", script="defaults", repeats=2, **arguments)
        search = f", of which the search takes {found['search'] / found['plain']:.1f}"
        error = "" if found["error"] is None else f"; G_q within {found['error']:.0e} of exact"
        yield title, f"{cost(found)}: {found['seconds'] / found['plain']:.0f} plain runs{search}{error}"

    loop = partial(measure, "logged", script="defaults", name="reaction", sensors=4, exact=False)
    direct, iterative = loop(), loop(iterative=True)
    yield (
        "40 nonlinear steps, 961 unknowns, GMRES and ILU",
        f"{cost(iterative)}: {iterative['seconds'] / direct['seconds']:.2f} times the time with LU; "
        f"InverseProblem takes {iterative['problem'] / iterative['plain']:.1f} plain runs",
    )


def long() -> Rows:
    loop = partial(measure, "logged", script="defaults", name="reaction", sensors=4, exact=False, repeats=1)
    free, held = (loop(cells=99, steps=1000, memory=memory) for memory in ("", "4"))
    yield "1,000 nonlinear steps, 10,000 unknowns", f"{cost(free)}: {free['seconds'] / free['plain']:.0f} plain runs"
    slower, difference = held["seconds"] / free["seconds"], abs(held["value"] / free["value"] - 1)
    yield "... with GOED_MEMORY_GB=4", f"{cost(held)}: {slower:.1f} times as long; G_q differs by {difference:.0e}"


def defaults() -> Rows:
    many, ratio = with_defaults("steady", cells=223, candidates=100, sensors=50)
    yield "10,000 candidates, 50 sensors, 50,176 unknowns", f"{cost(many)}; within {many['error']:.0e} of exact{ratio}"
    few, ratio = with_defaults("steady", cells=223, candidates=13, sensors=20)
    yield "169 candidates, 20 sensors, 50,176 unknowns", cost(few) + ratio
    block, ratio = with_defaults("block", cells=46)
    yield "3D demo, 103,823 unknowns, multigrid", cost(block) + ratio
    large = measure("steady", script="defaults", cells=315, candidates=13, sensors=20, deviation=True)
    yield "posterior.std(), 99,856 unknowns", f"{large['deviation']:.3g} s; the design takes {large['seconds']:.3g} s"
    for reuse, solves in ((False, "plain solves"), (True, "solver objects")):
        found = measure("sampled", script="defaults", cells=99, samples=64, reuse=reuse)
        yield f"G_s, 10,000 unknowns, {solves}", f"{found['seconds'] / found['plain'] / 64:.2f} plain runs a sample"
    for cells, repeats in ((29, 5), (99, 3)):
        found = measure("numbers", script="defaults", cells=cells, repeats=repeats)
        yield (
            f"Two numbers beside the tracer's {(cells + 1) ** 2:,} unknowns",
            f"{found['joint'] / found['alone'] - 1:+.0%}",
        )
    found = measure("rehearsal", script="defaults", surveys=200)
    yield "Rehearsing the tracer demo", f"{found['seconds']:.3g} s, to {found['accuracy']:.1%}"


def demos() -> Rows:
    for steps in (40, 400):
        yield f"Contaminant demo, {steps} steps", cost(measure("plume", steps=steps))
    peaks = measure("loop")
    yield "200 criteria in a loop, 3,600 unknowns", f"{peaks['before']:.3f} GB before, {peaks['after']:.3f} GB after"


def ranks() -> Rows:
    alone, shared = (measure("criterion", ranks=count, cells=315, repeats=2)["seconds"] for count in (1, 2))
    result = f"{shared:.3g} s; one rank {alone:.3g} s: {alone / shared:.2f} times faster"
    yield "99,856 unknowns, from the built mesh to G_q, with the check", result
    for name, arguments, sharing in (
        ("900 candidates, exact, two ensemble members", {"candidates": 30, "method": "exact"}, {"members": True}),
        ("169 candidates, the mesh on two ranks", {}, {}),
    ):
        one = measure("design", cells=315, repeats=2, **arguments)
        two = measure("design", ranks=2, cells=315, repeats=2, **arguments, **sharing)
        if one["indices"] != two["indices"]:
            raise SystemExit(f"Two ranks chose another design than one: {name}")
        speed_up = one["seconds"] / two["seconds"]
        yield (
            f"99,856 unknowns, {name}",
            f"{two['seconds']:.3g} s; one rank {one['seconds']:.3g} s: {speed_up:.2f} times faster, and "
            f"building G_q {one['criterion'] / two['criterion']:.2f} times",
        )


def searches() -> Rows:
    for name in ("source", "tracer"):
        for size, found in measure("searches", name=name).items():
            results = [f"{search} {ratio:.3f} ({seconds:.2f} s)" for search, (ratio, seconds) in found.items()]
            yield f"G_q over the best known: {name}, {size} sensors", ", ".join(results)


def designs() -> Rows:
    for part in ("bounds", "failures", "others"):
        yield from measure(part, script="designs").items()


def pyemu() -> Rows:
    yield from measure("compare", script="peer_pyemu", checkout=str(PEER.with_name("pyemu"))).items()


if __name__ == "__main__":
    sections = {
        section.__name__: section
        for section in (peer, check, pyemu, tape, scale, series, long, defaults, demos, ranks, searches, designs)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    parser.add_argument("--against", metavar="CHECKOUT", help="another checkout, for the section defaults")
    OPTIONS = parser.parse_args()
    wanted = OPTIONS.sections or list(sections)
    if unknown := set(wanted) - set(sections):
        parser.error(f"no section {unknown.pop()!r}: choose among {', '.join(sections)}")
    print("| Case | Result |\n| --- | --- |")
    for name in wanted:
        for row in sections[name]():
            print("| {} | {} |".format(*row), flush=True)
