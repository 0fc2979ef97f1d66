"""Building a costly, collective object once for as long as anything uses it."""

import secrets
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from mpi4py import MPI

T = TypeVar("T")
_alive: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


def once(comm: MPI.Comm, key: Hashable, build: Callable[[], T]) -> T:
    """The living object that every rank finds under its own `key`, or else a new one."""
    key = (comm.py2f(), key)
    found: Any = _alive.get(key)
    # One rank's values can be unchanged where another's are not, so the ranks compare which build each has found.
    serials = set(comm.allgather(None if found is None else found.serial))
    if None in serials or len(serials) > 1:
        found = _alive[key] = build()
        found.serial = comm.bcast(secrets.randbits(64))
    return found
