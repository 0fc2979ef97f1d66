"""A mesh's cells as maps from the reference cell, and the nearest point on them."""

from functools import reduce
from typing import NamedTuple

import FIAT
import finat
import numpy as np

from goed_fd._core.lazy import tree_of
from goed_fd._pde.support.types import Mesh

_TIE = 1e-9  # of a cell's radius
_BULGE = 1.2  # a curved cell reaches beyond its nodes
_MOST_ITERATIONS = 30
# These are lengths on the reference cell.
_FLAT = 1e-9
_SETTLED = 1e-11
_ROUNDING = 1e-13


class Face(NamedTuple):
    """A vertex, edge or facet of the reference cell, or the cell itself."""

    vertices: np.ndarray
    tangents: np.ndarray
    """Orthonormal columns that span it."""


def _tabulable(element: finat.finiteelementbase.FiniteElementBase) -> FIAT.FiniteElement:
    """The same element in FIAT, whose products have only two factors where a hexahedron's has three."""
    element = getattr(element, "product", element)
    if isinstance(element, finat.TensorProductElement):
        return reduce(FIAT.TensorProductElement, map(_tabulable, element.factors))
    return element.fiat_equivalent


class Shape:
    """The reference cell of a mesh, and the basis functions of its coordinates."""

    def __init__(self, mesh: Mesh) -> None:
        self._element = _tabulable(mesh.coordinates.function_space().finat_element)
        self.degree = int(np.max(mesh.ufl_coordinate_element().degree()))
        self.dimension = mesh.topological_dimension
        reference = self._element.get_reference_element()
        corners = np.array(reference.get_vertices(), dtype=float)
        self.centre = corners.mean(axis=0)
        self.faces: list[Face] = []
        for entities in reference.get_topology().values():
            for entity in entities.values():
                vertices = corners[list(entity)]
                _, lengths, directions = np.linalg.svd(vertices - vertices[0])
                rank = np.count_nonzero(lengths > _FLAT)
                self.faces.append(Face(vertices, directions[:rank].T))
        self.facets = [face for face in self.faces if face.tangents.shape[1] == self.dimension - 1]
        self.whole = Face(corners, np.eye(self.dimension))

    def heights(self, places: np.ndarray) -> np.ndarray:
        """How far each reference point (rows) is inside each facet (columns)."""
        heights = []
        for vertices, tangents in self.facets:
            inward = self.centre - vertices[0]
            normal = inward - tangents @ (tangents.T @ inward)
            heights.append((places - vertices[0]) @ normal)
        return np.column_stack(heights)

    def map(self, nodes: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position and the Jacobian of each cell, at its own reference point or at one for all.

        They have the shapes ``(cells, coordinates)`` and ``(cells, coordinates, reference coordinates)``.
        """
        places = np.atleast_2d(places)
        table = self._element.tabulate(1, places if len(places) else self.centre[None])
        local = nodes - nodes[:, :1]  # keeps the digits of map coordinates

        def derivative(orders: np.ndarray) -> np.ndarray:
            return (table[tuple(orders)].T[:, :, None] * local).sum(axis=1)

        position = nodes[:, 0] + derivative(np.zeros(self.dimension, dtype=int))
        jacobian = np.stack([derivative(axis) for axis in np.eye(self.dimension, dtype=int)], axis=-1)
        return position, jacobian

    def nearest(self, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each cell, the reference point that comes nearest to its point.

        Each Gauss–Newton step minimises the distance over the reference cell, with the cell's map linearised.
        """
        points = points - nodes[:, 0]
        nodes = nodes - nodes[:, :1]
        is_linear = nodes.shape[1] == self.dimension + 1
        places = np.tile(self.centre, (len(points), 1))
        moving = np.arange(len(points))
        for _ in range(_MOST_ITERATIONS):
            before = places[moving]
            position, jacobian = self.map(nodes[moving], before)
            target = points[moving] - position + np.einsum("ngt,nt->ng", jacobian, before)
            places[moving] = self._nearest_if_linear(jacobian, target)
            moving = moving[abs(places[moving] - before).max(axis=1) > _SETTLED]
            if is_linear or not len(moving):
                break
        return places

    def _nearest_if_linear(self, jacobian: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Minimise ``|jacobian @ place - target|``. The minimum is the unconstrained one on some face, so try all."""
        best = np.zeros((len(target), self.dimension))
        least = np.full(len(target), np.inf)
        for vertices, tangents in self.faces:
            steps = np.linalg.pinv(jacobian @ tangents) @ (target - jacobian @ vertices[0])[:, :, None]
            places = vertices[0] + steps[:, :, 0] @ tangents.T
            misses = np.linalg.norm(np.einsum("ngt,nt->ng", jacobian, places) - target, axis=1)
            better = (misses < least) & (self.heights(places) > -_ROUNDING).all(axis=1)
            best[better] = places[better]
            least[better] = misses[better]
        return best


def spheres(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the radius of a ball around each cell, with room for a curved one to bulge."""
    centres = nodes.mean(axis=1)
    return centres, _BULGE * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)


class ClosestPoints(NamedTuple):
    """The nearest points on a mesh. A point that is equally near several cells has an entry for each.

    An entry has the index of the `point`, the nearest `position` and its `distance`, the `nodes` of that cell, and the
    `place` on the reference cell.
    """

    point: np.ndarray
    position: np.ndarray
    distance: np.ndarray
    nodes: np.ndarray
    place: np.ndarray

    def where(self, chosen: np.ndarray) -> "ClosestPoints":
        """Some of the entries."""
        return ClosestPoints(*(entries[chosen] for entries in self))


class Cells:
    """This rank's cells, in Firedrake's order. `nodes` has the shape ``(cells, nodes of each, coordinates)``."""

    def __init__(self, mesh: Mesh) -> None:
        self.comm = mesh.comm
        self.shape = Shape(mesh)
        space = mesh.coordinates.function_space()
        layers = mesh.layers - 1 if mesh.extruded else 1
        numbers = space.cell_node_list
        if mesh.extruded:
            numbers = (numbers[:, None] + np.arange(layers)[:, None] * space.offset).reshape(-1, numbers.shape[1])
        self.nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[numbers]
        self._centres, self._radii = spheres(self.nodes[: mesh.cell_set.size * layers])
        octaves = np.ceil(np.log2(self._radii))  # so that a few large cells do not widen every search
        by_size = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        self._trees = [(members, tree_of(self._centres[members])) for members in by_size]

    def _pairs(self, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of points and of owned cells that may be within each point's `reach` of each other."""
        none = np.zeros(0, dtype=int)
        if not len(points):
            return none, none
        point_lists = [none]
        cell_lists = [none]
        for members, tree in self._trees:
            found = tree.query_ball_point(points, reach + self._radii[members].max())
            point_lists.append(np.repeat(np.arange(len(points)), [len(near) for near in found]))
            cell_lists.append(members[np.concatenate(found).astype(int)])
        point = np.concatenate(point_lists)
        cell = np.concatenate(cell_lists)
        close = np.linalg.norm(points[point] - self._centres[cell], axis=1) <= reach[point] + self._radii[cell]
        return point[close], cell[close]

    def around(self, nodes: np.ndarray) -> np.ndarray:
        """The nodes of the cells, from all ranks, that may touch the cells with these nodes."""
        _, cell = self._pairs(*spheres(nodes))
        return np.concatenate(self.comm.allgather(self.nodes[np.unique(cell)]))

    def closest(self, points: np.ndarray, reach: float) -> ClosestPoints:
        """On all ranks, the nearest points of the mesh to those `points` that are within `reach`, or nearly so."""
        # A node of the cell with the nearest centre bounds the distance, which leaves few cells to search.
        bound = np.full(len(points), reach)
        for members, tree in self._trees:
            distances, nearest_cell = tree.query(points, distance_upper_bound=reach)
            some = np.isfinite(distances)
            on_mesh = np.linalg.norm(self.nodes[members[nearest_cell[some]]] - points[some, None], axis=2).min(axis=1)
            bound[some] = np.minimum(bound[some], on_mesh)
        point, cell = self._pairs(points, bound)
        nodes = self.nodes[cell]
        place = self.shape.nearest(nodes, points[point])
        position = self.shape.map(nodes, place)[0]
        distance = np.linalg.norm(position - points[point], axis=1)
        mine = _nearest_of(ClosestPoints(point, position, distance, nodes, place))
        by_attribute = zip(*self.comm.allgather(mine), strict=True)
        return _nearest_of(ClosestPoints(*map(np.concatenate, by_attribute)))


def _nearest_of(closest: ClosestPoints) -> ClosestPoints:
    """Each point's nearest entries, in an order that does not depend on the partition."""
    least = np.full(closest.point.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, closest.point, closest.distance)
    closest = closest.where(closest.distance <= least[closest.point] + _TIE * spheres(closest.nodes)[1])
    centres = spheres(closest.nodes)[0].astype(np.float32)  # so that rounding does not decide the order
    return closest.where(np.lexsort([*centres.T, closest.point]))
