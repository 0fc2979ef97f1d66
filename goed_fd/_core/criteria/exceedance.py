"""The criterion for deciding whether a goal exceeds a limit.

It is ``E p (1 − p)``, where p is the posterior probability of exceeding. Its arrays hold a linearised goal for each of
some points at which the goal equals the limit. Each is scaled so that its prior standard deviation is that point's
weight, and the weights add up to 1. See "Deciding a limit" in docs/explanation/method.md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from goed_fd._core.criteria.arrays import Arrays, ReducedModel
from goed_fd._core.criteria.reduced import Mean, Variance
from goed_fd._core.errors import Indices


class Exceedance(Mean):
    """The criterion, from the posterior variances at the points, which are its `terms`.

    The roots of the terms add up to s, the goal's posterior standard deviation over its prior one. With the prior
    `probability` Φ(−β) and Owen's function T, the criterion is ``2 T(β, s / √(2 − s²))``.
    """

    power = 0.5

    def __init__(self, terms: Sequence[Variance], probability: float) -> None:
        super().__init__(terms)
        self.probability = probability

    def from_sum(self, total: Any) -> Any:
        from scipy.special import ndtri, owens_t  # slow to import

        ratio = np.minimum(total, 1.0)
        return 2 * owens_t(ndtri(self.probability), ratio / np.sqrt(2 - ratio**2))

    def _combined(self, design: Indices, allowed: np.ndarray, changes: Iterable[np.ndarray]) -> np.ndarray:
        before = 0.0
        after = np.zeros(np.count_nonzero(allowed))
        for term, change in zip(self.terms, changes, strict=True):
            variance = term.value(design)
            before += np.sqrt(variance)
            after += np.sqrt(np.maximum(variance + change[allowed], 0.0))
        combined = np.full(allowed.shape, np.inf)
        combined[allowed] = self.from_sum(after) - self.from_sum(before)
        return combined


@dataclass(frozen=True)
class ExceedanceArrays(Arrays):
    """The criterion's arrays, and the prior `probability` of exceeding the limit.

    `errors` has the relative standard error of that probability, or of its complement if that is smaller.
    """

    probability: float = field(kw_only=True)

    @cached_property
    def objective(self) -> Exceedance:
        return Exceedance([term for model in self.models for term in self.variances(model)], self.probability)

    def variances(self, model: ReducedModel) -> list[Variance]:
        """One for each point."""
        return [ReducedModel(model.jacobian, [row]).summed(self.weights) for row in model.projections]

    def standard_error(self, design: Indices, is_sampled: bool) -> float:
        """From the scatter among the points: of the probability, and of the ratio of posterior to prior deviation."""
        if not is_sampled:
            return 0.0
        after = np.sqrt(self.terms(design).values[:, 0])
        before = np.sqrt([term.value([]) for term in self.objective.terms])
        if len(after) < 2:
            return np.nan
        ratio = after.sum() / before.sum()
        ratio_error = np.sqrt(len(after)) * (after - ratio * before).std(ddof=1) / before.sum()
        value = self.objective.from_sum(ratio)
        from_ratio = value - self.objective.from_sum(max(ratio - ratio_error, 0.0))
        from_probability = value * self.errors[0]
        return float(np.hypot(from_ratio, from_probability))
