"""The worst value of an objective over the loss of some sensors."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np

from goed_fd._core import effort
from goed_fd._core.criteria.objective import Objective
from goed_fd._core.errors import Indices

TIE_BREAK = 1e-6
"""So much of the intact value is added to the worst one, as many designs share one worst loss."""
_REMEMBERED_DESIGNS = 2**14


def _without(design: Indices, lost: Iterable[int]) -> list[int]:
    return [index for index in design if index not in lost]


def worst_value(objective: Objective, design: Indices, lost: int) -> float:
    """The objective after the worst loss of this many sensors."""
    return max(objective.value(_without(design, some)) for some in combinations(design, min(lost, len(design))))


class WorstCase(Objective):
    """The `worst_value` of the `intact` objective, for the loss of `lost` sensors."""

    def __init__(self, intact: Objective, lost: int) -> None:
        self.intact = intact
        self.lost = lost
        self.count = intact.count
        self._intact_value = lru_cache(maxsize=_REMEMBERED_DESIGNS)(intact.value)

    @cached_property
    def surrogate(self) -> Objective:
        cheap = self.intact.surrogate
        return self if cheap is self.intact else WorstCase(cheap, self.lost)

    def seconds(self, size: int) -> float:
        return effort.passes_of_a_worst_case(size, self.lost) * self.intact.seconds(size)

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> Objective | None:
        return self.intact.merged(groups, sensors)

    def _after(self, design: Indices, lost: Iterable[int] = ()) -> float:
        return self._intact_value(tuple(sorted(_without(design, lost))))

    def value(self, design: Indices) -> float:
        losses = combinations(design, min(self.lost, len(design)))
        return max(self._after(design, some) for some in losses) + TIE_BREAK * self._after(design)

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        # Losing an old sensor after adding a candidate is an exchange. Losing the candidate undoes the addition.
        worst = np.full(self.count, -np.inf)
        for others in combinations(design, min(self.lost - 1, len(design))):
            rest = _without(design, others)
            after = np.full(self.count, self._after(rest))
            if rest:
                changes = self.intact.exchanges(rest, np.tile(allowed, (len(rest), 1)))
                after += changes.max(axis=0, initial=0.0)
            worst = np.maximum(worst, after)
        intact = self._after(design) + self.intact.additions(design, allowed)
        return worst + TIE_BREAK * intact - self.value(design)

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        """Those that lower the value. The others are infinite: a few of the worst losses rule out most of them."""
        value = self.value(design)
        if len(design) <= self.lost:
            return super().exchanges(design, allowed)
        tie_break = TIE_BREAK * (self._after(design) + self.intact.exchanges(design, allowed))
        worst = np.full(allowed.shape, -np.inf)
        for lost in sorted(combinations(design, self.lost), key=lambda some: -self._after(design, some)):
            rest = _without(design, lost)
            is_left = np.array([index not in lost for index in design])
            after = np.full(allowed.shape, self._after(rest))  # if a lost sensor was replaced, the new one is lost
            if allowed[is_left].any():
                after[is_left] += self.intact.exchanges(rest, allowed[is_left])
            worst = np.maximum(worst, after)
            allowed = allowed & (worst + tie_break < value)
            if not allowed.any():
                break
        return np.where(allowed, worst + tie_break - value, np.inf)

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        return self.intact.weighted(weights)
