"""Continuous weights, driven to a binary design."""

import numpy as np

from goed_fd._core.criteria.objective import Objective
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.local import build, descend, heaviest_first

_POWERS = (1.0, 1.5, 2.0, 3.0, 5.0, 8.0)  # of the weights, in the stages of the optimisation
_EVALUATIONS = 60  # in each stage
_PENALTY = 5.0  # for a squared breach of one sensor; the criterion is on a logarithmic scale
_UNEVENNESS = 0.1  # of the first weights, which separates candidates that a symmetry would tie


class _Penalised:
    """The criterion as a function of the weights x of the `free` candidates, with a penalty for each constraint."""

    def __init__(self, objective: Objective, limits: Constraints, free: np.ndarray) -> None:
        self._objective = objective
        self._limits = limits
        self._free = free
        self._cost = limits.costs.spread(limits.fixed, free)
        self._mean_cost = self._cost.mean() or 1.0
        self._money = limits.left(limits.fixed)
        self._clashes = limits.spacing.among(free).clashes(np.arange(len(free)))
        self._members = limits.quotas.members[:, free].astype(float)
        self._held = limits.quotas.counts(limits.fixed)
        if limits.size is None:
            self.sensors = min(self._money / self._mean_cost, len(free))
        else:
            self.sensors = limits.size - len(limits.fixed)

    def of_all(self, x: np.ndarray) -> np.ndarray:
        """The weights of all candidates."""
        weights = np.zeros(self._objective.count)
        weights[self._limits.fixed] = 1.0
        weights[self._free] = x
        return weights

    def __call__(self, x: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        """The value and its gradient."""
        value, by_weight = self._objective.weighted(self.of_all(x**power))
        gradient = by_weight[self._free] * power * x ** (power - 1)

        # Each breach is counted in sensors.
        excess = 0.0 if self._limits.size is None else x.sum() - self.sensors
        debt = max(0.0, (self._cost @ x - self._money) / self._mean_cost)
        counts = self._held + self._members @ x
        breaches = counts - np.clip(counts, self._limits.quotas.least, self._limits.quotas.most)
        penalty = _PENALTY * (excess**2 + debt**2 + breaches @ breaches)
        penalty_gradient = 2 * _PENALTY * (excess + debt * self._cost / self._mean_cost + breaches @ self._members)

        # The weight of each candidate's neighbours counts ever more, as the weights near 0 or 1.
        crowding = np.bincount(self._clashes.ravel(), x[self._clashes[:, ::-1]].ravel(), len(x))
        value += penalty + (power - 1) * (crowding @ x) / 2
        return value, gradient + penalty_gradient + (power - 1) * crowding


def relaxed(objective: Objective, limits: Constraints, seed: int) -> list[int]:
    """Optimise weights in [0, 1], round them within the constraints, and polish by exchanges.

    A sensor of weight w has ``w**p`` times its precision. With precise sensors a little weight everywhere beats
    any real design, so p grows in stages until only whole sensors pay. Penalties hold the constraints.
    """
    from scipy.optimize import minimize  # slow to import

    feasible = limits.feasible_design  # which refuses an infeasible request before the work
    objective = objective.surrogate
    free = np.flatnonzero(limits.addable(limits.fixed))
    if not len(free):
        return feasible
    penalised = _Penalised(objective, limits, free)
    uneven = np.random.default_rng(seed).uniform(1 - _UNEVENNESS, 1 + _UNEVENNESS, len(free))
    x = np.minimum(uneven * penalised.sensors / len(free), 1.0)
    bounds = [(0.0, 1.0)] * len(free)
    for power in _POWERS:
        x = minimize(penalised, x, (power,), "L-BFGS-B", jac=True, bounds=bounds, options={"maxfun": _EVALUATIONS}).x
    weights = penalised.of_all(x.round(2))  # so that rounding errors break no ties
    return descend(objective, limits, build(heaviest_first(weights), limits))[0]
