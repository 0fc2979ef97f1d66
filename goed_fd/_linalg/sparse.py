"""Sparse matrices that act on blocks, and the passage between blocks and Firedrake's fields."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc


def rows(V: Any) -> int:
    """How many of a function space's unknowns this rank owns."""
    return V.dof_dset.layout_vec.getLocalSize()


def values(field: Any) -> np.ndarray:
    """A copy of the owned coefficients of a Function or Cofunction."""
    with field.dat.vec_ro as vector:
        return vector.array_r.copy()


def fill(field: Any, coefficients: np.ndarray) -> Any:
    """Overwrite a Function or Cofunction with one column, and return it."""
    with field.dat.vec_wo as vector:
        vector.array_w[:] = coefficients.ravel()
    return field


def as_function(V: Any, coefficients: np.ndarray, name: str | None = None) -> fd.Function:
    """A new Function from one column."""
    return fill(fd.Function(V, name=name), coefficients)


@contextmanager
def dense(block: np.ndarray, layout: tuple[int, int], comm: Any) -> Iterator[PETSc.Mat]:
    """View a column-major block, with the given owned and total rows, as a PETSc dense matrix."""
    matrix = PETSc.Mat().createDense((layout, (None, block.shape[1])), array=block.ravel(order="F"), comm=comm)
    try:
        yield matrix
    finally:
        matrix.destroy()


class Sparse:
    """A distributed sparse matrix: ``matrix @ block`` and ``matrix.T @ block`` give new blocks."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat

    @classmethod
    def from_entries(
        cls, shape: tuple[int, int], row: np.ndarray, column: np.ndarray, entry: np.ndarray, comm: Any
    ) -> "Sparse":
        """Build from owned sizes and, for each non-empty owned row in ascending order, one global column."""
        starts = np.searchsorted(row, np.arange(shape[0] + 1))
        csr = (starts.astype(PETSc.IntType), column.astype(PETSc.IntType), entry.astype(float))
        return cls(PETSc.Mat().createAIJ(((shape[0], None), (shape[1], None)), csr=csr, comm=comm))

    @classmethod
    def column(cls, entries: np.ndarray, comm: Any) -> "Sparse":
        """The matrix that multiplies `entries` by a number. Rank 0 owns numbers, as in a Real space."""
        count = len(entries)
        return cls.from_entries((count, int(comm.rank == 0)), np.arange(count), np.zeros(count), entries, comm)

    @cached_property
    def T(self) -> "Sparse":
        """The transpose, stored: PETSc's transposed product with a dense block is ten times slower."""
        return Sparse(self.mat.transpose(PETSc.Mat()))

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        (row_layout, column_layout), comm = self.mat.getSizes(), self.mat.comm
        result = np.empty((row_layout[0], block.shape[1]), order="F")
        if block.shape[1]:
            with dense(block, column_layout, comm) as source, dense(result, row_layout, comm) as target:
                self.mat.matMult(source, result=target)
        return result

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
    """A diagonal matrix, from a number or a one-column block, with the interface of `Sparse`."""

    def __init__(self, weight: float | np.ndarray) -> None:
        self.weight = weight

    @property
    def T(self) -> "Diagonal":
        return self

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self.weight * block


Operator = Sparse | Diagonal
