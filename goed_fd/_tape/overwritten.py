"""Telling whether a model's results, handed over all at once, were overwritten before that.

UFL expressions are lazy: ``[w * u for ...]`` over a time loop holds the last u in every entry, as ``[u, grad(u)]``
rightly does. What tells them apart is when each entry was made, by the clock of the tape.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import ufl
from mpi4py import MPI

from .._support.errors import ModelError
from .._support.parallel import warn
from .._support.patching import replaced
from .._support.types import Expression
from .hooks import listening
from .scene import terminals

_CURE = "Write `yield` at each observation time, or keep u.copy(deepcopy=True)."


@contextmanager
def timed_expressions() -> Iterator[dict[int, int]]:
    """While taping, note by ``id`` the time at which each UFL expression was made."""
    made_at: dict[int, int] = {}
    if not (ledger := listening()):
        yield made_at
        return
    initialise = ufl.classes.Operator.__init__

    def noting(expression: Expression, *operands: object) -> None:
        made_at[id(expression)] = ledger.clock
        initialise(expression, *operands)

    with replaced(ufl.classes.Operator, "__init__", noting):
        yield made_at


def _unscaled(expression: Expression) -> Expression:
    if isinstance(expression, ufl.classes.Product | ufl.classes.Division):
        others = [operand for operand in expression.ufl_operands if not isinstance(operand, ufl.classes.ScalarValue)]
        if len(others) == 1 and (
            isinstance(expression, ufl.classes.Product) or others[0] is expression.ufl_operands[0]
        ):
            return _unscaled(others[0])
    return expression


def refuse_overwritten(entries: Sequence[tuple[int, Expression]], made_at: dict[int, int], comm: MPI.Comm) -> None:
    """Refuse fields that were meant to differ in time. Each comes with its place in the list; a dict is one place."""
    places = defaultdict(set)
    for place, expression in entries:
        places[expression].add(place)
    if any(len(found) > 1 for found in places.values()):
        raise ModelError(
            "The forward model returned a list that holds the same Function twice, so each entry has only its last "
            f"value. {_CURE}"
        )
    if len(entries) < 2 or not (ledger := listening()):
        return
    holders, writes = defaultdict(list), {}
    for place, expression in entries:
        for terminal in terminals(expression):
            if id(terminal) not in writes:
                writes[id(terminal)] = ledger.times(terminal)
            if len(writes[id(terminal)]) > 1:
                holders[id(terminal)].append((place, expression))
    for key, held in holders.items():
        last = len(writes[key])
        versions = {bisect_left(writes[key], made_at[id(one)]) for _, one in held if id(one) in made_at} - {0}
        multiples = {(place, _unscaled(one)) for place, one in held}
        repeats = len(held) - len({one for _, one in multiples})
        if len(versions) > 1 or len(multiples) > len({one for _, one in multiples}):
            raise ModelError(
                "The forward model returned expressions that hold the same Function twice or more, and overwrote it "
                f"in between, so each has only its last value. {_CURE}"
            )
        if len(held) > 1 and (versions - {last} or 0 < repeats < last):
            warn(
                comm,
                "The forward model returned several entries that hold one Function, which it wrote several times. All "
                f"read its last value. If that is meant, yield them in place of returning them. If not: {_CURE}",
            )
