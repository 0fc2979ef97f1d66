"""Conjugate gradients with the levels that PETSc's GAMG has built, for a block of columns at a time on one rank."""

from itertools import pairwise

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse.linalg import eigsh

from goed_fd._pde.linalg.kernels import kernels, pointer
from goed_fd._pde.support.sharing import count

WIDTH = 8  # It must be the same in multigrid.c.
_CACHE_LINE_BYTES = 64
_LARGEST_COARSE = 1000  # The coarsest matrix is inverted densely.
_ARNOLDI_VECTORS = 10  # These find a level's largest eigenvalue, so the level needs more rows than that.
_MOST_ITERATIONS = 100


def _call(name: str, rows: int, *arrays: np.ndarray | None) -> None:
    """Call a function of multigrid.c."""
    pointers = [None if array is None else pointer(array) for array in arrays]
    getattr(kernels("multigrid"), name)(rows, *pointers)


def _relax(
    matrix: tuple[np.ndarray, ...],
    x: np.ndarray,
    *,
    out: np.ndarray,
    right: np.ndarray | None = None,
    weight: np.ndarray | None = None,
    add: np.ndarray | None = None,
) -> None:
    """``out = add + weight * (right - matrix @ x)`` or, without `right`, ``add + weight * (matrix @ x)``."""
    _call("relax", len(out), *matrix, x, right, weight, add, out)


def _aligned_block(rows: int, kind: type) -> np.ndarray:
    """Zeros whose rows start on cache lines."""
    spare_rows = 2  # Two rows of single precision fill a cache line.
    raw: np.ndarray = np.zeros((rows + spare_rows) * WIDTH, kind)
    start = (-raw.ctypes.data % _CACHE_LINE_BYTES) // raw.itemsize
    return raw[start : start + rows * WIDTH].reshape(rows, WIDTH)


def _csr(matrix: PETSc.Mat) -> scipy.sparse.csr_matrix:
    starts, columns, entries = matrix.getValuesCSR()
    result = scipy.sparse.csr_matrix((entries, columns, starts), shape=matrix.size)
    result.eliminate_zeros()
    return result


def _arrays(matrix: scipy.sparse.spmatrix, kind: type = np.float32) -> tuple[np.ndarray, ...]:
    """A matrix as multigrid.c takes it: its rows' starts, its columns and its entries."""
    matrix = matrix.tocsr()
    return matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc), matrix.data.astype(kind)


class _Level:
    """A matrix with GAMG's default smoother, of Chebyshev's degree two, and the way to and from the next level.

    That smoother is two Jacobi steps, whose `weights` are one over the diagonal and over a root of the polynomial.
    """

    def __init__(self, matrix: scipy.sparse.csr_matrix, prolongation: scipy.sparse.csr_matrix) -> None:
        self.rows = matrix.shape[0]
        self.matrix = _arrays(matrix)
        self.up = _arrays(prolongation)
        self.down = _arrays(prolongation.T)

        diagonal = matrix.diagonal()
        scaling = scipy.sparse.diags(diagonal**-0.5)
        start = np.random.default_rng(0).standard_normal(self.rows)
        # The polynomial damps the eigenvalues from 0.1 to 1.1 times the largest, so that may be a few percent off.
        (largest,) = eigsh(
            scaling @ matrix @ scaling,
            1,
            which="LA",
            v0=start,
            ncv=_ARNOLDI_VECTORS,
            tol=0.03,
            return_eigenvectors=False,
        )
        roots = largest * (0.6 + 0.5 * np.cos(np.pi * np.array([0.25, 0.75])))
        self.weights = [(1 / (root * diagonal)).astype(np.float32) for root in roots]
        first, second = map(scipy.sparse.diags, self.weights)
        self.from_zero = _arrays(first + second - second @ matrix @ first)
        """Both steps from a guess of zero, as one matrix."""
        count(self, 8 * (2 * matrix.nnz + 2 * prolongation.nnz))  # An entry is a single and an index.


class _Work:
    """The arrays of a solve on levels of these `sizes`, finest first. Each has `WIDTH` columns, in row-major order."""

    def __init__(self, sizes: list[int]) -> None:
        rows = sizes[0]
        self.solution = _aligned_block(rows, np.float64)
        self.residual = _aligned_block(rows, np.float64)
        self.rounded_residual = _aligned_block(rows, np.float32)
        self.direction = _aligned_block(rows, np.float32)
        self.image = _aligned_block(rows, np.float64)
        self.levels = []
        for fine, coarse in pairwise(sizes):
            self.levels.append([_aligned_block(size, np.float32) for size in (fine, fine, coarse)])


class BlockMultigrid:
    """Solves with the symmetric positive definite matrix of a GAMG preconditioner that is set up."""

    def __init__(self, pc: PETSc.PC) -> None:
        numbers = range(pc.getMGLevels() - 1, -1, -1)  # PETSc numbers the levels from the coarsest.
        matrices = [_csr(pc.getMGSmoother(number).getOperators()[0]) for number in numbers]
        self._scale = 1 / np.median(matrices[0].diagonal())  # This brings the entries into single precision's range.
        self._levels = []
        for number, matrix in zip(numbers[:-1], matrices[:-1], strict=True):
            self._levels.append(_Level(self._scale * matrix, _csr(pc.getMGInterpolation(number))))
        self._coarse_inverse = np.linalg.inv(self._scale * matrices[-1].toarray())
        self._matrix = _arrays(self._scale * matrices[0], np.float64)

    @staticmethod
    def suits(ksp: PETSc.KSP, parameters: dict) -> bool:
        """Whether a solver that is set up is CG with GAMG's default cycle, on one rank."""
        if ksp.comm.size > 1 or ksp.getType() != "cg" or ksp.pc.getType() != "gamg" or ksp.pc.getMGLevels() < 2:
            return False
        matrix, preconditioner = ksp.getOperators()
        _, least_diagonal = matrix.getDiagonal().min()
        coarsest_rows = ksp.pc.getMGSmoother(0).getOperators()[0].size[0]
        next_rows = ksp.pc.getMGSmoother(1).getOperators()[0].size[0]
        return (
            matrix == preconditioner
            and coarsest_rows <= _LARGEST_COARSE
            and next_rows > _ARNOLDI_VECTORS
            and least_diagonal > 0
            and not any(key.startswith(("mg_", "pc_mg_")) for key in parameters)
            and kernels("multigrid") is not None
        )

    def _cycle(self, depth: int, right: np.ndarray, work: list) -> np.ndarray:
        """One V-cycle from a guess of zero, in single precision. Its result lies in the `work` arrays."""
        if depth == len(self._levels):
            return (self._coarse_inverse @ right).astype(np.float32)
        level = self._levels[depth]
        x, scratch, coarse_right = work[depth]
        first, second = level.weights
        _relax(level.from_zero, right, out=x)
        _relax(level.matrix, x, right=right, out=scratch)
        _relax(level.down, scratch, out=coarse_right)
        correction = self._cycle(depth + 1, coarse_right, work)
        _relax(level.up, correction, add=x, out=x)
        _relax(level.matrix, x, right=right, weight=second, add=x, out=scratch)
        _relax(level.matrix, scratch, right=right, weight=first, add=scratch, out=x)
        return x

    def solve(self, block: np.ndarray, rtol: float) -> np.ndarray | None:
        """The solutions, to PETSc's own test on the preconditioned residual; ``None`` if any does not converge."""
        work = _Work([*(level.rows for level in self._levels), len(self._coarse_inverse)])
        result = np.empty(block.shape, order="F")
        for first in range(0, block.shape[1], WIDTH):
            columns = block[:, first : first + WIDTH]
            used = columns.shape[1]
            # Each column is scaled into single precision's range, and those that are not used are zero.
            largest = abs(columns).max(axis=0)
            np.divide(columns, np.where(largest > 0, largest, 1.0), out=work.residual[:, :used])
            work.residual[:, used:] = 0.0
            if not self._conjugate_gradients(work, rtol):
                return None
            np.multiply(work.solution[:, :used], self._scale * largest, out=result[:, first : first + used])
        return result

    def _conjugate_gradients(self, work: _Work, rtol: float) -> bool:
        """Solve for the columns in ``work.residual``, and say whether all have converged.

        A column that has converged takes steps of length zero, while the others go on.
        """
        x, r, p, q = work.solution, work.residual, work.direction, work.image
        rows = len(r)
        x[:] = 0.0
        p[:] = 0.0
        work.rounded_residual[:] = r
        sums = np.zeros((2, WIDTH))
        r_dot_z, z_dot_z = sums  # These are views, which "measure" fills.
        p_dot_q = np.zeros(WIDTH)
        last_r_dot_z = np.ones(WIDTH)
        for iteration in range(_MOST_ITERATIONS):
            z = self._cycle(0, work.rounded_residual, work.levels)
            _call("measure", rows, r, z, sums)
            if iteration == 0:
                enough = rtol**2 * z_dot_z
            going = ~(z_dot_z <= enough)  # A NaN has not converged.
            if not going.any():
                return True
            beta = np.divide(r_dot_z, last_r_dot_z, out=np.zeros(WIDTH), where=going)
            last_r_dot_z = np.where(going, r_dot_z, 1.0)
            _call("turn", rows, *self._matrix, z, beta, p, q, p_dot_q)
            is_definite = (p_dot_q > 0) & (r_dot_z > 0)
            if not is_definite[going].all():
                return False
            alpha = np.divide(r_dot_z, p_dot_q, out=np.zeros(WIDTH), where=going)
            _call("advance", rows, alpha, p, q, x, r, work.rounded_residual)
        return False
