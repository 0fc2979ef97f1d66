"""Blocks of fields under the L2 inner product."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from scipy.linalg import blas, lapack

from .._support.parallel import Team, total
from .assembly import assemble_matrix
from .sparse import rows
from .sweeps import STRIP

BlockMap = Callable[[np.ndarray], np.ndarray]


def combine(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``block @ weights``, in column-major order."""
    return (weights.T @ block.T).T


class FieldSpace:
    """A function space with its mass matrix."""

    def __init__(self, V: Any) -> None:
        self.V, self.comm, self.rows, self.dim = V, V.comm, rows(V), V.dim()
        self.mass = assemble_matrix(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx)
        self.width = STRIP * min(max(2**17 // (STRIP * self.dim), 1) * V.comm.size, 8)
        """How many columns to work on at a time."""

    def empty(self) -> np.ndarray:
        """A block of no columns."""
        return np.zeros((self.rows, 0), order="F")

    def apply(self, operator: BlockMap, block: np.ndarray, team: Team, label: str) -> np.ndarray:
        """Apply an operator on this space to a wide block, in shared batches."""
        return team.columns(lambda batch: operator(block[:, batch]), block.shape, self.width, label)

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of each column of `left` with each column of `right`."""
        return total(self.comm, left.T @ (self.mass @ right))

    def dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of matching columns."""
        return total(self.comm, np.einsum("ij,ij->j", left, self.mass @ right))

    def without(self, basis: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The part of `block` that is orthogonal to an orthonormal `basis`."""
        return block - combine(basis, self.inner(basis, block)) if basis.shape[1] else block

    def _gram(self, block: np.ndarray, team: Team) -> np.ndarray:
        """The upper triangle of ``inner(block, block)``."""
        count = block.shape[1]
        gram = np.zeros((count, count))
        products = team.share(
            lambda batch: self.inner(block[:, : batch.stop], block[:, batch]),
            team.batches(count, max(self.width, min(count // 8, 128))),
            "Inner products",
        )
        for batch, product in products:
            gram[: batch.stop, batch] = product
        return gram

    def orthonormalise(self, block: np.ndarray, team: Team, shortest: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Overwrite `block` with an orthonormal basis of its span; return it and the columns' coordinates in it.

        This is a pivoted Cholesky QR, repeated where that loses accuracy. It drops the directions that are
        dependent to rounding or, if `shortest` is given, shorter than that.
        """
        gram = self._gram(block, team)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        if lengths.max(initial=0.0) <= shortest:
            return block[:, :0], np.zeros((0, len(gram)))
        scale = np.where((lengths > 0) & (shortest == 0), lengths, 1.0)
        gram /= np.outer(scale, scale)
        factor, order, rank, _ = team.on_root(lambda: lapack.dpstrf(gram, tol=max(shortest**2, 1e-14)))
        order, smallest_pivot = order - 1, factor.diagonal()[:rank].min()
        factor = np.triu(factor[:rank]) * scale[order]
        leading = np.asfortranarray(factor[:, :rank])

        def transform(chunk: slice) -> np.ndarray:
            return blas.dtrsm(1.0, leading, block[chunk].T[order[:rank]].T, side=1, overwrite_b=True)

        for chunk, result in team.share(transform, team.batches(self.rows, 4096), "Orthonormal basis"):
            block[chunk, :rank] = result
        basis, coordinates = block[:, :rank], factor[:, np.argsort(order)]
        if smallest_pivot < 3e-5:
            basis, correction = self.orthonormalise(basis, team, shortest=1e-2)
            coordinates = correction @ coordinates
        return basis, coordinates

    def extension(self, basis: np.ndarray, block: np.ndarray, team: Team) -> np.ndarray:
        """Orthonormal columns that, with an orthonormal `basis`, span `block` too."""
        fresh, _ = self.orthonormalise(np.array(self.without(basis, block), order="F"), team)
        return self.orthonormalise(self.without(basis, fresh), team, shortest=0.1)[0]
