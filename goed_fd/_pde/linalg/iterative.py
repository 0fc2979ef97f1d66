"""The user's own Krylov method and preconditioner, for a block of right-hand sides."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from goed_fd._pde.linalg.layout import consecutive
from goed_fd._pde.linalg.multigrid import BlockMultigrid
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.linalg.sparse import Sparse, rows
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import total
from goed_fd._pde.support.sharing import count
from goed_fd._pde.support.types import Space

# A good design leaves a millionth of the prior variance, so derivatives need more digits than a state does.
RTOL = 1e-10
_SECOND_BEST_RTOL = 1e-8  # This is tried where RTOL is out of reach, and then the user's own.
_ROUNDING_RTOL = 1e-14  # A relative tolerance below rounding only says that the absolute one decides.
_SYMMETRY_RTOL = 1e-13
_WORTH_A_BLOCK = 3  # Fewer columns are solved one by one.
_BYTES_FOR_AN_ENTRY = 12  # A sparse matrix holds a double and an index.
_BYTES_FOR_A_ROW = 3000  # This is a guess, for two operators that we cannot see and their preconditioners.
# These preconditioners need nothing but an assembled matrix.
_ALGEBRAIC = {
    "none",
    "jacobi",
    "pbjacobi",
    "bjacobi",
    "sor",
    "ilu",
    "icc",
    "lu",
    "cholesky",
    "asm",
    "gamg",
    "fieldsplit",
}
_STOPPING = ("ksp_convergence_test", "ksp_error_if_not_converged", "ksp_converged_maxits")
_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
Method = tuple[PETSc.KSP, Callable[[], AbstractContextManager]]
"""A Krylov solver, and what it needs around each use."""


def is_algebraic(options: SolverOptions) -> bool:
    """Whether the method needs only the assembled matrices, and not the forms or the mesh."""
    parameters = options.parameters
    if "pc_type" not in parameters or any(basis is not None for basis in options.bases):
        return False
    if options.fixed and "gamg" in parameters.values():
        return False  # Its levels depend on which zeros are stored, so ours would be another map.
    for key, value in parameters.items():
        if key.endswith("pc_type") and value not in _ALGEBRAIC:
            return False
        if key.endswith("mat_type") and value not in ("aij", "baij"):
            return False
        if key.endswith(("_fields", "python_type")):
            return False
    return True


def converging(parameters: dict) -> dict:
    """The same preconditioner, in a method that goes on until it has converged."""
    parameters = {key: value for key, value in parameters.items() if key not in _STOPPING}
    unchecked = parameters.get("ksp_norm_type") == "none"
    if unchecked or parameters.get("ksp_type") in ("preonly", "richardson", "chebyshev"):
        parameters = {key: value for key, value in parameters.items() if not key.startswith("ksp_")}
        parameters.update(ksp_type="fgmres", ksp_max_it=1000)
    # The right-hand sides of derivatives have any size, so only the relative tolerance may end a solve.
    return {**parameters, "ksp_atol": 1e-50}


class Iterative:
    """Solves to a tighter tolerance than the user's or, `as_given`, exactly as the user's parameters say.

    For a method that `is_algebraic`, the `operators` are the matrix and perhaps one to precondition it with. For
    another they are a function that makes the `Method` from its parameters, and from whether it is for the transpose.
    """

    def __init__(
        self,
        V: Space,
        operators: list[Sparse] | Callable[[dict, bool], Method],
        options: SolverOptions,
        as_given: bool = False,
    ) -> None:
        self._V = V
        self._options = options
        self._as_given = as_given
        parameters = {key: value for key, value in options.parameters.items() if not key.startswith(("snes_", "npc_"))}
        self._parameters = parameters if as_given else converging(parameters)
        self.by_petsc = as_given
        """Whether to ask PETSc for the transposed method, and not apply the method to the transposed matrix."""
        self._methods: dict[bool, Method] = {}
        self._build: Callable[[bool], Method]
        if isinstance(operators, list):
            self._symmetric = all(map(self._is_symmetric, operators))
            self._build = partial(_from_matrices, operators, V, self._parameters)
            entries = operators[-1].mat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            count(self, 2 * _BYTES_FOR_AN_ENTRY * entries)  # A preconditioner is taken to be twice its matrix.
        else:
            self._symmetric = False
            self._build = partial(operators, self._parameters)
            count(self, _BYTES_FOR_A_ROW * rows(V))
        tightest = min(options.rtol, RTOL) if options.rtol > _ROUNDING_RTOL else RTOL
        self._tolerances = sorted({tightest, max(tightest, _SECOND_BEST_RTOL), max(tightest, options.rtol)})
        """Those that have not yet proved out of reach, tightest first."""

    def _is_symmetric(self, matrix: Sparse) -> bool:
        """Whether ``xᵀ A y = yᵀ A x`` to rounding, for two random vectors."""
        comm = self._V.comm
        probes = np.asfortranarray(np.random.default_rng(comm.rank).standard_normal((rows(self._V), 2)))
        images = matrix @ probes
        products = total(comm, probes.T @ images)
        size = np.sqrt(comm.allreduce(np.square(images).sum()))
        return bool(abs(products[0, 1] - products[1, 0]) <= _SYMMETRY_RTOL * size)

    def method(self, transposed: bool = False) -> Method:
        """The solver for the matrix, or for its transpose."""
        if self._symmetric:
            transposed = False
        if transposed not in self._methods:
            self._methods[transposed] = self._build(transposed)
        return self._methods[transposed]

    @cached_property
    def _multigrid(self) -> BlockMultigrid | None:
        """The same method for a whole block at once, where there is one."""
        if self._as_given or not self._symmetric or self._parameters["pc_type"] != "gamg":
            return None
        ksp, surroundings = self.method()
        with surroundings():
            ksp.setUp()
        return BlockMultigrid(ksp.pc) if BlockMultigrid.suits(ksp, self._parameters) else None

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        try:
            if block.shape[1] >= _WORTH_A_BLOCK and self._multigrid:
                solved = self._multigrid.solve(block, self._tolerances[0])
                if solved is not None:
                    return solved
                self._multigrid = None  # It did not converge, so PETSc takes over for good.
            return self._by_column(block, transposed)
        except PETSc.Error as error:
            raise self._failure(" ".join(str(error).split())) from error

    def _by_column(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        result = np.empty(block.shape, order="F")
        ksp, surroundings = self.method(transposed and not self.by_petsc)
        solution, right = ksp.getOperators()[0].createVecs()
        with surroundings():
            for column in range(block.shape[1]):
                right.array_w[:] = block[:, column]
                solution.zeroEntries()
                if not self._as_given:
                    self._converge(ksp, right, solution)
                elif transposed and self.by_petsc:
                    ksp.solveTranspose(right, solution)
                else:
                    ksp.solve(right, solution)
                result[:, column] = solution.array_r
        return result

    def _converge(self, ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve to the tightest of the tolerances that can be reached."""
        while True:
            ksp.rtol = self._tolerances[0]
            ksp.solve(right, solution)
            if ksp.reason > 0:
                return
            if len(self._tolerances) == 1:
                raise self._failure(_REASONS.get(ksp.reason, str(ksp.reason)))
            del self._tolerances[0]
            solution.zeroEntries()

    def _failure(self, reason: str) -> SolveError:
        hint = "Allow more iterations, or choose a stronger preconditioner."
        if self._options.fixed and not self._as_given:
            hint = f"They stop it after a fixed amount of work, and are no linear map, so it has to converge. {hint}"
        return SolveError(
            f"A linearised solve diverged ({reason}) with the solver_parameters {self._options.parameters}. {hint}"
        )


def _from_matrices(matrices: list[Sparse], V: Space, parameters: dict, transposed: bool) -> Method:
    """The method of these parameters, for a matrix and perhaps another to precondition it with."""
    if transposed:
        matrices = [matrix.T for matrix in matrices]
    ksp = PETSc.KSP().create(V.comm)
    ksp.setOperators(*(matrix.mat for matrix in matrices))
    manager = petsctools.OptionsManager(parameters, default_prefix="goed_ksp")
    manager.set_from_options(ksp)
    if ksp.pc.getType() == "fieldsplit":
        # A bare matrix does not know the parts of its mixed space.
        first, _ = matrices[0].mat.owner_range
        slices = consecutive([rows(part) for part in V])
        with manager.inserted_options():
            for index, (part, own) in enumerate(zip(V, slices, strict=True)):
                indices = PETSc.IS().createStride(own.stop - own.start, first + own.start, 1, V.comm)
                indices.setBlockSize(part.block_size)
                ksp.pc.setFieldSplitIS((part.name or str(index), indices))
    return ksp, manager.inserted_options
