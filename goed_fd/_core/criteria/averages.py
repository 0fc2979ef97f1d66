"""Objectives that combine several variances, each of which has its own Jacobian."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from goed_fd._core.criteria.objective import Objective
from goed_fd._core.criteria.reduced import Variance
from goed_fd._core.errors import Indices


class Mean(Objective):
    """The mean of the `terms`."""

    power = 1.0
    """The criterion is an increasing function of the sum of the terms, each to this power."""

    def __init__(self, terms: Sequence[Variance]) -> None:
        self.terms, self.count = terms, terms[0].count

    def from_sum(self, total: Any) -> Any:
        """The criterion, from the sum of the terms to the `power`."""
        return total / len(self.terms)

    @cached_property
    def rounding(self) -> float:
        return float(np.mean([term.rounding for term in self.terms]))

    def seconds(self, size: int) -> float:
        return sum(term.seconds(size) for term in self.terms)

    def value(self, design: Indices) -> float:
        return float(self.from_sum(np.sum([term.value(design) ** self.power for term in self.terms])))

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Mean":
        rough = copy.copy(self)
        rough.terms, rough.count = [term.merged(groups, sensors) for term in self.terms], len(groups)
        return rough

    def _combined(self, design: Indices, allowed: np.ndarray, changes: Iterable[np.ndarray]) -> np.ndarray:
        """The change of the criterion, from that of each term."""
        return self.from_sum(sum(changes))

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._combined(design, allowed, (term.additions(design, allowed) for term in self.terms))

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._combined(design, allowed, (term.exchanges(design, allowed) for term in self.terms))

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms, gradients = zip(*(term.weighted(weights) for term in self.terms), strict=True)
        powers = np.exp(self.power * np.array(logarithms))
        return float(np.log(powers.mean()) / self.power), powers @ np.array(gradients) / powers.sum()


class Exceedance(Mean):
    """``E p (1 − p)``, where p is the posterior probability that the goal exceeds its limit.

    The roots of the `terms` add up to s, the goal's posterior standard deviation over its prior one. With the prior
    `probability` Φ(−β) and Owen's function T, the criterion is ``2 T(β, s / √(2 − s²))``. See "Deciding a limit" in
    docs/explanation/method.md.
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
        before, after = 0.0, np.zeros(np.count_nonzero(allowed))
        for term, change in zip(self.terms, changes, strict=True):
            variance = term.value(design)
            before += np.sqrt(variance)
            after += np.sqrt(np.maximum(variance + change[allowed], 0.0))
        combined = np.full(allowed.shape, np.inf)
        combined[allowed] = self.from_sum(after) - self.from_sum(before)
        return combined
