"""The two interfaces of a criterion: the `Objective` that a search minimises, and the `Evaluator` that provides it."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from goed_fd._core.errors import Indices
from goed_fd._core.progress import progress

_TIE = 1e-7  # of a change, or of the value after it; ranks sum in different orders, and differ by less
ROUNDING = 1e-9
"""A value that is lower by less than this share is no better."""
_REMEMBERED_DESIGNS = 2**17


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

    def values(self, designs: np.ndarray) -> np.ndarray:
        """The criterion for each row of indices."""
        return np.array([self.value(design) for design in designs.tolist()])

    def seconds_each(self, size: int) -> float:
        """Roughly how long `values` takes for each design of this size."""
        return self.seconds(size) / self.count

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        """The change from adding each candidate; infinite where it is not `allowed`."""
        changes = np.full(self.count, np.inf)
        before = self.value(design)
        for candidate in progress(np.flatnonzero(allowed).tolist(), f"Choosing sensor {len(design) + 1}"):
            changes[candidate] = self.value([*design, candidate]) - before
        return changes

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        """The change from putting each candidate (columns) in place of each sensor (rows)."""
        changes = []
        for place in range(len(design)):
            rest = [*design[:place], *design[place + 1 :]]
            loss = self.value(rest) - self.value(design)
            changes.append(self.additions(rest, allowed[place]) + loss)
        return np.array(changes)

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
        self.count = count
        self._cost = cost
        self._surrogate = surrogate
        self._evaluate = lru_cache(maxsize=_REMEMBERED_DESIGNS)(evaluate)

    @property
    def surrogate(self) -> Objective:
        return self._surrogate() if self._surrogate else self

    def seconds(self, size: int) -> float:
        return self.count * self._cost(size)

    def value(self, design: Indices) -> float:
        return self._evaluate(tuple(sorted(map(int, design))))


class Terms(NamedTuple):
    """A design's criterion for each point (rows) and goal (columns), and the standard error of each goal's mean."""

    values: np.ndarray
    errors: np.ndarray


class Evaluator:
    """What gives a criterion's values: small `Arrays`, a method that solves PDEs for each design, or a user's code.

    `weights` has one for each goal. Designs are given sorted.
    """

    weights: np.ndarray

    @property
    def objective(self) -> Objective:
        """The criterion, for the searches."""
        raise NotImplementedError

    def terms(self, design: Indices) -> Terms:
        """The criterion's parts."""
        raise NotImplementedError

    def standard_error(self, design: Indices, is_sampled: bool) -> float:
        """That of the mean over the points if they are samples, and otherwise that of the estimated traces."""
        values, errors = self.terms(design)
        if is_sampled:
            at_each_sample = values @ self.weights
            return float(at_each_sample.std(ddof=1) / np.sqrt(len(values)))
        return float(errors @ self.weights)

    def variance_shares(self, design: Indices) -> dict[str, tuple[float, float]] | None:
        """For a joint prior, each source's share of the variance, before and after a design."""
        return None


def first_best(changes: np.ndarray, value: float = np.inf) -> int:
    """The flat index of the best change. Ties within rounding go to the first, on any number of ranks."""
    best = changes.min()
    tolerance = _TIE * min(abs(best), abs(value + best))
    return int(np.argmax(changes.ravel() <= best + tolerance))


def better(value: float, than: float) -> bool:
    """Whether a value is lower by more than rounding."""
    return value < than - ROUNDING * abs(than)
