"""Matrices and solvers that are kept while there is room, and otherwise made again as the sweeps pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.sharing import held

# What several steps share saves a rebuilding for each of them, so it may exceed the room by a little.
_MANY_USERS = 3
_ROOM_FOR_MANY_USERS = 1.3


class Stored:
    """An `Operator` or an `Inverse`, with the means to build it.

    What is kept is never evicted. Sweeps visit the steps in a cycle, so evicting the least recently used would lose
    each just before its next use.
    """

    def __init__(self, build: Callable[[], Any], comm: MPI.Comm, room: float) -> None:
        self._build: Callable[[], Any] | None = build
        self._comm = comm
        self._room = room
        self._kept: Any = None
        self.users = 0

    def prepare(self) -> None:
        """Count one more step that uses it, and build it now if it can stay. One that steps share comes first."""
        self.users += 1
        if self._build is None:
            return
        room = self._room
        if self.users >= _MANY_USERS:
            room *= _ROOM_FOR_MANY_USERS
        if not anywhere(self._comm, held() > room):
            self._kept = self._build()
            self._build = None

    @property
    def is_kept(self) -> bool:
        return self._build is None

    def get(self) -> Any:
        """The matrix or the solver."""
        return self._build() if self._build else self._kept

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.get() @ block

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.get().solve(block, transposed)


class _Transposed:
    def __init__(self, stored: Stored) -> None:
        self.T = stored

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.T.get().T @ block
