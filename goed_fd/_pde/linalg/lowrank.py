"""A self-adjoint operator whose eigenvalues fall quickly, as a few of them."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from goed_fd._pde.linalg.traces import Estimate
from goed_fd._pde.linalg.white import Growing, WhiteSpace, side_by_side
from goed_fd._pde.support.parallel import Communicators, total
from goed_fd._pde.support.types import BlockMap

# A step's directions and its probes together fill one block of a direct solver.
_BLOCK = 24
_PROBES = 8
_ACCURACY = 0.1  # The probes' covariance may be this rough, as what they measure is negligible anyway.


class Approximation(NamedTuple):
    """An operator, as far as its action on `size` directions shows it."""

    matrix: np.ndarray
    """Its restriction to a given basis."""
    square: float
    """Its squared Frobenius norm, on the whole space."""
    size: int
    missed: Estimate
    """The squared norm of the part that those directions do not show."""


def lanczos(
    space: WhiteSpace, operator: BlockMap, other: np.ndarray, comms: Communicators, seed: int
) -> Iterator[Approximation]:
    """Ever better approximations of an operator X, on an `other` orthonormal basis U, by Lanczos's method on blocks.

    Knowing ``X Q`` for an orthonormal Q, and ``T = Q* X Q``, it takes X for ``(X Q) Q* + Q (X Q)* − Q T Q*``. That
    misses only the part of X outside Q on both sides, which a few random probes measure at each step.

    With k columns in Q and r in U, it keeps T, of shape ``(k, k)``, and ``U* Q`` and ``U* X Q``, of shape ``(r, k)``.
    """

    def apply(block: np.ndarray) -> np.ndarray:
        return space.apply(operator, block, comms, "Finding the goal's curvature")

    Q = Growing(space.empty())
    T = np.zeros((0, 0))
    UQ = np.zeros((other.shape[1], 0))
    UXQ = np.zeros((other.shape[1], 0))
    square_of_XQ = 0.0
    images = apply(space.draw(seed, range(_BLOCK), _ACCURACY))
    for drawn in count(_BLOCK, _PROBES):
        # If the last step found fewer directions than a block, the images of its probes fill in.
        fresh = space.extension(Q.block, images[:, :_BLOCK], comms)
        Q.add(fresh)
        probes = space.without(Q.block, space.draw(seed, range(drawn, drawn + _PROBES), _ACCURACY))
        images = apply(side_by_side(fresh, probes))
        fresh_images = images[:, : fresh.shape[1]]
        probe_images = images[:, fresh.shape[1] :]

        # One product with the mass matrix serves three inner products.
        load = space.load(fresh_images)
        UQ = np.hstack([UQ, space.inner(other, fresh)])
        UXQ = np.hstack([UXQ, total(space.comm, other.T @ load)])
        new_columns = total(space.comm, Q.block.T @ load)
        T = np.block([[T, new_columns[: len(T)]], [new_columns.T]])
        square_of_XQ += float(total(space.comm, np.einsum("ij,ij->j", fresh_images, load)).sum())

        half = (UXQ - UQ @ T / 2) @ UQ.T
        square = 2 * square_of_XQ - float(np.square(T).sum())
        outside = space.without(Q.block, probe_images)
        missed = Estimate.mean_of(space.dots(outside, outside))
        yield Approximation(half + half.T, square, len(T), missed)
