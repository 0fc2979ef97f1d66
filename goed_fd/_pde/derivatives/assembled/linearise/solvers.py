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

_SMALL = 5000  # Up to so many unknowns, even in 3D, a factorisation costs about as much as `_WIDE` Krylov solves.
_WIDE = 8
_LOST = 0.01  # This relative error leaves no digit to trust.
# A map is linear, is the inverse, or is another's transpose, if it misses that by less than these.
_LINEAR_RTOL = 1e-10
_INVERSE_RTOL = 1e-9
_TRANSPOSE_RTOL = 1e-9


def null_vectors(V: Space, basis: NullBasis) -> np.ndarray:
    """An orthonormal block from a VectorSpaceBasis or a MixedVectorSpaceBasis."""
    vectors = []
    for index, part in enumerate(basis):
        if not isinstance(part, fd.VectorSpaceBasis):
            continue
        where = slice(None) if part is basis else positions(V, [index]).ravel()
        fields, has_constants = basis_vectors(part)
        pieces: list = [values(field) for field in fields]
        if has_constants:
            pieces.append(1.0)
        for piece in pieces:
            vector = np.zeros(rows(V))
            vector[where] = piece
            vectors.append(vector)
    if not vectors:
        return np.zeros((rows(V), 0))
    block = np.column_stack(vectors)
    factor = np.linalg.cholesky(total(V.comm, block.T @ block))
    return block @ np.linalg.inv(factor).T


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
        self._fixed = np.zeros(0, int)
        for bc in bcs:
            in_V, _ = boundary_rows(V, bc)
            self._fixed = np.union1d(self._fixed, in_V)
        self._null = None if options.nullspace is None else null_vectors(V, options.nullspace)
        self._left_null = None if options.transpose_nullspace is None else null_vectors(V, options.transpose_nullspace)
        self._small_matrix: Sparse | None = None  # It is iterated on, but could be factorised.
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
        if factors is None or self._is_singular(factors, matrix):  # A Krylov method may still converge.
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
        """The relative residual that a method leaves, if it is a linear map other than the inverse; or else zero."""
        ksp, _ = method.method()
        operator, _ = ksp.getOperators()

        def times(column: np.ndarray) -> np.ndarray:
            source, target = operator.createVecs()
            source.array_w[:] = column[:, 0]
            operator.mult(source, target)
            return target.array_r[:, None].copy()

        probes = self._probes(size)
        first = times(probes[:, :1])
        second = times(probes[:, 1:])
        of_first = self.solve(first)
        of_second = self.solve(second)
        of_both = self.solve(first + second)
        shortfall = self._norm(times(of_first) - first) / (self._norm(first) or 1.0)
        # A method with inner iterations is no linear map.
        is_linear = self._norm(of_first + of_second - of_both) <= _LINEAR_RTOL * self._norm(of_both)
        return shortfall if is_linear and shortfall > _INVERSE_RTOL else 0.0

    def _require_transpose(self, method: Iterative, size: int) -> None:
        """Leave a method with the way to transpose it that passes ``yᵀ P x = xᵀ Pᵀ y``, or raise if neither does."""
        probes = self._probes(size)
        x = probes[:, :1]
        y = probes[:, 1:]
        image = self.solve(x)
        for by_petsc in (True, False):
            method.by_petsc = by_petsc
            with suppress(SolveError):
                transposed_image = self.solve(y, transposed=True)
                gap = self._comm.allreduce(float((y * image).sum() - (x * transposed_image).sum()))
                if abs(gap) <= _TRANSPOSE_RTOL * self._norm(image):
                    return
        raise SolveError("This preconditioner has no exact transpose.")

    def _without(self, null: np.ndarray | None, block: np.ndarray) -> np.ndarray:
        return block if null is None else block - null @ total(self._comm, null.T @ block)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        if not block.shape[1]:
            return block.copy()
        null_of_loads = self._null if transposed else self._left_null
        null_of_results = self._left_null if transposed else self._null
        # A map that is not the inverse may spill into the fixed rows, and then its transpose reads them.
        reads_fixed_rows = self._spills and transposed
        writes_fixed_rows = self._spills and not transposed
        # Factors keep those rows to themselves, which saves a copy.
        ignores_fixed_rows = self.direct and null_of_loads is None
        if len(self._fixed) and not reads_fixed_rows and not ignores_fixed_rows:
            block = block.copy(order="F")
            block[self._fixed] = 0.0
        inverse = self._inverse_for(block.shape[1])
        solved = inverse.solve(self._without(null_of_loads, block), transposed)
        result = self._without(null_of_results, solved)
        if not writes_fixed_rows:
            result[self._fixed] = 0.0
        return result


def _from_forms(forms: tuple, bcs: list, options: SolverOptions, parameters: dict, transposed: bool) -> Method:
    """Firedrake's own solver for a form and perhaps one to precondition it with, for a method that needs them."""
    form, preconditioner = forms
    null = options.nullspace
    left_null = options.transpose_nullspace
    if transposed:
        form = fd.adjoint(form)
        if preconditioner is not None:
            preconditioner = fd.adjoint(preconditioner)
        null = options.transpose_nullspace or options.nullspace
        left_null = options.nullspace
    V = form.arguments()[0].function_space()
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
    solver.solve()  # This assembles the operator and sets up the preconditioner.
    return solver.snes.ksp, partial(solving_with, solver)
