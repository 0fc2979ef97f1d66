"""How many sensors each group of candidates may have."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from goed_fd._core.errors import Indices

Quota: TypeAlias = tuple[Indices | np.ndarray, int, int | None]
"""A group's candidates, and the least and the most sensors among them."""


class Quotas:
    """Groups that may overlap. `members` has a row for each group and a column for each candidate."""

    def __init__(self, quotas: Sequence[Quota], count: int) -> None:
        self.members = np.zeros((len(quotas), count), dtype=bool)
        for row, (indices, _, _) in zip(self.members, quotas, strict=True):
            row[np.asarray(indices, dtype=int)] = True
        self.least = np.array([least for _, least, _ in quotas], dtype=int)
        self.most = np.array([np.inf if most is None else most for _, _, most in quotas])
        self._families = self._disjoint_families()

    def __len__(self) -> int:
        return len(self.members)

    def _disjoint_families(self) -> list[np.ndarray]:
        """Sets of groups with no candidate in common, whose needs therefore add up. Each group in need is in one."""
        needy = [group for group in np.argsort(-self.least, kind="stable") if self.least[group]]
        families: list[np.ndarray] = []
        for first in needy:
            if not any(first in family for family in families):
                family, taken = [first], self.members[first].copy()
                for group in needy:
                    if group != first and not (taken & self.members[group]).any():
                        family.append(group)
                        taken |= self.members[group]
                families.append(np.array(family))
        return families

    def describe(self, group: int) -> str:
        """One quota, as a message names it."""
        least, most = self.least[group], self.most[group]
        if most == np.inf:
            span = f"at least {least}"
        else:
            span = f"exactly {least}" if least == most else f"{least} to {most:.0f}" if least else f"at most {most:.0f}"
        return f"quotas[{group}] ({span} of {self.members[group].sum()} candidates)"

    def counts(self, design: Indices) -> np.ndarray:
        """The sensors in each group."""
        return self.members[:, list(design)].sum(axis=1)

    def needs(self, design: Indices) -> np.ndarray:
        """The sensors that each group still lacks."""
        return np.maximum(self.least - self.counts(design), 0)

    def fewest_more(self, design: Indices) -> int:
        """A lower bound on the sensors that the quotas still ask for."""
        needs = self.needs(design)
        return max((int(needs[family].sum()) for family in self._families), default=0)

    def with_room(self, design: Indices) -> np.ndarray:
        """The candidates that are in no full group."""
        return self.members[self.counts(design) >= self.most].sum(axis=0) == 0

    def finishing(self, design: Indices) -> np.ndarray:
        """The candidates with which no group would lack a sensor."""
        return (self.members < self.needs(design)[:, None]).sum(axis=0) == 0

    def promising(
        self, design: Indices, allowed: np.ndarray, places: float, cost: np.ndarray, money: float
    ) -> np.ndarray:
        """The `allowed` candidates, less some after which the `places` or the `money` cannot meet every need."""
        needs, promising = self.needs(design), allowed.copy()
        for family in self._families:
            reserve, surcharge, helps = 0.0, cost.astype(float), np.zeros_like(allowed)
            for group in family[needs[family] > 0]:
                inside = self.members[group] & allowed
                cheapest = np.sort(cost[inside])[: needs[group]]
                if len(cheapest) < needs[group]:
                    return np.zeros_like(allowed)
                reserve += cheapest.sum()
                surcharge[inside] = np.maximum(cost[inside] - cheapest[-1], 0.0)
                helps |= inside
            promising &= (needs[family].sum() + ~helps <= places) & (reserve + surcharge <= money)
        return promising

    def exchangeable(self, design: Indices) -> np.ndarray:
        """The candidates (columns) that can replace each sensor (rows) of a design that meets the quotas."""
        counts = self.counts(design)
        lean, full = self.members[counts <= self.least], self.members[counts >= self.most]
        leaves_a_gap = lean[:, list(design)].T @ ~lean
        overfills = ~full[:, list(design)].T @ full
        return ~(leaves_a_gap | overfills)
