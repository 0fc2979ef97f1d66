"""Fields and meshes as plain arrays, for figures."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.support.types import Mesh

_MOST_SEGMENTS = 20_000  # of an outline that is kept


@untaped()
def corners(expression: Any) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates and values at every cell's corners, gathered from all ranks. A vector gives its length."""
    if hasattr(expression, "_fields"):
        raise TypeError(f"Draw one unknown at a time, such as m.{expression._fields[0]}.")
    if not isinstance(expression, ufl.classes.Expr) or not (meshes := ufl.domain.extract_domains(expression)):
        raise TypeError(f"Can only draw a Function or a UFL expression on a mesh, not a {type(expression).__name__}.")
    mesh: Any = meshes[0]
    scalar = fd.sqrt(fd.inner(expression, expression)) if expression.ufl_shape else expression
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    V = fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced", dim=mesh.geometric_dimension + 1)
    both = fd.Function(V).interpolate(fd.as_vector([*fd.SpatialCoordinate(mesh), scalar]))
    own = both.dat.data_ro.reshape(-1, V.cell_node_list.shape[1], V.block_size)
    cells = np.concatenate(mesh.comm.allgather(own))  # a discontinuous space keeps each cell's nodes together
    return cells[..., :-1], cells[..., -1]


@untaped()
def outline(mesh: Mesh) -> np.ndarray | None:
    """The boundary of a mesh in the plane, as an array of shape (segments, 2, 2); or the mesh, if it is a curve."""
    if mesh.geometric_dimension != 2 or mesh.comm.allreduce(mesh.num_cells()) > 2_000_000:
        return None
    cells = corners(fd.SpatialCoordinate(mesh)[0])[0]
    sides = {2: [(0, 1)], 3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}[cells.shape[1]]
    segments = cells[:, sides].reshape(-1, 2, 2)
    low, extent = cells.min(axis=(0, 1)), np.ptp(cells, axis=(0, 1)).max()
    ends = np.floor((segments - low) / extent * 2**30 + 0.31831).astype(np.int64) @ [2**31, 1]
    segments = np.where((ends[:, 0] < ends[:, 1])[:, None, None], segments, segments[:, ::-1])
    _, first, times = np.unique(np.sort(ends, axis=1), axis=0, return_index=True, return_counts=True)
    boundary = segments[first[times == 1]]  # an inner side belongs to two cells
    return boundary if 0 < len(boundary) <= _MOST_SEGMENTS else None
