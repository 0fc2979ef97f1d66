"""The bound of a design, and branch and bound to raise it."""

import heapq
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core.bounds.relaxation import LinearPart, Relaxation, information, limited_rank, sum_of_powers
from goed_fd._core.bounds.weights import Knapsack, certify
from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.criteria.reduced import Information, Mean, Variance
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.local import descend, fill_up, gains

_SECONDS = 0.12  # of `Objective.seconds`, for the default bound
_MOST_STEPS = 25  # of Newton's method, for one relaxation
_STEPS_AT_A_NODE, _GAP_AT_A_NODE = 8, 0.03


class _Node(NamedTuple):
    """The designs that hold the `chosen` sensors, and otherwise only `free` candidates."""

    bound: float
    number: int
    chosen: list[int]
    free: np.ndarray
    support: np.ndarray
    weights: np.ndarray


class _Relaxations:
    """The ways to bound an objective. Spacing and quotas are left out, which keeps a bound valid."""

    def __init__(self, objective: Objective, limits: Constraints, offered: list[int]) -> None:
        self._objective, self._limits, self._offered = objective, limits, offered
        self._terms: Sequence = objective.terms if isinstance(objective, Mean) else [objective]
        self._parts = [LinearPart(term, offered) for term in self._terms if isinstance(term, Variance)]
        precision = max(np.square(term.flat).sum(axis=1).max(initial=0.0) for term in self._terms)
        self._rounding = 1e-9 + 1e-13 * np.sqrt(precision)

    def lowered(self, bound: Any) -> Any:
        """A bound, less what rounding may have added to it."""
        return bound - self._rounding * abs(bound) - 1e-13 * (not self._parts)

    def knapsacks(self, chosen: list[int], free: np.ndarray) -> list[Knapsack]:
        """The limit on the number of sensors, and that on their cost if it says more."""
        limits = self._limits
        found = [Knapsack(chosen, free, np.ones(len(free)), limits.most_sensors(chosen, free))]
        if np.ptp(costs := limits.costs.spread(chosen, free)) > 0:
            free_of_charge = 1e-9 * costs.max()  # so that every size is positive
            found.append(
                Knapsack(chosen, free, costs + free_of_charge, limits.left(chosen) + len(free) * free_of_charge)
            )
        return found

    def _rows(self, chosen: list[int], free: np.ndarray) -> int:
        each = self._terms[0].jacobian.any(axis=2).sum(axis=1)
        return int(each[chosen].sum() + np.sort(each[free])[::-1][: self._limits.most_sensors(chosen, free)].sum())

    def plain(self, chosen: list[int], free: np.ndarray) -> Relaxation:
        """The relaxation that every criterion has, at any node."""
        objective = self._objective
        if isinstance(objective, Information):
            return information(objective.jacobian, max(self._rows(chosen, free), 1))
        terms = [part.given(chosen) for part in self._parts]
        if isinstance(objective, Mean):
            return sum_of_powers(terms, objective.power, objective.from_sum)
        return sum_of_powers(terms, 1.0, lambda variance: variance)

    def by_rank(self, chosen: list[int], free: np.ndarray) -> list[Relaxation]:
        """A second relaxation, if the variance lies in more directions than a design has rows."""
        objective, rows = self._objective, self._rows(chosen, free)
        if not isinstance(objective, Variance) or objective.gradients.shape[1] <= rows:
            return []
        found = limited_rank(self._parts[0].given(chosen), self._offered, rows)
        return [found] if found else []

    def seconds(self, size: int) -> float:
        """Roughly how long a Newton step takes."""
        total = 0.0
        for term in self._terms:
            count, each, rank = term.jacobian.shape
            columns = rank if isinstance(term, Information) else term.columns
            rows = min(count, 3 * size + 8) * each
            total += 4e-4 + 1e-10 * rank * (count * each * min(columns, rank) + 6 * rows**2)
        return total


class Prover:
    """Bounds on all designs within the `limits`, and the `best` design that has been met."""

    def __init__(self, objective: Objective, limits: Constraints, design: list[int]) -> None:
        self._objective, self._limits = objective, limits
        self.best, self._value = design, objective.value(design)
        self._free = np.flatnonzero(limits.addable(limits.fixed))
        offered = limits.fixed + self._free.tolist()
        self._relaxations = _Relaxations(objective, limits, offered)
        self._floor = self._relaxations.lowered(objective.value(offered))
        self._by_rank: list[Relaxation] = []
        self._weights = np.isin(np.arange(objective.count), design).astype(float)

    @property
    def _enough(self) -> float:
        """Designs that cannot be below this are of no interest."""
        return self._value - 1e-7 * abs(self._value)

    def at_the_root(self, seconds: float = _SECONDS) -> float:
        """A bound without branching, for about these seconds by the sizes of the arrays."""
        fixed, relaxations, bound = self._limits.fixed, self._relaxations, self._floor
        if not len(self._free) or bound >= self._enough:
            return min(bound, self._value)
        knapsacks, start = relaxations.knapsacks(fixed, self._free), self._weights
        steps = seconds / relaxations.seconds(len(self.best)) / len(knapsacks)
        plain = relaxations.plain(fixed, self._free)
        by_rank = relaxations.by_rank(fixed, self._free) if steps > 5 else []
        for relaxation in [*by_rank, plain]:
            if relaxation is plain and self._by_rank and plain(knapsacks[0].filled(start)).value < bound:
                break  # a relaxation's bound cannot exceed its value, so this one cannot help
            for knapsack in knapsacks:
                found = certify(
                    relaxation, knapsack, start, min(int(steps / (1 + len(by_rank))), _MOST_STEPS), self._enough
                )
                start = found.weights
                if relaxations.lowered(found.bound) > bound:
                    bound, self._weights = relaxations.lowered(found.bound), found.weights
                    self._by_rank = [] if relaxation is plain else [relaxation]
        return min(bound, self._value)

    def _offer(self, design: list[int]) -> None:
        if self._limits.is_whole(design) and better(value := self._objective.value(design), self._value):
            self.best, self._value, _ = descend(self._objective, self._limits, design) if design else (design, value, 0)

    def _children(self, node: _Node, numbers: Iterator[int]) -> list[_Node]:
        """Bound a node, drop the candidates that cannot help it, and split it at its largest weight."""
        limits, relaxations, chosen, bound = self._limits, self._relaxations, node.chosen, node.bound
        allowed = limits.addable(chosen) & np.unpackbits(node.free, count=self._objective.count).astype(bool)
        free, missing = np.flatnonzero(allowed), (limits.size or 0) - len(chosen)
        self._offer(chosen)
        if len(free) < max(missing, 1):
            return []
        if limits.most_sensors(chosen, free) == 1:
            if (last := allowed & limits.quotas.finishing(chosen)).any():
                self._offer([*chosen, first_best(gains(self._objective, chosen, last))])
            return []
        weights, useful = np.zeros(len(allowed)), np.ones(len(free), dtype=bool)
        weights[node.support] = node.weights
        for relaxation in [*self._by_rank, relaxations.plain(chosen, free)]:
            for knapsack in relaxations.knapsacks(chosen, free):
                found = certify(relaxation, knapsack, weights, _STEPS_AT_A_NODE, self._enough, _GAP_AT_A_NODE)
                bound, weights = max(bound, relaxations.lowered(found.bound)), found.weights
                useful &= relaxations.lowered(found.if_chosen) < self._enough
        if bound >= self._enough or not useful.any():
            return []
        if node.number % 16 == 0 and (
            rounded := fill_up(lambda _, some: np.where(some, -weights, np.inf), limits, chosen)
        ):
            self._offer(rounded)
        pivot, support = int(free[useful][weights[free[useful]].argmax()]), np.flatnonzero(weights)
        allowed[free[~useful]] = allowed[pivot] = False
        rest = np.packbits(allowed), support, weights[support]
        return [_Node(bound, next(numbers), some, *rest) for some in ([*chosen, pivot], chosen)]

    def prove(self, seconds: float) -> float:
        """Branch for this long, always at the lowest bound, and return the bound then."""
        deadline, numbers = time.monotonic() + seconds, itertools.count(1)
        root, support = self.at_the_root(max(seconds / 4, _SECONDS)), np.flatnonzero(self._weights)
        everything = np.packbits(np.ones(self._objective.count, dtype=bool))
        nodes = [_Node(root, 0, self._limits.fixed, everything, support, self._weights[support])]
        while nodes and nodes[0].bound < self._enough and time.monotonic() < deadline:
            for child in self._children(heapq.heappop(nodes), numbers):
                heapq.heappush(nodes, child)
        return max(root, min([self._enough, *(node.bound for node in nodes[:1])]))
