"""Leading eigenpairs of a matrix-free operator, by SLEPc's Krylov-Schur method."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from slepc4py import SLEPc

from .._support.errors import SolveError

PREFIX = "goed_"
_ZERO = 1e-14  # relative to the largest eigenvalue


class _Shell:
    """PETSc's view of an operator on short vectors that every rank sees whole, deflated by the pairs found."""

    def __init__(self, operator: Callable[[np.ndarray], np.ndarray], size: int, comm: MPI.Comm) -> None:
        self.operator, self.comm = operator, comm
        self.values, self.vectors = np.zeros(0), np.zeros((size, 0))
        self.error: Exception | None = None

    def whole(self, vector: PETSc.Vec) -> np.ndarray:
        return np.concatenate(self.comm.allgather(vector.array_r))

    def deflate(self, column: np.ndarray) -> np.ndarray:
        return column - self.vectors @ (self.vectors.T @ column)

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        image = np.zeros(len(self.vectors))
        if self.error is None:
            try:
                image = self.deflate(self.operator(self.deflate(self.whole(source))[:, None])[:, 0])
            except Exception as error:  # raised once SLEPc has returned: it cannot pass through C on all ranks
                self.error = error
        target.array_w[:] = image[slice(*target.owner_range)]

    def more_pairs(self, count: int, threshold: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` eigenpairs, or those above `threshold`."""
        size = len(self.vectors)
        matrix = PETSc.Mat().createPython((size, size), self, comm=self.comm)
        vector = matrix.createVecRight()
        eps = SLEPc.EPS().create(self.comm)
        try:
            eps.setOptionsPrefix(PREFIX)
            eps.setOperators(matrix)
            eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
            eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setTolerances(1e-9 if threshold is None else 1e-4, 1000)
            if threshold is None:
                eps.setDimensions(count)
            else:
                eps.setDimensions(ncv=min(size, 96))
                eps.setThreshold(threshold, False)
            # Below this floor an eigenvalue is rounding noise, which no relative residual could resolve.
            floor = _ZERO * self.values.max(initial=0.0)
            eps.setConvergenceTest(SLEPc.EPS.Conv.REL)
            start = np.random.default_rng(len(self.values)).standard_normal(size)
            vector.array_w[:] = start[slice(*vector.owner_range)]
            eps.setInitialSpace(vector)
            eps.setFromOptions()
            eps.solve()
            if self.error is not None:
                raise self.error
            if eps.getConvergedReason() < 0:
                raise SolveError(
                    f"SLEPc's eigensolver did not converge: it had {eps.getConverged()} eigenpairs after "
                    f"{eps.getIterationNumber()} restarts. Raise -{PREFIX}eps_max_it or -{PREFIX}eps_ncv, "
                    f'loosen -{PREFIX}eps_tol, or use method="exact".'
                )
            pairs = [(eps.getEigenpair(i, vector).real, self.whole(vector)) for i in range(eps.getConverged())]
            pairs = [pair for pair in pairs if pair[0] > floor]
            return np.array([value for value, _ in pairs]), np.array([v for _, v in pairs]).reshape(-1, size).T
        finally:
            for petsc_object in (eps, vector, matrix):
                petsc_object.destroy()


def leading_eigenpairs(
    operator: Callable[[np.ndarray], np.ndarray], size: int, comm: MPI.Comm, count: int, threshold: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenpairs of a positive semi-definite operator, and all others above `threshold`.

    Returns descending eigenvalues and orthonormal columns; fewer, if the operator's rank is lower.
    """
    shell, count = _Shell(operator, size, comm), min(count, size)
    while len(shell.values) < size:
        found = len(shell.values)
        cut = min(threshold, shell.values[count - 1]) if found >= count else 0.0
        if not found and count < size and threshold < np.inf:
            values, vectors = shell.more_pairs(count, threshold)
        else:
            # A Krylov space sees a repeated eigenvalue once, so look again beside the pairs in hand.
            values, vectors = shell.more_pairs(max(count - found, 1))
        if not (values > cut * (1 + 1e-9)).any() and (found or threshold == np.inf or count == size):
            break
        values, vectors = np.concatenate([shell.values, values]), np.hstack([shell.vectors, vectors])
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > _ZERO * values.max(initial=0.0))]
        shell.values, shell.vectors = values[order], vectors[:, order]
        threshold = threshold if len(order) else np.inf
    keep = max(count, np.count_nonzero(shell.values > threshold))
    return shell.values[:keep], shell.vectors[:, :keep]
