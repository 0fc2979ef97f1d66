"""How far a mesh may be from the curve or the surface that it stands for.

A chord of length h that meets its neighbours at an angle θ is hθ/8 from its arc. The pieces of a mesh's outline are
such chords only if their neighbours bend too: a straight edge bends nowhere, or only at its ends.
"""

import numpy as np
from scipy.sparse import csr_array

from goed_fd._core.lazy import tree_of
from goed_fd._pde.observation.cells import Cells, ClosestPoints, Face, Shape, spheres

_CORNER = np.sin(np.radians(50))  # a sharper bend is meant; the coarsest disk is an octagon
_SAGITTA = 0.3  # of hθ: more than an eighth, for triangles and for pieces of unequal size
# Points coincide within this share of the smallest cell, or within this many units in the last place.
_SAME_SHARE = 1e-7
_SAME_UNITS = 16
_ON_A_FACET = 1e-9  # a length on the reference cell


def _labels(points: np.ndarray, tolerance: float) -> np.ndarray:
    """The same number for points that coincide."""
    flat = points.reshape(-1, points.shape[-1])
    neighbours = tree_of(flat).query_ball_point(flat, tolerance)
    return np.array([min(same) for same in neighbours]).reshape(points.shape[:-1])


def _pieces(shape: Shape, nodes: np.ndarray, faces: list[Face]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each face of each cell: its vertices, and the projectors on its tangents there and at its middle.

    The vertices have the shape ``(pieces, width, coordinates)``, and the projectors one more axis of coordinates.
    A prism's triangles repeat a vertex, to have as many as its quadrilaterals.
    """
    width = max(len(face.vertices) for face in faces)
    positions = []
    projectors = []
    for vertices, tangents in faces:
        for place in [*vertices[np.arange(width) % len(vertices)], vertices.mean(axis=0)]:
            position, jacobian = shape.map(nodes, place)
            positions.append(position)
            span = jacobian @ tangents
            projectors.append(span @ np.linalg.pinv(span))
    count = len(nodes) * len(faces)
    dimension = nodes.shape[2]
    corners = np.stack(positions, axis=1).reshape(count, width + 1, dimension)
    planes = np.stack(projectors, axis=1).reshape(count, width + 1, dimension, dimension)
    return corners[:, :-1], planes[:, :-1], np.repeat(planes[:, -1:], width, axis=1)


def _gaps(corners: np.ndarray, planes: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, its distance from a smooth curve, and the sine of the bend that it shares with its neighbours."""
    count, width, dimension = corners.shape
    labels = _labels(corners, tolerance).ravel()
    incidence = csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    here, there = (incidence @ incidence.T).nonzero()  # two pieces' corners at one vertex
    piece = here // width
    neighbour = there // width
    vertex = corners.reshape(-1, 1, dimension)[here]
    edges = corners[piece] - vertex

    # Two projectors at an angle θ differ by √2 sin θ in the Frobenius norm.
    planes = planes.reshape(-1, dimension, dimension)
    turn = planes[here] - planes[there]
    sines = np.linalg.norm(turn, axis=(1, 2)) / np.sqrt(2)
    smooth = sines < _CORNER
    if width == 2:  # a line that doubles back has a small sine too
        own_way = edges.sum(axis=1)
        their_way = (corners[neighbour] - vertex).sum(axis=1)
        smooth &= np.sum(own_way * their_way, axis=1) < 0

    # Each piece gets its greatest θ and its greatest hθ, among the bends that are not corners.
    rises = np.linalg.norm(edges @ turn, axis=2).max(axis=1)
    bend = np.zeros(count)
    rise = np.zeros(count)
    np.maximum.at(bend, piece[smooth], sines[smooth])
    np.maximum.at(rise, piece[smooth], rises[smooth])
    shared = bend.copy()
    np.minimum.at(shared, piece[smooth], bend[neighbour[smooth]])
    return _SAGITTA * rise * shared / np.maximum(bend, np.finfo(float).tiny), shared


def _errors(shape: Shape, nodes: np.ndarray, faces: list[Face]) -> np.ndarray:
    """For each cell (rows), the error of each of these faces (columns). It is zero where two cells share the face."""
    corners, at_corners, at_middle = _pieces(shape, nodes, faces)
    tolerance = max(_SAME_SHARE * spheres(nodes)[1].min(), _SAME_UNITS * np.spacing(abs(nodes).max()))
    counts = np.tile([len(face.vertices) for face in faces], len(nodes))[:, None]
    distinct = np.arange(corners.shape[1]) < counts
    middles = _labels(corners.sum(axis=1, where=distinct[:, :, None]) / counts, tolerance)
    outer = np.bincount(middles)[middles] == 1
    errors = np.zeros(len(corners))
    if outer.any():
        errors[outer] = _gaps(corners[outer], at_corners[outer], tolerance)[0]
        if shape.degree > 1:  # curved pieces can meet without a kink and still miss the curve
            chords, bends = _gaps(corners[outer], at_middle[outer], tolerance)
            # Each further degree gains a factor of about a quarter of the bend.
            errors[outer] = np.maximum(errors[outer], chords * (bends / 4) ** (shape.degree - 1))
    return errors.reshape(len(nodes), len(faces))


def mesh_errors(cells: Cells, closest: ClosestPoints) -> np.ndarray:
    """At each closest point, how far the true boundary, or for a manifold the true surface, may be from the mesh's."""
    shape = cells.shape
    errors = np.zeros(len(closest.point))
    if not len(errors):
        return errors
    patch = cells.around(cells.around(closest.nodes))  # a neighbour's bend depends on its own neighbours
    own = tree_of(spheres(patch)[0]).query(spheres(closest.nodes)[0])[1]
    on_facet = abs(shape.heights(closest.place)) < _ON_A_FACET
    if shape.dimension > 1 and on_facet.any():
        errors += np.where(on_facet, _errors(shape, patch, shape.facets)[own], 0.0).max(axis=1)
    if shape.dimension < patch.shape[2]:
        errors += _errors(shape, patch, [shape.whole])[own, 0]
    return errors
