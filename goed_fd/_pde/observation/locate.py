"""Finding points in a mesh."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from goed_fd._core.candidates.sensors import Sensors, fingerprint, subset
from goed_fd._core.errors import positive_number
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.observation.cells import Cells, spheres
from goed_fd._pde.observation.curves import mesh_errors
from goed_fd._pde.support.parallel import total
from goed_fd._pde.support.types import Mesh

# A point on a cell's border is moved very slightly in this direction, so that every partition reads a discontinuous
# field in the same cell.
_NUDGE = np.array([0.8191, 0.4713, 0.2719])
_OFF_A_MANIFOLD = 1e-4  # of a cell's radius: coordinates that were typed or rounded are never quite on it
_ROUNDING = 1e-9  # of a length, such as a cell's radius
_IN_ITS_CELL = 1e-7  # of a cell's radius
# A nudge is this share of the narrowest cell, or this many units in the last place of the coordinates if that is more.
_NUDGE_SHARE = 1e-11
_NUDGE_UNITS = 32
_MOST_NUDGES = 10  # that the search for a cell tolerates
_LEAST_TOLERANCE = 1e-8  # in a cell's reference coordinates
_MOST_NAMED = 5  # candidates in a message


class Placement(NamedTuple):
    """For each point: the nearest point of the mesh, the distance to it, and whether the point counts as on the mesh.

    The distance is zero inside the mesh, and may be infinite beyond the reach that was asked for.
    """

    nearest: np.ndarray
    distance: np.ndarray
    accepted: np.ndarray


def _cell_boxes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates of each cell, which Firedrake 2026.4 does not give in 1D."""
    if mesh.geometric_dimension == 1:
        nodes = Cells(mesh).nodes
        return nodes.min(axis=1), nodes.max(axis=1)
    low, high = mesh.bounding_box_coords
    return low.reshape(-1, mesh.geometric_dimension), high.reshape(-1, mesh.geometric_dimension)


class Locator:
    """A mesh with its bounding box from `low` to `high`, and a tolerance that accepts only rounding."""

    @untaped()
    def __init__(self, mesh: Mesh) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"mesh must be a Firedrake mesh, such as V.mesh(), not a {type(mesh).__name__}.")
        self._mesh = mesh
        self._comm = mesh.comm
        self.is_manifold = mesh.topological_dimension < mesh.geometric_dimension
        low, high = _cell_boxes(mesh)
        self.low = np.min(self._comm.allgather(low.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(self._comm.allgather(high.max(axis=0, initial=-np.inf)), axis=0)
        # A cell of a manifold may have no extent at all along the other axes.
        widths = np.sort(high - low, axis=1)[:, -mesh.topological_dimension]
        narrowest = self._comm.allreduce(widths.min(initial=np.inf), op=MPI.MIN)
        last_place = np.spacing(np.abs([self.low, self.high]).max())
        self._slack = max(_NUDGE_SHARE * narrowest, _NUDGE_UNITS * last_place)
        self._nudge = self._slack * _NUDGE[: mesh.geometric_dimension]
        # Firedrake's default accepts a point half a cell outside.
        tolerance = max(_LEAST_TOLERANCE, _MOST_NUDGES * self._slack / narrowest)
        self._tolerance = 10.0 ** np.ceil(np.log10(tolerance))

    def require_dimension(self, points: np.ndarray) -> None:
        """Refuse points with another number of coordinates than the mesh's."""
        if points.shape[1] != len(self.low):
            raise ValueError(
                f"The candidates have dimension {points.shape[1]}, but the mesh has dimension {len(self.low)}. "
                f"Give {len(self.low)} coordinates for each. To leave out a file's z, pass columns={{'z': None}}."
            )

    def is_in_degrees(self) -> bool:
        """Whether the mesh's coordinates could be a longitude and a latitude."""
        return could_be_degrees(np.array([self.low, self.high]))

    def advice(self, points: np.ndarray) -> str:
        """What to check when these points are outside the mesh."""
        span = " × ".join(f"[{low:.8g}, {high:.8g}]" for low, high in zip(self.low, self.high, strict=True))
        if could_be_degrees(points) and not self.is_in_degrees():
            return (
                f"The points look like degrees of longitude and latitude, but the mesh spans {span}. Project them, "
                "by passing transform= to Sensors.from_file."
            )
        return f"Check that the points have the units of the mesh, which spans {span}."

    def place(self, points: np.ndarray, reach: float = 0.0) -> Placement:
        """Find each point's nearest one on the mesh, looking as far as `reach`, or a cell's radius if that is more.

        A point outside is accepted if it is no farther off than the mesh's facets are from the curve that they follow.
        """
        inside = np.zeros(len(points), dtype=bool)
        # On a manifold Firedrake finds a point at any height above a cell, so there every point is measured below.
        if not self.is_manifold:
            with self._strictly():
                own_cells, _, _ = self._mesh.locate_cells_ref_coords_and_dists(points + self._nudge)
            inside = total(self._comm, own_cells >= 0) > 0
        result = Placement(np.array(points), np.where(inside, 0.0, np.inf), inside)
        if inside.all():
            return result
        cells = Cells(self._mesh)
        outside = np.flatnonzero(~inside)
        _, own_radii = spheres(cells.nodes)
        largest_radius = self._comm.allreduce(own_radii.max(initial=0.0), op=MPI.MAX)
        # A point has an entry for each of its nearest cells, and is accepted if any of them allows its distance.
        closest = cells.closest(points[outside], max(reach, largest_radius))
        _, radii = spheres(closest.nodes)
        rounding = _ROUNDING * radii + self._slack
        allowed = rounding.copy()
        if self.is_manifold:
            allowed += _OFF_A_MANIFOLD * radii
        doubtful = (allowed < closest.distance) & (closest.distance < radii)
        allowed[doubtful] += mesh_errors(cells, closest.where(doubtful))
        point_of_entry = outside[closest.point]
        result.accepted[point_of_entry[closest.distance <= allowed]] = True
        reached, first_entry = np.unique(point_of_entry, return_index=True)
        distances = np.where(closest.distance > rounding, closest.distance, 0.0)
        result.nearest[reached] = closest.position[first_entry]
        result.distance[reached] = distances[first_entry]
        return result

    def cloud(self, points: np.ndarray, nudges: float) -> tuple[Mesh, np.ndarray, np.ndarray]:
        """A VertexOnlyMesh of the points that are in a cell, the indices that this rank owns, and those left out.

        Each point is first moved by so many `nudges`: tiny steps along `_NUDGE`.
        """
        with self._strictly(), self._only_cells_that_hold_the_point():
            cloud = fd.VertexOnlyMesh(self._mesh, points + nudges * self._nudge, missing_points_behaviour="ignore")
        # The cloud distributes and reorders the points, so their indices are carried over as a field.
        given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
        given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
        owned = fd.assemble(fd.interpolate(given, fd.FunctionSpace(cloud, "DG", 0))).dat.data_ro.astype(int)
        owners = total(self._comm, np.bincount(owned, minlength=len(points)))
        return cloud, owned, np.flatnonzero(owners == 0)

    @contextmanager
    def _strictly(self) -> Iterator[None]:
        """Give the mesh our tolerance for a while."""
        usual = self._mesh.tolerance
        self._mesh.tolerance = self._tolerance
        try:
            yield
        finally:
            self._mesh.tolerance = usual

    @contextmanager
    def _only_cells_that_hold_the_point(self) -> Iterator[None]:
        """On a manifold Firedrake takes the first cell that a point projects on, which near a fold is another one.

        A VertexOnlyMesh cannot be given its cells, so this one mesh gets a stricter search for a while.
        """
        if not self.is_manifold:
            yield
            return
        mesh = self._mesh
        cells = Cells(mesh)
        locate = mesh.locate_cells_ref_coords_and_dists

        def locate_exactly(points: np.ndarray, tolerance: float, cells_ignore: np.ndarray | None = None) -> tuple:
            while True:
                found, places, distances = locate(points, tolerance, cells_ignore)
                some = np.flatnonzero(found >= 0)
                nodes = cells.nodes[found[some]]
                positions = cells.shape.map(nodes, places[some, : cells.shape.dimension])[0]
                misses = np.linalg.norm(positions - points[some], axis=1)
                wrong = np.zeros(len(points), dtype=bool)
                _, radii = spheres(nodes)
                wrong[some] = misses > _IN_ITS_CELL * radii + _MOST_NUDGES * self._slack
                if not wrong.any():
                    return found, places, distances
                rejected = np.where(wrong, found, -1)[:, None]
                cells_ignore = rejected if cells_ignore is None else np.hstack([cells_ignore, rejected])

        mesh.locate_cells_ref_coords_and_dists = locate_exactly
        try:
            yield
        finally:
            del mesh.locate_cells_ref_coords_and_dists


def could_be_degrees(points: np.ndarray) -> bool:
    """Whether the first two coordinates are in the range of a longitude and a latitude."""
    return points.shape[1] > 1 and bool((abs(points[:, :2]) <= (360, 90)).all())


def point_cloud(
    mesh: Mesh, points: np.ndarray, describe: Callable[[int], str], nudges: float = 1.0
) -> tuple[Mesh, np.ndarray]:
    """A VertexOnlyMesh of the candidates, and the index of each point that this rank owns.

    A point on a curved boundary or surface, which the mesh only approximates, is read at the mesh's nearest point.
    Every point is moved by so many `nudges`.
    """
    locator = Locator(mesh)
    locator.require_dimension(points)
    if not locator.is_manifold:
        cloud, owned, outside = locator.cloud(points, nudges)
        if not outside.size:
            return cloud, owned
    nearest, _, accepted = locator.place(points)
    outside = np.flatnonzero(~accepted)
    if not outside.size:
        cloud, owned, outside = locator.cloud(nearest, nudges)
    if outside.size:
        names = ", ".join(map(describe, outside[:_MOST_NAMED]))
        if outside.size > _MOST_NAMED:
            names += f", and {outside.size - _MOST_NAMED} more"
        raise ValueError(
            f"Outside the mesh: {names}. {locator.advice(points)} "
            "sensors.within(mesh, snap=distance) moves onto the mesh those that are near, and drops the rest."
        )
    return cloud, owned


def warn_of_degrees(sensors: Sensors, mesh: Any) -> None:
    """Longitudes and latitudes can fall, unnoticed, in the corner of a mesh in metres."""
    if not sensors._in_degrees or not could_be_degrees(sensors.points):
        return
    locator = Locator(mesh)
    if not locator.is_in_degrees():
        warn(mesh.comm, locator.advice(sensors.points))


def within(sensors: Sensors, mesh: Mesh, snap: float, must_warn: bool) -> Sensors:
    """See `Sensors.within`."""
    snap = positive_number(snap, "snap", or_zero=True)
    whole = subset(sensors)
    locator = Locator(mesh)
    if len(set(mesh.comm.allgather((fingerprint(whole), snap)))) > 1:
        raise ValueError("The list of candidates, or snap, differs between ranks. Give each rank the same.")
    locator.require_dimension(whole.points)
    nearest, distance, accepted = locator.place(whole.points, snap)
    moved = (distance > 0) & (distance <= snap * (1 + _ROUNDING))
    kept = accepted | moved
    if not kept.any():
        raise ValueError(f"None of the {len(whole)} candidates is on the mesh. {locator.advice(whole.points)}")
    warn_of_degrees(whole, mesh)
    if must_warn and (moved.any() or not kept.all()):
        how_far = f", by at most {distance[moved].max():.3g}" if moved.any() else ""
        warn(
            mesh.comm,
            f"Kept {kept.sum()} of {len(whole)} candidates: dropped {np.sum(~kept)} outside the mesh, and moved "
            f"{moved.sum()} onto it{how_far}.",
        )
    whole.points = np.where(moved[:, None], nearest, whole.points)
    return subset(whole, np.flatnonzero(kept))
