"""What a search minimises."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from goed_fd._core.errors import Indices
from goed_fd._core.progress import progress


class Objective:
    """A function of a set of `count` candidates. Those of the package fall with every candidate that is added.

    This base class scores moves by evaluating each trial design. The reduced criteria score them all at once.
    """

    count: int

    @property
    def surrogate(self) -> "Objective":
        """A cheap stand-in for the searches that try many thousands of designs."""
        return self

    @property
    def rounding(self) -> float:
        """The change that rounding alone can give a candidate that adds nothing."""
        return 0.0

    def seconds(self, size: int) -> float:
        """Roughly how long scoring one more sensor takes. It comes from sizes, not a clock, so searches repeat."""
        raise NotImplementedError

    def value(self, design: Indices) -> float:
        """The criterion."""
        raise NotImplementedError

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        """The change from adding each candidate; infinite where it is not `allowed`."""
        changes, before = np.full(self.count, np.inf), self.value(design)
        for candidate in progress(np.flatnonzero(allowed).tolist(), f"Choosing sensor {len(design) + 1}"):
            changes[candidate] = self.value([*design, candidate]) - before
        return changes

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        """The change from putting each candidate (columns) in place of each sensor (rows)."""
        rests = [[*design[:i], *design[i + 1 :]] for i in range(len(design))]
        losses = [self.value(rest) - self.value(design) for rest in rests]
        return np.array([self.additions(rest, allowed[i]) + losses[i] for i, rest in enumerate(rests)])

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Objective | None":
        """A rough objective with one candidate for each group, which is worth so many `sensors` spread over it."""
        return None

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """On a scale that suits an optimiser: the criterion with each precision times a weight, and its gradient."""
        raise ValueError(
            'search="relaxed" needs the criterion for fractions of sensors, which a criterion of your own does not '
            'give. Use search="auto".'
        )


class BlackBox(Objective):
    """An objective that is known only through `evaluate`, which takes a sorted tuple of indices.

    `cost` gives the seconds of one evaluation for a number of sensors, and `surrogate` makes a cheaper objective.
    """

    def __init__(
        self,
        count: int,
        evaluate: Callable[[tuple], float],
        cost: Callable[[int], float],
        surrogate: Callable[[], Objective] | None = None,
    ) -> None:
        self.count, self._cost, self._surrogate = count, cost, surrogate
        self._evaluate = lru_cache(maxsize=2**17)(evaluate)

    @property
    def surrogate(self) -> Objective:
        return self._surrogate() if self._surrogate else self

    def seconds(self, size: int) -> float:
        return self.count * self._cost(size)

    def value(self, design: Indices) -> float:
        return self._evaluate(tuple(sorted(map(int, design))))


def first_best(changes: np.ndarray, value: float = np.inf) -> int:
    """The flat index of the best change. Ties within rounding go to the first, on any number of ranks."""
    best = changes.min()
    return int(np.argmax(changes.ravel() <= best + 1e-7 * min(abs(best), abs(value + best))))


def better(value: float, than: float) -> bool:
    """Whether a value is lower by more than rounding."""
    return value < than - 1e-9 * abs(than)
