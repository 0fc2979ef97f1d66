"""Judging whether a tape stands for its script.

The script cannot be run again, so the derivative check only compares the replay with itself. What is known is the value
that the script computed, at the one point where it was recorded, and the tape's own structure. A replay that misses
that value is refused. The other evidence is indirect, and gives a warning.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl

from goed_fd._core.errors import ModelError
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.running import call_user
from goed_fd._pde.derivatives.scripts.frozen import frozen_number, lost_numbers
from goed_fd._pde.derivatives.scripts.loops import Updates, has_loop
from goed_fd._pde.derivatives.scripts.replay import Replay, duplicate
from goed_fd._pde.derivatives.scripts.steps import Step, places, places_of
from goed_fd._pde.derivatives.scripts.untaped import missing_value
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import owned, values
from goed_fd._pde.support.errors import FlatModelError, SolveError
from goed_fd._pde.support.parallel import anywhere, total

REPRODUCED = 1e-6  # of the recorded value; an iterative solver may start from another guess in a replay
_PLAIN = "Or pass the model itself, as a plain function of m."
_OFF_THE_TAPE = (
    "Something has changed a value without being taped, during the recording or since, as a write through .dat.data "
    "does. Use assign or interpolate, and record the script again."
)


class Audit:
    """The checks of one replay, which messages name as `what`.

    `centres` are the values of m at which a script should be recorded: the point of linearisation, and the prior mean.
    `direction` gives a perturbation of m of the prior's own size.
    """

    def __init__(
        self,
        replay: Replay,
        layout: Layout,
        what: str,
        centres: Sequence[np.ndarray],
        direction: Callable[[], np.ndarray],
    ) -> None:
        self._replay = replay
        self._layout = layout
        self._comm = layout.comm
        self._what = what
        self._subject = f"ReducedFunctional given as {what}"
        self._centres = centres
        self.centre = centres[0] if centres else values(replay.control.output)
        self._direction = direction
        self._was_called = replay.functional.tape.recompute_count > 0

    def carry_out(self) -> None:
        """Raise, or warn of the first doubt."""
        self._require_dependence()
        self._require_fixed_mesh()
        misses = []
        for point in self._possible_points():
            updates = Updates(self._replay, self._comm)
            try:
                result = self.run(point, updates)
            except SolveError:
                if not self._was_called:
                    raise
                continue
            misses.append(min(self.miss(result, recorded) for recorded in self._recorded_values()))
            if misses[-1] <= REPRODUCED:
                doubt = self._doubt_at(point, result, updates)
                break
        else:
            doubt = self._doubt_of_a_miss(min(misses, default=1.0))
        if doubt:
            warn(self._comm, f"The {self._subject} {doubt} {_PLAIN}")

    def run(self, point: np.ndarray, after_step: Callable[[Step], None] = lambda step: None) -> np.ndarray:
        """This rank's rows of the replay's result at a column."""
        return self.rows(call_user(lambda m: self._replay(m, after_step), self._layout.unknown(point), self._what))

    def rows(self, result: object) -> np.ndarray:
        """This rank's rows of a number, a Function, or a multiple of one."""
        if isinstance(result, ufl.classes.Operator):
            result = fd.Function(self._replay.functional.functional.function_space()).interpolate(result)
        return owned(result, self._comm)

    def _norm(self, rows: np.ndarray) -> float:
        return float(np.sqrt(total(self._comm, np.square(rows).sum(keepdims=True))[0]))

    def miss(self, found: np.ndarray, expected: np.ndarray) -> float:
        """The relative difference between two results."""
        gap = self._norm(found - expected)
        if gap == 0:
            return 0.0
        return gap / (self._norm(expected) or gap)

    def _possible_points(self) -> list[np.ndarray]:
        """Where the script may have been recorded. A call of any of its functionals overwrites the tape's own note."""
        control = self._replay.functional.controls[0]
        points = [values(control.tape_value())]
        if self._was_called or self._has_schedule():
            points = [values(control.control), *self._centres, np.zeros(self._layout.rows), *points]
        distinct: list[np.ndarray] = []
        for point in points:
            if all(anywhere(self._comm, not np.array_equal(point, other)) for other in distinct):
                distinct.append(point)
        return distinct

    def _has_schedule(self) -> bool:
        return np.isfinite(self._replay.functional.tape.latest_checkpoint)

    def _recorded_values(self) -> list[np.ndarray]:
        """The script's own output; and the tape's copy, unless that is from a replay or an earlier step."""
        functional = self._replay.functional
        output = functional.functional
        found = [duplicate(output) if isinstance(output, fd.Function) else output]  # a component has no vector
        is_latest = self._replay.path and output.block_variable in self._replay.path[-1].block.get_outputs()
        if is_latest and not self._was_called and output.block_variable.checkpoint is not None:
            found.append(output.block_variable.saved_output)
        return [functional.scale * owned(one, self._comm) for one in found]

    def _require_dependence(self) -> None:
        replay = self._replay
        control = places(replay.control.output)
        if any(step.varying for step in replay.path) or control & places_of(replay.output):
            return
        is_overwritten = any(
            step.writes & control and replay.control not in step.block.get_outputs() for step in replay.path
        )
        if is_overwritten:
            cause = "The script assigns to the control. Make Control(m) after that, and before the model uses m."
        else:
            cause = (
                "No recorded step leads from its control to its output. Call continue_annotation() before the script, "
                "keep its tape uncleared, and pass m on with assign or interpolate."
            )
        raise FlatModelError(f"The {self._subject} does not depend on m. {cause}")

    def _require_fixed_mesh(self) -> None:
        output = self._replay.functional.functional
        if not isinstance(output, fd.Function):
            return
        coordinates = places(output.function_space().mesh().unique().coordinates)
        if any(step.varying and step.writes & coordinates for step in self._replay.tape_steps):
            raise ModelError(
                f"The control of the {self._subject} moves the mesh of its output, and the sensors would move with it. "
                f"Interpolate the output to a fixed mesh. {_PLAIN}"
            )

    def _doubt_of_a_miss(self, miss: float) -> str:
        """No replay gives the recorded value. That proves the tape wrong, unless the recorded point has been lost."""
        cause = missing_value(self._replay, self._comm)
        if cause or not self._was_called:
            raise ModelError(
                f"A replay of the {self._subject} misses its recorded value by {miss:.2%}. {cause or _OFF_THE_TAPE} "
                f"{_PLAIN}"
            )
        return self._frozen_number() or (
            "could not be checked against its script: no replay gives the recorded value, at the control's present "
            "value or at the prior mean, and calls have overwritten the point where it was recorded. Record it again "
            "at the prior mean."
        )

    def _doubt_at(self, point: np.ndarray, result: np.ndarray, updates: Updates) -> str:
        """The replay gives the recorded value at this point. Say what may be wrong with it elsewhere."""
        is_zero = not self._norm(point) or not self._norm(result)
        cause = missing_value(self._replay, self._comm) if is_zero else ""
        if cause:
            return f"was recorded at zero, which proves little. {cause}"
        return self._frozen_number() or self._short_iteration(updates) or self._far_recording(point)

    def _frozen_number(self) -> str:
        """All ranks must agree, though a script's plain numbers may differ between them."""
        return max(self._comm.allgather(frozen_number(self._replay)))

    def _short_iteration(self, updates: Updates) -> str:
        """Replay the loops that had converged, at a typical value of m, and see whether they still do."""
        converged = updates.converged()
        if not converged:
            return ""
        elsewhere = Updates(self._replay, self._comm)
        with suppress(SolveError):
            self.run(self.centre + self._direction() / 2, elsewhere)
        passes = elsewhere.unfinished(converged)
        if not passes:
            return ""
        return (
            f"has an iteration that had converged after {passes} {'pass' if passes == 1 else 'passes'} where it was "
            "recorded, but has not for other values of m. On a tape a loop keeps its length. Record a fixed number of "
            "passes that is enough across the prior, or use solve(F == 0, ...)."
        )

    def _far_recording(self, point: np.ndarray) -> str:
        """A loop's length and a branch are those of the recorded point, which must then be a typical one."""
        path = self._replay.path
        if not self._centres or not path:
            return ""
        # Zero is never typical of another mean, as it switches whole terms off.
        reach = self._norm(self._direction()) if self._norm(point) else 0.0
        if any(self._norm(point - centre) <= reach for centre in self._centres):
            return ""
        before_the_end = self._replay.tape_steps[: self._replay.tape_steps.index(path[-1])]
        if not set(lost_numbers(self._replay.tape_steps)).isdisjoint(before_the_end):
            risk = (
                "One of its assembled numbers leads nowhere on the tape. If that ends a loop, decides a branch or is "
                "used as a plain float, the tape is wrong elsewhere."
            )
        elif has_loop(self._replay):
            risk = "Its loop keeps the number and the length of its steps, which cannot be checked elsewhere."
        else:
            return ""
        return f"was recorded far from the prior mean. {risk} Record it with the control at the prior mean."
