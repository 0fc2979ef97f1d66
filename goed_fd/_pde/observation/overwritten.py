"""Telling whether a model's results, handed over all at once, were overwritten before that.

UFL expressions are lazy: ``[w * u for ...]`` over a time loop holds the last u in every entry, as ``[u, grad(u)]``
rightly does. What tells them apart is when each entry was made, by the clock of the tape.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import firedrake as fd
import ufl
from mpi4py import MPI
from ufl.corealg.traversal import pre_traversal

from goed_fd._core.errors import ModelError
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.taped import History
from goed_fd._pde.support.expressions import terminals
from goed_fd._pde.support.types import Expression

_CURE = "Write `yield` at each observation time, or keep u.copy(deepcopy=True)."


def _unscaled(expression: Expression) -> Expression:
    """An expression without the literal numbers by which it is multiplied or divided."""
    if not isinstance(expression, ufl.classes.Product | ufl.classes.Division):
        return expression
    left, right = expression.ufl_operands
    if isinstance(right, ufl.classes.ScalarValue):
        return _unscaled(left)
    if isinstance(left, ufl.classes.ScalarValue) and isinstance(expression, ufl.classes.Product):
        return _unscaled(right)
    return expression


def _shape(expression: Expression) -> tuple:
    """Equal for expressions that one line of a loop makes, whatever its numbers and indices."""
    return tuple(type(node) for node in pre_traversal(expression) if node.ufl_operands)


class Overwrites:
    """Looks at the fields of one run of a model. Each has a place in what is handed over; a dict is one place."""

    def __init__(self, comm: MPI.Comm, history: History | None) -> None:
        self._comm = comm
        self._history = history
        self._reads: dict[tuple, list[tuple[int, Expression]]] = defaultdict(list)

    def _warn(self, what: str) -> None:
        warn(
            self._comm,
            f"The forward model {what}, which it had written several times. All read its last value. If that is meant, "
            f"give each entry its own u.copy(deepcopy=True). If not: {_CURE}",
        )

    def together(self, entries: Sequence[tuple[int, Expression]]) -> None:
        """Refuse fields that are handed over at once, but were meant to differ in time."""
        if len(set(entries)) > len({expression for _, expression in entries}):
            raise ModelError(
                "The forward model gave a list that holds the same Function twice, so each entry has only its last "
                f"value. {_CURE}"
            )
        if len(entries) < 2 or self._history is None:
            return
        holders = defaultdict(list)
        for place, expression in entries:
            for terminal in terminals(expression):
                holders[terminal].append((place, expression))
        for terminal, held in holders.items():
            if len(held) < 2:
                continue
            writes = self._history.times(terminal)
            if len(writes) > 1:
                self._judge(self._history, held, writes)

    def _judge(self, history: History, held: list[tuple[int, Expression]], writes: list[int]) -> None:
        """Judge the expressions that hold one Function, which was written at these times.

        An expression's version is the number of writes before it was made. Version 0 is older than any of the values,
        as a form that is set up in advance is, and shows nothing.
        """
        made = {(bisect_left(writes, history.made_at(one)), _shape(one)) for _, one in held}
        made = {(version, shape) for version, shape in made if version > 0}
        versions = {version for version, _ in made}
        shapes = {shape for _, shape in made}
        multiples = {(place, _unscaled(one)) for place, one in held}
        has_repeated_line = len(made) > len(shapes)
        has_repeated_field = len(multiples) > len({one for _, one in multiples})
        # Two versions may be meant, as when a model builds one expression before its last solve, and another after it.
        if has_repeated_line or has_repeated_field or len(versions) > 2:
            raise ModelError(
                "The forward model gave expressions that hold the same Function twice or more, and overwrote it in "
                f"between, so each has only its last value. {_CURE}"
            )
        if versions - {len(writes)}:
            self._warn("gave expressions that it had made at different times from one Function")

    def read(self, kind: Hashable, field: Expression) -> None:
        """Note the time at which a kind reads each terminal of a field."""
        if self._history is None:
            return
        parts = field.ufl_operands if isinstance(field, ufl.classes.ListTensor) else [field]
        for part in parts:
            for terminal in terminals(part):
                self._reads[kind, terminal].append((self._history.clock, part))

    def finish(self) -> None:
        """Look at each series that was read only once it was over, as in ``yield from list(steps)``."""
        if self._history is None:
            return
        for (_, terminal), reads in self._reads.items():
            writes = self._history.times(terminal)
            versions = {bisect_left(writes, time) for time, _ in reads}
            written = min(versions)
            if len(versions) > 1 or written < 2 or len(reads) < 2:
                continue
            self._judge(self._history, [(0, field) for _, field in reads], writes[:written])
            repeats = sum(_unscaled(field) is terminal for _, field in reads)
            if 1 < repeats <= written:
                self._warn(f"gave {repeats} readings in a row of one Function")

    def by_kind(self, fields: Sequence[Expression]) -> None:
        """Warn of a returned dict with one Function under several kinds, perhaps meant for several times."""
        if self._history is None:
            return
        for function, count in Counter(map(_unscaled, fields)).items():
            if isinstance(function, fd.Function) and 1 < count <= len(self._history.times(function)):
                self._warn("returned, and did not yield, a dict that has one Function under several kinds")
