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
_PIVOT_THRESHOLD = 1e-3  # of its column's largest entry. A diagonal entry above this stays, which keeps the order
_BACKWARD_ERROR = 1e-11  # that a trial solve may have in any row
_CACHE_LINE = 64  # bytes
_work_arrays = weakref.WeakValueDictionary[int, np.ndarray]()  # by size, as fresh pages slow a sweep down


class _Triangle:
    """A lower triangle, compressed by column, or its transpose, compressed by row."""

    def __init__(self, factor: scipy.sparse.spmatrix) -> None:
        size = factor.shape[0]
        starts = factor.indptr.astype(np.intc, copy=False)
        indices = factor.indices.astype(np.intc, copy=False)
        panels = np.empty(size, np.int8)
        self._arrays = (starts, indices, factor.data, panels)  # The struct holds only their addresses.
        self.struct = (ctypes.c_void_p * 4)(*map(pointer, self._arrays))
        order_bytes = 4 * size
        count(self, sum(array.nbytes for array in self._arrays) + order_bytes)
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
    indptr = np.frombuffer(starts, kind)
    indices = np.frombuffer(columns, kind)
    size = len(indptr) - 1
    # The places are counted from one, as a zero entry could be dropped.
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
        self.order = order
        self.lu = splu(reordered, "NATURAL", _PIVOT_THRESHOLD, panel_size=4, options={"SymmetricMode": True})
        count(self, 12 * self.lu.nnz + 24 * len(order))  # its entries with their indices, and its permutations

    def solve(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        result = np.empty_like(block)
        result[self.order] = self.lu.solve(block[self.order], "T" if transposed else "N")
        return result


class _ForBlocks:
    """The two triangles, and the orders of their rows and columns, as sweeps.c takes them."""

    def __init__(self, triangles: list[_Triangle], orders: list[np.ndarray]) -> None:
        self._triangles = triangles
        self._orders = orders
        size = len(orders[0])
        self._work = _work_arrays.setdefault(size, np.empty(BLOCK_WIDTH * size + _CACHE_LINE // 8))

    def solve(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        first, second = self._triangles
        order_in, order_out = self._orders
        if transposed:  # The transpose of L Uᵀ is U Lᵀ.
            first, second = second, first
            order_in, order_out = order_out, order_in
        bytes_to_cache_line = -self._work.ctypes.data % _CACHE_LINE
        work = self._work[bytes_to_cache_line // 8 :]
        result = np.empty_like(block)
        arrays = map(pointer, (order_in, order_out, block, result))
        kernels("sweeps").solve(len(block), first.struct, second.struct, *arrays, block.shape[1], pointer(work))
        return result


class SweepSolver:
    """Solves with a matrix, given by its owned rows, that needs little pivoting. Raises `RuntimeError` for others."""

    SOLVES_PER_FACTORISATION = 20
    """How many solves for one column cost no more than a factorisation by MUMPS, on one rank."""

    def __init__(self, owned: scipy.sparse.csr_matrix, comm: MPI.Comm) -> None:
        self.comm = comm
        self.size = owned.shape[1]
        self._rows = np.array(comm.allgather(owned.shape[0]))
        whole = scipy.sparse.vstack(comm.allgather(owned), "csr") if comm.size > 1 else owned
        if not (whole.diagonal().all() and np.isfinite(whole.data).all()):
            raise RuntimeError("a zero on the diagonal, or an entry that is not finite")
        order, reordered = _reordered(whole)
        self._factors: _AsFactorised | _ForBlocks = _AsFactorised(reordered, order)
        self._compact()
        right = whole @ np.random.default_rng(0).uniform(1, 2, (self.size, 1))
        trial = self._sweep(right, transposed=False)
        residual = abs(whole @ trial - right)
        if not (residual <= _BACKWARD_ERROR * (abs(whole) @ abs(trial))).all():
            raise RuntimeError("unstable without more pivoting")

    def _compact(self) -> None:
        """Make the factors compact, and quick for many columns."""
        if not isinstance(self._factors, _AsFactorised) or not kernels("sweeps"):
            return
        lu = self._factors.lu
        places = np.argsort(self._factors.order)
        orders = [permutation[places].astype(np.intc) for permutation in (lu.perm_r, lu.perm_c)]
        lower = lu.L
        upper = lu.U
        del lu, self._factors  # before the transpose needs its room
        self._factors = _ForBlocks([_Triangle(lower), _Triangle(upper.tocsr())], orders)

    def _sweep(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        return self._factors.solve(np.asfortranarray(block, dtype=float), transposed)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block of shape ``(owned rows, columns)``.

        The ranks trade their rows of all columns for all rows of their share of the columns, and back.
        """
        comm = self.comm
        if comm.size == 1:
            return self._sweep(block, transposed)
        shares = np.diff(np.arange(comm.size + 1) * block.shape[1] // comm.size)
        my_columns = shares[comm.rank]
        sent = shares * block.shape[0]
        received = self._rows * my_columns
        buffer = np.empty(received.sum())
        comm.Alltoallv([block.ravel(order="F"), sent], [buffer, received])

        flat_pieces = np.split(buffer, received.cumsum()[:-1])
        pieces = [
            piece.reshape((height, my_columns), order="F")
            for piece, height in zip(flat_pieces, self._rows, strict=True)
        ]
        whole = np.concatenate(pieces, out=np.empty((self.size, my_columns), order="F"))
        solved = self._sweep(whole, transposed)
        for piece, part in zip(pieces, np.split(solved, self._rows.cumsum()[:-1]), strict=True):
            piece[:] = part  # The pieces are views of the buffer.

        result = np.empty(block.shape, order="F")
        comm.Alltoallv([buffer, received], [result.ravel(order="F"), sent])
        return result
