"""A pyadjoint `ReducedFunctional` as a plain function of m."""

import copy
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import FrameType
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.running import PrivateTape, untaped
from goed_fd._pde.derivatives.scripts.audit import REPRODUCED, Audit
from goed_fd._pde.derivatives.scripts.replay import Replay
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Unknown

_PROBE = 0.1  # of a prior sample: off the recorded point, but within any model's range


def plain_function(
    function: Any, layout: Layout, what: str, centres: Sequence[np.ndarray], direction: Callable[[], np.ndarray]
) -> Callable[[Unknown], Any]:
    """The user's function itself, or the replay of a `ReducedFunctional`. `Audit` explains the other arguments."""
    if not isinstance(function, pyadjoint.ReducedFunctional):
        return function
    controls = [control.control for control in function.controls]
    is_one_field = len(controls) == 1 and not layout.parts and isinstance(controls[0], fd.Function)
    if not is_one_field or controls[0].function_space() != layout.spaces[0]:
        raise ValueError(
            f"The ReducedFunctional given as {what} must have one control, a Function in the prior's own space. "
            "For several unknowns, or another space, write a plain function of m."
        )
    with untaped(), pyadjoint.set_working_tape(PrivateTape()):
        replay = Replay(function)
        audit = Audit(replay, layout, what, centres, direction)
        audit.carry_out()
        probe = audit.centre + _PROBE * direction()
        _require_harmless_callback(replay, layout, probe, what)
        if type(function).__call__ is pyadjoint.ReducedFunctional.__call__:
            return replay
        overriding = _own_call(replay)
        # Most subclasses only keep a log, and may well take their result off the tape for it.
        miss = audit.miss(audit.rows(overriding(layout.unknown(probe))), audit.run(probe))
        return replay if miss <= REPRODUCED else overriding


def _own_call(replay: Replay) -> Callable[[Unknown], Any]:
    """The ``__call__`` of the user's subclass, on a copy in which ``super().__call__`` is the replay."""

    class Replaying(pyadjoint.ReducedFunctional):
        def __call__(self, values: Any) -> Any:
            return replay(values[0] if isinstance(values, list | tuple) else values)

    subclass = type(replay.functional)
    twin = copy.copy(replay.functional)
    twin.__class__ = type(subclass.__name__, (subclass, Replaying), {})

    def call(m: Unknown) -> Any:
        with replay.checkpoints_kept():  # in case it calls pyadjoint's method by name
            return twin(m)

    return call


def _require_harmless_callback(replay: Replay, layout: Layout, probe: np.ndarray, what: str) -> None:
    """A replay runs no callbacks, so the one that comes first in pyadjoint's own call must not change the result."""
    callback = replay.functional.eval_cb_pre
    if getattr(callback, "__module__", "").startswith("pyadjoint"):
        return
    m = layout.unknown(probe)
    with replay.checkpoints_kept(), replay.borrowed():
        before = replay.fingerprint(m)
        callback(replay.functional.controls.delist([m]))
        has_changed = replay.fingerprint(m) != before
    if anywhere(layout.comm, has_changed):
        raise ModelError(
            f"The callback eval_cb_pre of the ReducedFunctional given as {what} changes the control or an input of the "
            "tape, and no derivative follows that. Make that change a part of the recorded script."
        )


def called_functional(function: UserFunction, point: np.ndarray) -> str:
    """Sentences on a `ReducedFunctional` that a plain function calls, or "". This takes one run of the function."""
    calls = []

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_globals.get("__name__") == pyadjoint.ReducedFunctional.__module__:
            calls.append(frame.f_code.co_name)

    previous = sys.getprofile()
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        sys.setprofile(note)
        try:
            function.results(point)
        finally:
            sys.setprofile(previous)
    if "__call__" not in calls:
        return ""
    return (
        " It calls a ReducedFunctional, whose result is off the tape. Combine the numbers while the script is "
        "recorded, and pass one functional as it is, as in ReducedFunctional(J1 / J2, control)."
    )
