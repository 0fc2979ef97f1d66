"""Factorisations, shared among all who have the same matrix, the user's own solves included."""

import hashlib
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import scipy.sparse
from firedrake import dmhooks
from firedrake.petsc import DEFAULT_KSP_PARAMETERS, PETSc

from .._support.errors import SolveError
from .._support.parallel import anywhere
from .._support.patching import replaced
from .._support.sharing import once
from .sparse import dense
from .sweeps import SweepSolver

_SMALL_3D = 12_000  # beyond this many unknowns in 3D, MUMPS factorises much faster than SuperLU
_FITS_A_RANK = 300_000  # up to here a copy of the factors on every rank beats a distributed solve
_SUPERLU_LIMIT = 1_500_000  # its indices have 32 bits


def is_large_3d(V: Any) -> bool:
    """Whether factorising on this space is costly."""
    return V.mesh().unique().topological_dimension == 3 and V.dim() > _SMALL_3D


class PetscSolver:
    """PETSc's distributed LU: for large, saddle-point and singular matrices."""

    def __init__(self, matrix: PETSc.Mat, singular: bool) -> None:
        self._layout, self._comm = matrix.getSizes()[0], matrix.comm
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(matrix.copy())
        self._ksp.getOperators()[0].setNullSpace(PETSc.NullSpace())
        parameters = {**DEFAULT_KSP_PARAMETERS, "mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": int(singular)}
        options = petsctools.OptionsManager(parameters, default_prefix="goed_lu")
        options.set_from_options(self._ksp)
        with options.inserted_options():
            self._ksp.setUp()
        if anywhere(self._comm.tompi4py(), self._ksp.pc.getFailedReason()):
            raise SolveError(
                "The linearised PDE could not be factorised: it is singular, or too large. "
                "Check its boundary conditions, or pass nullspace= or iterative solver_parameters to its solve."
            )

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        result = np.empty(block.shape, order="F")
        with dense(block, self._layout, self._comm) as right, dense(result, self._layout, self._comm) as solution:
            (self._ksp.matSolveTranspose if transposed else self._ksp.matSolve)(right, solution)
        return result


Factors = SweepSolver | PetscSolver


def factorise(V: Any, matrix: PETSc.Mat, singular: bool) -> Factors:
    """A direct solver for a matrix on `V`."""
    owned = scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))
    owned.eliminate_zeros()

    def build() -> Factors:
        solver = None
        if not singular and not is_large_3d(V) and V.dim() <= (_SUPERLU_LIMIT if V.comm.size == 1 else _FITS_A_RANK):
            try:
                solver = SweepSolver(owned, V.comm)
            except (RuntimeError, MemoryError):
                pass  # it needs MUMPS's pivoting, or MUMPS's memory management
        return PetscSolver(matrix, singular) if anywhere(V.comm, solver is None) or solver is None else solver

    digests = [hashlib.sha256(array.data).digest() for array in (owned.data, owned.indices, owned.indptr)]
    return once(V.comm, (singular, *digests), build)


_recent: list[deque] = []


class SharedLU:
    """A PETSc preconditioner that is an exact solve by `factorise`."""

    _solver: Factors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, V = pc.getOperators()[1], dmhooks.get_function_space(pc.getDM())
        previous, self._solver = self._solver, None
        try:
            self._solver = factorise(V, matrix, bool(matrix.getNullSpace().handle))
        except SolveError:
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)
        for kept in _recent:
            if kept and kept[-1] is previous:  # an earlier Newton step's, which nobody will want
                kept.pop()
            kept.append(self._solver)

    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec, transposed: bool = False) -> None:
        target.array_w[:] = self._solver.solve(source.array_r[:, None], transposed)[:, 0] if self._solver else np.inf

    def applyTranspose(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self.apply(pc, source, target, True)


@contextmanager
def shared_factorisations() -> Iterator[None]:
    """Make `SharedLU` Firedrake's default direct solver, and keep its last few factorisations, until the end.

    A taped solve that names no preconditioner then factorises once, for itself and for all its derivatives.
    """
    ours = {"pc_type": "python", "pc_python_type": f"{__name__}.SharedLU"}
    _recent.append(deque(maxlen=4))
    with ExitStack() as stack:
        stack.callback(_recent.pop)
        for kind in (fd.NonlinearVariationalSolver, fd.LinearVariationalSolver):
            stack.enter_context(replaced(kind, "DEFAULT_KSP_PARAMETERS", {**kind.DEFAULT_KSP_PARAMETERS, **ours}))
        yield
