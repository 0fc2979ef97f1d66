"""What a deployment allows."""

from functools import cached_property

import numpy as np

from .objective import Indices
from .packing import cheapest_packing

_ROUNDING = 1e-12  # 0.1 + 0.2 fits a budget of 0.3


class Infeasible(ValueError):
    """No design meets the constraints."""


class Constraints:
    """Exactly `size` sensors, or with ``size=None`` any number, under the other limits.

    The `fixed` sensors count towards the size, the spacing and the budget.
    """

    def __init__(
        self,
        points: np.ndarray,
        size: int | None,
        fixed: Indices = (),
        forbidden: Indices = (),
        min_distance: float = 0.0,
        cost: np.ndarray | None = None,
        budget: float | None = None,
    ) -> None:
        self.points, self.size, self.fixed = points, size, [int(index) for index in fixed]
        self.min_distance, self._reach = min_distance, min_distance * (1 - _ROUNDING)
        self.cost = np.zeros(len(points)) if cost is None or budget is None else cost
        self.budget = np.inf if budget is None else budget * (1 + _ROUNDING)
        self.permitted = np.ones(len(points), dtype=bool)
        self.permitted[list(forbidden)] = False
        self._neighbours: dict[int, np.ndarray] = {}
        self._refuse_contradictions()

    def _refuse_contradictions(self) -> None:
        fixed, size = self.fixed, self.size
        for index in fixed:
            if not self.permitted[index]:
                raise Infeasible(f"Candidate {index} is both fixed and forbidden. Remove it from one of them.")
            for other in (other for other in fixed if other != index and self.blocked([index])[0, other]):
                raise Infeasible(
                    f"The fixed sensors {index} and {other} are closer than min_distance={self.min_distance:g}. "
                    "Lower min_distance, or free one of them."
                )
        if size is not None and size > self.permitted.sum():
            which = "candidates" if self.permitted.all() else "candidates that are not forbidden"
            raise Infeasible(f"k={size} is more sensors than the {self.permitted.sum()} {which}. Ask for fewer.")
        if size is not None and size < len(fixed):
            raise Infeasible(f"There are {len(fixed)} fixed sensors but k={size}. k counts the fixed sensors too.")
        if self.left(fixed) < 0:
            raise Infeasible(
                f"The fixed sensors alone cost {self.cost[fixed].sum():g}, more than the budget of {self.budget:g}. "
                "Raise the budget, or give sensors that are already paid for a cost of 0."
            )
        if size is None and not fixed and not self.addable([]).any():
            raise Infeasible(f"The budget of {self.budget:g} buys no sensor that is not forbidden. Raise the budget.")

    def blocked(self, design: Indices) -> np.ndarray:
        """For each sensor (rows), the candidates that it rules out: itself, and those too near."""
        for index in design:
            if index not in self._neighbours:
                self._neighbours[index] = np.linalg.norm(self.points - self.points[index], axis=1) < self._reach
                self._neighbours[index][index] = True
        return np.array([self._neighbours[index] for index in design], dtype=bool).reshape(-1, len(self.points))

    def left(self, design: Indices) -> float:
        """What remains of the budget."""
        return self.budget - float(self.cost[list(design)].sum())

    def addable(self, design: Indices) -> np.ndarray:
        """The candidates that can join a design, and leave the money for the cheapest way to fill it."""
        allowed = self.permitted & ~self.blocked(design).any(axis=0)
        missing = 1 if self.size is None else self.size - len(design)
        if missing <= 0 or missing > allowed.sum():
            return np.zeros_like(allowed)
        if self.budget == np.inf:
            return allowed
        cheapest = np.sort(self.cost[allowed])[:missing]
        return allowed & (np.maximum(self.cost, cheapest[-1]) + cheapest[:-1].sum() <= self.left(design))

    def exchangeable(self, design: Indices) -> np.ndarray:
        """The candidates (columns) that can replace each sensor (rows) of a design that starts with the fixed ones."""
        blocked = self.blocked(design)
        allowed = self.permitted & (blocked.sum(axis=0) == blocked)
        allowed &= self.cost <= self.left(design) + self.cost[list(design), None]
        allowed[: len(self.fixed)] = allowed[:, list(design)] = False
        return allowed

    def complete(self, design: Indices, order: np.ndarray) -> list[int] | None:
        """Fill a design with the candidates of the lowest `order` that fit, or give ``None`` if that gets stuck."""
        result = list(design)
        while (allowed := self.addable(result)).any():
            result.append(int(np.where(allowed, order, np.inf).argmin()))
        return result if self.size in (None, len(result)) else None

    def packing(self, weights: np.ndarray, gap: float = 0.0) -> list[int] | None:
        """The design of the lowest total weight that meets all but the budget, or ``None`` if there is none."""
        assert self.size is not None  # without a size, no design gets stuck
        free = np.flatnonzero(self.permitted & ~self.blocked(self.fixed).any(axis=0))
        chosen = cheapest_packing(self.points[free], self._reach, weights[free], self.size - len(self.fixed), gap)
        return None if chosen is None else self.fixed + free[chosen].tolist()

    @cached_property
    def witness(self) -> list[int]:
        """Some design that meets every constraint. Raises `Infeasible` only if there is none."""
        count = len(self.points)
        sweeps = [np.argsort(np.lexsort(np.roll(self.points.T, turn, 0))) for turn in range(self.points.shape[1])]
        for order in (self.cost + sweeps[0] / count * 1e-9, *sweeps, *(-sweep for sweep in sweeps)):
            if (found := self.complete(self.fixed, order)) is not None:
                return found
        found = self.packing(self.cost)
        others = " beside the fixed sensors" * bool(self.fixed) + " off the forbidden sites" * (
            not self.permitted.all()
        )
        if found is None:
            raise Infeasible(
                f"No {self.size} sensors can be min_distance={self.min_distance:g} apart{others}. "
                "Lower min_distance or k, or add candidates."
            )
        if self.left(found) < 0:
            spacing = f" that are min_distance={self.min_distance:g} apart" * (self.min_distance > 0)
            raise Infeasible(
                f"The cheapest {self.size} sensors{spacing}{others} cost {self.cost[found].sum():g}, more than the "
                f"budget of {self.budget:g}. Raise the budget, or lower k."
            )
        return found
