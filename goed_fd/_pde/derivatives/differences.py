"""Comparing recorded derivatives with finite differences of the user's own function, along one direction."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from goed_fd._pde.derivatives.running import MISTAKES

# In prior deviations. Small steps suit a strongly nonlinear model, and large ones a noisy one.
STEPS = (1e-2, 1e-3, 1e-1, 1e-4, 1.0, 1e-5, 1e-6, 1e-7)
BEYOND_THE_PRIOR = (10.0, 100.0, 1e3)
LONG_STEP = 2.0  # along which an affine function must follow its slope
AMPLIFICATION = 30  # how much larger a result's relative error may be than its solvers' tolerance
ALARM = 2e-2
_AGREEMENT = 1e-3
_ROUNDING = 1e-12
_STALLED = 0.1  # of the change across a step: a common offset of its two runs that no smooth function has
_EPSILON = 5e-17


def size(array: np.ndarray) -> float:
    """The Euclidean norm."""
    return float(np.linalg.norm(array))


def tolerance(inexactness: float) -> float:
    """The relative mismatch that solves of this relative tolerance can explain."""
    return min(max(_AGREEMENT, 300 * inexactness), 0.1)


def solver_error(absolute_tolerance: float) -> float:
    """The relative error of a result that an absolute tolerance, as a share of its equation's terms, can explain."""
    return min(AMPLIFICATION * absolute_tolerance, ALARM)


class Mismatch(NamedTuple):
    """How far differences that agree with each other are from the first (0) or the second (1) derivative."""

    order: int
    relative: float
    entry: int | None = None
    """The one result at fault, if the others hide it."""


@dataclass
class Line:
    """A function of one number, with its `value` and its `recorded` first, and perhaps second, derivative at zero."""

    function: Callable[[float], np.ndarray]
    value: np.ndarray
    recorded: list[np.ndarray]
    inexactness: float
    absolute_tolerance: Callable[[], float] = float
    """That of `Taped`. It excuses results that depend on a solver's guess, but never a wrong derivative."""
    failure: Exception | None = None
    """What the function last raised."""
    _open_orders: set[int] = field(default_factory=lambda: {0})
    _runs: dict[float, np.ndarray | None] = field(default_factory=dict)

    def at(self, step: float) -> np.ndarray | None:
        """The function's value, unless the step has left its range."""
        if step not in self._runs:
            try:
                with np.errstate(all="ignore"):
                    found = self.function(step)
                self._runs[step] = found if np.isfinite(found).all() else None
            except MISTAKES:
                raise
            except Exception as error:  # a model may guard its range with an error of any kind
                self._runs[step], self.failure = None, error
        return self._runs[step]

    def adopt(self, other: "Line", steps: Iterable[float]) -> None:
        """Take over the runs that another view of the same function has made at these steps."""
        self._runs.update({step: other._runs[step] for step in steps if step in other._runs})

    def differences(self, step: float) -> list[np.ndarray] | None:
        """The first and the second central difference."""
        if (ahead := self.at(step)) is None or (behind := self.at(-step)) is None:
            return None
        return [(ahead - behind) / (2 * step), (ahead - 2 * self.value + behind) / step**2]

    def _steps(self) -> Iterator[float]:
        """Steps beyond the prior are taken only while no others agree, as a model may take very long out there."""
        yield from STEPS
        for count, step in enumerate(BEYOND_THE_PRIOR):
            found = [both for one in sorted(STEPS + BEYOND_THE_PRIOR[:count]) if (both := self.differences(one))]
            pairs = list(zip(found, found[1:], strict=False))
            if all(any(size(a[i] - b[i]) < ALARM * size(b[i]) for a, b in pairs) for i in self._open_orders):
                return
            yield step

    def departure(self, step: float) -> np.ndarray:
        """How far the function is from its tangent."""
        found = self.at(step)
        return np.full_like(self.value, np.inf) if found is None else abs(found - self.value - step * self.recorded[0])

    @property
    def _floor(self) -> np.ndarray:
        """For each result, a slope that is lost in its own rounding or in the error of the largest."""
        return _ROUNDING * abs(self.value) + (1e-11 + 30 * self.inexactness) * abs(self.recorded[0]).max(initial=0.0)

    def follows_gradient(self, bound: float = np.inf) -> bool:
        """Whether a long step each way follows the recorded slope, in every result, and to within `bound`."""
        steps = [step for step in (LONG_STEP, -LONG_STEP) if self.at(step) is not None] or [1.0]
        departure = np.max([self.departure(step) / abs(step) for step in steps], axis=0)
        allowed, gradient = tolerance(self.inexactness), self.recorded[0]
        overall = min(allowed * size(gradient), bound) + 1e-3 * _ROUNDING * size(self.value)
        return size(departure) <= overall and bool((departure <= allowed * abs(gradient) + self._floor).all())

    def is_parabola(self) -> bool:
        """Whether a long step each way follows both recorded derivatives, to rounding or the solvers' error."""

        def follows(step: float) -> bool:
            found, change = self.at(step), step * self.recorded[0] + step**2 / 2 * self.recorded[1]
            allowed = max(1e-8, 10 * self.inexactness) * size(change)
            return found is not None and size(found - self.value - change) <= allowed

        return follows(3.0) and follows(-3.0)

    def _misses(self, step: float, bound: float = np.inf) -> tuple[set[int], np.ndarray]:
        """The orders of derivative, and the results' slopes, that this step does not confirm."""
        found, allowed = self.differences(step), tolerance(self.inexactness)
        if found is None:
            return set(range(len(self.recorded))), np.ones(len(self.value), bool)
        # Far away the differences of a bounded function vanish, which confirms nothing.
        near, sizes = step <= 1, [*map(size, self.recorded), 0.0]
        curved = near * min(step, STEPS[0]) * abs(found[1])
        if step < STEPS[0] and (usual := self.differences(STEPS[0])) is not None:
            # A solver's error looks like a curvature that grows as the step shrinks, and would excuse any slope.
            curved = np.minimum(curved, STEPS[0] * abs(usual[1]))
        scales = [sizes[0] + sizes[1] + size(curved), sizes[1] + near * 1e-3 * sizes[0]]
        rounding = near * 1e-2 * _ROUNDING * size(self.value)
        limits = [min(allowed * scale, bound) + rounding for scale in scales]
        # Nor does a step confirm anything whose effect is lost in rounding.
        orders = {
            order
            for order, recorded in enumerate(self.recorded)
            if size(found[order] - recorded) + _EPSILON * size(self.value) / step ** (order + 1) > limits[order]
        }
        gradient = self.recorded[0]
        limit = max(allowed, ALARM) * (abs(gradient) + curved) + self._floor
        return orders, (abs(found[0] - gradient) + _EPSILON * abs(self.value) / step > limit) & (len(gradient) > 1)

    def agrees_at_once(self, bound: float) -> bool:
        """Whether the first step confirms everything, to within `bound` too."""
        orders, strays = self._misses(STEPS[0], bound)
        return not orders and not strays.any()

    def unconfirmed(self) -> tuple[set[int], np.ndarray]:
        """The orders of derivative, and the indices of the results' slopes, that no step confirms."""
        orders, strays = set(range(len(self.recorded))), np.ones(len(self.value), bool)
        for step in self._steps():
            missed = self._misses(step)
            orders, strays = orders & missed[0], strays & missed[1]
            self._open_orders = orders or {0}
            if not orders and not strays.any():
                break
        return orders, np.flatnonzero(strays)

    def repeats(self) -> bool:
        """Whether another call gives the same value."""
        scale, value = sum(map(size, self.recorded)), size(self.value)
        allowed = tolerance(self.inexactness) * min(scale + value, max(scale, 1e-3 * value))
        # A function that is zero and flat here, as a misfit is at its minimum, is judged by its change nearby.
        if (nearby := self.differences(0.1)) is not None:
            allowed = max(allowed, 1e-6 * size(nearby[1]))
        gap = size(self.function(0.0) - self.value)
        return gap <= allowed or gap <= solver_error(self.absolute_tolerance()) * value

    def _is_below_solvers(self, step: float) -> bool:
        """Whether a step is too short for a solver with an absolute tolerance to react to.

        The runs on both sides then miss the value alike, and their difference holds only what bypasses that solver.
        """
        found = self.differences(step)
        if found is None or step >= STEPS[0] or step * size(found[1]) <= _STALLED * size(found[0]):
            return False
        return step * size(self.recorded[0]) < solver_error(self.absolute_tolerance()) * size(self.value)

    def mismatch(self, order: int, entry: int | None = None) -> Mismatch | None:
        """The mismatch, if differences at neighbouring steps agree with each other far better than with the tape.

        So rounding and solver noise raise no alarm.
        """
        part = slice(None) if entry is None else slice(entry, entry + 1)
        recorded, rounding = self.recorded[order][part], 0.1 * _ROUNDING * size(self.value[part])
        steps = [step for step in sorted(self._steps()) if not self._is_below_solvers(step)]
        found = {step: both[order][part] for step in steps if (both := self.differences(step))}
        # A solver may not react to a small step. Zeros count only if the function reacts to no step at all.
        usable = [one for step, one in found.items() if size(one) * step ** (order + 1) > rounding]
        if not usable:
            visible = size(recorded) * max(found, default=0.0) ** (order + 1) > 100 * rounding
            return Mismatch(order, 1.0, entry) if visible else None
        pairs = [(size(a - b), a) for a, b in zip(usable, usable[1:], strict=False)]
        if not pairs:
            return None
        spread, best = min(pairs, key=lambda pair: pair[0] / ((order == 0) * size(recorded) + size(pair[1])))
        gap = size(best - recorded)
        if gap <= (10 if entry is None and order == 0 else 100) * spread:
            return None
        return Mismatch(order, gap / max(size(recorded), size(best)), entry)

    def is_hidden_by_solvers(self) -> bool:
        """Whether short steps are lost in an absolute tolerance, and no other step comes near the recorded slope."""
        slope = self.recorded[0]
        gaps = [size(both[0] - slope) for step in STEPS if (both := self.differences(step))]
        return min(gaps, default=0.0) > ALARM * size(slope) and any(map(self._is_below_solvers, STEPS))

    def is_too_noisy(self) -> bool:
        """Whether no two steps agree on the slope even roughly."""
        found = [both[0] for step in sorted(self._steps()) if (both := self.differences(step))]
        spread = min((size(a - b) for a, b in zip(found, found[1:], strict=False) if a.any()), default=np.inf)
        return 0 < sum(map(size, self.recorded)) < 10 * spread

    def is_straight(self, affine: bool | None) -> bool:
        """Whether a function whose forms are `affine`, or not, is so over three prior deviations."""
        # Where the forms show a nonlinearity, no loose solver excuses it.
        inexactness = 0.0 if affine is False else self.inexactness
        allowed = (tolerance(inexactness) if affine or inexactness else 1e-7) * 3 * size(self.recorded[0])
        allowed += max(1e-11, min(100 * inexactness, 1e-3)) * size(self.value)

        def follows(step: float) -> bool:
            excess = size(self.departure(step)) - allowed
            if excess > 0 and affine:
                return excess <= solver_error(self.absolute_tolerance()) * size(self.value + step * self.recorded[0])
            return excess <= 0

        return follows(3.0) and follows(-3.0)
