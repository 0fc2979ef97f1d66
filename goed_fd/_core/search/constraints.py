"""What a deployment allows."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from goed_fd._core.candidates.costs import Costs
from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.designs.request import Quota, Request
from goed_fd._core.errors import Indices
from goed_fd._core.search.packing import Groups, Spacing, Undecided, cheapest_packing

_TIE_BREAK = 1e-9  # of a unit of cost, so that the order of a sweep decides only between equal costs
_ROUNDING = 1e-12  # 0.1 + 0.2 fits a budget of 0.3


class Infeasible(ValueError):
    """No design meets the constraints."""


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
            if any(first in family for family in families):
                continue
            family = [first]
            taken = self.members[first].copy()
            for group in needy:
                if group != first and not (taken & self.members[group]).any():
                    family.append(group)
                    taken |= self.members[group]
            families.append(np.array(family))
        return families

    def describe(self, group: int) -> str:
        """One quota, as a message names it."""
        least = self.least[group]
        most = self.most[group]
        if most == np.inf:
            span = f"at least {least}"
        elif least == most:
            span = f"exactly {least}"
        elif least:
            span = f"{least} to {most:.0f}"
        else:
            span = f"at most {most:.0f}"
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
        needs = self.needs(design)
        promising = allowed.copy()
        for family in self._families:
            reserve = 0.0  # the least that the family's needs cost
            surcharge = cost.astype(float)  # what each candidate costs beyond that
            helps = np.zeros_like(allowed)
            for group in family[needs[family] > 0]:
                inside = self.members[group] & allowed
                cheapest = np.sort(cost[inside])[: needs[group]]
                if len(cheapest) < needs[group]:
                    return np.zeros_like(allowed)
                reserve += cheapest.sum()
                surcharge[inside] = np.maximum(cost[inside] - cheapest[-1], 0.0)
                helps |= inside
            needed_places = needs[family].sum() + np.where(helps, 0, 1)
            promising &= (needed_places <= places) & (reserve + surcharge <= money)
        return promising

    def exchangeable(self, design: Indices) -> np.ndarray:
        """The candidates (columns) that can replace each sensor (rows) of a design that meets the quotas."""
        counts = self.counts(design)
        lean = self.members[counts <= self.least]
        full = self.members[counts >= self.most]
        leaves_a_gap = lean[:, list(design)].T @ ~lean
        overfills = ~full[:, list(design)].T @ full
        return ~(leaves_a_gap | overfills)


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
        self.points = points
        self.size = size
        self.fixed = [int(index) for index in fixed]
        self.min_distance = min_distance
        costs = costs or Costs.of(count)
        if budget is None:  # prices then play no part, but sites still do
            costs = replace(costs, unit=np.zeros(count), price=np.zeros(count))
        self.costs = costs
        labels = np.zeros(count, dtype=int) if kinds is None else np.asarray(kinds)
        self.spacing = Spacing(points, min_distance * (1 - _ROUNDING), labels, costs.site)
        self.quotas = Quotas(quotas, count)
        self.budget = np.inf if budget is None else budget * (1 + _ROUNDING)
        self.permitted = np.ones(count, dtype=bool)
        self.permitted[list(forbidden)] = False
        self._neighbours: dict[int, np.ndarray] = {}
        self._refuse_contradictions()

    @classmethod
    def of(cls, request: Request, sensors: Sensors, size: int | None) -> "Constraints":
        """The limits of a request, for designs of this size."""
        return cls(
            sensors.points,
            size,
            request.fixed,
            request.forbidden,
            request.min_distance,
            Costs.of(len(sensors), sensors.cost, sensors.sites, sensors.site_cost),
            request.budget,
            quotas=request.quotas,
            kinds=None if sensors.kinds is None else np.unique(sensors.kinds, return_inverse=True)[1],
        )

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
        fixed = self.fixed
        size = self.size
        quotas = self.quotas
        for index in fixed:
            if not self.permitted[index]:
                raise Infeasible(f"Candidate {index} is both fixed and forbidden. Remove it from one of them.")
            blocked = self.blocked([index])[0]
            too_near = [other for other in fixed if other != index and blocked[other]]
            if too_near:
                raise Infeasible(
                    f"The fixed sensors {index} and {too_near[0]} are closer than min_distance={self.min_distance:g}. "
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
        held = quotas.counts(fixed)
        if (held > quotas.most).any():
            group = int(np.argmax(held > quotas.most))
            raise Infeasible(f"{quotas.describe(group)} holds {held[group]} fixed sensors. Raise it, or free some.")
        offered = quotas.members[:, self.permitted].sum(axis=1)
        if (offered < quotas.least).any():
            group = int(np.argmax(offered < quotas.least))
            raise Infeasible(f"{quotas.describe(group)} has only {offered[group]} {which}. Lower it, or add some.")
        if size is None and not fixed and not quotas.least.any() and not self.addable([]).any():
            within = " and that the quotas allow" if quotas else ""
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

    def allows(self, design: Indices) -> bool:
        """Whether a design of permitted candidates meets every limit."""
        if not self.is_whole(design) or self.left(design) < 0:
            return False
        if (self.quotas.counts(design) > self.quotas.most).any():
            return False
        return not len(self.spacing.clashes(np.array(design, dtype=int)))

    def most_sensors(self, design: Indices, offered: np.ndarray) -> int:
        """At most how many of the `offered` indices can join a design."""
        if self.size is not None:
            return self.size - len(design)
        # Two lower bounds on what 1, 2, 3, ... more sensors cost.
        cheapest_site = self.costs.opening(design)[offered].min(initial=np.inf)
        at_one_site = np.sort(self.costs.unit[offered]).cumsum() + cheapest_site
        with_shared_prices = np.sort(self.costs.spread(design, offered)).cumsum()
        return int(np.count_nonzero(np.maximum(at_one_site, with_shared_prices) <= self.left(design)))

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
        # A candidate is one of the cheapest that would make the design whole, or takes the place of the dearest.
        cheapest = np.sort(self.costs.unit[allowed])[:missing]
        least = self.costs.opening(design) + np.maximum(self.costs.unit, cheapest[-1]) + cheapest[:-1].sum()
        return allowed & (least <= self.left(design))

    def exchangeable(self, design: Indices) -> np.ndarray:
        """The candidates (columns) that can replace each sensor (rows) of a design that starts with the fixed ones."""
        blocked = self.blocked(design)
        allowed = self.permitted & (blocked.sum(axis=0) == blocked)  # nothing but the sensor that goes blocks them
        if self.budget < np.inf:
            allowed &= self.costs.exchanged(design) <= self.left(design)
        if self.quotas:
            allowed &= self.quotas.exchangeable(design)
        allowed[: len(self.fixed)] = False
        allowed[:, list(design)] = False
        return allowed

    def complete(self, design: Indices, order: np.ndarray) -> list[int] | None:
        """Fill a design with the candidates of the lowest `order` that fit, or give ``None`` if that gets stuck."""
        result = list(design)
        while (allowed := self.addable(result)).any():
            result.append(int(np.where(allowed, order + self.costs.opening(result), np.inf).argmin()))
        return result if self.is_whole(result) else None

    def packing(self, weights: Costs, gap: float = 0.0) -> list[int] | None:
        """The design of the lowest total weight that meets all but the budget, or ``None`` if there is none."""
        return self._packing(self._sizes, range(len(self.quotas)), self.spacing, weights, gap)

    def allows_more(self, most: int) -> bool:
        """Whether any design with more sensors than `size`, and at most `most`, meets the other limits."""
        found = self._packing((self._sizes[1] + 1, most), range(len(self.quotas)), self.spacing)
        return found is not None and self.left(found) >= 0

    @property
    def _sizes(self) -> tuple[int, int]:
        return (0, len(self.points)) if self.size is None else (self.size, self.size)

    def _packing(
        self, sizes: tuple[int, int], groups: Indices, spacing: Spacing, weights: Costs | None = None, gap: float = 0.0
    ) -> list[int] | None:
        """The cheapest design, or that of the lowest `weights`, within these sizes, some quotas and a spacing."""
        free = self.permitted.copy()
        for index in self.fixed:
            free &= ~spacing.clash(index, slice(None))
            free[index] = False
        offered = np.flatnonzero(free)

        groups = list(groups)
        members = np.vstack([np.ones_like(free), self.quotas.members[groups]])  # the size is a quota on all
        held = members[:, self.fixed].sum(axis=1)
        least = np.r_[sizes[0], self.quotas.least[groups]] - held
        most = np.r_[sizes[1], self.quotas.most[groups]] - held

        money = self.left(self.fixed) if weights is None else np.inf
        weights = weights or self.costs
        chosen = cheapest_packing(
            spacing.among(offered),
            weights.unit[offered],
            weights.opening(self.fixed)[offered],
            Groups(members[:, offered], least, most),
            money,
            gap,
        )
        return None if chosen is None else self.fixed + offered[chosen].tolist()

    @cached_property
    def feasible_design(self) -> list[int]:
        """Some design that meets every constraint. Raises `Infeasible` only if there is none."""
        # Taking the cheapest first, or sweeping along an axis, nearly always finds one without the integer programme.
        count, dimension = self.points.shape
        sweeps = [np.argsort(np.lexsort(np.roll(self.points.T, turn, 0))) for turn in range(dimension)]
        cheapest_first = self.costs.unit + sweeps[0] / count * _TIE_BREAK
        for order in (cheapest_first, *sweeps, *(-sweep for sweep in sweeps)):
            found = self.complete(self.fixed, order)
            if found is not None:
                return found
        found = self._packing(self._sizes, range(len(self.quotas)), self.spacing)
        if found is None or self.left(found) < 0:
            raise Infeasible(self._conflict(found))
        return self.complete(found, self.costs.unit) or found

    def _conflict(self, cheapest: list[int] | None) -> str:
        """Name limits that cannot hold together, after leaving out each that plays no part.

        `cheapest` is the cheapest design within all limits but the budget, if there is one.
        """

        def still_fails(groups: list[int], spacing: Spacing) -> bool:
            nonlocal cheapest
            with suppress(Undecided):
                found = self._packing(self._sizes, groups, spacing)
                if found is None or (cheapest is not None and self.left(found) < 0):
                    cheapest = found
                    return True
            return False

        groups = list(range(len(self.quotas)))
        spacing = self.spacing
        no_spacing = replace(spacing, distance=0.0)
        if groups and still_fails(groups, no_spacing):
            spacing = no_spacing
        for group in range(len(self.quotas)):
            rest = [other for other in groups if other != group]
            if still_fails(rest, spacing):
                groups = rest
        return self._describe_conflict(groups, spacing.distance > 0, cheapest)

    def _describe_conflict(self, groups: list[int], with_spacing: bool, cheapest: list[int] | None) -> str:
        demands = []
        hints = []
        if with_spacing:
            demands.append(f"be min_distance={self.min_distance:g} apart")
            hints.append("lower min_distance")
        if groups:
            demands.append(f"meet {' and '.join(map(self.quotas.describe, groups))}")
            hints.append("loosen a quota")
        if self.size is not None:
            hints.append("change k" if groups else "lower k")
        demand = " and ".join(demands)
        cure = ", or ".join(hints)

        sensors = "sensors" if self.size is None else f"{self.size} sensors"
        where = ""
        if self.fixed:
            where += " beside the fixed sensors"
        if not self.permitted.all():
            where += " off the forbidden candidates"
        if cheapest is None:
            return f"No {sensors} can {demand}{where}. Add candidates, or {cure}."
        if demand:
            sensors += f" that can {demand}"
        return (
            f"The cheapest {sensors}{where} cost {self.costs.total(cheapest):.12g}, more than the budget of "
            f"{self.budget / (1 + _ROUNDING):.12g}. Raise the budget, or {cure}."
        )
