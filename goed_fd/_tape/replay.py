"""pyadjoint's own actions, a column at a time: the fallback, and the tests' reference for the factored tape."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint_utils import blocks
from pyadjoint.block_variable import BlockVariable

from .._linalg.sparse import fill, values
from .._support.errors import ModelError
from .graph import Blocks
from .record import REWRITES, Recording, untaped
from .scene import owned, terminals


class ReplayedTape:
    """`Derivatives` from pyadjoint's sweeps over a recording."""

    kept_rows = 0

    def __init__(self, recording: Recording) -> None:
        self._recording, self._layout = recording, recording.layout
        self._has_multipliers = False
        self._constants: dict[fd.Constant, np.ndarray] = {}
        for block in recording.blocks:
            self._isolate(block)
        for variable in recording.active:
            variable.is_control_dependent = variable.is_functional_dependency = True
        self._tape = pyadjoint.Tape(recording.blocks)

    def _isolate(self, block: Any) -> None:
        """Give a block private copies of its passive inputs, and refuse what pyadjoint would get wrong."""
        recording, scene = self._recording, self._recording.scenes[block]
        for place, variable in enumerate(block.get_dependencies()):
            if variable not in recording.active and isinstance(variable.output, fd.Function | fd.MeshGeometry):
                block._dependencies[place] = private = BlockVariable(variable.output)
                if id(variable.output) in scene:
                    private.checkpoint = scene[id(variable.output)].frozen()
        for snapshot in scene.values():
            if isinstance(snapshot.terminal, fd.Constant) and not isinstance(block, blocks.ConstantAssignBlock):
                first = self._constants.setdefault(snapshot.terminal, snapshot.data)
                if snapshot.variable in recording.active or not np.array_equal(first, snapshot.data):
                    raise ModelError(
                        f"{recording.what} reassigns a Constant, and pyadjoint's own derivatives would use only its "
                        'last value. Use a Function in the Real space: t = Function(FunctionSpace(mesh, "R", 0)).'
                    )
        for value in recording.boundary_values.get(block, []):
            if not isinstance(value, fd.Function) and any(
                scene[id(t)].variable in recording.active for t in terminals(value)
            ):
                raise ModelError(
                    f"{recording.what} has a boundary expression in m, which pyadjoint's own derivatives miss. "
                    "Write DirichletBC(V, Function(V).interpolate(expression), ...)."
                )

    @contextmanager
    def _working(self) -> Iterator[None]:
        current = {constant: constant.dat.data_ro.copy() for constant in self._constants}
        try:
            for constant, data in self._constants.items():
                constant.dat.data = data.reshape(current[constant].shape)
            with untaped(), pyadjoint.set_working_tape(self._tape):  # solver objects look at the working tape
                yield
        except (AttributeError, NotImplementedError, TypeError) as error:
            raise ModelError(f"pyadjoint cannot differentiate {self._recording.what}: {error!r}\n{REWRITES}") from error
        finally:
            for constant, data in current.items():
                constant.dat.data = data

    def _tangent(self, direction: np.ndarray) -> None:
        self._tape.reset_tlm_values()
        for source, field in zip(self._recording.sources, self._layout.fields(direction), strict=True):
            source.tlm_value = field
        self._tape.evaluate_tlm(markings=True)

    def _adjoint(self, seeds: Blocks) -> np.ndarray:
        self._tape.reset_variables()
        for output, seed in zip(self._recording.outputs, seeds, strict=True):
            if output is not None and seed is not None:
                is_number = isinstance(output.output, float)
                output.adj_value = (
                    self._layout.comm.allreduce(seed.sum())
                    if is_number
                    else fill(fd.Cofunction(output.output.function_space().dual()), seed)
                )
        self._tape.evaluate_adj(markings=True)
        return self._column([source.adj_value for source in self._recording.sources])

    def _column(self, results: list) -> np.ndarray:
        column = np.zeros(self._layout.rows)
        for rows, result in zip(self._layout.slices, results, strict=True):
            if isinstance(result, fd.Function | fd.Cofunction):
                column[rows] = values(result)
        return column

    def tangent(self, directions: np.ndarray) -> Blocks:
        outputs = self._recording.outputs
        columns: list[list] = [[] for _ in outputs]
        with self._working():
            for direction in directions.T:
                self._tangent(direction)
                for found, output in zip(columns, outputs, strict=True):
                    if output is not None and output.tlm_value is not None:
                        found.append(owned(output.tlm_value, self._layout.comm))
        return [np.array(found).T if found else None for found in columns]

    def adjoint(self, seeds: Blocks) -> np.ndarray | None:
        count = max((seed.shape[1] for seed in seeds if seed is not None), default=0)
        self._has_multipliers = False
        with self._working():
            columns = [self._adjoint([s if s is None else s[:, j] for s in seeds]) for j in range(count)]
        return np.array(columns).T if columns else None

    def hessian(self, directions: np.ndarray) -> np.ndarray:
        result = np.empty(directions.shape, order="F")
        with self._working():
            if not self._has_multipliers:
                self._adjoint([np.ones(int(self._layout.comm.rank == 0))])
                self._has_multipliers = True
            for column, direction in enumerate(directions.T):
                self._tangent(direction)
                self._tape.reset_hessian_values()
                self._recording.outputs[0].hessian_value = 0.0
                self._tape.evaluate_hessian(markings=True)
                result[:, column] = self._column([source.hessian_value for source in self._recording.sources])
        return result
