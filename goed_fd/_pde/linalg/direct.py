"""Factorisations, shared among all who have the same matrix."""

import hashlib
from collections.abc import Hashable

import numpy as np
import petsctools
import scipy.sparse
from firedrake.petsc import PETSc

from goed_fd._pde.linalg.sparse import dense
from goed_fd._pde.linalg.sweeps import SweepSolver
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.sharing import count, once
from goed_fd._pde.support.types import Space

_SMALL_3D = 12_000  # beyond this many unknowns in 3D, MUMPS factorises much faster than SuperLU
_FITS_A_RANK = 300_000  # up to here a copy of the factors on every rank beats a distributed solve
_SUPERLU_LIMIT = 1_500_000  # its indices have 32 bits
_PACKAGES = ("mumps", "superlu_dist", "pastix")  # the best first
_BYTES_FOR_AN_ENTRY = 24  # of MUMPS's factors, with the spare workspace
_UNSURE_BITS = 12  # of an entry's 53, which leaves 12 digits


def is_large_3d(V: Space) -> bool:
    """Whether factorising on this space is costly."""
    is_3d = any(part.mesh().topological_dimension == 3 for part in V)
    return is_3d and V.dim() > _SMALL_3D


class PetscSolver:
    """PETSc's distributed LU: for large, saddle-point and singular matrices."""

    SOLVES_PER_FACTORISATION = 7
    """How many solves for one column cost no more than a factorisation by MUMPS, even in 2D."""

    def __init__(self, matrix: PETSc.Mat, singular: bool) -> None:
        self._layout = matrix.getSizes()[0]
        self._comm = matrix.comm
        own_matrix = matrix.copy()
        own_matrix.setNullSpace(PETSc.NullSpace())  # The caller removes any null space itself.
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(own_matrix)
        parameters = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": next(filter(PETSc.Sys.hasExternalPackage, _PACKAGES), "petsc"),
            "mat_mumps_icntl_14": 200,  # the per cent of spare workspace, as in Firedrake's defaults
            "mat_mumps_icntl_24": int(singular),  # whether to look for null pivots
        }
        options = petsctools.OptionsManager(parameters, default_prefix="goed_lu")
        options.set_from_options(self._ksp)
        with options.inserted_options():
            self._ksp.setUp()
        if anywhere(self._comm.tompi4py(), self._ksp.pc.getFailedReason()):
            raise SolveError(
                "The linearised PDE could not be factorised: it is singular, or too large. "
                "Check its boundary conditions, or pass nullspace= or iterative solver_parameters to its solve."
            )
        entries = self._ksp.pc.getFactorMatrix().getInfo()["nz_used"] + matrix.getInfo()["nz_used"]
        count(self, _BYTES_FOR_AN_ENTRY * entries / self._comm.size)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the inverse, or its transpose, to a block."""
        result = np.empty(block.shape, order="F")
        with dense(block, self._layout, self._comm) as right, dense(result, self._layout, self._comm) as solution:
            if transposed:
                self._ksp.matSolveTranspose(right, solution)
            else:
                self._ksp.matSolve(right, solution)
        return result


Factors = SweepSolver | PetscSolver


def _digest(starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, ranks: int) -> bytes:
    """The same for two assemblies of one matrix."""
    used = np.flatnonzero(entries)  # they may store different zeros
    bits = entries[used].view(np.int64)
    if ranks > 2:  # where three ranks meet, their terms are added in the order in which they arrive
        bits = (bits + 2 ** (_UNSURE_BITS - 1)) >> _UNSURE_BITS
    digest = hashlib.sha256(bits.data)
    digest.update(columns[used].data)
    digest.update(np.searchsorted(used, starts).data)
    return digest.digest()


def fingerprint(matrix: PETSc.Mat, singular: bool) -> Hashable:
    """The key under which `sharing.find` gives the living factors of an equal matrix."""
    starts, columns, entries = matrix.getValuesCSR()
    return singular, _digest(starts, columns, entries, matrix.comm.size)


def factorise(V: Space, matrix: PETSc.Mat, singular: bool) -> Factors:
    """A direct solver for a matrix on `V`. It is shared with all who have an equal matrix."""
    largest = _SUPERLU_LIMIT if V.comm.size == 1 else _FITS_A_RANK

    def build() -> Factors:
        if singular or is_large_3d(V) or V.dim() > largest:
            return PetscSolver(matrix, singular)
        starts, columns, entries = matrix.getValuesCSR()
        owned = scipy.sparse.csr_matrix((entries, columns, starts), shape=(matrix.local_size[0], matrix.size[1]))
        owned.eliminate_zeros()
        try:
            solver = SweepSolver(owned, V.comm)
        except (RuntimeError, MemoryError):
            solver = None  # it needs MUMPS's pivoting, or MUMPS's memory management
        if anywhere(V.comm, solver is None) or solver is None:
            return PetscSolver(matrix, singular)
        return solver

    return once(V.comm, fingerprint(matrix, singular), build)
