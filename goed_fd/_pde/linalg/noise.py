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

from goed_fd._pde.linalg.sparse import Sparse, assemble_sparse, rows, values
from goed_fd._pde.support.expressions import is_nodal
from goed_fd._pde.support.parallel import bounding_box, first_row
from goed_fd._pde.support.types import Expression, Mesh, Space

FULL_ACCURACY = 1e-13  # A covariance of this relative accuracy is exact but for rounding.
ROUGH_ACCURACY = 1e-2  # This will do for a draw that need only be typical.
# Every seed's samples depend on the numbers that are chosen in this file, so none of them may change.
# No mesh is likely to have a symmetry along this direction.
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


def _as_bits(whole_numbers: np.ndarray) -> np.ndarray:
    return whole_numbers.astype(np.int64).view(np.uint64)


def _means(space: FieldSpace, weight: Expression, diagonal: np.ndarray) -> np.ndarray:
    """The mean of a `weight` under each owned basis function's square, whose integrals are the `diagonal`."""
    moment = weight * fd.inner(fd.TrialFunction(space.V), fd.TestFunction(space.V)) * fd.dx
    return values(fd.assemble(moment, diagonal=True)) / diagonal


def _keys(space: FieldSpace, diagonal: np.ndarray) -> np.ndarray:
    """A hash for each unknown, of its component and of the centroid of its squared basis function."""
    mesh = space.V.mesh()
    # Round to a power of two that is about a thousandth of the local cell size, which the mass's diagonal gives.
    # The odd constants keep regular grids off the rounding's edges.
    exponent = np.floor(np.log2(diagonal) / mesh.topological_dimension - 10.371)
    component = np.arange(space.rows) % space.V.block_size
    keys = _mix(_as_bits(component + 64 * exponent))  # The factor keeps the two apart, for up to 64 components.
    axis = fd.Constant(np.zeros(mesh.geometric_dimension))
    for direction in np.eye(mesh.geometric_dimension):
        axis.assign(direction)
        centroid = _means(space, fd.dot(axis, fd.SpatialCoordinate(mesh)), diagonal)
        rounded = np.floor(centroid / 2.0**exponent + 0.31831)
        keys = _mix(keys + _as_bits(rounded))
    return keys


def _shared(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """The keys that several unknowns have, on any ranks."""
    # Each key goes to a rank that its value decides, so equal keys meet.
    destinations = keys % np.uint64(comm.size)
    dealt = np.concatenate(comm.alltoall([keys[destinations == rank] for rank in range(comm.size)]))
    distinct, times = np.unique(dealt, return_counts=True)
    return np.concatenate(comm.allgather(distinct[times > 1]))


def _ramp(mesh: Mesh) -> Expression:
    """A positive, curved function of the position, with none of the symmetries that a mesh may have."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low, high = bounding_box(mesh.comm, points)
    slope = _ASKEW[: len(low)] / np.where(high > low, high - low, 1.0)
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(low)
    return (1 + fd.dot(fd.Constant(slope), offset)) ** 2 + (fd.Constant(slope[0]) * offset[0]) ** 2


def _separated(space: FieldSpace, diagonal: np.ndarray, keys: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """New keys for unknowns with one centroid, as across a periodic seam or at a vertex of Hermite elements.

    They are numbered in the order of a second moment, which does not depend on the partition.
    """
    comm = space.comm
    is_shared = np.isin(keys, shared)
    moments = _means(space, _ramp(space.V.mesh()), diagonal)
    all_keys = np.concatenate(comm.allgather(keys[is_shared]))
    all_moments = np.concatenate(comm.allgather(moments[is_shared]))

    # Each unknown's number is its place, from one, among those with its key.
    order = np.lexsort([all_moments, all_keys])
    first_with_key = np.searchsorted(all_keys[order], all_keys[order])
    numbers = np.empty(len(order), dtype=np.uint64)
    numbers[order] = 1 + np.arange(len(order)) - first_with_key

    count = int(is_shared.sum())
    first = first_row(comm, count)
    separated = keys.copy()
    separated[is_shared] = _mix(keys[is_shared] + numbers[first : first + count])
    return separated


def _orientations(space: FieldSpace) -> np.ndarray:
    """A sign for each basis function, as that of a flux or a normal derivative depends on the partition."""
    V = space.V
    weights = fd.Constant(np.resize(_ASKEW, V.value_shape) if V.value_shape else 1.0)
    moments = values(fd.assemble(_ramp(V.mesh()) * fd.inner(weights, fd.TestFunction(V)) * fd.dx))
    return np.where(moments < 0, -1.0, 1.0)


def _spectrum_ends(matrix: Sparse, start: np.ndarray) -> tuple[float, float]:
    """Bounds on the eigenvalues of a scaled mass matrix, from the Lanczos matrix of conjugate gradients.

    The spectrum depends only on the element, so a few steps find its ends.
    """
    ksp = PETSc.KSP().create(matrix.mat.comm)
    ksp.setOperators(matrix.mat)
    ksp.setType("cg")
    ksp.pc.setType("none")
    ksp.setTolerances(rtol=1e-11, max_it=10_000)
    ksp.setComputeSingularValues(True)
    solution, right = matrix.mat.createVecs()
    right.array[:] = start
    ksp.solve(right, solution)
    largest, smallest = ksp.computeExtremeSingularValues()
    ksp.destroy()
    # The estimates lie inside the spectrum, so they are widened. They are then rounded outwards, so that the
    # partition's rounding errors do not reach the polynomial.
    high = np.ceil(1.03 * largest * 64) / 64
    low = np.floor(0.93 * smallest * 1024) / 1024
    if low == 0:
        low = 2.0 ** np.floor(np.log2(0.7 * smallest))
    return low, high


class WhiteNoise:
    """Draws fields whose coordinates in any L2-orthonormal basis are independent standard normals.

    Let the diagonal S scale the mass matrix to ``A = S M S``, with ones on its diagonal. For independent normals z,
    ``S A^-½ z`` has the covariance ``M⁻¹``. A is well conditioned, so a short Chebyshev series gives its inverse root.
    """

    def __init__(self, space: FieldSpace) -> None:
        diagonal = space.mass.mat.getDiagonal().array.copy()
        self.keys = _keys(space, diagonal)
        shared = _shared(space.comm, self.keys)
        if len(shared):
            self.keys = _separated(space, diagonal, self.keys, shared)
        self._scale = diagonal**-0.5
        has_derivatives_or_fluxes = len(shared) > 0 or space.V.ufl_element() not in ufl.H1
        if not is_nodal(space.V) and has_derivatives_or_fluxes:
            self._scale *= _orientations(space)
        self._scaled_mass = space.mass.scaled(self._scale, self._scale)
        self._ends = _spectrum_ends(self._scaled_mass, self._normals(0, range(1))[:, 0])

    def _normals(self, seed: int, columns: Sequence[int]) -> np.ndarray:
        """A standard normal number for each owned unknown (rows), from its key, the seed and the column."""
        block = np.empty((len(self.keys), len(columns)), order="F")
        for place, column in enumerate(columns):
            salt = np.random.SeedSequence([seed, column]).generate_state(1, np.uint64)
            # The top 52 bits and a half make a double that is strictly between zero and one.
            uniform = ((_mix(self.keys ^ salt) >> np.uint64(12)) + 0.5) * 2.0**-52
            block[:, place] = ndtri(uniform)
        return block

    def draw(self, seed: int, columns: Sequence[int], accuracy: float = FULL_ACCURACY) -> np.ndarray:
        """These columns of the seed's endless block, with a covariance of the given relative accuracy."""
        low, high = self._ends
        root_of_condition = np.sqrt(high / low)
        decay_per_term = (root_of_condition - 1) / (root_of_condition + 1)
        degree = int(np.ceil(np.log(accuracy) / np.log(decay_per_term)))
        weights = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, domain=self._ends).coef

        # X is A with its spectrum mapped to [-1, 1]. The polynomials follow from ``T[k + 1] = 2 X T[k] - T[k - 1]``.
        twice_X = self._scaled_mass.scaled(np.full(len(self.keys), 4 / (high - low)))
        twice_X.mat.shift(-2 * (high + low) / (high - low))
        previous = self._normals(seed, columns)
        current = 0.5 * (twice_X @ previous)
        result = weights[0] * previous + weights[1] * current
        for weight in weights[2:]:
            following = np.subtract(twice_X @ current, previous, out=previous)
            previous = current
            current = following
            result += weight * current
        twice_X.mat.destroy()
        result *= self._scale[:, None]
        return result
