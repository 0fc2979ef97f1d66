"""The values that an expression's terminals had when it was recorded."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from goed_fd._pde.derivatives.assembled.internals import read, write
from goed_fd._pde.linalg.sparse import values
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.scratch import InMemory, Store
from goed_fd._pde.support.types import Terminal


def blank(terminal: Terminal) -> Terminal:
    """A new terminal of the same kind."""
    if isinstance(terminal, fd.Constant):
        return fd.Constant(np.zeros(terminal.ufl_shape))
    return type(terminal)(terminal.function_space(), dtype=terminal.dat.dtype)


class Values:
    """A copy of a terminal's values on this rank. With a `store`, it goes to disk if memory is short."""

    def __init__(self, data: np.ndarray, store: Store | None = None) -> None:
        copy = np.array(data)
        self._kept = InMemory(copy) if store is None else store.keep(copy)

    @property
    def data(self) -> np.ndarray:
        """The values, which must not be changed."""
        return self._kept.data

    @cached_property
    def digest(self) -> bytes:
        """Equal for equal values."""
        return hashlib.sha256(self.data.data).digest()


class Saved(NamedTuple):
    """A terminal as one operation saw it: its variable, if it depends on m, and its values."""

    variable: int | None
    values: Values

    def frozen(self, terminal: Terminal) -> Terminal:
        """A private terminal, like this one, with these values."""
        return write(blank(terminal), self.values.data)

    def owned(self, field: fd.Function) -> np.ndarray:
        """These values of a field, as a column has them."""
        return values(self.frozen(field))


Checkpoint = dict[Terminal, Saved]


@contextmanager
def moved(coordinates: dict[fd.Function, Values], comm: MPI.Comm) -> Iterator[None]:
    """Put meshes back where they were, for a while."""
    current = {}
    for field, recorded in coordinates.items():
        has_moved = not np.array_equal(read(field), recorded.data)
        if anywhere(comm, has_moved):
            current[field] = read(field).copy()
    try:
        for field in current:
            write(field, coordinates[field].data)
        yield
    finally:
        for field, data in current.items():
            write(field, data)
