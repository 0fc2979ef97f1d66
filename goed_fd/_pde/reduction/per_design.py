"""The methods that solve PDEs anew for each design: ``"spectral"`` and ``"randomized"``."""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from goed_fd._core.criteria.arrays import Arrays
from goed_fd._core.criteria.objective import BlackBox, Evaluator, Objective, Terms
from goed_fd._core.errors import Indices
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.reduction import costs
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.goals import Goals
from goed_fd._pde.reduction.projected import projected
from goed_fd._pde.reduction.quantities import Maker, Quantity, Settings
from goed_fd._pde.reduction.randomized import Randomized
from goed_fd._pde.reduction.spectral import Spectral
from goed_fd._pde.reduction.whitened import WhitenedProblem

ESTIMATORS: dict[str, Any] = {"spectral": Spectral, "randomized": Randomized}


def _itself(quantity: Quantity) -> Quantity:
    return quantity


class PerDesign(Evaluator):
    """The mean over points of the weighted sum over goals of a quantity's variance. Without quantities, it is D."""

    def __init__(
        self,
        problem: WhitenedProblem,
        makers: Sequence[Sequence[Maker]],
        goals: Goals | None,
        method: str,
        settings: Settings,
    ) -> None:
        self._problem = problem
        self._goals = goals
        self._quantities = [[make() for make in row] for row in makers]
        self._estimator = ESTIMATORS[method](problem, self._quantities, settings)
        self._estimates = cache(self._estimate)
        self.weights = np.ones(1) if goals is None else goals.weigh(lambda: self.terms(()).values.mean(axis=0))

    @cached_property
    def objective(self) -> Objective:
        count = len(self._problem.sensors)
        return BlackBox(count, self._weighted_sum, self._seconds_each, surrogate=lambda: self.arrays.objective)

    def terms(self, design: Indices) -> Terms:
        return self._estimates(tuple(design))

    def variance_shares(self, design: Indices) -> dict[str, tuple[float, float]] | None:
        if self._goals and self._goals.has_shares:
            return self.arrays.variance_shares(design)
        return None

    @untaped()
    def _estimate(self, design: tuple) -> Terms:
        found = self._estimator(np.array(design, dtype=int))
        return self._problem.comms.on_root(lambda: found)  # to the last bit, as all ranks must search alike

    def _weighted_sum(self, design: tuple) -> float:
        return float(self.terms(design).values.mean(axis=0) @ self.weights)

    def _seconds_each(self, size: int) -> float:
        problem = self._problem
        readings = size * problem.readings.counts.mean()
        return costs.design_seconds(WhitenedForward(problem.model, problem.noise), readings, self._estimator.solves)

    @cached_property
    def arrays(self) -> Arrays:
        """Those of the method ``"auto"``, with this one's weights."""
        made = [[partial(_itself, quantity) for quantity in row] for row in self._quantities]
        with untaped():
            return projected(self._problem, made, self._goals, "auto", None)[0]
