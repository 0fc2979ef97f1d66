"""The values that a form's terminals had when it was taped."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from .._linalg.sparse import fill, values


def terminals(expression: Any) -> list:
    """The Functions, Cofunctions and Constants in a form or an expression, in a fixed order."""
    if isinstance(expression, fd.Function | fd.Cofunction | fd.Constant):
        return [expression]
    if isinstance(expression, ufl.FormSum):
        parts = [*expression.components(), *expression.weights()]
    elif isinstance(expression, ufl.Action | ufl.Adjoint):
        parts = list(expression.ufl_operands)
    elif isinstance(expression, ufl.Interpolate):
        parts = list(expression.argument_slots())
    elif isinstance(expression, ufl.Form | ufl.classes.Expr):
        found = extract_type(expression, (fd.Function, fd.Constant))
        return sorted(found, key=lambda terminal: (isinstance(terminal, fd.Constant), terminal.count()))
    else:
        return []
    return list({id(terminal): terminal for part in parts for terminal in terminals(part)}.values())


def owned(result: Any, comm: Any) -> np.ndarray:
    """This rank's rows of a Function, or of a number, which rank 0 owns."""
    return values(result) if isinstance(result, fd.Function) else np.full(int(comm.rank == 0), float(result))


def _read(terminal: Any) -> np.ndarray:
    return terminal.values().copy() if isinstance(terminal, fd.Constant) else values(terminal)


def _write(terminal: Any, data: np.ndarray) -> None:
    if isinstance(terminal, fd.Constant):
        terminal.dat.data = data.reshape(terminal.dat.data_ro.shape)
    else:
        fill(terminal, data)


@dataclass
class Snapshot:
    """A terminal as one block saw it: its variable on the tape, its owned values and their digest."""

    terminal: Any
    variable: Any
    data: np.ndarray
    digest: bytes

    @classmethod
    def of(cls, terminal: Any, variable: Any, data: np.ndarray | None = None) -> "Snapshot":
        data = _read(terminal) if data is None else data
        return cls(terminal, variable, data, hashlib.sha256(data.data).digest())

    def frozen(self) -> Any:
        """A private terminal with these values."""
        if isinstance(self.terminal, fd.Constant):
            return fd.Constant(self.data.reshape(self.terminal.ufl_shape))
        return fill(fd.Function(self.terminal.function_space()), self.data)


Scene = dict[int, Snapshot]
"""The snapshots of one block, by the ``id`` of their terminal."""


@contextmanager
def restored(scene: Scene, expression: Any, comm: Any) -> Iterator[None]:
    """Give an expression's terminals their recorded values for a while, so that its compiled kernels serve again."""
    snapshots = [scene[id(terminal)] for terminal in terminals(expression)]
    current = [_read(snapshot.terminal) for snapshot in snapshots]
    differs = [not np.array_equal(now, then.data) for now, then in zip(current, snapshots, strict=True)]
    changed = np.flatnonzero(np.any(comm.allgather(differs), axis=0))
    try:
        for index in changed:
            _write(snapshots[index].terminal, snapshots[index].data)
        yield
    finally:
        for index in changed:
            _write(snapshots[index].terminal, current[index])


def with_value(scene: Scene, terminal: Any, data: np.ndarray, variable: Any = None) -> Scene:
    """A scene in which `terminal` has these values."""
    return {**scene, id(terminal): Snapshot.of(terminal, variable, np.ascontiguousarray(data).ravel())}
