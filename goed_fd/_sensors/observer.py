"""Reading fields at the candidate points."""

from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._support.errors import ModelError
from .._support.parallel import total
from .._tape.record import untaped
from .locate import point_cloud
from .sensors import Sensors


class Observer:
    """Calls the user's forward model, and interpolates each field that it gives to the candidates."""

    def __init__(self, forward: Callable[[fd.Function], Any], sensors: Sensors, mesh: Any) -> None:
        self._forward, self._sensors, self._mesh = forward, sensors, mesh
        self._clouds = {mesh: point_cloud(mesh, sensors.points, sensors._describe)}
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
                self._clouds[mesh] = point_cloud(mesh, self._sensors.points, self._sensors._describe)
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
