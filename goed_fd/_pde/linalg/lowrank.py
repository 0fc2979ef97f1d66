"""A self-adjoint operator whose eigenvalues fall quickly, as a few of them."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from goed_fd._pde.linalg.traces import Estimate
from goed_fd._pde.linalg.white import Growing, WhiteSpace
from goed_fd._pde.support.parallel import Communicators, total
from goed_fd._pde.support.types import BlockMap

_BLOCK, _PROBES = 24, 8  # together, one block of a direct solver
_ACCURACY = 0.1  # of the probes' covariance; what they measure is negligible anyway


class Approximation(NamedTuple):
    """Of an operator, from `size` directions: its `matrix` on a given basis, its whole `square` Frobenius norm, and
    the square norm that is `missed`."""

    matrix: np.ndarray
    square: float
    size: int
    missed: Estimate


def lanczos(
    space: WhiteSpace, operator: BlockMap, other: np.ndarray, comms: Communicators, seed: int
) -> Iterator[Approximation]:
    """Ever better approximations of an operator X, on an `other` orthonormal basis, by Lanczos's method on blocks.

    Knowing ``X Q`` for an orthonormal Q, and ``T = Q* X Q``, it takes X for ``(X Q) Q* + Q (X Q)* − Q T Q*``. That
    misses only the part of X outside Q on both sides, which a few random probes measure at each step.
    """

    def apply(block: np.ndarray) -> np.ndarray:
        return space.apply(operator, block, comms, "Finding the goal's curvature")

    basis, core, squares = Growing(space.empty()), np.zeros((0, 0)), 0.0
    along = images = np.zeros((other.shape[1], 0))
    latest = apply(space.draw(seed, range(_BLOCK), _ACCURACY))
    for drawn in count(_BLOCK, _PROBES):
        fresh = space.extension(basis.block, latest[:, :_BLOCK], comms)  # probes fill in for directions that ran out
        new, known = fresh.shape[1], len(core)
        probes = space.without(basis.add(fresh), space.draw(seed, range(drawn, drawn + _PROBES), _ACCURACY))
        latest = apply(np.concatenate([fresh.T, probes.T]).T)

        load = space.load(latest[:, :new])
        along = np.hstack([along, space.inner(other, fresh)])
        images = np.hstack([images, total(space.comm, other.T @ load)])
        border = total(space.comm, basis.block.T @ load)
        core = np.block([[core, border[:known]], [border.T]])
        squares += float(total(space.comm, np.einsum("ij,ij->j", latest[:, :new], load)).sum())

        half, outside = (images - along @ core / 2) @ along.T, space.without(basis.block, latest[:, new:])
        missed = Estimate.mean_of(space.dots(outside, outside))
        yield Approximation(half + half.T, 2 * squares - float(np.square(core).sum()), len(core), missed)
