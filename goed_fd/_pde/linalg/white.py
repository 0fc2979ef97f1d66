"""The space of white noise: fields under the L2 inner product, and plain numbers, stacked in one column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg import blas, lapack

from goed_fd._pde.linalg.layout import consecutive
from goed_fd._pde.linalg.noise import FieldSpace, WhiteNoise
from goed_fd._pde.linalg.sweeps import BLOCK_WIDTH
from goed_fd._pde.support.expressions import is_real
from goed_fd._pde.support.parallel import Communicators, first_row, total
from goed_fd._pde.support.types import BlockMap, Space


def combine(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``block @ weights``, in column-major order."""
    return (weights.T @ block.T).T


def stack(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Blocks one below another, in column-major order."""
    if len(blocks) == 1:
        return blocks[0]
    return np.concatenate(blocks, out=np.empty((sum(map(len, blocks)), blocks[0].shape[1]), order="F"))


class Growing:
    """A block that gains columns without being copied each time."""

    def __init__(self, block: np.ndarray) -> None:
        self._store = self.block = block

    def add(self, columns: np.ndarray) -> np.ndarray:
        """Append some columns, and return the whole block."""
        used, needed = self.block.shape[1], self.block.shape[1] + columns.shape[1]
        if needed > self._store.shape[1]:  # memory that is never written costs nothing
            self._store = np.empty((len(columns), max(needed + 256, 3 * needed // 2)), order="F")
            self._store[:, :used] = self.block
        self._store[:, used:needed] = columns
        self.block = self._store[:, :needed]
        return self.block


def units(comm: MPI.Comm, rows: int, numbers: np.ndarray) -> np.ndarray:
    """These columns of the identity, of which this rank owns `rows` rows."""
    return (first_row(comm, rows) + np.arange(rows) == numbers[:, None]).T.astype(float)


def stream(seed: int, number: int) -> int:
    """A seed whose numbers are independent of those of any other seed or stream. Stream 0 is the seed itself."""
    return seed if number == 0 else int.from_bytes(np.random.SeedSequence([seed, 0, number]).generate_state(4))


class Fields(FieldSpace):
    """White noise on a function space."""

    @cached_property
    def noise(self) -> WhiteNoise:
        return WhiteNoise(self)

    def load(self, block: np.ndarray) -> np.ndarray:
        return self.mass @ block

    def draw(self, seed: int, columns: Sequence[int], accuracy: float) -> np.ndarray:
        return self.noise.draw(seed, columns, accuracy)


class Numbers:
    """Independent standard normal numbers. Rank 0 owns them."""

    def __init__(self, count: int, comm: MPI.Comm) -> None:
        self.comm, self.dim, self.rows = comm, count, count if comm.rank == 0 else 0

    def load(self, block: np.ndarray) -> np.ndarray:
        return block.copy(order="F")

    def draw(self, seed: int, columns: Sequence[int], accuracy: float) -> np.ndarray:
        drawn = [np.random.default_rng([seed, column, 1]).standard_normal(self.rows) for column in columns]
        return np.reshape(drawn, (len(columns), self.rows)).T


Part = Fields | Numbers


def parts_of(V: Space) -> list[Part]:
    """White noise on each space of a possibly mixed one. On the Real space it is a plain number."""
    spaces = [W.collapse() for W in V] if len(V) > 1 else [V]
    return [Numbers(W.dim(), V.comm) if is_real(W) else Fields(W) for W in spaces]


class WhiteSpace:
    """Independent parts of white noise, with the algebra of blocks of them."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts, self.comm = list(parts), parts[0].comm
        self.slices = consecutive([part.rows for part in parts])
        self.rows, self.dim = self.slices[-1].stop, sum(part.dim for part in parts)
        self.fields = [part for part in parts if isinstance(part, Fields)]
        self.width = BLOCK_WIDTH * min(max(2**17 // (BLOCK_WIDTH * self.dim), 1) * self.comm.size, 8)
        """How many columns to work on at a time."""

    def load(self, block: np.ndarray) -> np.ndarray:
        """The product with the mass matrix, which is the identity on numbers."""
        each = zip(self.parts, self.slices, strict=True)
        return stack([part.load(np.asfortranarray(block[rows])) for part, rows in each])

    def draw(self, seed: int, columns: Sequence[int], accuracy: float = 1e-13) -> np.ndarray:
        """These columns of the seed's endless white noise, with a covariance of the given relative accuracy."""
        return stack([part.draw(stream(seed, i), columns, accuracy) for i, part in enumerate(self.parts)])

    def empty(self) -> np.ndarray:
        """A block of no columns."""
        return np.zeros((self.rows, 0), order="F")

    def apply(self, operator: BlockMap, block: np.ndarray, comms: Communicators, label: str) -> np.ndarray:
        """Apply an operator on this space to a wide block, in shared batches."""
        return comms.columns(lambda batch: operator(block[:, batch]), block.shape, self.width, label)

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of each column of `left` with each column of `right`."""
        return total(self.comm, left.T @ self.load(right))

    def dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products of matching columns."""
        return total(self.comm, np.einsum("ij,ij->j", left, self.load(right)))

    def without(self, basis: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The part of `block` that is orthogonal to an orthonormal `basis`."""
        return block - combine(basis, self.inner(basis, block)) if basis.shape[1] else block

    def _gram(self, block: np.ndarray, comms: Communicators) -> np.ndarray:
        """The upper triangle of ``inner(block, block)``."""
        count = block.shape[1]
        gram = np.zeros((count, count))
        products = comms.share(
            lambda batch: self.inner(block[:, : batch.stop], block[:, batch]),
            comms.batches(count, max(self.width, min(count // 8, 128))),
            "Comparing the directions found",
        )
        for batch, product in products:
            gram[: batch.stop, batch] = product
        return gram

    def orthonormalise(
        self, block: np.ndarray, comms: Communicators, shortest: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Overwrite `block` with an orthonormal basis of its span; return it and the columns' coordinates in it.

        This is a pivoted Cholesky QR, repeated where that loses accuracy. It drops the directions that are
        dependent to rounding or, if `shortest` is given, shorter than that.
        """
        gram = self._gram(block, comms)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        if lengths.max(initial=0.0) <= shortest:
            return block[:, :0], np.zeros((0, len(gram)))
        scale = np.where((lengths > 0) & (shortest == 0), lengths, 1.0)
        gram /= np.outer(scale, scale)
        factor, order, rank, _ = comms.on_root(lambda: lapack.dpstrf(gram, tol=max(shortest**2, 1e-14)))
        order, smallest_pivot = order - 1, factor.diagonal()[:rank].min()
        factor = np.triu(factor[:rank]) * scale[order]
        leading = np.asfortranarray(factor[:, :rank])

        def transform(chunk: slice) -> np.ndarray:
            return blas.dtrsm(1.0, leading, block[chunk].T[order[:rank]].T, side=1, overwrite_b=True)

        for chunk, result in comms.share(transform, comms.batches(self.rows, 4096), "Removing repeated directions"):
            block[chunk, :rank] = result
        basis, coordinates = block[:, :rank], factor[:, np.argsort(order)]
        if smallest_pivot < 3e-5:
            basis, correction = self.orthonormalise(basis, comms, shortest=1e-2)
            coordinates = correction @ coordinates
        return basis, coordinates

    def extension(self, basis: np.ndarray, block: np.ndarray, comms: Communicators) -> np.ndarray:
        """Orthonormal columns that, with an orthonormal `basis`, span `block` too."""
        if not block.shape[1]:
            return block
        inside = self.inner(basis, block)
        fresh, outside = self.orthonormalise(np.asfortranarray(block - combine(basis, inside)), comms)
        lengths = np.sqrt(np.square(inside).sum(axis=0) + np.square(outside).sum(axis=0))
        smallest = np.linalg.svd(outside / np.where(lengths > 0, lengths, 1.0), compute_uv=False).min(initial=1.0)
        if comms.on_root(lambda: smallest > 1e-3):  # too little has cancelled to spoil the orthogonality
            return fresh
        return self.orthonormalise(self.without(basis, fresh), comms, shortest=0.1)[0]
