"""Noticing, by checksums, that a Function or a Constant on a tape has changed since."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np

from goed_fd._pde.derivatives.taped import Taped, UserFunction
from goed_fd._pde.support.expressions import checksum
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Terminal

_DEEPEST = 3  # how many levels of the user's helper functions are searched for names


def _named_values(function: object, depth: int = _DEEPEST) -> Iterator[tuple[str, object]]:
    """The variables that a function names, and those of the functions among them. They serve only for messages."""
    try:
        variables = inspect.getclosurevars(inspect.unwrap(function))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is no plain function, or has a variable without a value
        return
    named = {**variables.globals, **variables.nonlocals}
    yield from named.items()
    if depth == 0:
        return
    for value in named.values():
        if inspect.isfunction(value) and value.__module__ == function.__module__:
            yield from _named_values(value, depth - 1)


def name_of(terminal: Terminal, function: UserFunction) -> str:
    """What the user calls a Function or a Constant that a function uses."""
    if isinstance(terminal, fd.Function) and terminal is terminal.function_space().mesh().unique().coordinates:
        return "the mesh"
    for name, value in _named_values(function.source):
        if value is terminal:
            return name
    return "a Constant" if isinstance(terminal, fd.Constant) else f"the Function {terminal.name()!r}"


def settings_of(function: UserFunction) -> dict[str, object]:
    """The plain numbers, arrays and Constants that a function names, to suggest which of them has changed."""
    named = dict(_named_values(function.source)).items()
    found: dict[str, object] = {name: repr(value) for name, value in named if isinstance(value, numbers.Number)}
    arrays = [(name, value) for name, value in named if isinstance(value, np.ndarray) and value.dtype.kind in "fi"]
    constants = [(name, value) for name, value in named if isinstance(value, fd.Constant)]
    return found | {name: checksum(value) for name, value in arrays + constants}


class _Item(NamedTuple):
    """A thing that is watched, or its name; the call that reads its state; and the state that it had at first."""

    subject: str | Terminal
    read: Callable[[], object]
    known: object


class Watch:
    """The inputs of a tape, and whatever is added."""

    def __init__(self, function: UserFunction, taped: Taped) -> None:
        self._function = function
        self._point = taped.point
        self._items: list[_Item] = []
        # The differences that have outlasted a run of the function, and their names on all ranks.
        self._confirmed: dict[int, object] = {}
        self._names: list[str] = []
        for terminal in taped.inputs:
            self.add(terminal, partial(checksum, terminal))
        for terminal, rest in taped.remnants:
            self.add(terminal, lambda rest=rest: checksum(rest()))  # type: ignore[misc]

    def add(self, subject: str | Terminal, read: Callable[[], object]) -> None:
        """Watch one more thing, by what `read` gives."""
        self._items.append(_Item(subject, read, read()))

    def _differences(self) -> dict[int, object]:
        """The present state of each item that has changed, by its index."""
        states = [item.read() for item in self._items]
        return {index: state for index, state in enumerate(states) if state != self._items[index].known}

    def changed(self) -> list[str]:
        """The names of what has changed. The function is first run once, as it may set those values itself."""
        comm = self._function.layout.comm
        differences = self._differences()
        if not anywhere(comm, bool(differences)):
            return []
        if anywhere(comm, differences != self._confirmed):
            # If the run fails, the differences remain, and are reported.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                self._function.results(self._point)
            self._confirmed = self._differences()
            subjects = [self._items[index].subject for index in self._confirmed]
            names = [one if isinstance(one, str) else name_of(one, self._function) for one in subjects]
            self._names = list(dict.fromkeys(name for some in comm.allgather(names) for name in some))
        return self._names
