"""The criterion for deciding whether a goal exceeds a limit.

It is ``E p (1 − p)``, where p is the posterior probability of exceeding. Its arrays hold a linearised goal for each of
some points at which the goal equals the limit. Each is scaled so that its prior standard deviation is that point's
weight, and the weights add up to 1. A *doubt* is a value of ``E p (1 − p)``.

See "Deciding a limit" in docs/explanation/method.md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core.criteria.arrays import Arrays, ReducedModel
from goed_fd._core.criteria.reduced import Mean, Variance
from goed_fd._core.errors import Indices

_CHORDS = 200  # of a way's doubt as a function of s, among which the least steep is sought
_CHORD_MARGIN = 0.999  # for what lies between them


def _owens_t(distance: Any, slope: Any) -> Any:
    from scipy.special import owens_t  # slow to import

    return owens_t(distance, slope)


def _joined(doubts: Iterable[Any], overlap: float) -> Any:
    """``(1 − Π (1 − κ dₖ)) / κ``, for the `doubts` d and the `overlap` κ. Without overlap it is their sum."""
    total = 0.0
    for doubt in doubts:
        total = total + doubt - overlap * total * doubt
    return total


class Ways(NamedTuple):
    """The ways in which the limit can be exceeded, such as the places of a goal that is the worst of several.

    `of_points` has the number of each point's way. Each way has the distance β of its part of the limit's surface,
    of either sign, and its own doubt without any sensor. `_joined` combines these doubts, with the `overlap` κ.
    """

    of_points: list[int]
    distances: list[float]
    doubts: list[float]
    overlap: float

    @classmethod
    def one(cls, points: int, probability: float) -> "Ways":
        """A single way, which is taken for a plane with the prior `probability`."""
        return cls([0] * points, [NormalDist().inv_cdf(probability)], [probability * (1 - probability)], 0.0)

    @classmethod
    def matched(cls, labels: list[int], areas: np.ndarray, distances: np.ndarray, probability: float) -> "Ways":
        """From each point's way, the area that it stands for under the prior's density, and its tangent's distance.

        A whole plane has the area φ(β) and the doubt Φ(β) Φ(−β), and a way has the same share of both. The overlap
        makes the criterion right without any sensor. Where sampling errors leave no such overlap, the doubts are
        adjusted: none may exceed the whole, and their sum must reach it.
        """
        from scipy.optimize import brentq  # slow to import

        of_points = np.unique(labels, return_inverse=True)[1]
        areas_of_ways = np.bincount(of_points, areas)
        betas = np.bincount(of_points, areas * distances) / areas_of_ways
        densities = np.exp(-(betas**2) / 2) / np.sqrt(2 * np.pi)
        whole = probability * (1 - probability)
        doubts = np.minimum(areas_of_ways / densities * 2 * _owens_t(betas, 1.0), whole)  # 2 T(β, 1) = Φ(β) Φ(−β)
        most_overlap = 1 / doubts.max()
        if doubts.sum() <= whole:
            doubts *= whole / doubts.sum()
            overlap = 0.0
        elif _joined(doubts, most_overlap) >= whole:  # one way alone leaves the whole doubt
            overlap = most_overlap
        else:
            overlap = brentq(lambda overlap: _joined(doubts, overlap) - whole, 0.0, most_overlap)
        return cls(of_points.tolist(), betas.tolist(), doubts.tolist(), float(overlap))


class Exceedance(Mean):
    """The criterion, from the posterior variances at the points, which are its `terms`.

    For each of the `ways`, let s be the sum of its points' posterior standard deviations over its `share`, which is the
    sum of their prior ones. With Owen's function T, the way's doubt is in proportion to ``T(β, s / √(2 − s²))``.
    """

    power = 0.5

    def __init__(self, terms: Sequence[Variance], ways: Ways) -> None:
        super().__init__(terms)
        self.ways = ways
        self.shares = np.bincount(ways.of_points, np.sqrt([term.value([]) for term in terms]))

    def doubt(self, way: int, deviation: Any) -> Any:
        """What one way leaves, for the sum of its posterior standard deviations."""
        ratio = np.clip(deviation / self.shares[way], 0.0, 1.0)
        distance = self.ways.distances[way]
        return self.ways.doubts[way] * _owens_t(distance, ratio / np.sqrt(2 - ratio**2)) / _owens_t(distance, 1.0)

    def from_terms(self, variances: Iterable[Any]) -> Any:
        deviations: list[Any] = [0.0] * len(self.shares)
        for way, variance in zip(self.ways.of_points, variances, strict=True):
            deviations[way] += np.sqrt(np.maximum(variance, 0.0))
        return _joined((self.doubt(way, total) for way, total in enumerate(deviations)), self.ways.overlap)

    @cached_property
    def _least_slope(self) -> float:
        """A factor c such that the criterion is at least c times the sum of all points' posterior deviations.

        Each way's doubt lies above its least steep chord from zero. Joining the doubts keeps a share of their sum, and
        that share is least without any sensor.
        """
        ratios = np.linspace(1 / _CHORDS**2, 1.0, _CHORDS)
        slope = min((self.doubt(way, share * ratios) / (share * ratios)).min() for way, share in enumerate(self.shares))
        left_by_overlap = _joined(self.ways.doubts, self.ways.overlap) / sum(self.ways.doubts)
        return float(_CHORD_MARGIN * slope * left_by_overlap)

    def from_sum(self, total: Any) -> Any:
        """With several ways the sum does not settle the criterion, so this is only below it."""
        if len(self.shares) == 1:
            return self.doubt(0, total)
        return self._least_slope * total

    def _combined(self, design: Indices, allowed: np.ndarray, changes: Iterable[np.ndarray]) -> np.ndarray:
        before = [term.value(design) for term in self.terms]
        after = (variance + change[allowed] for variance, change in zip(before, changes, strict=True))
        combined = np.full(allowed.shape, np.inf)
        combined[allowed] = self.from_terms(after) - self.from_terms(before)
        return combined


@dataclass(frozen=True)
class ExceedanceArrays(Arrays):
    """The criterion's arrays, the prior `probability` of exceeding the limit, and its `ways` if there are several.

    `errors` has the relative standard error of that probability, or of its complement if that is smaller.
    """

    probability: float = field(kw_only=True)
    ways: Ways | None = field(default=None, kw_only=True)

    @cached_property
    def objective(self) -> Exceedance:
        terms = [term for model in self.models for term in self.variances(model)]
        return Exceedance(terms, self.ways or Ways.one(len(terms), self.probability))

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
        of_points = np.array(objective.ways.of_points)
        deviations = np.bincount(of_points, after)
        doubts = np.array([objective.doubt(way, total) for way, total in enumerate(deviations)])

        def error_of_sum(scatter: np.ndarray) -> float:
            """The standard error of a sum of independent terms."""
            return np.sqrt(len(scatter)) * scatter.std(ddof=1) if len(scatter) > 1 else 0.0

        from_probability = objective.from_terms(variances) * self.errors[0]
        # These are first-order errors. More weight at a point adds to its own way's share, at the cost of all ways.
        effect_of_weight = (doubts / objective.shares)[of_points] - doubts.sum()
        from_shares = error_of_sum(before * effect_of_weight)
        errors = [from_probability, from_shares]
        for way, total in enumerate(deviations):
            is_own = of_points == way
            ratio = total / objective.shares[way]
            error = error_of_sum(after[is_own] - ratio * before[is_own])
            errors.append(doubts[way] - objective.doubt(way, total - error))
        return float(np.linalg.norm(errors))
