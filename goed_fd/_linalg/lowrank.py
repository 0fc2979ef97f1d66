"""A self-adjoint operator whose eigenvalues fall quickly, as a few of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.parallel import Team, total
from .._support.types import BlockMap
from .white import Growing, WhiteSpace

_BLOCK, _PROBES = 32, 8
_ACCURACY = 0.1  # of the probes' covariance; what they measure is negligible anyway


class Approximation(NamedTuple):
    """Of an operator X: its `matrix` on a given basis, and its whole `square` Frobenius norm.

    `newest` is the square norm of X on the latest of the `size` directions. What is missed is of that order or less.
    """

    matrix: np.ndarray
    square: float
    size: int
    newest: float


class Lanczos:
    """Lanczos's method on blocks. Knowing ``X Q`` for an orthonormal Q, and ``T = Q* X Q``, it takes X for
    ``(X Q) Q* + Q (X Q)* − Q T Q*``, which misses only the part of X outside Q on both sides.
    """

    def __init__(self, space: WhiteSpace, operator: BlockMap, team: Team, seed: int) -> None:
        self._space, self._operator, self._team, self._seed = space, operator, team, seed
        self._basis, self._drawn = Growing(space.empty()), 0
        self.probe(_BLOCK)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return self._space.apply(self._operator, block, self._team, "Hessian actions")

    def probe(self, count: int = _PROBES) -> np.ndarray:
        """Estimates of the square norm of what the latest approximation misses. The method goes on from them."""
        space, basis, columns = self._space, self._basis.block, range(self._drawn, self._drawn + count)
        noise = space.without(basis, space.draw(self._seed, columns, _ACCURACY))
        self._next, self._drawn = space.without(basis, self._apply(noise)), columns.stop
        return space.dots(self._next, self._next)

    def on(self, other: np.ndarray) -> Iterator[Approximation]:
        """Ever better approximations, restricted to an orthonormal basis."""
        space, core, squares = self._space, np.zeros((0, 0)), 0.0
        along = images = np.zeros((other.shape[1], 0))
        while True:
            fresh = space.extension(self._basis.block, self._next, self._team)
            basis, self._next = self._basis.add(fresh), self._apply(fresh)
            load = space.load(self._next)
            along = np.hstack([along, space.inner(other, fresh)])
            images = np.hstack([images, total(space.comm, other.T @ load)])
            border, known = total(space.comm, basis.T @ load), len(core)
            core = np.block([[core, border[:known]], [border.T]])
            newest = float(total(space.comm, np.einsum("ij,ij->j", self._next, load)).sum())
            half, squares = (images - along @ core / 2) @ along.T, squares + newest
            yield Approximation(half + half.T, 2 * squares - float(np.square(core).sum()), len(core), newest)
