"""The bound of a design, and branch and bound to raise it."""

import heapq
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core import effort
from goed_fd._core.bounds.relaxation import LinearPart, Relaxation, information, limited_rank, sum_of_powers
from goed_fd._core.bounds.weights import Knapsack, certify
from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.criteria.reduced import Information, Mean, Variance
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.local import descend, fill_up, gains, heaviest_first

_SECONDS = 0.12  # of `Objective.seconds`, for the default bound
_MOST_STEPS = 25  # of Newton's method, for one relaxation
_STEPS_FOR_TWO_RELAXATIONS = 5  # with fewer, they all go to the plain one
_STEPS_AT_A_NODE = 8
_GAP_AT_A_NODE = 0.03  # a relaxation that is solved this closely is better split than solved further
_NODES_BETWEEN_ROUNDINGS = 16  # of the weights to a design, which may be better than the best so far
_ROOT_SHARE = 0.25  # of the time for a proof
_PROVED = 1e-7  # of the value
_LEAST_COST = 1e-9  # of the dearest, so that every size in a knapsack is positive

# What rounding may add to a bound.
_RELATIVE_ERROR = 1e-9
_ERROR_BY_SIGNAL = 1e-13  # relative, for each unit of the largest signal-to-noise ratio
_ERROR_OF_A_LOGARITHM = 1e-13  # absolute


class _Node(NamedTuple):
    """The designs that hold the `chosen` sensors, and otherwise only `free` candidates, a mask of packed bits.

    Its relaxation starts from its parent's `weights`, on their `support`. `number` orders nodes of equal bounds.
    """

    bound: float
    number: int
    chosen: list[int]
    free: np.ndarray
    support: np.ndarray
    weights: np.ndarray


class _Relaxations:
    """The ways to bound an objective. Spacing and quotas are left out, which keeps a bound valid."""

    def __init__(self, objective: Objective, limits: Constraints, offered: list[int]) -> None:
        self._objective = objective
        self._limits = limits
        self._offered = offered
        self._terms: Sequence = objective.terms if isinstance(objective, Mean) else [objective]
        self._parts = [LinearPart(term, offered) for term in self._terms if isinstance(term, Variance)]
        precision = max(np.square(term.flat).sum(axis=1).max(initial=0.0) for term in self._terms)
        self._relative_error = _RELATIVE_ERROR + _ERROR_BY_SIGNAL * np.sqrt(precision)
        self._absolute_error = _ERROR_OF_A_LOGARITHM if isinstance(objective, Information) else 0.0

    def lowered(self, bound: Any) -> Any:
        """A bound, less what rounding may have added to it."""
        return bound - self._relative_error * abs(bound) - self._absolute_error

    def knapsacks(self, chosen: list[int], free: np.ndarray) -> list[Knapsack]:
        """The limit on the number of sensors, and that on their cost if it says more."""
        limits = self._limits
        found = [Knapsack(chosen, free, np.ones(len(free)), limits.most_sensors(chosen, free))]
        costs = limits.costs.spread(chosen, free)
        if np.ptp(costs) > 0:
            surcharge = _LEAST_COST * costs.max()
            found.append(Knapsack(chosen, free, costs + surcharge, limits.left(chosen) + len(free) * surcharge))
        return found

    def _rows(self, chosen: list[int], free: np.ndarray) -> int:
        """At most how many rows a design has."""
        of_each = self._terms[0].jacobian.any(axis=2).sum(axis=1)
        most_first = np.sort(of_each[free])[::-1]
        return int(of_each[chosen].sum() + most_first[: self._limits.most_sensors(chosen, free)].sum())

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
        objective = self._objective
        rows = self._rows(chosen, free)
        if not isinstance(objective, Variance) or objective.gradients.shape[1] <= rows:
            return []
        found = limited_rank(self._parts[0].given(chosen), self._offered, rows)
        return [found] if found else []

    def seconds(self, size: int) -> float:
        """Roughly how long a Newton step takes."""
        total = 0.0
        for term in self._terms:
            columns = term.columns if isinstance(term, Variance) else term.rank
            total += effort.newton_step_seconds(term.jacobian.shape, columns, size)
        return total


class Prover:
    """Bounds on all designs within the `limits`, and the `best` design that has been met."""

    def __init__(self, objective: Objective, limits: Constraints, design: list[int]) -> None:
        self._objective = objective
        self._limits = limits
        self.best = design
        self._value = objective.value(design)
        self._free = np.flatnonzero(limits.addable(limits.fixed))
        offered = limits.fixed + self._free.tolist()
        self._relaxations = _Relaxations(objective, limits, offered)
        self._floor = self._relaxations.lowered(objective.value(offered))
        self._by_rank: list[Relaxation] = []
        self._weights = np.isin(np.arange(objective.count), design).astype(float)

    @property
    def _enough(self) -> float:
        """Designs that cannot be below this are of no interest."""
        return self._value - _PROVED * abs(self._value)

    def at_the_root(self, seconds: float = _SECONDS) -> float:
        """A bound without branching, for about these seconds by the sizes of the arrays."""
        fixed = self._limits.fixed
        relaxations = self._relaxations
        bound = self._floor
        if not len(self._free) or bound >= self._enough:
            return min(bound, self._value)
        knapsacks = relaxations.knapsacks(fixed, self._free)
        affordable = seconds / relaxations.seconds(len(self.best)) / len(knapsacks)
        plain = relaxations.plain(fixed, self._free)
        by_rank = relaxations.by_rank(fixed, self._free) if affordable > _STEPS_FOR_TWO_RELAXATIONS else []
        steps = min(int(affordable / (1 + len(by_rank))), _MOST_STEPS)
        weights = self._weights
        for relaxation in [*by_rank, plain]:
            if relaxation is plain and self._by_rank and plain(knapsacks[0].filled(weights)).value < bound:
                break  # a relaxation's bound cannot exceed its value, so this one cannot help
            for knapsack in knapsacks:
                found = certify(relaxation, knapsack, weights, steps, self._enough)
                weights = found.weights
                if relaxations.lowered(found.bound) > bound:
                    bound = relaxations.lowered(found.bound)
                    self._weights = weights
                    self._by_rank = [] if relaxation is plain else [relaxation]
        return min(bound, self._value)

    def _offer(self, design: list[int] | None) -> None:
        """Keep a design that is better than the best, after any exchanges that improve it."""
        if design and self._limits.is_whole(design) and better(self._objective.value(design), self._value):
            self.best, self._value, _ = descend(self._objective, self._limits, design)

    def _children(self, node: _Node, numbers: Iterator[int]) -> list[_Node]:
        """Bound a node, drop the candidates that cannot help it, and split it at its largest weight."""
        limits = self._limits
        relaxations = self._relaxations
        chosen = node.chosen
        self._offer(chosen)
        allowed = limits.addable(chosen) & np.unpackbits(node.free, count=self._objective.count).astype(bool)
        free = np.flatnonzero(allowed)
        missing = 1 if limits.size is None else max(limits.size - len(chosen), 1)
        if len(free) < missing:
            return []
        if limits.most_sensors(chosen, free) == 1:
            last = allowed & limits.quotas.finishing(chosen)
            if last.any():
                self._offer([*chosen, first_best(gains(self._objective, chosen, last))])
            return []

        bound = node.bound
        weights = np.zeros(len(allowed))
        weights[node.support] = node.weights
        is_useful = np.ones(len(free), dtype=bool)
        for relaxation in [*self._by_rank, relaxations.plain(chosen, free)]:
            for knapsack in relaxations.knapsacks(chosen, free):
                found = certify(relaxation, knapsack, weights, _STEPS_AT_A_NODE, self._enough, _GAP_AT_A_NODE)
                bound = max(bound, relaxations.lowered(found.bound))
                weights = found.weights
                is_useful &= relaxations.lowered(found.if_chosen) < self._enough
        if bound >= self._enough or not is_useful.any():
            return []
        if node.number % _NODES_BETWEEN_ROUNDINGS == 0:
            self._offer(fill_up(heaviest_first(weights), limits, chosen))

        useful = free[is_useful]
        pivot = int(useful[weights[useful].argmax()])
        allowed[free[~is_useful]] = False
        allowed[pivot] = False
        support = np.flatnonzero(weights)
        without_pivot = _Node(bound, next(numbers), chosen, np.packbits(allowed), support, weights[support])
        return [without_pivot._replace(chosen=[*chosen, pivot]), without_pivot._replace(number=next(numbers))]

    def prove(self, seconds: float) -> float:
        """Branch for this long, always at the lowest bound, and return the bound then."""
        deadline = time.monotonic() + seconds
        root = self.at_the_root(max(_ROOT_SHARE * seconds, _SECONDS))
        support = np.flatnonzero(self._weights)
        everything = np.packbits(np.ones(self._objective.count, dtype=bool))
        nodes = [_Node(root, 0, self._limits.fixed, everything, support, self._weights[support])]
        numbers = itertools.count(1)
        while nodes and nodes[0].bound < self._enough and time.monotonic() < deadline:
            for child in self._children(heapq.heappop(nodes), numbers):
                heapq.heappush(nodes, child)
        lowest = nodes[0].bound if nodes else np.inf
        return max(root, min(lowest, self._enough))
