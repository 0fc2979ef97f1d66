"""The space of white noise: fields under the L2 inner product, and plain numbers, stacked in one column."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg import blas, lapack

from goed_fd._pde.linalg.layout import consecutive
from goed_fd._pde.linalg.noise import FULL_ACCURACY, FieldSpace, WhiteNoise
from goed_fd._pde.linalg.sweeps import BLOCK_WIDTH
from goed_fd._pde.support.expressions import is_real
from goed_fd._pde.support.parallel import Communicators, first_row, total
from goed_fd._pde.support.types import BlockMap, Space

_NUMBERS_IN_A_BATCH = 2**17  # On a small mesh a batch is several of the solver's blocks, up to this size on each rank.
_MOST_BLOCKS_IN_A_BATCH = 8
_SPARE_COLUMNS = 256
_ROWS_AT_A_TIME = 4096  # A block is overwritten in pieces, so that it needs no second copy.
_DEPENDENT = 1e-14  # A Gram matrix cannot tell a smaller squared pivot from zero.
_POOR_PIVOT = 3e-5  # Cholesky QR loses orthogonality as rounding over the squared pivot, which is 1e-7 here.
_SAFE_REMAINDER = 1e-3  # If this fraction of a column is outside a basis, one projection leaves it orthogonal.


def combine(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``block @ weights``, in column-major order."""
    return (weights.T @ block.T).T


def stack(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Blocks one below another, in column-major order."""
    if len(blocks) == 1:
        return blocks[0]
    shape = (sum(map(len, blocks)), blocks[0].shape[1])
    return np.concatenate(blocks, out=np.empty(shape, order="F"))


def side_by_side(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The columns of two blocks, in column-major order."""
    return np.concatenate([left.T, right.T]).T


class Growing:
    """A block that gains columns without being copied each time."""

    def __init__(self, block: np.ndarray) -> None:
        self.block = block
        self._store = block

    def add(self, columns: np.ndarray) -> np.ndarray:
        """Append some columns, and return the whole block."""
        used = self.block.shape[1]
        needed = used + columns.shape[1]
        if needed > self._store.shape[1]:
            # The store can be generous, as memory that is never written costs nothing.
            capacity = max(needed + _SPARE_COLUMNS, 3 * needed // 2)
            self._store = np.empty((len(columns), capacity), order="F")
            self._store[:, :used] = self.block
        self._store[:, used:needed] = columns
        self.block = self._store[:, :needed]
        return self.block


def units(comm: MPI.Comm, rows: int, numbers: np.ndarray) -> np.ndarray:
    """These columns of the identity, of which this rank owns `rows` rows."""
    owned = first_row(comm, rows) + np.arange(rows)
    return (owned == numbers[:, None]).T.astype(float)


def stream(seed: int, number: int) -> int:
    """A seed whose numbers are independent of those of any other seed or stream. Stream 0 is the seed itself."""
    if number == 0:
        return seed
    return int.from_bytes(np.random.SeedSequence([seed, 0, number]).generate_state(4))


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
        self.comm = comm
        self.dim = count
        self.rows = count if comm.rank == 0 else 0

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
    """Independent parts of white noise, with the algebra of blocks of them.

    Attributes
    ----------
    slices
        Each part's rows in a column.
    rows, dim
        How many rows of a column this rank owns, and how many all ranks own together.
    fields
        The parts that are not plain numbers.
    width
        How many columns to work on at a time.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = list(parts)
        self.comm = parts[0].comm
        self.slices = consecutive([part.rows for part in parts])
        self.rows = self.slices[-1].stop
        self.dim = sum(part.dim for part in parts)
        self.fields = [part for part in parts if isinstance(part, Fields)]
        blocks_for_each_rank = max(_NUMBERS_IN_A_BATCH // (BLOCK_WIDTH * self.dim), 1)
        self.width = BLOCK_WIDTH * min(blocks_for_each_rank * self.comm.size, _MOST_BLOCKS_IN_A_BATCH)

    def load(self, block: np.ndarray) -> np.ndarray:
        """The product with the mass matrix, which is the identity on numbers."""
        each = zip(self.parts, self.slices, strict=True)
        return stack([part.load(np.asfortranarray(block[rows])) for part, rows in each])

    def draw(self, seed: int, columns: Sequence[int], accuracy: float = FULL_ACCURACY) -> np.ndarray:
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
        if not basis.shape[1]:
            return block
        return block - combine(basis, self.inner(basis, block))

    def _gram(self, block: np.ndarray, comms: Communicators) -> np.ndarray:
        """The upper triangle of ``inner(block, block)``."""
        count = block.shape[1]

        def down_to_the_diagonal(batch: slice) -> np.ndarray:
            return self.inner(block[:, : batch.stop], block[:, batch])

        # Wide batches multiply faster, and with eight or more of them little of the lower triangle is computed.
        batches = comms.batches(count, max(self.width, min(count // 8, 128)))
        gram = np.zeros((count, count))
        for batch, products in comms.share(down_to_the_diagonal, batches, "Comparing the directions found"):
            gram[: batch.stop, batch] = products
        return gram

    def orthonormalise(
        self, block: np.ndarray, comms: Communicators, shortest: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Overwrite `block` with an orthonormal basis of its span; return it and the columns' coordinates in it.

        This is a pivoted Cholesky QR, repeated where that loses accuracy. It drops the directions that are
        dependent to rounding or, if `shortest` is given, shorter than that. For k columns of which r are
        independent, the basis has r columns and the coordinates have the shape ``(r, k)``.
        """
        gram = self._gram(block, comms)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        if lengths.max(initial=0.0) <= shortest:
            return block[:, :0], np.zeros((0, len(gram)))
        # Dependence is judged among columns of unit length, but `shortest` is a length in the block's own units.
        scale = np.ones(len(gram))
        if shortest == 0:
            scale = np.where(lengths > 0, lengths, 1.0)
        gram /= np.outer(scale, scale)
        factor, pivots, rank, _ = comms.on_root(lambda: lapack.dpstrf(gram, tol=max(shortest**2, _DEPENDENT)))
        order = pivots - 1  # LAPACK counts from one.
        smallest_pivot = factor.diagonal()[:rank].min()
        factor = np.triu(factor[:rank]) * scale[order]
        triangle = np.asfortranarray(factor[:, :rank])

        def divide_by_triangle(rows: slice) -> np.ndarray:
            independent = block[rows].T[order[:rank]].T  # Picking from the transpose keeps them column-major.
            return blas.dtrsm(1.0, triangle, independent, side=1, overwrite_b=True)

        pieces = comms.batches(self.rows, _ROWS_AT_A_TIME)
        for rows, result in comms.share(divide_by_triangle, pieces, "Removing repeated directions"):
            block[rows, :rank] = result
        basis = block[:, :rank]
        coordinates = factor[:, np.argsort(order)]
        if smallest_pivot < _POOR_PIVOT:
            # The columns should now have unit length, so a direction that is far shorter was only rounding.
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
        fractions_outside = outside / np.where(lengths > 0, lengths, 1.0)
        smallest = np.linalg.svd(fractions_outside, compute_uv=False).min(initial=1.0)
        if comms.on_root(lambda: smallest > _SAFE_REMAINDER):
            return fresh
        # Project once more. A unit column that loses most of its length to that was only rounding.
        fresh, _ = self.orthonormalise(self.without(basis, fresh), comms, shortest=0.1)
        return fresh
