"""Measuring the deviation and the correlation that a field really has, at a few telling nodes."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy import special

from goed_fd._core.lazy import tree_of
from goed_fd._pde.linalg.definite import Inverse
from goed_fd._pde.linalg.sparse import Sparse, assemble_sparse, values
from goed_fd._pde.linalg.white import units
from goed_fd._pde.priors.field import as_field
from goed_fd._pde.support.expressions import is_nodal
from goed_fd._pde.support.parallel import first_row, total
from goed_fd._pde.support.types import Space

DECAY = 1.3
"""Around one length, the logarithm of a Matérn correlation grows about as this power of the distance."""
_NEARBY = 0.6  # lengths: a corner has a deep node so near, and a thin part has none
_SHORT = 0.7  # lengths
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
        return float(np.sqrt(abs(1 - self.correlation) / (1 - _matern(self.distance, len(self.point)))))

    @property
    def at_one_length(self) -> float:
        """The correlation, corrected for the distance as a Matérn field's would be."""
        dimension = len(self.point)
        power = np.log(_matern(1.0, dimension)) / np.log(_matern(min(self.distance, 10.0), dimension))
        return float(np.clip(self.correlation, 1e-9, 1.0) ** power)


def _matern(distance: float, dimension: int) -> float:
    """The correlation in free space, so many lengths away."""
    smoothness = 2 - dimension / 2
    reach = np.sqrt(8 * smoothness) * distance
    return 2 * (reach / 2) ** smoothness * special.kv(smoothness, reach) / special.gamma(smoothness)


class Calibration:
    """The first component of fields in `V`, at nodes that are numbered over all ranks."""

    def __init__(self, V: Space, mass: Sparse, lengths: np.ndarray) -> None:
        mesh, element = V.mesh(), V.ufl_element()
        self._V, self._comm, self._mass, self._lengths = V, V.comm, mass, lengths
        scalar, self._reading = (element.sub_elements or [element])[0], None
        if not is_nodal(V):  # read it at the vertices
            vertices = fd.FunctionSpace(mesh, "CG", 1)
            first = fd.TrialFunction(V)[(0,) * len(V.value_shape)]
            scalar, self._reading = vertices.ufl_element(), assemble_sparse(fd.interpolate(first, vertices))
        positions = fd.VectorFunctionSpace(mesh, scalar)
        if positions.ufl_element() == mesh.ufl_coordinate_element():
            points = mesh.coordinates
        else:  # the least, as a node on a periodic seam has two positions
            points = fd.assemble(fd.interpolate(fd.SpatialCoordinate(mesh), positions, access=fd.MIN))
        self._points = values(points).reshape(-1, len(lengths)) / lengths
        self._first = first_row(V.comm, len(self._points))
        low = np.min(V.comm.allgather(self._points.min(axis=0, initial=np.inf)), axis=0)
        size = np.max(V.comm.allgather(self._points.max(axis=0, initial=-np.inf)), axis=0) - low
        self._low = low
        # Ties go to the most central node, on any number of ranks.
        self._remoteness = np.linalg.norm(self._points - low - size * _OFF_CENTRE[: len(size)], axis=1)
        self._remoteness /= np.linalg.norm(size) / 2

    def _read(self, block: np.ndarray) -> np.ndarray:
        return block[:: self._V.block_size] if self._reading is None else self._reading @ block

    def _loads(self, picked: np.ndarray) -> np.ndarray:
        """The transpose of `_read`."""
        if self._reading is not None:
            return self._reading.T @ np.asfortranarray(picked)
        loads = np.zeros((len(picked) * self._V.block_size, picked.shape[1]), order="F")
        loads[:: self._V.block_size] = picked
        return loads

    def _units(self, nodes: list[int]) -> np.ndarray:
        return units(self._comm, len(self._points), np.array(nodes))

    def _best(self, scores: np.ndarray) -> int:
        scores = scores - 1e-4 * self._remoteness
        mine = (scores.max(), self._first + int(scores.argmax())) if len(scores) else (-np.inf, -1)
        return max(self._comm.allgather(mine))[1]

    def sites(self, solver: Inverse, delta: float) -> tuple[list[int], np.ndarray]:
        """The node deepest in the domain, and those amid its thinnest and its coarsest part; and their depths.

        The depth is what the Robin term leaves of a uniform field: 1 far from the boundary, and near 0 in a thin part.
        """
        uniform = self._mass @ values(as_field(self._V, 1.0, "one"))[:, None]
        depth = self._read(solver.solve(delta * uniform))[:, 0]
        deepest = self._best(np.minimum(depth, 1.0))
        greatest = float(total(self._comm, depth @ self._units([deepest]))[0])
        volumes = abs(self._read(uniform)[:, 0])
        volumes = volumes / max(self._comm.allgather(volumes.max(initial=0.0)))
        coarsest = self._best(volumes * (depth > 0.9 * greatest))
        nodes = list(dict.fromkeys([deepest, coarsest, *self._thinnest(depth)]))
        return nodes, total(self._comm, depth @ self._units(nodes))

    def longest_step(self, nodes: list[int]) -> float:
        """The distance, in lengths, from any of these nodes to the far side of a cell that it is in."""
        picked = self._units(nodes)
        node, site = np.nonzero(self._neighbours(picked))
        steps = self._points[node] - total(self._comm, picked.T @ self._points)[site]
        return max(self._comm.allgather(np.linalg.norm(steps, axis=1).max(initial=0.0)))

    def _neighbours(self, picked: np.ndarray) -> np.ndarray:
        return self._read(self._mass @ self._loads(picked)) != 0

    def _thinnest(self, depth: np.ndarray) -> list[int]:
        """Of the nodes that are the deepest near some other, the shallowest."""
        shallow = np.flatnonzero(depth < 0.97)
        table = np.c_[depth - 1e-4 * self._remoteness, self._first + np.arange(len(depth)), self._points - self._low]
        table = _deepest_in_each_box(np.concatenate(self._comm.allgather(_deepest_in_each_box(table[shallow]))))
        if not len(table):
            return []
        nearby = tree_of(table[:, 2:]).query_ball_point(table[:, 2:], _NEARBY + 1e-6)
        return [int(table[max(map(min, nearby)), 1])]

    def findings(self, solver: Inverse, scale: np.ndarray | None, nodes: list[int]) -> list[Finding]:
        """What the field ``scale A⁻¹ w`` has at these nodes, in a typical direction."""
        scale = np.ones((1, 1)) if scale is None else scale[:, None]

        def variances(picked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            whitened = solver.solve(scale * self._loads(picked))
            loads = self._mass @ whitened
            return total(self._comm, np.sum(whitened * loads, axis=0)), loads

        here = self._units(nodes)
        variance, loads = variances(here)
        covariance = self._read(scale * solver.solve(loads))
        origins = total(self._comm, here.T @ self._points)
        partners = [
            self._partner(origin, column) for origin, column in zip(origins, (covariance / variance).T, strict=True)
        ]
        there = self._units(partners)
        correlations = total(self._comm, np.sum(there * covariance, axis=0)) / np.sqrt(variance * variances(there)[0])
        distances = np.linalg.norm(total(self._comm, there.T @ self._points) - origins, axis=1)
        distances[distances < 1e-4] = np.nan  # lost in rounding
        dips = self._dips(here, covariance / variance)
        return list(map(Finding, origins * self._lengths, np.sqrt(variance), correlations, distances, dips))

    def _dips(self, picked: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        if np.max(self._V.ufl_element().degree()) > 1:
            return np.ones(picked.shape[1])
        neighbours = self._neighbours(picked)
        least = np.min(self._comm.allgather(correlation.min(axis=0, where=neighbours, initial=1.0)), axis=0)
        return np.sqrt((1 + np.maximum(least, -0.5)) / 2)

    def _partner(self, origin: np.ndarray, covariance: np.ndarray) -> int:
        """Of the nodes about one length away, one of average correlation; or else the one nearest to that distance."""
        distances = np.linalg.norm(self._points - origin, axis=1)
        away = np.maximum(distances, 1e-3)
        misses = abs(np.log(away)) + 100 * (distances < _SHORT)
        corrected = np.clip(covariance, 1e-9, 1.0) ** away**-DECAY
        band = misses < 0.12
        summed, count = total(self._comm, np.array([corrected[band].sum(), band.sum()]))
        unusual = np.minimum(abs(corrected * count / (summed or 1.0) - 1), 1.0)
        return self._best(-misses - np.where(band, unusual, 1.0))


def _deepest_in_each_box(table: np.ndarray) -> np.ndarray:
    """Thin out rows of a depth, a number and a position to one for each box of a quarter length, deepest first."""
    table = table[np.argsort(-table[:, 0])]
    boxes = np.floor(4 * table[:, 2:] + 0.31831).astype(np.int64) @ (2**21) ** np.arange(table.shape[1] - 2)
    return table[np.sort(np.unique(boxes, return_index=True)[1])]
