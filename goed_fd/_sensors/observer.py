"""Reading fields at the candidate points."""

from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from .._support.errors import ModelError
from .._support.parallel import total
from .._support.patching import replaced
from .._tape.record import untaped
from .sensors import Sensors

# A point on a cell's border is moved by a hair in this direction, so that every partition reads a discontinuous
# field in the same cell.
_NUDGE = np.array([0.8191, 0.4713, 0.2719])


def _point_cloud(mesh: Any, sensors: Sensors) -> tuple[Any, np.ndarray]:
    """A VertexOnlyMesh of the candidates, and the index of each point that this rank owns."""
    points, comm = sensors.points, mesh.comm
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
            f"Outside the mesh: {', '.join(map(sensors._describe, outside[:5]))}{more}. "
            "Move or remove each one, and check that the points have the mesh's units."
        )
    return cloud, owned


class Observer:
    """Calls the user's forward model, and interpolates each field that it gives to the candidates."""

    def __init__(self, forward: Callable[[fd.Function], Any], sensors: Sensors, mesh: Any) -> None:
        self._forward, self._sensors, self._mesh = forward, sensors, mesh
        self._clouds = {mesh: _point_cloud(mesh, sensors)}
        self._spaces: dict[tuple, Any] = {}

    def __call__(self, m: fd.Function) -> list[fd.Function]:
        fields = self._forward(m)
        if isinstance(fields, ufl.classes.Expr | ufl.BaseForm) or not isinstance(fields, Iterable):
            fields = [fields]
        elif isinstance(fields, list | tuple):
            expressions = [field for field in fields if isinstance(field, ufl.classes.Expr)]
            if len(set(expressions)) < len(expressions):
                raise ModelError(
                    "The forward model returned a list that holds the same Function twice, so each entry has only its "
                    "last value. Write `yield u` at each observation time, or append u.copy(deepcopy=True)."
                )
        readings = [self._read(field) for field in fields]
        if not readings:
            raise ModelError("The forward model gave no field. It must return or yield at least one.")
        return readings

    def _read(self, field: Any) -> fd.Function:
        if not isinstance(field, ufl.classes.Expr):
            raise ModelError(
                "The forward model must return or yield the observed field, as a Function or a UFL expression, "
                f"not a {type(field).__name__}."
            )
        mesh = next(iter(ufl.domain.extract_domains(field)), self._mesh)
        if field.ufl_shape:
            field = ufl.as_vector([field[index] for index in np.ndindex(field.ufl_shape)])
        key = (mesh, field.ufl_shape)
        with untaped():
            if mesh not in self._clouds:
                self._clouds[mesh] = _point_cloud(mesh, self._sensors)
            if key not in self._spaces:
                cloud, shape = self._clouds[mesh][0], field.ufl_shape
                space = (
                    fd.VectorFunctionSpace(cloud, "DG", 0, dim=shape[0]) if shape else fd.FunctionSpace(cloud, "DG", 0)
                )
                self._spaces[key] = space
        return fd.assemble(fd.interpolate(field, self._spaces[key]))

    def layout(self, readings: list[fd.Function]) -> tuple[list[np.ndarray], int]:
        """Where each field's owned rows go in the flattened ``(candidates, readings)``, and the number of readings."""
        widths = [reading.function_space().value_size for reading in readings]
        starts, count = np.cumsum([0, *widths]), sum(widths)
        owned = [self._clouds[reading.function_space().mesh()._parent_mesh][1] for reading in readings]
        places = [mine[:, None] * count + np.arange(starts[i], starts[i + 1]) for i, mine in enumerate(owned)]
        return [place.ravel() for place in places], count

    def gather(self, readings: list[fd.Function]) -> np.ndarray:
        """The readings on all ranks, of shape ``(candidates, readings)``."""
        places, count = self.layout(readings)
        table = np.zeros(len(self._sensors) * count)
        for place, reading in zip(places, readings, strict=True):
            table[place] = reading.dat.data_ro.ravel()
        return total(self._mesh.comm, table).reshape(-1, count)
