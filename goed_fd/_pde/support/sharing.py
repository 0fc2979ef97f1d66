"""Building a costly, collective object once for as long as anything uses it, and counting what is alive."""

import secrets
import weakref
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from mpi4py import MPI

T = TypeVar("T")
_SHELF = MPI.Comm.Create_keyval()  # An attribute dies with its communicator, whose handle MPI gives out again.
_serials: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
_bytes: Counter = Counter()


def _shelf(comm: MPI.Comm) -> Any:
    """The communicator's own weak dictionary of living objects."""
    if comm.Get_attr(_SHELF) is None:
        comm.Set_attr(_SHELF, weakref.WeakValueDictionary())
    return comm.Get_attr(_SHELF)


def find(comm: MPI.Comm, key: Hashable) -> Any:
    """The living object that every rank finds under its own `key`, or ``None``."""
    found = _shelf(comm).get(key)
    if comm.size == 1:
        return found
    # One rank's values can be unchanged where another's are not, so the ranks compare which build each has found.
    serials = comm.allgather(None if found is None else _serials[found])
    return found if len(set(serials)) == 1 else None


def once(comm: MPI.Comm, key: Hashable, build: Callable[[], T]) -> T:
    """What `find` gives, or else a new object, which it will give from now on."""
    found = find(comm, key)
    if found is None:
        found = build()
        _shelf(comm)[key] = found
        _serials[found] = comm.bcast(secrets.randbits(64)) if comm.size > 1 else 0
    return found


def count(owner: object, size: float, kind: str = "matrices") -> None:
    """Add this many bytes to `held`, for as long as their owner lives."""
    _bytes[kind] += int(size)
    weakref.finalize(owner, _release, int(size), kind)


def _release(size: int, kind: str) -> None:
    _bytes[kind] -= size


def held(kind: str | None = None) -> int:
    """The bytes of this rank's living matrices, factorisations and states, or of one kind that was counted."""
    return _bytes.total() if kind is None else _bytes[kind]
