"""Warnings, results and errors that reach every rank of an MPI communicator, without importing MPI."""

import inspect
import io
import secrets
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from typing import Any, TypeAlias, TypeVar

from goed_fd._core.errors import whole_number

R = TypeVar("R")
Comm: TypeAlias = Any
"""An mpi4py communicator, or ``None`` for a process that works alone."""


def world() -> Comm:
    """``COMM_WORLD`` if this process has started MPI, and otherwise ``None``."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def is_root(comm: Comm) -> bool:
    """Whether this process is rank 0, or works alone."""
    return comm is None or comm.rank == 0


def _users_stack_level() -> int:
    """How far up from `warn` the user's own call is."""
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe())):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("goed_fd", "contextlib", "functools"):
            return level
    return 1


def warn(comm: Comm, message: str) -> None:
    """Warn on every rank, as a filter may make that an error, but print on rank 0 only."""
    with redirect_stderr(sys.stderr if is_root(comm) else io.StringIO()):
        warnings.warn(message, stacklevel=_users_stack_level())


def attempt(work: Callable[..., R], *arguments: Any) -> R | Exception:
    """The result of a call, or the exception that it raised."""
    try:
        return work(*arguments)
    except Exception as error:
        return error


def broadcast(comm: Comm, outcome: Any, root: int = 0) -> Any:
    """Give every rank the outcome of `attempt` on the rank `root`. If it is an exception, raise it everywhere."""
    if comm is not None and comm.size > 1:
        received = comm.bcast(outcome, root=root)
        if comm.rank != root:  # which keeps its own, with any traceback
            outcome = received
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def on_root(comm: Comm, work: Callable[[], R]) -> R:
    """Do `work` on rank 0, and give every rank its result or its exception."""
    return broadcast(comm, attempt(work) if is_root(comm) else None)


def agreed_seed(comm: Comm, seed: int | None) -> int:
    """Check a seed, or agree on a fresh one."""
    if seed is None:
        return on_root(comm, lambda: secrets.randbits(63))  # which fits a signed integer of 64 bits
    return whole_number(seed, "seed", 0)
