"""Calling a user's function, whatever the engine."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import firedrake as fd
import firedrake.adjoint  # noqa: F401  (makes NumPy's functions of assembled numbers tapeable)
import numpy as np
import pyadjoint
import ufl
from firedrake.petsc import PETSc
from pyadjoint.checkpointing import CheckpointError

from goed_fd._core.errors import ModelError
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.types import Space, Terminal, Unknown

T = TypeVar("T")
MISTAKES = (AttributeError, ImportError, LookupError, NameError, TypeError)
"""Exceptions that tell of a mistake in a function's code, and not of a value of m outside its range."""


@contextmanager
def untaped() -> Iterator[None]:
    """Keep what happens inside off the user's tape. Also a decorator."""
    with pyadjoint.stop_annotating():
        yield


class PrivateTape(pyadjoint.Tape):
    """The working tape while a user's function runs. It ignores checkpoint schedules, as all states are kept."""

    def enable_checkpointing(self, *arguments: object, **options: object) -> None:
        """Under a schedule only the first gradient after a run would be right."""

    def end_timestep(self) -> None:
        """Steps matter only to a schedule."""


def call_user(function: Callable[[Unknown], T], m: Unknown, what: str) -> T:
    """Run the user's function, and say what its failure means."""
    try:
        return function(m)
    except SolveError:
        raise
    except CheckpointError as error:
        raise ModelError(
            f"A checkpoint schedule on your own tape stops {what}: {error} goed_fd makes its own tape, and needs no "
            "schedule. Remove the call of enable_checkpointing, and loop over the steps without tape.timestepper."
        ) from error
    except (fd.ConvergenceError, PETSc.Error, np.linalg.LinAlgError, FloatingPointError, OverflowError) as error:
        raise SolveError(
            f"A solve in {what} diverged. Check its boundary conditions and solver_parameters, and that the prior "
            f"keeps m where the PDE has a solution. The solver said: {' '.join(str(error.__cause__ or error).split())}"
        ) from error


def age_test(V: Space) -> Callable[[Terminal], bool]:
    """A test of whether a Function or a Constant is older than this call. UFL numbers each kind as it is made."""
    newest_constant = fd.Constant(0.0).count()
    newest_function = ufl.Coefficient(V).count()

    def is_older(terminal: Terminal) -> bool:
        if isinstance(terminal, fd.Constant):
            return terminal.count() < newest_constant
        return isinstance(terminal, fd.Function) and terminal.count() < newest_function

    return is_older
