"""Finding points in a mesh."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._support.parallel import total
from .._support.patching import replaced
from .._support.types import Mesh

# A point on a cell's border is moved by a hair in this direction, so that every partition reads a discontinuous
# field in the same cell.
_NUDGE = np.array([0.8191, 0.4713, 0.2719])


def point_cloud(mesh: Mesh, points: np.ndarray, describe: Callable[[int], str]) -> tuple[Mesh, np.ndarray]:
    """A VertexOnlyMesh of the candidates, and the index of each point that this rank owns."""
    comm = mesh.comm
    if points.shape[1] != mesh.geometric_dimension:
        raise ValueError(
            f"The candidates have dimension {points.shape[1]}, but the mesh has dimension {mesh.geometric_dimension}. "
            f"Give {mesh.geometric_dimension} coordinates for each."
        )
    low, high = mesh.bounding_box_coords
    cell = comm.allreduce(np.min((high - low).reshape(len(low), points.shape[1]), initial=np.inf), op=MPI.MIN)
    hair = max(1e-11 * cell, 32 * np.spacing(comm.allreduce(np.abs([low, high]).max(initial=0.0), op=MPI.MAX)))
    # Firedrake's default accepts a point half a cell outside.
    with replaced(mesh, "tolerance", 10.0 ** np.ceil(np.log10(max(1e-8, 10 * hair / cell)))):
        cloud = fd.VertexOnlyMesh(mesh, points + hair * _NUDGE[: points.shape[1]], missing_points_behaviour="ignore")
    given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
    owned = fd.assemble(fd.interpolate(given, fd.FunctionSpace(cloud, "DG", 0))).dat.data_ro.astype(int)
    outside = np.flatnonzero(total(comm, np.bincount(owned, minlength=len(points))) == 0)
    if outside.size:
        more = f", and {outside.size - 5} more" if outside.size > 5 else ""
        raise ValueError(
            f"Outside the mesh: {', '.join(map(describe, outside[:5]))}{more}. "
            "Move or remove each one, and check that the points have the mesh's units."
        )
    return cloud, owned
