"""White noise that is the same field on any number of ranks.

Firedrake's `WhiteNoiseGenerator` draws a stream for each rank. Here each unknown hashes its own position
with the seed, and a polynomial in the mass matrix gives the numbers the covariance ``M⁻¹``.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.special import ndtri

from goed_fd._pde.linalg.sparse import assemble_sparse, rows, values
from goed_fd._pde.support.expressions import is_nodal
from goed_fd._pde.support.types import Expression, Mesh, Space

_ASKEW = np.array([0.8191, 0.4713, 0.2719])


class FieldSpace:
    """A function space with its mass matrix. Of its `dim` unknowns, this rank owns so many `rows`."""

    def __init__(self, V: Space) -> None:
        self.V = V
        self.comm = V.comm
        self.rows = rows(V)
        self.dim = V.dim()
        self.mass = assemble_sparse(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx)


def _mix(bits: np.ndarray) -> np.ndarray:
    """The output function of the SplitMix64 generator (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _keys(space: FieldSpace, diagonal: np.ndarray) -> np.ndarray:
    """A hash for each unknown, of its component and of the centroid of its squared basis function."""
    V, mesh = space.V, space.V.mesh()
    axis = fd.Constant(np.zeros(mesh.geometric_dimension))
    moment = fd.dot(axis, fd.SpatialCoordinate(mesh)) * fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
    # Round far below the local cell size. The odd constants keep regular grids off the rounding's edges.
    exponent = np.floor(np.log2(diagonal) / mesh.topological_dimension - 10.371)
    keys = _mix((np.arange(space.rows) % V.block_size + 64 * exponent).astype(np.int64).view(np.uint64))
    for direction in np.eye(mesh.geometric_dimension):
        axis.assign(direction)
        centroid = values(fd.assemble(moment, diagonal=True)) / diagonal
        keys = _mix(keys + np.floor(centroid / 2.0**exponent + 0.31831).astype(np.int64).view(np.uint64))
    return keys


def _shared(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """The keys that several unknowns have, on any ranks."""
    dealt = np.concatenate(comm.alltoall([keys[keys % np.uint64(comm.size) == rank] for rank in range(comm.size)]))
    distinct, times = np.unique(dealt, return_counts=True)
    return np.concatenate(comm.allgather(distinct[times > 1]))


def _ramp(mesh: Mesh) -> Expression:
    """A positive, curved function of the position, with none of the symmetries that a mesh may have."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low = np.min(mesh.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    slope = _ASKEW[: len(low)] / np.where(high > low, high - low, 1.0)
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(low)
    return (1 + fd.dot(fd.Constant(slope), offset)) ** 2 + (fd.Constant(slope[0]) * offset[0]) ** 2


def _separated(space: FieldSpace, diagonal: np.ndarray, keys: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """New keys for unknowns with one centroid, as across a periodic seam or at a vertex of Hermite elements.

    They are numbered in the order of a second moment, which does not depend on the partition.
    """
    V, comm, mine = space.V, space.comm, np.isin(keys, shared)
    moment = _ramp(V.mesh()) * fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
    moments = values(fd.assemble(moment, diagonal=True)) / diagonal
    by_rank = comm.allgather(keys[mine])
    everyones = np.concatenate(by_rank)
    order = np.lexsort([np.concatenate(comm.allgather(moments[mine])), everyones])
    numbers = np.empty(len(order), dtype=np.uint64)
    numbers[order] = 1 + np.arange(len(order)) - np.searchsorted(everyones[order], everyones[order])
    first, separated = sum(map(len, by_rank[: comm.rank])), keys.copy()
    separated[mine] = _mix(keys[mine] + numbers[first : first + mine.sum()])
    return separated


def _orientations(space: FieldSpace) -> np.ndarray:
    """A sign for each basis function, as that of a flux or a normal derivative depends on the partition."""
    V = space.V
    weights = fd.Constant(np.resize(_ASKEW, V.value_shape) if V.value_shape else 1.0)
    return np.where(values(fd.assemble(_ramp(V.mesh()) * fd.inner(weights, fd.TestFunction(V)) * fd.dx)) < 0, -1.0, 1.0)


class WhiteNoise:
    """Draws fields whose coordinates in any L2-orthonormal basis are independent standard normals."""

    def __init__(self, space: FieldSpace) -> None:
        diagonal = space.mass.mat.getDiagonal().array.copy()
        self.keys, self._scale = _keys(space, diagonal), diagonal**-0.5
        if len(shared := _shared(space.comm, self.keys)):
            self.keys = _separated(space, diagonal, self.keys, shared)
        if not is_nodal(space.V) and (len(shared) or space.V.ufl_element() not in ufl.H1):
            self._scale *= _orientations(space)
        self._scaled_mass = space.mass.scaled(self._scale, self._scale)
        # A few conjugate-gradient steps find the ends of its spectrum, which depends only on the element.
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOperators(self._scaled_mass.mat)
        ksp.setType("cg")
        ksp.pc.setType("none")
        ksp.setTolerances(rtol=1e-11, max_it=10_000)
        ksp.setComputeSingularValues(True)
        solution, right = self._scaled_mass.mat.createVecs()
        right.array[:] = self._normals(0, range(1))[:, 0]
        ksp.solve(right, solution)
        largest, smallest = ksp.computeExtremeSingularValues()
        ksp.destroy()
        low = np.floor(0.93 * smallest * 1024) / 1024 or 2.0 ** np.floor(np.log2(0.7 * smallest))
        self._ends = low, np.ceil(1.03 * largest * 64) / 64

    def _normals(self, seed: int, columns: Sequence[int]) -> np.ndarray:
        block = np.empty((len(self.keys), len(columns)), order="F")
        for place, column in enumerate(columns):
            salt = np.random.SeedSequence([seed, column]).generate_state(1, np.uint64)
            block[:, place] = ndtri(((_mix(self.keys ^ salt) >> np.uint64(12)) + 0.5) * 2.0**-52)
        return block

    def draw(self, seed: int, columns: Sequence[int], accuracy: float = 1e-13) -> np.ndarray:
        """These columns of the seed's endless block, with a covariance of the given relative accuracy."""
        low, high = self._ends
        ratio = np.sqrt(high / low)
        degree = int(np.ceil(np.log(accuracy) / np.log((ratio - 1) / (ratio + 1))))
        weights = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, domain=self._ends).coef
        shifted = self._scaled_mass.scaled(np.full(len(self.keys), 4 / (high - low)))
        shifted.mat.shift(-2 * (high + low) / (high - low))
        previous = self._normals(seed, columns)
        current = 0.5 * (shifted @ previous)
        result = weights[0] * previous + weights[1] * current
        for weight in weights[2:]:  # the three-term recurrence of Chebyshev's polynomials
            previous, current = current, np.subtract(shifted @ current, previous, out=previous)
            result += weight * current
        shifted.mat.destroy()
        result *= self._scale[:, None]
        return result
