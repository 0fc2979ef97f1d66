"""Solving a linear PDE, or its adjoint, for a block of right-hand sides."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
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
from goed_fd._pde.support.sharing import held
from goed_fd._pde.support.types import Form, NullBasis, Space

_SMALL = 5000  # unknowns. Up to here, even in 3D, a factorisation costs about as much as `_WIDE` Krylov solves
_WIDE = 8  # columns
_LOST = 0.01  # a relative error that leaves no digit to trust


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

    An iterative solver may keep `form` and `preconditioner`, so their coefficients must not change afterwards. It
    keeps the factors of a small matrix only while fewer than `room` bytes are held.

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
        room: float = np.inf,
    ) -> None:
        V = form.arguments()[0].function_space()
        self.direct = options.direct
        self.shortfall = 0.0
        self._V = V
        self._comm = V.comm
        self._room = room
        self._spills = False
        self._fixed = np.unique(np.concatenate([np.zeros(0, int), *(boundary_rows(V, bc)[0] for bc in bcs)]))
        self._null = None if options.nullspace is None else null_vectors(V, options.nullspace)
        self._left_null = None if options.transpose_nullspace is None else null_vectors(V, options.transpose_nullspace)
        self._small_matrix: Sparse | None = None  # one that is iterated on, but could be factorised
        self._iterative: Iterative | None = None
        self._inverse: Factors | Iterative
        compiler = options.form_compiler_parameters
        fixed = self._fixed if bcs else None
        if self.direct:
            matrix = constrained_matrix(form, compiler, fixed)
            self._inverse = factorise(V, matrix.mat, options.nullspace is not None)
            if self._null is None and self._is_singular(self._inverse, matrix):
                warn(
                    V.comm,
                    "A PDE's matrix is singular to rounding, so its solutions may be meaningless. Check its boundary "
                    "conditions, or pass nullspace= to its solve.",
                )
            return
        operators: Any
        if is_algebraic(options):
            operators = [constrained_matrix(one, compiler, fixed) for one in (form, preconditioner) if one]
        else:
            operators = partial(_from_forms, (form, preconditioner), [bc.reconstruct(g=0) for bc in bcs], options)
        if options.fixed:
            given = Iterative(V, operators, options, as_given=True)
            self._inverse = given
            self.shortfall = self._measure_shortfall(given, rows(V))
            if self.shortfall and as_given:
                self._spills = True
                self._require_transpose(given, rows(V))
                return
        self._iterative = Iterative(V, operators, options)
        self._inverse = self._iterative
        if is_algebraic(options) and V.dim() <= _SMALL:
            self._small_matrix = operators[0]

    @property
    def factors(self) -> Factors | None:
        """Those of the matrix, with the identity in the fixed rows, if it has been factorised."""
        return None if isinstance(self._inverse, Iterative) else self._inverse

    def _inverse_for(self, columns: int) -> Factors | Iterative:
        """A small matrix is factorised for a wide block, though the user iterates on it."""
        if self._small_matrix is None or columns < _WIDE:
            return self._inverse
        matrix = self._small_matrix
        try:
            factors = factorise(self._V, matrix.mat, singular=False)
        except SolveError:
            factors = None
        if factors is None or self._is_singular(factors, matrix):  # a Krylov method may still converge
            self._small_matrix = None
            return self._inverse
        if not anywhere(self._comm, held() > self._room):
            self._inverse = factors
            self._small_matrix = None
        return factors

    def residual_norm(self, column: np.ndarray) -> float:
        """The size of a residual as the user's Krylov method measures it, which is often after its preconditioner."""
        if self._iterative is None:
            return self._norm(column)
        ksp, surroundings = self._iterative.method()
        preconditioned, residual = ksp.getOperators()[0].createVecs()
        residual.array_w[:] = column[:, 0]
        with surroundings():
            ksp.setUp()
            ksp.pc.apply(residual, preconditioned)
        if ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
            return preconditioned.norm()
        if ksp.getNormType() == PETSc.KSP.NormType.NATURAL:
            return abs(preconditioned.dot(residual)) ** 0.5
        return residual.norm()

    def _probes(self, size: int) -> np.ndarray:
        probes = np.asfortranarray(np.random.default_rng(self._comm.rank).standard_normal((size, 2)))
        probes[self._fixed] = 0.0
        return probes

    def _norm(self, block: np.ndarray) -> float:
        return self._comm.allreduce(float((block**2).sum())) ** 0.5

    def _is_singular(self, factors: Factors, matrix: Sparse) -> bool:
        """Whether a solve loses all its digits, in a field of the size that the equation gives that field."""
        V = self._V
        load = np.random.default_rng(self._comm.rank).uniform(1, 2, (rows(V), 1))
        load[self._fixed] = 0.0
        known = factors.solve(load)
        error = abs(factors.solve(matrix @ known) - known)
        parts = [positions(V, [index]).ravel() for index in range(len(V))] if len(V) > 1 else [slice(None)]
        lost = []
        for part in parts:
            largest_error = self._comm.allreduce(error[part].max(initial=0.0), MPI.MAX)
            largest_value = self._comm.allreduce(abs(known[part]).max(initial=0.0), MPI.MAX)
            lost.append(not largest_error <= _LOST * largest_value)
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
        before, after = (self._null, self._left_null) if transposed else (self._left_null, self._null)
        # A map that is not the inverse may spill into the fixed rows. Factors keep those rows to themselves.
        if len(self._fixed) and not (self._spills and transposed) and not (self.direct and before is None):
            block = block.copy(order="F")
            block[self._fixed] = 0.0
        inverse = self._inverse_for(block.shape[1])
        result = self._without(after, inverse.solve(self._without(before, block), transposed))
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
