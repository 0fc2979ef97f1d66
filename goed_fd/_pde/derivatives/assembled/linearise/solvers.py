"""Solving a linear PDE, or its adjoint, for a block of right-hand sides."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.assembled.internals import basis_vectors, solving_with
from goed_fd._pde.derivatives.assembled.linearise.assembly import constrained_matrix
from goed_fd._pde.derivatives.assembled.numbering import boundary_rows, positions
from goed_fd._pde.linalg.direct import Factors, factorise
from goed_fd._pde.linalg.iterative import Iterative, Method, is_algebraic
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.linalg.sparse import Sparse, rows, values
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Form, NullBasis, Space


def null_vectors(V: Space, basis: NullBasis) -> np.ndarray:
    """An orthonormal block from a VectorSpaceBasis or a MixedVectorSpaceBasis."""
    vectors = []
    for index, part in enumerate(basis):
        if isinstance(part, fd.VectorSpaceBasis):
            where = slice(None) if part is basis else positions(V, [index]).ravel()
            fields, has_constants = basis_vectors(part)
            for entries in [*map(values, fields), *[np.ones(1)] * has_constants]:
                vectors.append(np.zeros(rows(V)))
                vectors[-1][where] = entries
    if not vectors:
        return np.zeros((rows(V), 0))
    block = np.column_stack(vectors)
    return block @ np.linalg.inv(np.linalg.cholesky(total(V.comm, block.T @ block))).T


class Solver:
    """The inverse of a bilinear form on the rows that `bcs` leave free, with zeros on the others.

    An iterative solver may keep `form` and `preconditioner`, so their coefficients must not change afterwards.

    Attributes
    ----------
    direct
        Whether it has factorised the form.
    shortfall
        If the user's method is a linear map other than the inverse, as a lumped mass is, the relative residual that it
        leaves; otherwise zero. With `as_given`, `solve` applies that map.
    """

    def __init__(
        self,
        form: Form,
        options: SolverOptions,
        bcs: Sequence[fd.DirichletBC] = (),
        preconditioner: Form | None = None,
        as_given: bool = False,
    ) -> None:
        V = form.arguments()[0].function_space()
        self.direct, self.shortfall, self._spills, self._comm = options.direct, 0.0, False, V.comm
        self._fixed = np.unique(np.concatenate([np.zeros(0, int), *(boundary_rows(V, bc)[0] for bc in bcs)]))
        self._null, self._left_null = (
            None if basis is None else null_vectors(V, basis)
            for basis in (options.nullspace, options.transpose_nullspace)
        )
        self._inverse: Factors | Iterative
        if self.direct:
            matrix = constrained_matrix(form, options.form_compiler_parameters, self._fixed if bcs else None)
            self._inverse = factorise(V, matrix.mat, options.nullspace is not None)
            if self._null is None and self._is_singular(V, matrix):
                warn(
                    V.comm,
                    "A PDE's matrix is singular to rounding, so its solutions may be meaningless. Check its boundary "
                    "conditions, or pass nullspace= to its solve.",
                )
            return
        operators: Any = partial(_from_forms, (form, preconditioner), [bc.reconstruct(g=0) for bc in bcs], options)
        if is_algebraic(options):
            compiler, fixed = options.form_compiler_parameters, self._fixed if bcs else None
            operators = [constrained_matrix(one, compiler, fixed) for one in (form, preconditioner) if one]
        if options.fixed:
            self._inverse = given = Iterative(V, operators, options, as_given=True)
            self.shortfall = self._measure_shortfall(given, rows(V))
            if self.shortfall and as_given:
                self._spills = True
                self._require_transpose(given, rows(V))
                return
        self._inverse = Iterative(V, operators, options)

    def _probes(self, size: int) -> np.ndarray:
        probes = np.asfortranarray(np.random.default_rng(self._comm.rank).standard_normal((size, 2)))
        probes[self._fixed] = 0.0
        return probes

    def _norm(self, block: np.ndarray) -> float:
        return self._comm.allreduce(float((block**2).sum())) ** 0.5

    def _is_singular(self, V: Space, matrix: Sparse) -> bool:
        """Whether a solve loses all its digits, in a field of the size that the equation gives that field."""
        known = self.solve(np.random.default_rng(self._comm.rank).uniform(1, 2, (rows(V), 1)))
        error = abs(self.solve(matrix @ known) - known)
        parts = [positions(V, [index]).ravel() for index in range(len(V))] if len(V) > 1 else [slice(None)]
        lost = []
        for part in parts:
            largest = [self._comm.allreduce(abs(block[part]).max(initial=0.0), MPI.MAX) for block in (error, known)]
            lost.append(not largest[0] <= 0.01 * largest[1])
        return anywhere(self._comm, any(lost))

    def _measure_shortfall(self, method: Iterative, size: int) -> float:
        operator = method.method()[0].getOperators()[0]

        def times(block: np.ndarray) -> np.ndarray:
            source, target = operator.createVecs()
            source.array_w[:] = block[:, 0]
            operator.mult(source, target)
            return target.array_r[:, None].copy()

        first, second = (times(probe[:, None]) for probe in self._probes(size).T)
        one, other, both = (self.solve(right) for right in (first, second, first + second))
        shortfall = self._norm(times(one) - first) / (self._norm(first) or 1.0)
        linear = self._norm(one + other - both) <= 1e-10 * self._norm(both)  # not so with inner iterations
        return shortfall if linear and shortfall > 1e-9 else 0.0

    def _require_transpose(self, method: Iterative, size: int) -> None:
        one, other = (probe[:, None] for probe in self._probes(size).T)
        image = self.solve(one)
        for by_petsc in (True, False):
            method.by_petsc = by_petsc
            with suppress(SolveError):
                gap = self._comm.allreduce(float((other * image).sum() - (one * self.solve(other, True)).sum()))
                if abs(gap) <= 1e-9 * self._norm(image):
                    return
        raise SolveError("This preconditioner has no exact transpose.")

    def _without(self, null: np.ndarray | None, block: np.ndarray) -> np.ndarray:
        return block if null is None else block - null @ total(self._comm, null.T @ block)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        if not block.shape[1]:
            return block.copy()
        before, after = (self._left_null, self._null)[:: -1 if transposed else 1]
        # A map that is not the inverse may spill into the fixed rows. Factors keep those rows to themselves.
        if len(self._fixed) and not (self._spills and transposed) and not (self.direct and before is None):
            block = block.copy(order="F")
            block[self._fixed] = 0.0
        result = self._without(after, self._inverse.solve(self._without(before, block), transposed))
        if transposed or not self._spills:
            result[self._fixed] = 0.0
        return result


def _from_forms(forms: tuple, bcs: list, options: SolverOptions, parameters: dict, transposed: bool) -> Method:
    form, preconditioner = (fd.adjoint(a) if transposed and a is not None else a for a in forms)
    V = form.arguments()[0].function_space()
    null, left_null = options.nullspace, options.transpose_nullspace
    if transposed:
        null, left_null = left_null or null, null
    problem = fd.LinearVariationalProblem(
        form,
        fd.Cofunction(V.dual()),
        fd.Function(V),
        bcs,
        aP=preconditioner,
        constant_jacobian=True,
        form_compiler_parameters=options.form_compiler_parameters,
    )
    solver = fd.LinearVariationalSolver(
        problem,
        solver_parameters=parameters,
        nullspace=null,
        transpose_nullspace=left_null,
        near_nullspace=options.near_nullspace,
        appctx=dict(options.appctx or {}),
    )
    solver.solve()  # assembles the operator and sets up the preconditioner
    return solver.snes.ksp, partial(solving_with, solver)
