"""What the demos share: flags, and printing once under mpiexec."""

import argparse
import os
from typing import Any

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc


def arguments(description: str | None, **defaults: Any) -> argparse.Namespace:
    """Parse a flag for each default. ``False`` makes a switch. Every demo takes ``--engine`` too."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in defaults.items():
        if default is False:
            parser.add_argument(f"--{name}", action="store_true")
        else:
            parser.add_argument(f"--{name}", type=type(default), default=default, help="default: %(default)s")
    parser.add_argument("--engine", choices=["auto", "assembled", "pyadjoint"], help="what takes the derivatives")

    # PETSc also reads the command line, and would call these flags unused.
    PETSc.Options()["options_left"] = False
    options = parser.parse_args()
    if options.engine:
        os.environ["GOED_ENGINE"] = options.engine
    return options


def say(*words: Any) -> None:
    """Print on rank 0."""
    if COMM_WORLD.rank == 0:
        print(*words, flush=True)
