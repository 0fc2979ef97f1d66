"""The criterion for deciding whether a goal exceeds a limit.

It is ``E p (1 − p)``, where p is the posterior probability of exceeding. Its arrays hold a linearised goal for each of
some points at which the goal equals the limit. Each is scaled so that its prior standard deviation is that point's
weight, and the weights add up to 1. See "Deciding a limit" in docs/explanation/method.md.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core.criteria.arrays import Arrays, ReducedModel
from goed_fd._core.criteria.reduced import Mean, Variance
from goed_fd._core.errors import Indices

_FARTHEST_MATCH = 8.0  # beyond this the probability of exceeding a distance nears rounding
_CHORDS = 200  # of the criterion as a function of s, among which the least steep is sought
_CHORD_MARGIN = 0.999  # for what lies between them


class Places(NamedTuple):
    """For a limit that can be exceeded in several ways: the number of each point's way, and the `distance` β."""

    of_points: list[int]
    distance: float


def _tail(distance: float) -> float:
    return math.erfc(distance / math.sqrt(2)) / 2


def matched_distance(probability: float, area: float) -> float:
    """The β with which the criterion is right both without sensors and with very precise ones.

    The first value is ``p (1 − p)``. The second is in proportion to the `area`, the integral of the prior's density
    over the surface of the limit. A plane has the least area for its probability, so β is at least that of a plane.
    """
    from scipy.optimize import brentq  # slow to import

    def surplus(distance: float) -> float:
        tail = _tail(distance)
        return NormalDist().pdf(distance) / (tail * (1 - tail)) - area / (probability * (1 - probability))

    of_a_plane = abs(NormalDist().inv_cdf(probability))
    if surplus(of_a_plane) >= 0:
        return of_a_plane
    if surplus(_FARTHEST_MATCH) <= 0:
        return _FARTHEST_MATCH
    return brentq(surplus, of_a_plane, _FARTHEST_MATCH)


class Exceedance(Mean):
    """The criterion, from the posterior variances at the points, which are its `terms`.

    For one way of exceeding the limit, let s be the sum of its points' posterior standard deviations over that of their
    prior ones. With Owen's function T, it leaves the doubt ``2 c T(β, s / √(2 − s²))``. The criterion is the mean of
    that over the ways, weighted by their `shares`. With one way, the prior `probability` is Φ(−β), and c is 1.

    Attributes
    ----------
    places, shares
        The number of each term's way, and the sum of each way's prior standard deviations.
    distance, scale
        β and c.
    """

    power = 0.5

    def __init__(self, terms: Sequence[Variance], probability: float, places: Places | None) -> None:
        super().__init__(terms)
        if places is None:
            self.places = np.zeros(len(terms), dtype=int)
            self.shares = np.ones(1)
            self.distance = NormalDist().inv_cdf(probability)
            self.scale = 1.0
        else:
            self.places = np.unique(places.of_points, return_inverse=True)[1]
            self.shares = np.bincount(self.places, np.sqrt([term.value([]) for term in terms]))
            self.distance = places.distance
            self.scale = probability * (1 - probability) / (2 * _owens_t(places.distance, 1.0))

    def doubt(self, ratio: Any) -> Any:
        """What one way leaves, for its ratio s."""
        ratio = np.clip(ratio, 0.0, 1.0)
        return 2 * self.scale * _owens_t(self.distance, ratio / np.sqrt(2 - ratio**2))

    def from_terms(self, variances: Iterable[Any]) -> Any:
        deviations: list[Any] = [0.0] * len(self.shares)
        for place, variance in zip(self.places, variances, strict=True):
            deviations[place] += np.sqrt(np.maximum(variance, 0.0))
        return sum(share * self.doubt(total / share) for share, total in zip(self.shares, deviations, strict=True))

    @cached_property
    def _least_slope(self) -> float:
        ratios = np.linspace(1 / _CHORDS**2, 1.0, _CHORDS)
        return _CHORD_MARGIN * float((self.doubt(ratios) / ratios).min())

    def from_sum(self, total: Any) -> Any:
        """With several ways the sum does not settle the criterion, but each way's doubt lies above a straight line."""
        if len(self.shares) == 1:
            return self.doubt(total)
        return self._least_slope * total

    def _combined(self, design: Indices, allowed: np.ndarray, changes: Iterable[np.ndarray]) -> np.ndarray:
        before = [term.value(design) for term in self.terms]
        after = (variance + change[allowed] for variance, change in zip(before, changes, strict=True))
        combined = np.full(allowed.shape, np.inf)
        combined[allowed] = self.from_terms(after) - self.from_terms(before)
        return combined


def _owens_t(distance: float, slope: Any) -> Any:
    from scipy.special import owens_t  # slow to import

    return owens_t(distance, slope)


@dataclass(frozen=True)
class ExceedanceArrays(Arrays):
    """The criterion's arrays, and the prior `probability` of exceeding the limit.

    `errors` has the relative standard error of that probability, or of its complement if that is smaller.
    """

    probability: float = field(kw_only=True)
    places: Places | None = field(default=None, kw_only=True)

    @cached_property
    def objective(self) -> Exceedance:
        terms = [term for model in self.models for term in self.variances(model)]
        return Exceedance(terms, self.probability, self.places)

    def variances(self, model: ReducedModel) -> list[Variance]:
        """One for each point."""
        return [ReducedModel(model.jacobian, [row]).summed(self.weights) for row in model.projections]

    def standard_error(self, design: Indices, is_sampled: bool) -> float:
        """From the scatter among the points: of each way's ratio s, of the ways' shares, and of the probability."""
        if not is_sampled:
            return 0.0
        objective = self.objective
        variances = self.terms(design).values[:, 0]
        if len(variances) < 2:
            return np.nan
        after = np.sqrt(variances)
        before = np.sqrt([term.value([]) for term in objective.terms])
        ratios = np.bincount(objective.places, after) / np.bincount(objective.places, before)
        doubts = objective.doubt(ratios)
        value = objective.shares @ doubts

        def error_of_sum(deviations: np.ndarray) -> float:
            return np.sqrt(len(deviations)) * deviations.std(ddof=1) if len(deviations) > 1 else 0.0

        errors = [value * self.errors[0], error_of_sum(before * (doubts[objective.places] - value))]
        for place, (share, ratio) in enumerate(zip(objective.shares, ratios, strict=True)):
            is_own = objective.places == place
            ratio_error = error_of_sum(after[is_own] - ratio * before[is_own]) / share
            errors.append(share * (doubts[place] - objective.doubt(ratio - ratio_error)))
        return float(np.linalg.norm(errors))
