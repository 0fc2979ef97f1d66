"""A direct solver for many columns: SuperLU's factors, swept a strip of columns at a time.

Every rank holds the whole factorisation and solves for its share of the columns.
"""

import ctypes
from functools import cache
from importlib.resources import files

import numpy as np
import scipy.sparse
from mpi4py import MPI
from pyop2 import compilation
from scipy.sparse.linalg import splu

from .sparse import Sparse

STRIP = 32  # as in sweeps.c


@cache
def _kernels() -> ctypes.CDLL:
    # Compiled and cached as Firedrake's own kernels are.
    return compilation.load(files(__package__).joinpath("sweeps.c").read_text(), "c", comm=MPI.COMM_SELF)


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class _Triangle:
    def __init__(self, factor: scipy.sparse.csc_matrix) -> None:
        size = factor.shape[0]
        start, row = (index.astype(np.intc, copy=False) for index in (factor.indptr, factor.indices))
        self._arrays = (start, row, factor.data, np.empty(size))
        self.struct = (ctypes.c_void_p * 4)(*map(_pointer, self._arrays))
        _kernels().split_diagonal(size, self.struct)


class SweepSolver:
    """Solves with a matrix that needs little pivoting. Raises `RuntimeError` for any other."""

    def __init__(self, matrix: Sparse, comm: MPI.Comm) -> None:
        starts, columns, entries = matrix.mat.getValuesCSR()
        self.comm, self.size = comm, matrix.mat.getSize()[0]
        whole = scipy.sparse.csr_matrix((entries, columns, starts), shape=(len(starts) - 1, self.size))
        self._rows = np.array(comm.allgather(whole.shape[0]))
        if comm.size > 1:
            whole = scipy.sparse.vstack(comm.allgather(whole))
        whole = whole.tocsc()
        whole.eliminate_zeros()
        if not whole.diagonal().all():
            raise RuntimeError("a zero on the diagonal")
        lu = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
        self._lower, self._upper = _Triangle(lu.L), _Triangle(lu.U)
        self._row_order, self._column_order = lu.perm_r.astype(np.intc), lu.perm_c.astype(np.intc)
        right = whole @ np.random.default_rng(0).uniform(1, 2, (self.size, 1))
        trial = self._sweep(right, False)
        if not (abs(whole @ trial - right) <= 1e-11 * (abs(whole) @ abs(trial))).all():
            raise RuntimeError("unstable without more pivoting")

    def _sweep(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        block = np.asfortranarray(block, dtype=float)
        result, work = np.empty_like(block), np.empty(STRIP * self.size + 8)
        work = work[-work.ctypes.data % 64 // 8 :]  # strips start on cache lines
        way = -1 if transposed else 1
        first, second = (self._lower, self._upper)[::way]
        orders = map(_pointer, (self._row_order, self._column_order)[::way])
        _kernels().solve(
            self.size, first.struct, second.struct, int(transposed), *orders,
            _pointer(block), _pointer(result), block.shape[1], _pointer(work),
        )  # fmt: skip
        return result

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
            piece.reshape((count, mine), order="F")
            for piece, count in zip(np.split(buffer, by_row.cumsum()[:-1]), self._rows, strict=True)
        ]
        solved = self._sweep(np.concatenate(pieces, out=np.empty((self.size, mine), order="F")), transposed)
        for piece, part in zip(pieces, np.split(solved, self._rows.cumsum()[:-1]), strict=True):
            piece[:] = part
        result = np.empty(block.shape, order="F")
        comm.Alltoallv([buffer, by_row], [result.ravel(order="F"), by_column])
        return result
