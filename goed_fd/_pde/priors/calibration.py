"""Measuring the deviation and the correlation that a field really has, at a few telling nodes.

Positions and distances are in correlation lengths throughout, each axis in its own.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from scipy import special

from goed_fd._core.lazy import tree_of
from goed_fd._pde.linalg.definite import Inverse
from goed_fd._pde.linalg.sparse import Sparse, assemble_sparse, values
from goed_fd._pde.linalg.white import units
from goed_fd._pde.priors.field import as_field
from goed_fd._pde.support.expressions import component_element, is_nodal
from goed_fd._pde.support.parallel import bounding_box, first_row, total
from goed_fd._pde.support.types import Mesh, Space

DECAY = 1.3
"""Around one length, the logarithm of a Matérn correlation grows about as this power of the distance."""
TINY = 1e-9  # A correlation is raised to this before its logarithm or a power of it is taken.
_NEARBY = 0.6  # A corner has a deep node so near, and a thin part has none.
_SHORT = 0.7  # A node that is nearer than this says little of the correlation at one length.
_FARTHEST = 10.0  # Beyond this, the correlation in free space is lost in rounding.
_SAME_POINT = 1e-4
_BAND = 0.12  # A node is about one length away if the logarithm of its distance is under this.
_INTERIOR = 0.9  # Nodes with this fraction of the greatest depth are away from the walls.
_SHALLOW = 0.97  # A node of a greater depth cannot be in a thin part.
_BOXES_IN_A_LENGTH = 4
# Ties go to the most central node, on any number of ranks. The centre is shifted, as a mesh may be symmetric about it.
_TIE_BREAK = 1e-4
_OFF_CENTRE = np.array([0.5137, 0.5071, 0.5029])


class Finding(NamedTuple):
    """At one node: the deviation, and the correlation with a node at `distance` lengths, as near to one as can be.

    Between the node and its neighbours, linear elements leave only the fraction `dip` of that deviation.
    """

    point: np.ndarray
    deviation: float
    correlation: float
    distance: float
    dip: float

    @property
    def is_short(self) -> bool:
        """Whether the domain ends well before one length."""
        return bool(self.distance < _SHORT)

    @property
    def contrast(self) -> float:
        """The deviation of the difference between the two nodes, over that of a Matérn field."""
        in_free_space = _matern(self.distance, len(self.point))
        return float(np.sqrt(abs(1 - self.correlation) / (1 - in_free_space)))

    @property
    def at_one_length(self) -> float:
        """The correlation, corrected for the distance as a Matérn field's would be."""
        dimension = len(self.point)
        power = np.log(_matern(1.0, dimension)) / np.log(_matern(min(self.distance, _FARTHEST), dimension))
        return float(np.clip(self.correlation, TINY, 1.0) ** power)


def _matern(distance: float, dimension: int) -> float:
    """The correlation in free space, so many lengths away."""
    smoothness = 2 - dimension / 2
    reach = np.sqrt(8 * smoothness) * distance
    return 2 * (reach / 2) ** smoothness * special.kv(smoothness, reach) / special.gamma(smoothness)


def _positions(mesh: Mesh, element: ufl.AbstractFiniteElement) -> np.ndarray:
    """A row of coordinates for each owned node of a scalar element."""
    space = fd.VectorFunctionSpace(mesh, element)
    if space.ufl_element() == mesh.ufl_coordinate_element():
        positions = mesh.coordinates
    else:
        # A node on a periodic seam has two positions, and every partition must take the same.
        positions = fd.assemble(fd.interpolate(fd.SpatialCoordinate(mesh), space, access=fd.MIN))
    return values(positions).reshape(-1, mesh.geometric_dimension)


class Calibration:
    """The first component of fields in `V`, at nodes that are numbered over all ranks.

    A block of `picked` nodes has a row for each node that this rank owns, and a unit column for each one picked.
    """

    def __init__(self, V: Space, mass: Sparse, lengths: np.ndarray) -> None:
        self._V = V
        self._comm = V.comm
        self._mass = mass
        self._lengths = lengths
        self._at_vertices: Sparse | None = None
        if is_nodal(V):
            element = component_element(V)
        else:
            vertices = fd.FunctionSpace(V.mesh(), "CG", 1)
            element = vertices.ufl_element()
            first_component = fd.TrialFunction(V)[(0,) * len(V.value_shape)]
            self._at_vertices = assemble_sparse(fd.interpolate(first_component, vertices))
        self._points = _positions(V.mesh(), element) / lengths
        self._first = first_row(V.comm, len(self._points))
        self._low, high = bounding_box(V.comm, self._points)
        size = high - self._low
        from_centre = self._points - self._low - size * _OFF_CENTRE[: len(size)]
        self._remoteness = np.linalg.norm(from_centre, axis=1) / (np.linalg.norm(size) / 2)

    def _read(self, block: np.ndarray) -> np.ndarray:
        """The first component of some fields, at the nodes."""
        if self._at_vertices is not None:
            return self._at_vertices @ block
        return block[:: self._V.block_size]

    def _loads(self, picked: np.ndarray) -> np.ndarray:
        """The transpose of `_read`."""
        if self._at_vertices is not None:
            return self._at_vertices.T @ np.asfortranarray(picked)
        loads = np.zeros((len(picked) * self._V.block_size, picked.shape[1]), order="F")
        loads[:: self._V.block_size] = picked
        return loads

    def _units(self, nodes: list[int]) -> np.ndarray:
        return units(self._comm, len(self._points), np.array(nodes))

    def _points_of(self, picked: np.ndarray) -> np.ndarray:
        """A row of coordinates for each picked node, on every rank."""
        return total(self._comm, picked.T @ self._points)

    def _best(self, scores: np.ndarray) -> int:
        """The node with the highest score, on any rank."""
        scores = scores - _TIE_BREAK * self._remoteness
        own_best = (-np.inf, -1)
        if len(scores):
            own_best = (scores.max(), self._first + int(scores.argmax()))
        _, node = max(self._comm.allgather(own_best))
        return node

    def sites(self, solver: Inverse, delta: float) -> tuple[list[int], np.ndarray]:
        """The nodes at which to measure, and their depths: the deepest, then those in the coarsest and thinnest parts.

        The depth is what the Robin term leaves of a uniform field: 1 far from the boundary, and near 0 in a thin part.
        """
        uniform = self._mass @ values(as_field(self._V, 1.0, "one"))[:, None]
        depth = self._read(solver.solve(delta * uniform))[:, 0]
        deepest = self._best(np.minimum(depth, 1.0))
        greatest = float(total(self._comm, depth @ self._units([deepest]))[0])
        volumes = abs(self._read(uniform)[:, 0])
        largest_volume = max(self._comm.allgather(volumes.max(initial=0.0)))
        is_interior = depth > _INTERIOR * greatest
        coarsest = self._best(np.where(is_interior, volumes / largest_volume, 0.0))
        nodes = list(dict.fromkeys([deepest, coarsest, *self._thinnest(depth)]))
        return nodes, total(self._comm, depth @ self._units(nodes))

    def longest_step(self, nodes: list[int]) -> float:
        """The distance, in lengths, from any of these nodes to the far side of a cell that it is in."""
        picked = self._units(nodes)
        node, site = np.nonzero(self._neighbours(picked))
        steps = self._points[node] - self._points_of(picked)[site]
        return max(self._comm.allgather(np.linalg.norm(steps, axis=1).max(initial=0.0)))

    def _neighbours(self, picked: np.ndarray) -> np.ndarray:
        """For each picked node (columns), the mask of the nodes that share a cell with it."""
        return self._read(self._mass @ self._loads(picked)) != 0

    def _thinnest(self, depth: np.ndarray) -> list[int]:
        """A node amid the thinnest part of the domain, or none if no node is shallow.

        Each shallow node looks for the deepest of them within `_NEARBY`. In a corner that one is deep, and in a thin
        part it is not, so the shallowest of those found is taken.
        """
        numbers = self._first + np.arange(len(depth))
        table = np.column_stack([depth - _TIE_BREAK * self._remoteness, numbers, self._points - self._low])
        own = _deepest_in_each_box(table[depth < _SHALLOW])
        table = _deepest_in_each_box(np.concatenate(self._comm.allgather(own)))
        if not len(table):
            return []
        positions = table[:, 2:]
        # The margin keeps a regular grid's nodes off the ball's edge.
        nearby = tree_of(positions).query_ball_point(positions, _NEARBY + 1e-6)
        # The rows go from deep to shallow.
        shallowest = max(min(rows) for rows in nearby)
        return [int(table[shallowest, 1])]

    def findings(self, solver: Inverse, scale: np.ndarray | None, nodes: list[int]) -> list[Finding]:
        """Measure the field ``scale A⁻¹ w`` at these nodes, for white noise w and the `solver` of A.

        Each node's correlation is that with one partner, which `_partner` chooses to be typical.
        """
        weights = 1.0 if scale is None else scale[:, None]

        def variances_and_loads(picked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The nodes' variances, and the mass matrix times their whitened gradients."""
            gradients = solver.solve(weights * self._loads(picked))
            loads = self._mass @ gradients
            return total(self._comm, np.sum(gradients * loads, axis=0)), loads

        here = self._units(nodes)
        origins = self._points_of(here)
        variances, loads = variances_and_loads(here)
        covariances = self._read(weights * solver.solve(loads))
        # These would be the correlations with every node, if the variance were the same everywhere.
        ratios = covariances / variances

        partners = [self._partner(origin, ratio) for origin, ratio in zip(origins, ratios.T, strict=True)]
        there = self._units(partners)
        partners_variances, _ = variances_and_loads(there)
        with_partners = total(self._comm, np.sum(there * covariances, axis=0))
        correlations = with_partners / np.sqrt(variances * partners_variances)
        distances = np.linalg.norm(self._points_of(there) - origins, axis=1)
        distances[distances < _SAME_POINT] = np.nan  # A node that is its own partner shows no correlation.
        dips = self._dips(here, ratios)
        return list(map(Finding, origins * self._lengths, np.sqrt(variances), correlations, distances, dips))

    def _dips(self, picked: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """The deviation midway to each picked node's least correlated neighbour, over that at the node."""
        if np.max(self._V.ufl_element().degree()) > 1:
            return np.ones(picked.shape[1])
        own_least = correlation.min(axis=0, where=self._neighbours(picked), initial=1.0)
        least = np.min(self._comm.allgather(own_least), axis=0)
        # The mean of two values with the correlation c has (1 + c) / 2 of their variance. Here c is only a ratio of
        # covariances, which can pass -1, so it is bounded.
        return np.sqrt((1 + np.maximum(least, -0.5)) / 2)

    def _partner(self, origin: np.ndarray, correlation: np.ndarray) -> int:
        """Of the nodes about one length away, one of average correlation; or else the one nearest to that distance."""
        distances = np.linalg.norm(self._points - origin, axis=1)
        away = np.maximum(distances, 1e-3)  # The node itself must not give a logarithm of zero.
        misses = abs(np.log(away))
        misses[distances < _SHORT] += 100  # Such a node is taken only if there is no other.
        in_band = misses < _BAND

        at_one_length = np.clip(correlation, TINY, 1.0) ** (away**-DECAY)
        summed, count = total(self._comm, np.array([at_one_length[in_band].sum(), in_band.sum()]))
        penalties = np.ones(len(distances))
        if count:
            off_average = abs(at_one_length[in_band] * count / summed - 1)
            penalties[in_band] = np.minimum(off_average, 1.0)
        return self._best(-misses - penalties)


def _deepest_in_each_box(table: np.ndarray) -> np.ndarray:
    """Thin out rows of a depth, a number and a position to one for each box of a quarter length, deepest first."""
    table = table[np.argsort(-table[:, 0])]
    # The odd shift keeps regular grids off the boxes' edges.
    indices = np.floor(_BOXES_IN_A_LENGTH * table[:, 2:] + 0.31831).astype(np.int64)
    strides = (2**21) ** np.arange(indices.shape[1])  # Three indices of 21 bits fit in one integer.
    _, first_in_box = np.unique(indices @ strides, return_index=True)
    return table[np.sort(first_in_box)]
