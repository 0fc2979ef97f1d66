"""Solving with the factors of a nearby matrix, which costs less than factorising."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from goed_fd._pde.linalg.definite import Inverse
from goed_fd._pde.support.parallel import total

_FIRST_JUDGED = 3  # iterations, after which the rate of convergence tells how many more are needed
_RESIDUAL_SLACK = 100  # the residual only confirms the estimate of the error, which poor factors may make too small


def solve_nearby(
    matrix: PETSc.Mat, factors: Inverse, right: np.ndarray, fields: Sequence[slice], rtol: float, most: int
) -> tuple[np.ndarray | None, int]:
    """Solve for the owned rows `right`, of shape ``(rows,)``. Returns the solution and the iterations that it took.

    The solution is ``None`` as soon as it seems to need over `most` iterations.

    The method is generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983), preconditioned by `factors`.
    The preconditioned residual estimates the error. That must be below `rtol` times the solution in each of the
    `fields`, which are slices of the rows, because the fields of a mixed problem may differ in size by any factor.
    """
    comm = matrix.comm.tompi4py()
    source, target = matrix.createVecs()
    solution = np.zeros_like(right)
    residual = right.copy()
    first_norm = _norms(comm, right, [slice(None)])[0]
    if first_norm == 0:
        return solution, 0
    directions = np.empty((most, len(right)))
    images = np.empty((most, len(right)))  # the matrix times each direction; they are orthonormal
    for done in range(most):
        correction = factors.solve(residual[:, None])[:, 0]
        errors = _norms(comm, correction, fields)
        sizes = _norms(comm, solution + correction, fields)
        left = _norms(comm, residual, [slice(None)])[0] / first_norm
        error = max(np.max(errors / np.where(sizes > 0, sizes, 1.0)), left / _RESIDUAL_SLACK)
        if not np.isfinite(errors).all():
            break
        if error <= rtol:
            return solution + correction, done + 1
        if done >= _FIRST_JUDGED and error > rtol ** (done / most):
            break
        source.array_w[:] = correction
        matrix.mult(source, target)
        overlaps = total(comm, images[:done] @ target.array_r)
        image = target.array_r - overlaps @ images[:done]
        length = _norms(comm, image, [slice(None)])[0]
        if not 0 < length < np.inf:
            break
        images[done] = image / length
        directions[done] = (correction - overlaps @ directions[:done]) / length
        step = total(comm, images[done : done + 1] @ residual)[0]
        solution += step * directions[done]
        residual -= step * images[done]
    return None, done + 1


def _norms(comm: MPI.Comm, vector: np.ndarray, parts: Sequence[slice]) -> np.ndarray:
    return np.sqrt(total(comm, np.array([vector[part] @ vector[part] for part in parts])))
