"""Fields and meshes as plain arrays, for figures."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.support.types import Mesh

_MOST_SEGMENTS = 20_000  # of an outline that is kept
_MOST_CELLS = 2_000_000  # of a mesh that is gathered for its outline
_SIDES = {2: [(0, 1)], 3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}  # by a cell's corners


@untaped()
def corners(expression: Any) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates and values at every cell's corners, gathered from all ranks. A vector gives its length."""
    if hasattr(expression, "_fields"):
        raise TypeError(f"Draw one unknown at a time, such as m.{expression._fields[0]}.")
    meshes = ufl.domain.extract_domains(expression) if isinstance(expression, ufl.classes.Expr) else ()
    if not meshes:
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
    if mesh.geometric_dimension != 2 or mesh.comm.allreduce(mesh.num_cells()) > _MOST_CELLS:
        return None
    cells = corners(fd.SpatialCoordinate(mesh)[0])[0]
    segments = cells[:, _SIDES[cells.shape[1]]].reshape(-1, 2, 2)
    # Give each vertex one integer, from its place on a fine grid. The odd offset keeps round coordinates away from the
    # grid's lines, where rounding could put two copies of a vertex on different sides.
    low = cells.min(axis=(0, 1))
    extent = np.ptp(cells, axis=(0, 1)).max()
    on_grid = np.floor((segments - low) / extent * 2**30 + 0.31831).astype(np.int64)
    ends = on_grid @ [2**31, 1]
    is_ascending = ends[:, 0] < ends[:, 1]
    segments = np.where(is_ascending[:, None, None], segments, segments[:, ::-1])
    _, first, times = np.unique(np.sort(ends, axis=1), axis=0, return_index=True, return_counts=True)
    boundary = segments[first[times == 1]]  # an inner side belongs to two cells
    return boundary if 0 < len(boundary) <= _MOST_SEGMENTS else None
