"""Raising a relaxation's certificate, by Newton's method on the few weights that are not zero."""

from typing import NamedTuple

import numpy as np

from goed_fd._core.bounds.relaxation import Point, Relaxation

_TOLERANCE = 2e-3  # of the gap between a relaxation and its certificate
_LARGEST_LOGARITHM = 10.0  # D's gap is a ratio already, so it is measured against no more than this
_NEWCOMERS = 8  # weights of zero that a step may raise, beside half as many as are not zero
_STEP_LENGTHS = (1.0, 0.7, 0.3, 0.05)

# The interior-point method. An inexact step only weakens the bound.
_INTERIOR_STEPS = 30
_INTERIOR_GAP = 1e-4  # of the weighted gains
_LEAST_GAINS = 1e-3  # of the largest, for weights that are all zero
_CENTRING = 0.05  # the share of the gap at which each step aims
_TO_THE_BOUNDARY = 0.99
_ZERO_WEIGHT = 1e-4  # of the largest
_ROUNDING = 1e-9


class Knapsack(NamedTuple):
    """Weights of 1 on the `chosen`, and from 0 to 1 on the `free` candidates, whose `sizes` fill the `capacity`."""

    chosen: list[int]
    free: np.ndarray
    sizes: np.ndarray
    capacity: float

    def best(self, gains: np.ndarray) -> tuple[float, np.ndarray]:
        """At most what the gains of any such weights add up to, and what taking each free candidate whole adds to that.

        This is the dual of the linear programme, at the price of the first candidate that does not fit.
        """
        ratios = gains[self.free] / self.sizes
        order = np.argsort(-ratios)
        fitting = int(np.searchsorted(self.sizes[order].cumsum(), self.capacity, side="right"))
        price = ratios[order[fitting]] if fitting < len(order) else 0.0
        profits = gains[self.free] - price * self.sizes
        total = gains[self.chosen].sum() + price * self.capacity + np.maximum(profits, 0.0).sum()
        return float(total), np.minimum(profits, 0.0)

    def filled(self, start: np.ndarray) -> np.ndarray:
        """Weights that are allowed, and like those at the `start`."""
        own = np.minimum(start[self.free], 1.0)
        used = own @ self.sizes
        if used > 0 and used > self.capacity:
            own *= self.capacity / used
        weights = np.zeros(len(start))
        weights[self.chosen] = 1.0
        weights[self.free] = own
        return weights


def _quadratic_step(
    hessian: np.ndarray, gains: np.ndarray, weights: np.ndarray, sizes: np.ndarray, capacity: float
) -> np.ndarray:
    """The step d that minimises ``½ dᵀ H d − gainsᵀ d``, with weights in [0, 1] that fill the `capacity`.

    This is a primal-dual interior-point method (Nocedal and Wright, Numerical Optimization, section 16.6). `low` and
    `high` are the multipliers of the limits on the weights x.
    """
    if capacity >= (1 - _ROUNDING) * sizes.sum():
        return 1 - weights
    hessian = hessian / gains.max()
    gains = gains / gains.max()
    x = np.full(len(weights), capacity / sizes.sum())
    low = np.ones(len(x))
    high = np.ones(len(x))
    for _ in range(_INTERIOR_STEPS):
        gap = x @ low + (1 - x) @ high
        if gap < _INTERIOR_GAP * (gains @ weights + _LEAST_GAINS):
            break
        barrier = _CENTRING * gap / len(x)
        matrix = hessian + np.diag(low / x + high / (1 - x))
        right = gains - hessian @ (x - weights) + barrier / x - barrier / (1 - x)
        newton, by_price = np.linalg.solve(matrix, np.column_stack([right, sizes])).T
        step = newton - (sizes @ newton) / (sizes @ by_price) * by_price  # which leaves the capacity filled
        low_step = (barrier - low * step) / x - low
        high_step = (barrier + high * step) / (1 - x) - high

        fastest_fall = -np.concatenate([step / x, -step / (1 - x), low_step / low, high_step / high]).min()
        length = _TO_THE_BOUNDARY / max(fastest_fall, _TO_THE_BOUNDARY)
        x = np.minimum(x + length * step, 1 - 1e-15)  # as 1 − x is divided by
        low = low + length * low_step
        high = high + length * high_step
    return np.where(x < _ZERO_WEIGHT * x.max(), 0.0, x) - weights


def _newton(
    relaxation: Relaxation, knapsack: Knapsack, weights: np.ndarray, point: Point
) -> tuple[np.ndarray, Point] | None:
    """One damped step on the weights that are not zero and on the most promising others, unless none helps."""
    is_active = weights[knapsack.free] > 0
    best_first = np.argsort(np.where(is_active, np.inf, -point.gains[knapsack.free] / knapsack.sizes))
    is_active[best_first[: _NEWCOMERS + is_active.sum() // 2]] = True
    some = knapsack.free[is_active]
    sizes = knapsack.sizes[is_active]
    try:
        direction = _quadratic_step(point.hessian(some), point.gains[some], weights[some], sizes, knapsack.capacity)
        for length in _STEP_LENGTHS:
            trial = weights.copy()
            trial[some] += length * direction
            trial = knapsack.filled(trial)
            there = relaxation(trial)
            if there.value < point.value:
                return trial, there
    except np.linalg.LinAlgError:
        pass  # the certificate so far still holds
    return None


class Certified(NamedTuple):
    """A `bound`, the `weights` that were reached, and for each free candidate a bound on the designs that hold it."""

    bound: float
    weights: np.ndarray
    if_chosen: np.ndarray


def certify(
    relaxation: Relaxation,
    knapsack: Knapsack,
    start: np.ndarray,
    steps: int,
    enough: float,
    tolerance: float = _TOLERANCE,
) -> Certified:
    """The best certificate in so many Newton steps. It stops at `enough`, or within a relative `tolerance`."""
    weights = knapsack.filled(start)
    point = relaxation(weights)
    bound = -np.inf
    if_chosen = np.full(len(knapsack.free), -np.inf)
    for step in range(steps + 1):
        gain, penalties = knapsack.best(point.gains)
        bound = max(bound, float(point.certificate(gain)))
        if_chosen = np.maximum(if_chosen, point.certificate(gain + penalties))
        scale = min(gain, _LARGEST_LOGARITHM) if point.value < 0 else gain
        is_solved = gain - point.gains @ weights <= tolerance * scale
        if is_solved or bound >= enough or step == steps or knapsack.capacity <= 0:
            break
        moved = _newton(relaxation, knapsack, weights, point)
        if moved is None:
            break
        weights, point = moved
    return Certified(bound, weights, if_chosen)
