"""Leading eigenpairs of a matrix-free operator, by SLEPc's Krylov-Schur method."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from slepc4py import SLEPc

from goed_fd._pde.support.errors import SolveError

PREFIX = "goed_"
_ZERO = 1e-14  # An eigenvalue under this fraction of the largest is rounding.
_PRECISE = 1e-9  # This is the relative residual of the pairs that are asked for by their count.
_ROUGH = 1e-3  # The pairs that a threshold lets in need only this.
_TIE = 1e-9  # Eigenvalues that differ by a smaller fraction count as equal.
_MOST_RESTARTS = 1000


class _Shell:
    """PETSc's view of an operator on short vectors that every rank sees whole, deflated by the pairs found.

    Attributes
    ----------
    values, vectors
        The pairs found so far: descending eigenvalues, and a column of `size` rows for each.
    floor
        The eigenvalue under which all is rounding. It is zero if the operator is.
    """

    def __init__(self, operator: Callable[[np.ndarray], np.ndarray], size: int, comm: MPI.Comm) -> None:
        self.operator = operator
        self.comm = comm
        self.values = np.zeros(0)
        self.vectors = np.zeros((size, 0))
        self.error: Exception | None = None
        self.shift = 0.0
        probe = np.random.default_rng(0).standard_normal((size, 1))
        self.floor = _ZERO * float(np.linalg.norm(operator(probe)))

    def whole(self, vector: PETSc.Vec) -> np.ndarray:
        return np.concatenate(self.comm.allgather(vector.array_r))

    def deflate(self, column: np.ndarray) -> np.ndarray:
        return column - self.vectors @ (self.vectors.T @ column)

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """The shifted and deflated operator, as PETSc calls it."""
        image = np.zeros(len(self.vectors))
        if self.error is None:
            try:
                column = self.deflate(self.whole(source))
                image = self.deflate(self.operator(column[:, None])[:, 0])
            except Exception as error:
                # It cannot pass through C on all ranks, so it is raised once SLEPc has returned.
                self.error = error
        target.array_w[:] = image[slice(*target.owner_range)] + self.shift * source.array_r

    def keep(self, values: np.ndarray, vectors: np.ndarray) -> None:
        """Add the pairs whose eigenvalues stand above rounding."""
        values = np.concatenate([self.values, values])
        vectors = np.hstack([self.vectors, vectors])
        self.floor = max(self.floor, _ZERO * values.max(initial=0.0))
        descending = np.argsort(-values, kind="stable")
        kept = descending[: np.count_nonzero(values > self.floor)]
        self.values = values[kept]
        self.vectors = vectors[:, kept]

    def more_pairs(self, count: int, tolerance: float, threshold: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` eigenpairs, or those above `threshold`."""
        size = len(self.vectors)
        # SLEPc's test is relative to each eigenvalue, and a zero would never pass it without this shift.
        self.shift = self.floor / tolerance
        matrix = PETSc.Mat().createPython((size, size), self, comm=self.comm)
        vector = matrix.createVecRight()
        eps = SLEPc.EPS().create(self.comm)
        try:
            eps.setOptionsPrefix(PREFIX)
            eps.setOperators(matrix)
            eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
            eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setTolerances(tolerance, _MOST_RESTARTS)
            if threshold is None:
                eps.setDimensions(count)
            else:
                # Restarts cost more than a long basis, so it is made longer than the number of pairs is likely to be.
                eps.setDimensions(ncv=min(size, 128 + int(3.5 * size**0.5)))
                eps.setThreshold(threshold + self.shift, False)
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
            values = []
            columns = []
            for index in range(eps.getConverged()):
                values.append(eps.getEigenpair(index, vector).real)
                columns.append(self.whole(vector))
            return np.array(values) - self.shift, np.array(columns).reshape(-1, size).T
        finally:
            for petsc_object in (eps, vector, matrix):
                petsc_object.destroy()


def leading_eigenpairs(
    operator: Callable[[np.ndarray], np.ndarray], size: int, comm: MPI.Comm, count: int, threshold: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenpairs of a positive semi-definite operator, and all others above `threshold`.

    The operator maps a column of `size` rows to another, and every rank of `comm` sees both whole. Returns descending
    eigenvalues and orthonormal columns; fewer, if the operator's rank is lower.
    """
    if not size:
        return np.zeros(0), np.zeros((0, 0))
    count = min(count, size)
    shell = _Shell(operator, size, comm)
    if not shell.floor:
        return shell.values, shell.vectors
    if count < size and threshold < np.inf:
        shell.keep(*shell.more_pairs(count, _ROUGH, threshold))
    # A Krylov space sees a repeated eigenvalue once, so look beside the pairs in hand until nothing is left there.
    while len(shell.values) < size:
        missing = count - len(shell.values)
        least_wanted = 0.0 if missing > 0 else min(threshold, shell.values[count - 1])
        tolerance = _ROUGH if least_wanted == threshold else _PRECISE
        values, vectors = shell.more_pairs(max(missing, 1), tolerance)
        if not (values > least_wanted * (1 + _TIE) + 2 * shell.floor).any():
            break
        shell.keep(values, vectors)
    kept = max(count, int((shell.values > threshold).sum()))
    return shell.values[:kept], shell.vectors[:, :kept]
