"""Comparing recorded derivatives with finite differences of the user's own function, along one direction.

Steps are in prior deviations. An order is 0 for the first derivative, and 1 for the second.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from goed_fd._pde.derivatives.running import MISTAKES

# These are tried in turn. Small steps suit a strongly nonlinear model, and large ones a noisy one.
STEPS = (1e-2, 1e-3, 1e-1, 1e-4, 1.0, 1e-5, 1e-6, 1e-7)
BEYOND_THE_PRIOR = (10.0, 100.0, 1e3)
LONG_STEP = 2.0  # An affine function must follow its slope so far.
_ACROSS_THE_PRIOR = 3.0  # A function that counts as a line or a parabola must be one so far.

AMPLIFICATION = 30  # A result's relative error may be so much larger than its solvers' tolerance.
SLOPE_AMPLIFICATION = 300  # That of a slope, which comes from a difference, may be so much larger.
ALARM = 2e-2  # A derivative with a larger relative mismatch is wrong.
_AGREEMENT = 1e-3  # With exact solves, a smaller relative mismatch confirms a derivative.
_LOOSEST_AGREEMENT = 0.1
_ROUNDING = 1e-12  # A model's rounding errors may add up to this fraction of a result.
_EPSILON = 5e-17  # Even one operation rounds by about this fraction.
_LINE_RTOL = 1e-7
_PARABOLA_RTOL = 1e-8
_SOLVE_ROUNDING = 1e-11  # Even a direct solve may leave this fraction of the largest result in any other.
_STALLED = 0.1  # No smooth function offsets both runs of a short step by this fraction of the change across it.
# A mismatch must be so many times the spread of the differences. Noise mimics it more easily in a second derivative,
# or in one of many results.
_CLEAR = 10
_VERY_CLEAR = 100


def size(array: np.ndarray) -> float:
    """The Euclidean norm."""
    return float(np.linalg.norm(array))


def tolerance(inexactness: float) -> float:
    """The relative mismatch that solves of this relative tolerance can explain."""
    return min(max(_AGREEMENT, SLOPE_AMPLIFICATION * inexactness), _LOOSEST_AGREEMENT)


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
            except Exception as error:  # A model may guard its range with an error of any kind.
                self._runs[step] = None
                self.failure = error
        return self._runs[step]

    def adopt(self, other: "Line", steps: Iterable[float]) -> None:
        """Take over the runs that another view of the same function has made at these steps."""
        self._runs.update({step: other._runs[step] for step in steps if step in other._runs})

    def differences(self, step: float) -> list[np.ndarray] | None:
        """The first and the second central difference."""
        ahead = self.at(step)
        if ahead is None:
            return None
        behind = self.at(-step)
        if behind is None:
            return None
        return [(ahead - behind) / (2 * step), (ahead - 2 * self.value + behind) / step**2]

    def _differences_by_step(self, steps: Iterable[float], order: int) -> dict[float, np.ndarray]:
        """Those of one order, at the steps that stay within the function's range."""
        found = {}
        for step in steps:
            both = self.differences(step)
            if both is not None:
                found[step] = both[order]
        return found

    def _neighbours_agree(self, steps: Iterable[float], order: int) -> bool:
        """Whether any two neighbouring steps give about the same difference."""
        found = self._differences_by_step(sorted(steps), order).values()
        return any(size(shorter - longer) < ALARM * size(longer) for shorter, longer in pairwise(found))

    def _steps(self) -> Iterator[float]:
        """Steps beyond the prior are taken only while no others agree, as a model may take very long out there."""
        yield from STEPS
        taken = list(STEPS)
        for step in BEYOND_THE_PRIOR:
            if all(self._neighbours_agree(taken, order) for order in self._open_orders):
                return
            yield step
            taken.append(step)

    def departure(self, step: float) -> np.ndarray:
        """How far the function is from its tangent."""
        found = self.at(step)
        if found is None:
            return np.full_like(self.value, np.inf)
        return abs(found - self.value - step * self.recorded[0])

    @property
    def _floor(self) -> np.ndarray:
        """For each result, a slope that is lost in its own rounding or in the error of the largest."""
        largest_slope = abs(self.recorded[0]).max(initial=0.0)
        return _ROUNDING * abs(self.value) + (_SOLVE_ROUNDING + AMPLIFICATION * self.inexactness) * largest_slope

    def follows_gradient(self, bound: float = np.inf) -> bool:
        """Whether a long step each way follows the recorded slope, in every result, and to within `bound`."""
        steps = [step for step in (LONG_STEP, -LONG_STEP) if self.at(step) is not None]
        if not steps:
            steps = [1.0]
        departure = np.max([self.departure(step) / abs(step) for step in steps], axis=0)
        gradient = self.recorded[0]
        allowed = tolerance(self.inexactness)
        rounding = 1e-3 * _ROUNDING * size(self.value)  # Little is excused here, as a miss only leads to more runs.
        follows_overall = size(departure) <= min(allowed * size(gradient), bound) + rounding
        return follows_overall and bool((departure <= allowed * abs(gradient) + self._floor).all())

    def is_parabola(self) -> bool:
        """Whether a long step each way follows both recorded derivatives, to rounding or the solvers' error."""
        slope, curvature = self.recorded
        rtol = max(_PARABOLA_RTOL, 10 * self.inexactness)  # This is strict, as passing spares all other runs.

        def follows(step: float) -> bool:
            found = self.at(step)
            change = step * slope + step**2 / 2 * curvature
            return found is not None and size(found - self.value - change) <= rtol * size(change)

        return follows(_ACROSS_THE_PRIOR) and follows(-_ACROSS_THE_PRIOR)

    def _bending(self, step: float, second_difference: np.ndarray) -> np.ndarray:
        """How much each result's slope changes within a step, or within the usual one if that is shorter."""
        bending = min(step, STEPS[0]) * abs(second_difference)
        usual = self.differences(STEPS[0]) if step < STEPS[0] else None
        if usual is None:
            return bending
        # A solver's error looks like a curvature that grows as the step shrinks, and would excuse any slope.
        return np.minimum(bending, STEPS[0] * abs(usual[1]))

    def _misses(self, step: float, bound: float = np.inf) -> tuple[set[int], np.ndarray]:
        """The orders of derivative, and the mask of the results' slopes, that this step does not confirm."""
        found = self.differences(step)
        if found is None:
            return set(range(len(self.recorded))), np.ones(len(self.value), bool)
        gradient = self.recorded[0]
        slope = size(gradient)
        curvature = size(self.recorded[1]) if len(self.recorded) > 1 else 0.0
        # Each derivative is judged by its own size and by the other's, so that one which is zero can be confirmed.
        if step <= 1:
            bending = self._bending(step, found[1])
            scales = [slope + curvature + size(bending), curvature + _AGREEMENT * slope]
            rounding = 1e-2 * _ROUNDING * size(self.value)
        else:
            # Far away the differences of a bounded function vanish, which must confirm nothing.
            bending = np.zeros_like(gradient)
            scales = [slope + curvature, curvature]
            rounding = 0.0

        allowed = tolerance(self.inexactness)
        orders = set()
        for order, recorded in enumerate(self.recorded):
            # Nor does a step confirm anything whose effect is lost in rounding.
            uncertainty = _EPSILON * size(self.value) / step ** (order + 1)
            if size(found[order] - recorded) + uncertainty > min(allowed * scales[order], bound) + rounding:
                orders.add(order)
        if len(gradient) == 1:  # No other result can hide a lone one.
            return orders, np.zeros(1, bool)
        gaps = abs(found[0] - gradient) + _EPSILON * abs(self.value) / step
        limits = max(allowed, ALARM) * (abs(gradient) + bending) + self._floor
        return orders, gaps > limits

    def agrees_at_once(self, bound: float) -> bool:
        """Whether the first step confirms everything, to within `bound` too."""
        orders, strays = self._misses(STEPS[0], bound)
        return not orders and not strays.any()

    def unconfirmed(self) -> tuple[set[int], np.ndarray]:
        """The orders of derivative, and the indices of the results' slopes, that no step confirms."""
        orders = set(range(len(self.recorded)))
        strays = np.ones(len(self.value), bool)
        for step in self._steps():
            missed_orders, missed_slopes = self._misses(step)
            orders = orders & missed_orders
            strays = strays & missed_slopes
            self._open_orders = orders or {0}  # If only single results are left, it is their slopes that are open.
            if not orders and not strays.any():
                break
        return orders, np.flatnonzero(strays)

    def repeats(self) -> bool:
        """Whether another call gives the same value."""
        change = sum(map(size, self.recorded))
        value = size(self.value)
        # A call is judged by the change across the prior, unless that is a tiny part of the value.
        allowed = tolerance(self.inexactness) * max(change, 1e-3 * value)
        # A function that is zero and flat here, as a misfit is at its minimum, is judged by its change nearby.
        nearby = self.differences(0.1)
        if nearby is not None:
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
        recorded = self.recorded[order][part]
        rounding = 0.1 * _ROUNDING * size(self.value[part])
        steps = [step for step in sorted(self._steps()) if not self._is_below_solvers(step)]
        found = {step: whole[part] for step, whole in self._differences_by_step(steps, order).items()}

        # A solver may not react to a small step. Zeros count only if the function reacts to no step at all.
        usable = [difference for step, difference in found.items() if size(difference) * step ** (order + 1) > rounding]
        if not usable:
            recorded_effect = size(recorded) * max(found, default=0.0) ** (order + 1)
            return Mismatch(order, 1.0, entry) if recorded_effect > _VERY_CLEAR * rounding else None
        if len(usable) == 1:
            return None

        def relative_spread(pair: tuple[np.ndarray, np.ndarray]) -> float:
            shorter, longer = pair
            scale = size(shorter)
            if order == 0:
                scale += size(recorded)
            return size(shorter - longer) / scale

        best, neighbour = min(pairwise(usable), key=relative_spread)
        gap = size(best - recorded)
        margin = _CLEAR if entry is None and order == 0 else _VERY_CLEAR
        if gap <= margin * size(best - neighbour):
            return None
        return Mismatch(order, gap / max(size(recorded), size(best)), entry)

    def is_hidden_by_solvers(self) -> bool:
        """Whether short steps are lost in an absolute tolerance, and no other step comes near the recorded slope."""
        slope = self.recorded[0]
        gaps = [size(found - slope) for found in self._differences_by_step(STEPS, 0).values()]
        return min(gaps, default=0.0) > ALARM * size(slope) and any(map(self._is_below_solvers, STEPS))

    def is_too_noisy(self) -> bool:
        """Whether no two steps agree on the slope even roughly."""
        slopes = self._differences_by_step(sorted(self._steps()), 0).values()
        spreads = [size(shorter - longer) for shorter, longer in pairwise(slopes) if shorter.any()]
        return 0 < sum(map(size, self.recorded)) < _CLEAR * min(spreads, default=np.inf)

    def is_straight(self, affine: bool | None) -> bool:
        """Whether a function whose forms are `affine`, or not, is so over three prior deviations."""
        # Where the forms show a nonlinearity, no loose solver excuses it.
        inexactness = 0.0 if affine is False else self.inexactness
        of_change = tolerance(inexactness) if affine or inexactness else _LINE_RTOL
        # A loose solve errs in proportion to the value too, but may never hide more than a thousandth of it.
        of_value = max(_SOLVE_ROUNDING, min(100 * inexactness, 1e-3))
        allowed = of_change * _ACROSS_THE_PRIOR * size(self.recorded[0]) + of_value * size(self.value)

        def follows(step: float) -> bool:
            excess = size(self.departure(step)) - allowed
            if excess > 0 and affine:
                return excess <= solver_error(self.absolute_tolerance()) * size(self.value + step * self.recorded[0])
            return excess <= 0

        return follows(_ACROSS_THE_PRIOR) and follows(-_ACROSS_THE_PRIOR)
