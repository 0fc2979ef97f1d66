"""A direct solver for many columns: SuperLU's factors, swept a block of columns at a time.

Every rank holds the whole factorisation and solves for its share of the columns.
"""

import ctypes
import weakref
from functools import lru_cache

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.linalg import splu

from goed_fd._pde.linalg.kernels import kernels, pointer
from goed_fd._pde.support.sharing import count

BLOCK_WIDTH = 32  # as in sweeps.c
_LARGEST_KEPT_PATTERN = 1_000_000  # entries
_LONG_ROW = 13  # entries. Quadratic triangles give about 12, and linear tetrahedra 15
_work_arrays = weakref.WeakValueDictionary[int, np.ndarray]()  # by size, as fresh pages slow a sweep down


class _Triangle:
    """A lower triangle, compressed by column, or its transpose, compressed by row."""

    def __init__(self, factor: scipy.sparse.spmatrix) -> None:
        size = factor.shape[0]
        start, row = (index.astype(np.intc, copy=False) for index in (factor.indptr, factor.indices))
        self._arrays = (start, row, factor.data, np.empty(size, np.int8))
        self.struct = (ctypes.c_void_p * 4)(*map(pointer, self._arrays))
        count(self, sum(array.nbytes for array in self._arrays) + 4 * size)
        kernels("sweeps").find_panels(size, self.struct)


def _ordering(entries_per_row: float) -> str:
    """Nested dissection takes longer to find. That pays with long rows, as in 3D or for DG elements."""
    if entries_per_row > _LONG_ROW and PETSc.Sys.hasExternalPackage("metis"):
        return "metisnd"
    return "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"


def _reordering(starts: bytes, columns: bytes, kind: np.dtype) -> tuple[np.ndarray, scipy.sparse.csc_matrix]:
    """A fill-reducing order for a pattern, and the reordered pattern with the old place of each entry.

    SuperLU's own orders take longer, and scatter neighbouring columns.
    """
    indptr, indices = np.frombuffer(starts, kind), np.frombuffer(columns, kind)
    size = len(indptr) - 1
    places = scipy.sparse.csr_matrix((np.arange(1, len(indices) + 1, dtype=kind), indices, indptr), (size, size))
    pattern = (places.astype(bool) + places.T.astype(bool)).tocsr()
    csr = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data.astype(float))
    mat = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=PETSc.COMM_SELF)
    order = mat.getOrdering(_ordering(len(indices) / size))[0].indices
    return order, places[order][:, order].tocsc()


_recent_reordering = lru_cache(maxsize=2)(_reordering)  # the steps of a loop have one pattern


def _reordered(matrix: scipy.sparse.csr_matrix) -> tuple[np.ndarray, scipy.sparse.csc_matrix]:
    find = _recent_reordering if matrix.nnz <= _LARGEST_KEPT_PATTERN else _reordering
    order, places = find(matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.indices.dtype)
    return order, scipy.sparse.csc_matrix((matrix.data[places.data - 1], places.indices, places.indptr), matrix.shape)


class _AsFactorised:
    """SuperLU's own object, which serves if sweeps.c does not compile."""

    def __init__(self, reordered: scipy.sparse.csc_matrix, order: np.ndarray) -> None:
        self.lu, self.order = splu(reordered, "NATURAL", 1e-3, panel_size=4, options={"SymmetricMode": True}), order
        count(self, 12 * self.lu.nnz + 24 * len(order))  # its entries with their indices, and its permutations

    def solve(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        result = np.empty_like(block)
        result[self.order] = self.lu.solve(block[self.order], "T" if transposed else "N")
        return result


class _ForBlocks:
    """The two triangles, and the orders of their rows and columns, as sweeps.c takes them."""

    def __init__(self, triangles: list[_Triangle], orders: list[np.ndarray]) -> None:
        self._triangles, self._orders, size = triangles, orders, len(orders[0])
        self._work = _work_arrays.setdefault(size, np.empty(BLOCK_WIDTH * size + 8))

    def solve(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        result, way = np.empty_like(block), -1 if transposed else 1
        work = self._work[-self._work.ctypes.data % 64 // 8 :]  # blocks start on cache lines
        triangles = [triangle.struct for triangle in self._triangles[::way]]
        arrays = map(pointer, (*self._orders[::way], block, result))
        kernels("sweeps").solve(len(block), *triangles, *arrays, block.shape[1], pointer(work))
        return result


class SweepSolver:
    """Solves with a matrix, given by its owned rows, that needs little pivoting. Raises `RuntimeError` for others."""

    SOLVES_PER_FACTORISATION = 20
    """How many solves for one column cost no more than a factorisation by MUMPS, on one rank."""

    def __init__(self, owned: scipy.sparse.csr_matrix, comm: MPI.Comm) -> None:
        self.comm, self.size, self._rows = comm, owned.shape[1], np.array(comm.allgather(owned.shape[0]))
        whole = scipy.sparse.vstack(comm.allgather(owned), "csr") if comm.size > 1 else owned
        if not (whole.diagonal().all() and np.isfinite(whole.data).all()):
            raise RuntimeError("a zero on the diagonal, or an entry that is not finite")
        order, reordered = _reordered(whole)
        self._factors: _AsFactorised | _ForBlocks = _AsFactorised(reordered, order)
        self._compact()
        right = whole @ np.random.default_rng(0).uniform(1, 2, (self.size, 1))
        trial = self._sweep(right, False)
        if not (abs(whole @ trial - right) <= 1e-11 * (abs(whole) @ abs(trial))).all():
            raise RuntimeError("unstable without more pivoting")

    def _compact(self) -> None:
        """Make the factors compact, and quick for many columns."""
        if isinstance(self._factors, _AsFactorised) and kernels("sweeps"):
            order, lu = self._factors.order, self._factors.lu
            orders = [permutation[np.argsort(order)].astype(np.intc) for permutation in (lu.perm_r, lu.perm_c)]
            lower, upper = lu.L, lu.U
            del lu, self._factors  # before the transpose needs its room
            self._factors = _ForBlocks([_Triangle(lower), _Triangle(upper.tocsr())], orders)

    def _sweep(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        return self._factors.solve(np.asfortranarray(block, dtype=float), transposed)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        comm = self.comm
        if comm.size == 1:
            return self._sweep(block, transposed)
        shares = np.diff(np.arange(comm.size + 1) * block.shape[1] // comm.size)
        mine = shares[comm.rank]
        by_column, by_row = shares * block.shape[0], self._rows * mine
        buffer = np.empty(by_row.sum())
        comm.Alltoallv([block.ravel(order="F"), by_column], [buffer, by_row])
        pieces = [
            piece.reshape((height, mine), order="F")
            for piece, height in zip(np.split(buffer, by_row.cumsum()[:-1]), self._rows, strict=True)
        ]
        solved = self._sweep(np.concatenate(pieces, out=np.empty((self.size, mine), order="F")), transposed)
        for piece, part in zip(pieces, np.split(solved, self._rows.cumsum()[:-1]), strict=True):
            piece[:] = part
        result = np.empty(block.shape, order="F")
        comm.Alltoallv([buffer, by_row], [result.ravel(order="F"), by_column])
        return result
