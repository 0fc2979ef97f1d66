"""Finding a value that a script used, and that its tape lacks.

Each sign may be harmless, as when a field was changed only after the recording. So they are asked for only to explain a
replay that misses the recorded value, or where that value proves little.
"""

from collections import Counter
from collections.abc import Hashable

import firedrake as fd
from mpi4py import MPI

from goed_fd._pde.derivatives.scripts.replay import Replay
from goed_fd._pde.derivatives.scripts.steps import conditions, places, places_of
from goed_fd._pde.support.expressions import TERMINALS, checksum
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Terminal

_MOST_IDLE_SOLVES = 2  # a script may well solve once more to print or to time something
_RECORD_AGAIN = "Use assign or interpolate, and record the script again."


def missing_value(replay: Replay, comm: MPI.Comm) -> str:
    """Sentences on the first such value, or "" if none can be seen."""
    return _first_value(replay) or _replaced_condition(replay) or _changed_input(replay, comm) or _idle_solves(replay)


def _first_value(replay: Replay) -> str:
    """The tape keeps no copy of a Constant in a form, or of a Function in a boundary expression."""
    unknown: dict[Hashable, Terminal] = {}
    for step in replay.tape_steps:
        if isinstance(step.outputs[0], TERMINALS):
            unknown |= dict.fromkeys(step.writes, step.outputs[0])
    for terminal in (replay.control.output, *(terminal for terminal, _ in replay.inputs)):
        for place in places(terminal):
            unknown.pop(place, None)
    path = set(replay.path)
    for step in replay.tape_steps:
        noted = {place for variable in step.block.get_dependencies() for place in places_of(variable)}
        early = [unknown[place] for place in step.reads - noted if place in unknown]
        if early and step in path:
            is_constant = any(isinstance(terminal, fd.Constant) for terminal in early)
            subject = "a Constant, such as the time," if is_constant else "a Function in a boundary value"
            return (
                f"The script uses {subject} before it first assigns to it, and the tape does not hold that first "
                "value. Assign it once the recording has begun, as in t.assign(0.0)."
            )
        for place in step.writes:
            unknown.pop(place, None)
    return ""


def _replaced_condition(replay: Replay) -> str:
    for step in replay.path:
        for condition in conditions(step.block):
            # These private names hold the arguments that it was made with, and its latest value.
            given = list(getattr(condition, "_ad_args", ()))
            if len(given) > 1 and getattr(condition, "_original_arg", given[1]) is not given[1]:
                return (
                    "The script calls set_value on a DirichletBC, which is not taped. Give the condition a Constant or "
                    "a Function as its boundary value, and assign to that."
                )
    return ""


def _changed_input(replay: Replay, comm: MPI.Comm) -> str:
    """Look for an input that no step writes, and that no longer has the values which the tape noted."""
    written = {place for step in replay.tape_steps for place in step.writes} | places(replay.control.output)
    read = {place for step in replay.path for place in step.reads}
    for terminal, value in replay.inputs:
        if not places(terminal) & read or places(terminal) & written:
            continue
        if anywhere(comm, checksum(terminal) != checksum(value)):
            name = "A Constant" if isinstance(terminal, fd.Constant) else f"The Function {terminal.name()!r}"
            return (
                f"{name} has changed without being taped, as by a write through .dat.data, and the tape has only its "
                f"first values. {_RECORD_AGAIN}"
            )
    return ""


def _idle_solves(replay: Replay) -> str:
    """Look for an equation that is solved again and again, though no step between changes what it reads."""
    needed = {place for step in replay.path for place in step.writes}
    written_at: dict[Hashable, int] = {}
    solves: Counter = Counter()
    for time, step in enumerate(replay.tape_steps):
        if step.is_solve and step.varying and step.writes & needed:
            versions = frozenset((place, written_at.get(place)) for place in step.reads - step.writes)
            equation = [step.block.lhs, step.block.rhs, *conditions(step.block)]
            solves[versions, *map(id, equation)] += 1
        written_at |= dict.fromkeys(step.writes, time)
    if max(solves.values(), default=0) <= _MOST_IDLE_SOLVES:
        return ""
    return (
        "A loop solves one equation again and again with nothing changed on the tape, so its state or its time "
        f"advances off the tape, as by a write through .dat.data. {_RECORD_AGAIN}"
    )
