"""Sparse matrices that act on blocks, and the passage between blocks and Firedrake's fields."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from goed_fd._pde.linalg.kernels import kernels, pointer
from goed_fd._pde.support.parallel import total
from goed_fd._pde.support.sharing import count
from goed_fd._pde.support.types import Form, Space, Terminal

_WIDTH = 8  # as in products.c


def rows(V: Space) -> int:
    """How many of a function space's unknowns this rank owns."""
    with fd.Function(V).dat.vec_ro as vector:
        return vector.getLocalSize()


def values(field: Terminal) -> np.ndarray:
    """A copy of the owned coefficients of a Function or Cofunction."""
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


def fill(field: Terminal, coefficients: np.ndarray) -> Terminal:
    """Overwrite a Function or Cofunction with one column, and return it."""
    with field.dat.vec_wo as vector:
        vector.array_w[:] = coefficients.ravel()
    return field


def as_function(V: Space, coefficients: np.ndarray, name: str | None = None) -> fd.Function:
    """A new Function from one column."""
    return fill(fd.Function(V, name=name), coefficients)


@contextmanager
def dense(block: np.ndarray, layout: tuple[int, int], comm: MPI.Comm) -> Iterator[PETSc.Mat]:
    """View a column-major block, with the given owned and total rows, as a PETSc dense matrix."""
    matrix = PETSc.Mat().createDense((layout, (None, block.shape[1])), array=block.ravel(order="F"), comm=comm)
    try:
        yield matrix
    finally:
        matrix.destroy()


class Operator(Protocol):
    """A linear map: ``operator @ block`` and ``operator.T @ block`` give new blocks."""

    @property
    def T(self) -> "Operator": ...

    def __matmul__(self, block: np.ndarray) -> np.ndarray: ...


def _suits_kernel(mat: PETSc.Mat) -> bool:
    """The kernel first copies every row of the block, which does not pay if the matrix reads only a few."""
    return mat.getType() == "seqaij" and mat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] >= mat.local_size[1] > 0


def _product(mat: PETSc.Mat, block: np.ndarray, suits_kernel: bool) -> np.ndarray:
    """``mat @ block``, by products.c or by PETSc."""
    height, width = mat.local_size
    columns = block.shape[1]
    result = np.empty((height, columns), order="F")
    if suits_kernel and columns >= _WIDTH // 2 and len(block) == width and kernels("products"):
        source = np.asfortranarray(block, dtype=float)
        work = np.empty(_WIDTH * width)
        handle = ctypes.c_void_p(mat.handle)
        code = kernels("products").multiply(handle, pointer(source), pointer(result), columns, pointer(work))
        if code:
            raise PETSc.Error(code)
    elif columns:
        row_layout, column_layout = mat.getSizes()
        with dense(block, column_layout, mat.comm) as given, dense(result, row_layout, mat.comm) as target:
            mat.matMult(given, result=target)
    return result


class _Split:
    """A distributed matrix as this rank's own block, for the kernel, and the few entries in other ranks' columns."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self._comm = mat.comm.tompi4py()
        self._own = mat.getDiagonalBlock()
        self._suits_kernel = _suits_kernel(self._own)
        first, last = mat.getOwnershipRangeColumn()
        starts, columns, entries = mat.getValuesCSR()
        outside = np.flatnonzero((columns < first) | (columns >= last))
        self._rows, row_numbers = np.unique(np.searchsorted(starts, outside, "right") - 1, return_inverse=True)
        ghosts, ghost_numbers = np.unique(columns[outside], return_inverse=True)
        shape = (len(self._rows), len(ghosts))
        self._coupling = scipy.sparse.csr_matrix((entries[outside], (row_numbers, ghost_numbers)), shape)
        edges = np.searchsorted(ghosts, mat.getOwnershipRangesColumn())
        asked = self._comm.alltoall(np.split(ghosts, edges[1:-1]))
        self._sent_rows = np.concatenate(asked) - first
        self._sent = np.array([len(some) for some in asked])
        self._received = np.diff(edges)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        columns = block.shape[1]
        outgoing = np.ascontiguousarray(block[self._sent_rows], dtype=float)
        incoming = np.empty((self._received.sum(), columns))
        self._comm.Alltoallv([outgoing, self._sent * columns], [incoming, self._received * columns])
        if all(self._own.size):
            result = _product(self._own, block, self._suits_kernel)
        else:
            result = np.zeros((self._own.size[0], columns), order="F")
        result[self._rows] += self._coupling @ incoming
        return result


class Sparse:
    """A distributed sparse matrix."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        entries = mat.getInfo(PETSc.Mat.InfoType.LOCAL)
        self._suits_kernel = _suits_kernel(mat)
        # An entry has a value and a column. A row has its start, and PETSc's own notes on it.
        count(self, 12 * entries["nz_allocated"] + 20 * mat.local_size[0])

    @classmethod
    def from_entries(
        cls, shape: tuple[int, int], row: np.ndarray, column: np.ndarray, entry: np.ndarray, comm: MPI.Comm
    ) -> "Sparse":
        """Build from owned sizes and, for each non-empty owned row in ascending order, one global column."""
        starts = np.searchsorted(row, np.arange(shape[0] + 1))
        csr = (starts.astype(PETSc.IntType), column.astype(PETSc.IntType), entry.astype(float))
        return cls(PETSc.Mat().createAIJ(((shape[0], None), (shape[1], None)), csr=csr, comm=comm))

    @classmethod
    def column(cls, entries: np.ndarray, comm: MPI.Comm) -> "Sparse":
        """The matrix that multiplies `entries` by a number. Rank 0 owns numbers, as in a Real space."""
        size = len(entries)
        return cls.from_entries((size, int(comm.rank == 0)), np.arange(size), np.zeros(size), entries, comm)

    @cached_property
    def T(self) -> "Sparse":
        """The transpose, stored: PETSc's transposed product with a dense block is ten times slower."""
        return Sparse(self.mat.transpose(PETSc.Mat()))

    @cached_property
    def _split(self) -> "_Split":
        return _Split(self.mat)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] >= _WIDTH // 2 and self.mat.getType() == "mpiaij":
            return self._split @ block
        return _product(self.mat, block, self._suits_kernel)

    def times(self, other: "Sparse") -> "Sparse":
        """The product with another sparse matrix."""
        return Sparse(self.mat.matMult(other.mat))

    def plus(self, other: "Sparse") -> "Sparse":
        """The sum with another sparse matrix."""
        result = self.mat.copy()
        result.axpy(1.0, other.mat, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return Sparse(result)

    def scaled(self, left: np.ndarray, right: np.ndarray | None = None) -> "Sparse":
        """``diag(left) @ self @ diag(right)``."""
        result = self.mat.copy()
        column_vector, row_vector = result.createVecs()
        row_vector.array[:] = left
        column_vector.array[:] = 1.0 if right is None else right
        result.diagonalScale(row_vector, column_vector)
        return Sparse(result)


class Diagonal:
    """A diagonal matrix, from a number or a one-column block."""

    def __init__(self, weight: float | np.ndarray) -> None:
        self.weight = weight

    @property
    def T(self) -> "Diagonal":
        return self

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.weight * block


class Selection:
    """Copies some rows of a block to some rows of a block of zeros, on each rank by itself."""

    def __init__(self, shape: tuple[int, int], targets: slice | np.ndarray, sources: slice | np.ndarray) -> None:
        self._shape = shape
        self._targets = targets
        self._sources = sources

    @property
    def T(self) -> "Selection":
        return Selection(self._shape[::-1], self._sources, self._targets)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        result = np.zeros((self._shape[0], block.shape[1]), order="F")
        result[self._targets] = block[self._sources]
        return result


class Outer:
    """``left @ right.T``, for two narrow blocks."""

    def __init__(self, left: np.ndarray, right: np.ndarray, comm: MPI.Comm) -> None:
        self._left = left
        self._right = right
        self._comm = comm

    @classmethod
    def column(cls, entries: np.ndarray, comm: MPI.Comm) -> "Outer":
        """Multiplies `entries` by a number."""
        left = entries.reshape(-1, 1)
        count(left, left.nbytes)
        return cls(left, np.ones((int(comm.rank == 0), 1)), comm)

    @property
    def T(self) -> "Outer":
        return Outer(self._right, self._left, self._comm)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return (total(self._comm, block.T @ self._right) @ self._left.T).T


def owned(result: fd.Function | float, comm: MPI.Comm) -> np.ndarray:
    """This rank's rows of a Function, or of a number, which rank 0 owns."""
    if isinstance(result, fd.Function | fd.Cofunction):
        return values(result)
    return np.full(int(comm.rank == 0), float(result))


def assemble_sparse(form: Form) -> Sparse:
    """The matrix of a bilinear form or an interpolation, on spaces that are not Real."""
    return Sparse(fd.assemble(form, mat_type="aij").petscmat)
