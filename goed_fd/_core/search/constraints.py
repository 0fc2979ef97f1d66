"""What a deployment allows."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from goed_fd._core.candidates.costs import Costs
from goed_fd._core.errors import Indices
from goed_fd._core.search.packing import Undecided, cheapest_packing
from goed_fd._core.search.quotas import Quota, Quotas
from goed_fd._core.search.spacing import Spacing

_ROUNDING = 1e-12  # 0.1 + 0.2 fits a budget of 0.3


class Infeasible(ValueError):
    """No design meets the constraints."""


class Constraints:
    """Exactly `size` sensors, or with ``size=None`` any number, under the other limits.

    The `fixed` sensors count towards the size, the spacing, the budget and the quotas. Candidates at one place that
    have different labels in `kinds`, and candidates of one site, do not break `min_distance`.
    """

    def __init__(
        self,
        points: np.ndarray,
        size: int | None,
        fixed: Indices = (),
        forbidden: Indices = (),
        min_distance: float = 0.0,
        costs: Costs | None = None,
        budget: float | None = None,
        *,
        quotas: Sequence[Quota] = (),
        kinds: np.ndarray | None = None,
    ) -> None:
        count = len(points)
        self.points, self.size, self.fixed = points, size, [int(index) for index in fixed]
        self.min_distance = min_distance
        costs = costs or Costs.of(count)
        self.costs = replace(costs, unit=np.zeros(count), price=np.zeros(count)) if budget is None else costs
        labels = np.zeros(count, dtype=int) if kinds is None else np.asarray(kinds)
        self.spacing = Spacing(points, min_distance * (1 - _ROUNDING), labels, costs.site)
        self.quotas = Quotas(quotas, count)
        self.budget = np.inf if budget is None else budget * (1 + _ROUNDING)
        self.permitted = np.ones(count, dtype=bool)
        self.permitted[list(forbidden)] = False
        self._neighbours: dict[int, np.ndarray] = {}
        self._refuse_contradictions()

    @property
    def is_plain(self) -> bool:
        """Whether any choice of the right number of permitted candidates will do."""
        return not (self.min_distance or self.budget < np.inf or self.quotas)

    def among(self, offered: np.ndarray) -> "Constraints":
        """The same limits for moves to some of the candidates. It is not for finding a first design."""
        narrower = copy.copy(self)
        narrower.permitted = self.permitted & offered
        return narrower

    def _refuse_contradictions(self) -> None:
        fixed, size, quotas = self.fixed, self.size, self.quotas
        for index in fixed:
            if not self.permitted[index]:
                raise Infeasible(f"Candidate {index} is both fixed and forbidden. Remove it from one of them.")
            for other in (other for other in fixed if other != index and self.blocked([index])[0, other]):
                raise Infeasible(
                    f"The fixed sensors {index} and {other} are closer than min_distance={self.min_distance:g}. "
                    "Lower min_distance, or free one of them."
                )
        which = "candidates" if self.permitted.all() else "candidates that are not forbidden"
        if size is not None and size > self.permitted.sum():
            raise Infeasible(f"k={size} is more sensors than the {self.permitted.sum()} {which}. Ask for fewer.")
        if size is not None and size < len(fixed):
            raise Infeasible(f"There are {len(fixed)} fixed sensors but k={size}. k counts the fixed sensors too.")
        if self.left(fixed) < 0:
            raise Infeasible(
                f"The fixed sensors alone cost {self.costs.total(fixed):g}, more than the budget of {self.budget:g}. "
                "Raise the budget, or give sensors that are already paid for a cost of 0."
            )
        held, offered = quotas.counts(fixed), quotas.members[:, self.permitted].sum(axis=1)
        for group in np.flatnonzero(held > quotas.most).tolist():
            raise Infeasible(f"{quotas.describe(group)} holds {held[group]} fixed sensors. Raise it, or free some.")
        for group in np.flatnonzero(offered < quotas.least).tolist():
            raise Infeasible(f"{quotas.describe(group)} has only {offered[group]} {which}. Lower it, or add some.")
        if size is None and not fixed and not quotas.least.any() and not self.addable([]).any():
            within = " and that the quotas allow" * bool(quotas)
            raise Infeasible(
                f"The budget of {self.budget:g} buys no sensor that is not forbidden{within}. Raise the budget."
            )

    def blocked(self, design: Indices) -> np.ndarray:
        """For each sensor (rows), the candidates that it rules out: itself, and those too near."""
        for index in design:
            if index not in self._neighbours:
                self._neighbours[index] = self.spacing.clash(index, slice(None))
                self._neighbours[index][index] = True
        return np.array([self._neighbours[index] for index in design], dtype=bool).reshape(-1, len(self.points))

    def left(self, design: Indices) -> float:
        """What remains of the budget."""
        return self.budget - self.costs.total(design)

    def is_whole(self, design: Indices) -> bool:
        """Whether a design has the size, and as many sensors as each quota asks for."""
        return self.size in (None, len(design)) and not (self.quotas and self.quotas.needs(design).any())

    def addable(self, design: Indices) -> np.ndarray:
        """The candidates that can join a design, less some that would leave no places or money to make it whole."""
        allowed = self.permitted & ~self.blocked(design).any(axis=0)
        if self.quotas:
            places = np.inf if self.size is None else self.size - len(design)
            allowed &= self.quotas.with_room(design)
            allowed = self.quotas.promising(design, allowed, places, self.costs.unit, self.left(design))
        missing = 1 if self.size is None else self.size - len(design)
        if missing <= 0 or missing > allowed.sum():
            return np.zeros_like(allowed)
        if self.budget == np.inf:
            return allowed
        cheapest = np.sort(self.costs.unit[allowed])[:missing]
        least = self.costs.opening(design) + np.maximum(self.costs.unit, cheapest[-1]) + cheapest[:-1].sum()
        return allowed & (least <= self.left(design))

    def exchangeable(self, design: Indices) -> np.ndarray:
        """The candidates (columns) that can replace each sensor (rows) of a design that starts with the fixed ones."""
        blocked = self.blocked(design)
        allowed = self.permitted & (blocked.sum(axis=0) == blocked)
        if self.budget < np.inf:
            allowed &= self.costs.exchanged(design) <= self.left(design)
        if self.quotas:
            allowed &= self.quotas.exchangeable(design)
        allowed[: len(self.fixed)] = allowed[:, list(design)] = False
        return allowed

    def complete(self, design: Indices, order: np.ndarray) -> list[int] | None:
        """Fill a design with the candidates of the lowest `order` that fit, or give ``None`` if that gets stuck."""
        result = list(design)
        while (allowed := self.addable(result)).any():
            result.append(int(np.where(allowed, order + self.costs.opening(result), np.inf).argmin()))
        return result if self.is_whole(result) else None

    def packing(self, weights: Costs, gap: float = 0.0) -> list[int] | None:
        """The design of the lowest total weight that meets all but the budget, or ``None`` if there is none."""
        return self._packing(weights, self._sizes, range(len(self.quotas)), self.spacing, gap)

    def allows_more(self, most: int) -> bool:
        """Whether any design with more sensors than `size`, and at most `most`, meets the other limits."""
        found = self._packing(self.costs, (self._sizes[1] + 1, most), range(len(self.quotas)), self.spacing)
        return found is not None and self.left(found) >= 0

    @property
    def _sizes(self) -> tuple[int, int]:
        return (0, len(self.points)) if self.size is None else (self.size, self.size)

    def _packing(
        self, weights: Costs, sizes: tuple[int, int], groups: Indices, spacing: Spacing, gap: float = 0.0
    ) -> list[int] | None:
        free = self.permitted.copy()
        for index in self.fixed:
            free &= ~spacing.clash(index, slice(None))
            free[index] = False
        offered, groups = np.flatnonzero(free), list(groups)
        masks = np.vstack([np.ones_like(free), self.quotas.members[groups]])
        held = masks[:, self.fixed].sum(axis=1)
        least, most = np.r_[sizes[0], self.quotas.least[groups]], np.r_[sizes[1], self.quotas.most[groups]]
        unit, prices = weights.unit[offered], weights.opening(self.fixed)[offered]
        chosen = cheapest_packing(
            spacing.among(offered), unit, prices, masks[:, offered], least - held, most - held, gap
        )
        return None if chosen is None else self.fixed + offered[chosen].tolist()

    @cached_property
    def feasible_design(self) -> list[int]:
        """Some design that meets every constraint. Raises `Infeasible` only if there is none."""
        count = len(self.points)
        sweeps = [np.argsort(np.lexsort(np.roll(self.points.T, turn, 0))) for turn in range(self.points.shape[1])]
        for order in (self.costs.unit + sweeps[0] / count * 1e-9, *sweeps, *(-sweep for sweep in sweeps)):
            if (found := self.complete(self.fixed, order)) is not None:
                return found
        found = self.packing(self.costs)
        if found is None or self.left(found) < 0:
            raise Infeasible(self._conflict(found))
        return self.complete(found, self.costs.unit) or found

    def _conflict(self, cheapest: list[int] | None) -> str:
        """Name limits that cannot hold together, after leaving out each that plays no part."""
        groups, spacing = list(range(len(self.quotas))), self.spacing

        def still_fails(groups: list[int], spacing: Spacing) -> bool:
            nonlocal cheapest
            with suppress(Undecided):
                found = self._packing(self.costs, self._sizes, groups, spacing)
                if found is None or (cheapest is not None and self.left(found) < 0):
                    cheapest = found
                    return True
            return False

        if groups and still_fails(groups, replace(spacing, distance=0.0)):
            spacing = replace(spacing, distance=0.0)
        for group in range(len(self.quotas)):
            rest = [other for other in groups if other != group]
            groups = rest if still_fails(rest, spacing) else groups

        sensors = "sensors" if self.size is None else f"{self.size} sensors"
        demands = [f"be min_distance={self.min_distance:g} apart"] * bool(spacing.distance)
        demands += [f"meet {' and '.join(map(self.quotas.describe, groups))}"] * bool(groups)
        others = " beside the fixed sensors" * bool(self.fixed)
        others += " off the forbidden candidates" * (not self.permitted.all())
        hints = ["lower min_distance"] * bool(spacing.distance) + ["loosen a quota"] * bool(groups)
        hints += ["change k" if groups else "lower k"] * (self.size is not None)
        if cheapest is None:
            return f"No {sensors} can {' and '.join(demands)}{others}. Add candidates, or {', or '.join(hints)}."
        which = f" that can {' and '.join(demands)}" * bool(demands)
        return (
            f"The cheapest {sensors}{which}{others} cost {self.costs.total(cheapest):.12g}, more than the budget of "
            f"{self.budget / (1 + _ROUNDING):.12g}. Raise the budget, or {', or '.join(hints)}."
        )
