"""Which builds of Firedrake the package works with. ``./run`` runs this file as a script, so it imports no other."""

import re
import sys
from importlib import metadata

OLDEST = (2026, 4)
NEWEST_TESTED = (2026, 10)
_HOW = "See https://www.firedrakeproject.org/install, or run scripts/install-firedrake in a checkout of goed_fd."


def firedrake_release() -> tuple[int, ...] | None:
    """The year and the month of the installed release, if pip knows of one."""
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return None
    numbers = re.findall(r"\d+", version)
    return tuple(int(number) for number in numbers[:2])


def require_recent_release() -> None:
    """Raise `ImportError` for an old Firedrake, before its own imports can fail in some other way."""
    release = firedrake_release()
    if release and release < OLDEST:
        raise ImportError(
            f"goed_fd needs Firedrake 2026.4 or later, but {sys.executable} has {metadata.version('firedrake')}. Keep "
            f"that one as it is, and install a newer one in another environment. {_HOW}"
        )


def require_supported_firedrake() -> None:
    """Raise `ImportError` for an old Firedrake, and for one in complex or single-precision arithmetic."""
    require_recent_release()
    from firedrake.petsc import PETSc

    scalar = PETSc.ScalarType.__name__
    if scalar != "float64":
        raise ImportError(
            f"goed_fd needs a real, double-precision build of Firedrake, but this one is {scalar}. {_HOW}"
        )


if __name__ == "__main__":
    try:
        require_recent_release()
    except ImportError as error:
        sys.exit(str(error))
