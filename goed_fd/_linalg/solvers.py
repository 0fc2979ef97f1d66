"""Solving a linear PDE, or its adjoint, for a block of right-hand sides."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc
from firedrake.solving_utils import KSPReasons

from .._support.errors import SolveError
from .._support.parallel import anywhere, total, warn
from .assembly import assemble_matrix, boundary_rows, positions
from .direct import Factors, factorise, is_large_3d
from .sparse import rows, values

# A good design leaves a millionth of the prior variance, so derivatives need more digits than a state does.
_RTOL = 1e-10


@dataclass
class SolverOptions:
    """How the user asked for a PDE to be solved. Without `parameters`, it is factorised."""

    parameters: dict = field(default_factory=dict)
    nullspace: Any = None
    transpose_nullspace: Any = None
    near_nullspace: Any = None
    appctx: dict | None = None
    form_compiler_parameters: dict | None = None

    @classmethod
    def for_definite(cls, V: Any, preconditioner: str) -> "SolverOptions":
        """The choice for a symmetric positive definite form of our own: a large 3D one is not factorised."""
        return cls({"ksp_type": "cg", "pc_type": preconditioner} if is_large_3d(V) else {})

    @property
    def direct(self) -> bool:
        """Whether Firedrake, given these parameters, would factorise."""
        assembled = self.parameters.get("mat_type") not in ("matfree", "nest")
        return self.parameters.get("pc_type", "lu" if assembled else "jacobi") in ("lu", "cholesky")

    @property
    def key(self) -> tuple:
        """Equal for options that give the same solver."""
        bases = (self.nullspace, self.transpose_nullspace, self.near_nullspace)
        method = None if self.direct else repr((self.parameters, self.appctx))
        return (method, repr(self.form_compiler_parameters), *bases)

    @property
    def rtol(self) -> float:
        """The user's tolerance for the Krylov method, or PETSc's default."""
        return float(self.parameters.get("ksp_rtol", 1e-5))


def _null_vectors(V: Any, basis: Any) -> np.ndarray:
    """An orthonormal block from a VectorSpaceBasis or a MixedVectorSpaceBasis."""
    vectors = []
    for index, part in enumerate(basis):
        if isinstance(part, fd.VectorSpaceBasis):
            where = slice(None) if part is basis else positions(V, [index]).ravel()
            for entries in [*map(values, part._vecs), *[np.ones(1)] * part._constant]:
                vectors.append(np.zeros(rows(V)))
                vectors[-1][where] = entries
    block = np.column_stack(vectors)
    return block @ np.linalg.inv(np.linalg.cholesky(total(V.comm, block.T @ block))).T


class _Iterative:
    """The user's own Krylov method and preconditioner, set up by Firedrake, to a tighter tolerance."""

    def __init__(self, form: Any, preconditioner: Any, bcs: Sequence[fd.DirichletBC], options: SolverOptions) -> None:
        self._forms, self._options = (form, preconditioner), options
        self._bcs = [bc.reconstruct(g=0) for bc in bcs]
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}

    def _build(self, transposed: bool) -> fd.LinearVariationalSolver:
        options = self._options
        form, preconditioner = (fd.adjoint(a) if transposed and a is not None else a for a in self._forms)
        V = form.arguments()[0].function_space()
        parameters = {key: value for key, value in options.parameters.items() if not key.startswith("snes_")}
        if parameters.get("ksp_type") == "preonly":  # Newton's method may have done the iterating
            parameters["ksp_type"] = "fgmres"
        parameters.update(ksp_rtol=min(options.rtol, _RTOL), ksp_atol=1e-50)
        null, left_null = options.nullspace, options.transpose_nullspace
        if transposed:
            null, left_null = left_null or null, null
        problem = fd.LinearVariationalProblem(
            form,
            fd.Cofunction(V.dual()),
            fd.Function(V),
            self._bcs,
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
        return solver

    def solve(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed not in self._solvers:
            self._solvers[transposed] = self._build(transposed)
        solver = self._solvers[transposed]
        ksp, result = solver.snes.ksp, np.empty(block.shape, order="F")
        solution, right = ksp.getOperators()[0].createVecs()
        with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            for column in range(block.shape[1]):
                right.array_w[:] = block[:, column]
                for rtol in (ksp.rtol, self._options.rtol):  # settle for the user's tolerance if ours is out of reach
                    ksp.rtol = rtol
                    solution.zeroEntries()
                    ksp.solve(right, solution)
                    if ksp.reason > 0:
                        break
                else:
                    raise SolveError(
                        f"A linearised solve diverged ({KSPReasons[ksp.reason]}) with the solver_parameters "
                        f"{self._options.parameters}. Allow more iterations, or choose a stronger preconditioner."
                    )
                result[:, column] = solution.array_r
        return result


class Solver:
    """The inverse of a bilinear form whose Dirichlet rows and columns are those of the identity.

    An iterative solver keeps `form` and `preconditioner`, so their coefficients must not change afterwards.
    """

    def __init__(
        self, form: Any, options: SolverOptions, bcs: Sequence[fd.DirichletBC] = (), preconditioner: Any = None
    ) -> None:
        V = form.arguments()[0].function_space()
        self.direct, self._comm = options.direct, V.comm
        self._fixed = np.unique(np.concatenate([np.zeros(0, int), *(boundary_rows(V, bc)[0] for bc in bcs)]))
        self._null, self._left_null = (
            None if basis is None else _null_vectors(V, basis)
            for basis in (options.nullspace, options.transpose_nullspace)
        )
        self._inverse: Factors | _Iterative
        if self.direct:
            matrix = assemble_matrix(form, options.form_compiler_parameters)
            if bcs:
                matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                matrix.mat.zeroRowsColumns((self._fixed + matrix.mat.owner_range[0]).astype(PETSc.IntType))
            self._inverse = factorise(V, matrix.mat, options.nullspace is not None)
            known = np.ones((rows(V), 1))
            if self._null is None and anywhere(V.comm, (abs(self.solve(matrix @ known) - known) > 0.1).any()):
                warn(
                    V.comm,
                    "A PDE's matrix is singular to rounding, so its solutions may be meaningless. Check its boundary "
                    "conditions, or pass nullspace= to its solve.",
                )
        else:
            self._inverse = _Iterative(form, preconditioner, bcs, options)

    def _without(self, null: np.ndarray | None, block: np.ndarray) -> np.ndarray:
        return block if null is None else block - null @ total(self._comm, null.T @ block)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        if not block.shape[1]:
            return block.copy()
        before, after = (self._left_null, self._null)[:: -1 if transposed else 1]
        right = self._without(before, block)
        if not self.direct:  # the boundary rows have another scale, which would spoil the convergence test
            right = right.copy(order="F")
            right[self._fixed] = 0.0
        result = self._without(after, self._inverse.solve(right, transposed))
        result[self._fixed] = block[self._fixed]
        return result
