"""Running the model again, to see whether it has changed, and whether it or a goal remembers earlier calls."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from goed_fd._core.candidates.noise import Noise
from goed_fd._core.errors import ModelError
from goed_fd._core.progress import announce
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.differences import ALARM, AMPLIFICATION, LONG_STEP, STEPS, Line, solver_error, tolerance
from goed_fd._pde.derivatives.goal import goal_value
from goed_fd._pde.derivatives.taped import Taped, UserFunction
from goed_fd._pde.derivatives.watch import Watch, name_of, settings_of
from goed_fd._pde.reduction.forward import ForwardModel, Linearisation
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.expressions import checksum
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Terminal

_NEGLIGIBLE = 1e-8  # Beside the largest change among like readings, a smaller fraction may be rounding.
_MATERIAL = 0.05  # A goal must repeat its value to this fraction of its own change across the prior.
_PROBE = 0.5  # A nonlinear model is probed so many prior deviations away.
_ROUNDING = 1e-14  # A reading that changes by a smaller fraction does not change.
_LEAST_CHANGE = 0.01  # A reading that hardly changes is measured against this fraction of the largest change.
# With exact solves, two runs agree to these relative differences.
_READINGS_REPEAT = 1e-11
_GOALS_REPEAT = 1e-9
_MOST_NAMES = 5  # A message lists so many of the things that have changed.
_UNNAMED = "Something that the forward model reads"


class Guard:
    """Keeps the model's readings at two points: where it was linearised, and at a probe along a prior sample.

    `line` is the check's view of the model along that sample, whose runs need not be made again.
    """

    def __init__(self, forward: ForwardModel, model: Linearisation, noise: Noise, line: Line | None) -> None:
        self._forward = forward
        self._model = model
        self._noise = noise
        self._comm = model.prior.layout.comm
        self._remembered: dict[float, object] = {}
        inexactness = model.taped.inexactness
        self._line = Line(self._run_first, model.value / noise.std, [], inexactness)
        self._probe = self._choose_probe(line)
        self._latest = self._probe
        self._left_set: list[tuple[Terminal, int, str]] = []
        self.watch = Watch(forward.function, model.taped)
        self._settings = settings_of(forward.function)
        if self._probe:
            self._warn_of_idle_readings()

    def _choose_probe(self, checked: Line | None) -> float:
        """The longest step, in prior deviations, at which the model runs; or zero."""
        steps = (LONG_STEP, _PROBE, STEPS[0]) if self._model.taped.affine else (_PROBE, STEPS[0])
        if checked is not None:
            self._line.adopt(checked, steps)
        return next((step for step in steps if self._line.at(step) is not None), 0.0)

    def _point(self, step: float) -> np.ndarray:
        return self._model.point + step * self._model.prior.direction()

    def _run_first(self, step: float) -> np.ndarray:
        self._remembered[step] = self._forward.function.remember(self._point(step))
        with announce("Running the forward model at a sample of the prior"):
            return self._run(step)

    def _run(self, step: float) -> np.ndarray:
        with self._forward.function.engine.sharing():
            return self._forward.run(self._point(step)) / self._noise.std

    def _recorded(self, step: float) -> Any:
        return self._line.at(step) if step else self._line.value

    def _idle_rows(self, change: np.ndarray) -> dict[str | None, np.ndarray]:
        """The rows of each kind of sensor of which no reading changes with m, here or at the probe."""
        model = self._model
        kinds = self._forward.observer.sensors.kinds
        rows_by_kind: dict[str | None, np.ndarray] = {None: np.arange(model.readings.size)}
        if model.readings.by_kind and kinds:
            for kind in dict.fromkeys(kinds):
                rows_by_kind[kind] = model.readings.rows(np.flatnonzero(np.array(kinds) == kind))
        rounding = _ROUNDING * abs(model.value)
        still = {kind: rows for kind, rows in rows_by_kind.items() if (change <= rounding)[rows].all()}
        if not still:
            return {}
        slopes = abs(model.change(model.prior.direction()[:, None])[:, 0])
        return {kind: rows for kind, rows in still.items() if (slopes <= rounding)[rows].all()}

    def _warn_of_idle_readings(self) -> None:
        readings = self._model.readings
        std = self._noise.std
        change = abs(self._recorded(self._probe) - self._line.value) * std
        idle = self._idle_rows(change)
        if idle:
            subject = "No reading changes with m, so the sensors tell nothing."
            if None not in idle:
                kinds = " or ".join(map(repr, idle))
                subject = f"No reading of the kind {kinds} changes with m, so those sensors tell nothing."
            warn(
                self._comm,
                f"{subject} If the model subtracts two runs that fill the same Function, keep the first with "
                "u.copy(deepcopy=True).",
            )
        largest = np.zeros(readings.likeness.max() + 1)
        np.maximum.at(largest, readings.likeness, change)
        too_precise = np.flatnonzero(np.maximum(change, std) < _NEGLIGIBLE * largest[readings.likeness])
        if len(too_precise) and None not in idle:
            row = too_precise[0]
            warn(
                self._comm,
                f"The noise_std of {readings.describe(row)} is {std[row]:.1e}, and that reading hardly depends on m, "
                "as where a boundary condition fixes it. Its rounding errors would count as information. Give "
                "noise_std a floor, such as the instrument's resolution, or leave that candidate out.",
            )

    def _reproduces(self, step: float) -> bool:
        """Whether a run gives what it gave at first, to within a small part of each reading's change."""
        self._latest = step
        expected = self._recorded(step)
        inexactness = self._line.inexactness
        label = "Checking that the forward model has not changed"
        try:
            with warnings.catch_warnings(action="ignore"), announce(label):
                found = self._run(step)
        except Exception:  # A model that no longer runs counts as changed.
            return False
        share = tolerance(inexactness)
        if self._forward.function.carries_state:
            share = max(share, ALARM)
        change = abs(self._recorded(self._probe) - self._line.value)
        excess = (abs(found - expected) - share * (change + _LEAST_CHANGE * change.max())).max()
        largest = abs(expected).max()
        if excess <= max(_READINGS_REPEAT, AMPLIFICATION * inexactness) * largest:
            return True
        return bool(excess <= solver_error(self._model.taped.absolute_tolerance()) * largest)

    def changes(self) -> list[str]:
        """The names of what has changed since the model was taped, at the cost of one run."""
        names = self.watch.changed()
        if names or self._reproduces(self._probe):
            return names
        now = settings_of(self._forward.function)
        return [name for name, then in self._settings.items() if now.get(name) != then] or [_UNNAMED]

    def require_unharmed(self, is_interleaved: bool, step: float | None = None) -> bool:
        """After a goal has run: object if the model is no longer the same. That is wrong if the two are run in turn."""
        names = self.watch.changed()
        if not names and self._reproduces(self._probe if step is None else step):
            return True
        changed = ", ".join(names[:_MOST_NAMES]) or _UNNAMED
        message = (
            f"{changed} has changed during a call of the goal, so the forward model now "
            "depends on that earlier call. Let the goal put back what it sets, such as a scenario's Constant, or let "
            "each function set all that it needs."
        )
        if is_interleaved:
            raise ModelError(message)
        warn(self._comm, message)
        return False

    def require_independent(self, goal: UserFunction, point: np.ndarray, value: float, is_interleaved: bool) -> bool:
        """After a goal has given this `value`: run the model elsewhere, and the goal again. Neither may notice.

        Returns whether the model is still the same.
        """
        elsewhere = self._probe if self._latest == 0 else 0.0
        is_intact = self.require_unharmed(is_interleaved, elsewhere)
        with goal.engine.sharing(), announce("Checking that the goal repeats its value"):
            again = goal_value(goal, point)
            gap = abs(again - value)
            if gap <= max(_GOALS_REPEAT, AMPLIFICATION * self._line.inexactness) * abs(value):
                return is_intact
            with suppress(SolveError):
                change = abs(goal_value(goal, point + _PROBE * goal.direction()) - again)
                if gap <= _MATERIAL * change:
                    return is_intact
        raise ModelError(
            f"The goal gave {value:.6g} and then {again:.6g} for the same m, after another run of the forward model. "
            "It reads a state that an earlier call has left. Let it solve for that state itself, from the m that it is "
            "given, as in goal = lambda m: assemble(solve_pde(m) * ds)."
        )

    def note_scenario(self, goal: UserFunction, taped: Taped) -> None:
        """Warn if a goal reads what another goal has left set, and note what it leaves set itself."""
        for terminal, left, name in self._left_set:
            if any(one is terminal for one in taped.inputs) and not anywhere(self._comm, checksum(terminal) != left):
                warn(
                    self._comm,
                    f"The goal reads {name}, which an earlier call of another goal has changed and left set. Unless "
                    "that is meant, let each goal put back what it sets.",
                )
        self._left_set += [(one, checksum(one), name_of(one, goal)) for one in taped.altered]
