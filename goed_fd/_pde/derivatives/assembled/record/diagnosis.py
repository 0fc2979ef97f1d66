"""Finding what left the tape, by watching one more call. This runs only once something has gone wrong."""

import sys
from contextlib import suppress
from types import FrameType

import numpy as np
import pyadjoint

from goed_fd._pde.derivatives.assembled.internals import LIBRARIES, underlying
from goed_fd._pde.derivatives.assembled.record.hooks import AS_FLOAT, AT_POINTS, WorkingTape
from goed_fd._pde.derivatives.assembled.record.operations import Assembly
from goed_fd._pde.derivatives.assembled.record.recording import Recording
from goed_fd._pde.derivatives.assembled.record.tape import OURS, Tape, package
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.support.scratch import Store

_DATA = "The values in .dat.data or .dat.vec are off the tape. Write u.assign(v) or u.interpolate(expression)."
_MATH = "The math module takes an assembled number off the tape. Use NumPy's function, such as numpy.log(J), or UFL's."
_LOST = (
    "This number reaches no result on the tape. A NumPy array drops it, as do numpy.sum and the other functions that "
    "make one. Keep numbers in a list, and use Python's own sum and arithmetic."
)
_ONLY_COMPARED = (
    "A comparison has no derivative. To design for whether a goal exceeds a limit, use ExceedanceOptimal(problem, "
    "goal, limit). forecast and rehearse take such a goal as it is."
)
_TRANSFER = "prolong, restrict and inject are off the tape. Write fine.interpolate(coarse)."
_PAUSED = "Work under stop_annotating is off the tape. Move it out of that block."
_KNOWN = {
    "at": AT_POINTS,
    "__call__": AT_POINTS,
    "__float__": AS_FLOAT,
    "values": AS_FLOAT,
    "par_loop": "A par_loop is off the tape. Write it as an interpolation or a form.",
    "riesz_representation": 'The "l2" Riesz map is off the tape. Use the "L2" one, or solve(u * v * dx == b, ...).',
    "orthogonalize": "orthogonalize is off the tape. Subtract the mean: u.assign(u - assemble(u * dx) / area).",
    **dict.fromkeys(("prolong", "restrict", "inject"), _TRANSFER),
}
# These packages do arithmetic of their own while a form is compiled.
_SYMBOLIC = ("sympy", "mpmath", "FIAT", "gem", "scipy", "loopy", "pymbolic")
# These functions read values only to store or to show them.
_HARMLESS = ("write", "save_function", "__init__", "__repr__", "__str__")
# The names of PyOP2's methods that expose an array's values begin with these.
_ACCESSES = ("data_", "vec", "__call__", "copy", "zero", "norm", "inner", "global_data")


def _entry(frame: FrameType) -> FrameType | None:
    """The library function that the user's code called, on the way to this frame. There is none inside our hooks."""
    while frame.f_back is not None and package(frame.f_back) in LIBRARIES:
        frame = frame.f_back
    caller = frame.f_back
    while caller is not None and caller.f_code.co_name != "call_user":
        if caller.f_code.co_name == "hook" and package(caller) == OURS:
            return None
        caller = caller.f_back
    if caller is None or package(frame.f_back) == OURS:
        return None
    return frame


def _note_access(tape: Tape, frame: FrameType) -> None:
    """Note the library function through which the user's code reached an array's values."""
    entry = _entry(frame)
    if entry is None or entry.f_code.co_name in _HARMLESS:
        return
    name = entry.f_code.co_name
    if package(entry) == "pyop2":
        tape.note_suspect(_DATA)
    elif name in _KNOWN:
        tape.note_suspect(_KNOWN[name])
    else:
        tape.note_suspect(f"{entry.f_code.co_qualname} is off the tape. Use assign, interpolate or a form.")


def _is_users(frame: FrameType | None) -> bool:
    return package(frame) not in (*LIBRARIES, OURS, *_SYMBOLIC, *sys.stdlib_module_names)


def _is_users_pause(frame: FrameType) -> bool:
    """Whether a frame enters a ``stop_annotating`` of the user's own."""
    if frame.f_code.co_name != "__enter__":
        return False
    return isinstance(frame.f_locals.get("self"), pyadjoint.stop_annotating) and _entry(frame) is frame


def _exposes_taped_values(tape: Tape, frame: FrameType) -> bool:
    """Whether a frame is a method of PyOP2's that gives out values that depend on m."""
    name = frame.f_code.co_name
    is_access = name == "data" or name.startswith(_ACCESSES)
    if not is_access or package(frame) != "pyop2":
        return False
    return any(map(tape.holds, underlying(frame.f_locals.get("self"))))


class _Profiler:
    """A profiler that notes in the recording's tape who touches values that depend on m."""

    tape: Tape | None = None

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        working = pyadjoint.get_working_tape()
        if not isinstance(working, WorkingTape):
            return
        tape = working.tape
        self.tape = tape
        if event == "c_call" and getattr(argument, "__module__", None) == "math":
            if tape.has_numbers and pyadjoint.annotate_tape() and _is_users(frame):
                tape.note_suspect(_MATH)
        elif event == "call" and _is_users_pause(frame):
            tape.note_suspect(_PAUSED)
        elif event == "call" and _exposes_taped_values(tape, frame):
            _note_access(tape, frame)


def _lost_numbers(recording: Recording) -> dict[str, str]:
    """The first assembled number that depends on m, and that reaches no result."""
    tape = recording.tape
    if tape.branch:
        # A number that was compared is lost, but not by mistake, unless nothing else is left.
        if all(output is None for output in recording.outputs):
            return {_ONLY_COMPARED: tape.branch}
        return {}
    path = set(recording.path)
    for operation in tape.operations:
        if isinstance(operation, Assembly) and operation not in path and not operation.form.arguments():
            return {_LOST: operation.where}
    return {}


def suspects(function: UserFunction, point: np.ndarray, store: Store) -> str:
    """A sentence for each thing that touched values that depend on m, without being taped."""
    profiler = _Profiler()
    previous = sys.getprofile()
    found: dict[str, str] = {}
    # This only adds to the message of another error, so its own failure must not hide that one.
    with suppress(Exception):
        sys.setprofile(profiler)
        try:
            found = _lost_numbers(Recording(function, point, store))
        finally:
            sys.setprofile(previous)
    if profiler.tape is not None and profiler.tape.suspects_found:
        found = profiler.tape.suspects_found
    return "".join(f" At {line}: {message}" for message, line in found.items())
