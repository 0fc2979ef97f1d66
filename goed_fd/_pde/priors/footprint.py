"""Fields that are constant in the vertical of an extruded mesh, as fields on its footprint."""

import firedrake as fd
import numpy as np

from goed_fd._pde.support.expressions import component_element
from goed_fd._pde.support.types import Mesh, Space


def _factors(V: Space) -> tuple:
    """The horizontal and the vertical element of each component, if it is such a product."""
    return getattr(component_element(V), "factor_elements", ())


def _footprint(mesh: Mesh) -> Mesh:
    """The bottom of the mesh as it is now: seen from above or, if it was extruded radially, as a surface."""
    base = getattr(mesh, "_base_mesh", None)  # Firedrake has no public name for it.
    if base is None:
        raise ValueError("This Firedrake hides an extruded mesh's base. Put the prior on the base mesh itself.")
    layered = mesh.coordinates.function_space()
    dimension = base.topology_dm.getCoordinateDim()
    flat = fd.VectorFunctionSpace(base.topology, _factors(layered)[0], dim=dimension)
    # A cell of the bottom layer lists its nodes column by column, with the lowest of each column first.
    nodes_in_a_column = layered.cell_node_list.shape[1] // flat.cell_node_list.shape[1]
    bottom = layered.cell_node_list[:, ::nodes_in_a_column]
    points = np.zeros((flat.node_count, dimension))
    points[flat.cell_node_list] = mesh.coordinates.dat.data_ro_with_halos[bottom, :dimension]
    return fd.Mesh(fd.CoordinatelessFunction(flat, val=points), comm=mesh.comm)


def on_footprint(V: Space) -> Space:
    """If `V` is constant in the vertical, the space on the footprint that has the same coefficients. Otherwise `V`."""
    factors = _factors(V) if V.mesh().extruded else ()
    if not factors or factors[-1].family() != "Real":
        return V
    footprint = _footprint(V.mesh())
    if V.value_shape:
        return fd.VectorFunctionSpace(footprint, factors[0], dim=V.block_size)
    return fd.FunctionSpace(footprint, factors[0])
