"""A criterion's goals: their names and weights, their expansions, and a watch on what they read."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError
from .._support.parallel import anywhere
from .._support.types import Goal
from .._tape.goal import goal_value, require_goal
from .._tape.watch import Watch
from .._whitened.problem import Whitened
from .._whitened.quantities import ExpandedGoal, Settings


def _names(goals: Sequence[Goal]) -> list[str]:
    """The functions' own names, where they tell the goals apart."""
    own = [getattr(goal, "__name__", "") for goal in goals]
    return [name if name.isidentifier() and own.count(name) == 1 else f"goal {i}" for i, name in enumerate(own)]


def _weights(weights: ArrayLike, count: int) -> np.ndarray:
    try:
        array = np.atleast_1d(np.array(weights, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"weights must be numbers, one for each goal, not {weights!r}.") from None
    if array.shape != (count,):
        raise ValueError(f"There are {array.size} weights for {count} goal{'s' * (count > 1)}. Give one for each.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError(f"weights must be finite, not negative, and not all zero, but they are {array.tolist()}.")
    return array


class Goals:
    """One goal or a list of them, and what their expansions have shown so far."""

    def __init__(self, problem: Whitened, goal: Goal | Iterable[Goal], weights: ArrayLike | None) -> None:
        listed = not callable(goal) and isinstance(goal, list | tuple)
        self.functions: list[Goal] = list(goal) if listed else [goal]  # type: ignore[arg-type, list-item]
        if not self.functions:
            raise ValueError("The list of goals is empty. Give at least one.")
        for function in self.functions:
            require_goal(function)
        self.several = listed or weights is not None
        """Whether the criterion is a weighted sum, and so in no goal's units."""
        self.names = _names(self.functions)
        self._weights = None if weights is None else _weights(weights, len(self.functions))
        self._problem, self._watches = problem, dict[int, Watch]()
        self._varies = [False] * len(self.functions)
        self.are_their_expansions = True
        self._used: set[str] = set()
        self._gradients: list[tuple[int, np.ndarray]] = []

    def expand(
        self, index: int, point: np.ndarray, settings: Settings, second_order: bool, check: bool
    ) -> ExpandedGoal:
        """One goal's model about a point."""
        problem, goal, layout = self._problem, self.functions[index], self._problem.prior.layout
        watch = None if index in self._watches else Watch(goal, partial(goal_value, goal, layout, point), layout.comm)
        try:
            expanded = ExpandedGoal(problem, settings, goal, point, second_order, problem.directions if check else None)
        except ModelError as error:
            if not self.several:
                raise
            raise ModelError(f"In {self.names[index]!r}, of the list of goals: {error}") from error
        if watch:
            watch.settle(expanded.expansion.taped)
            self._watches[index] = watch
        self._varies[index] = self._varies[index] or not expanded.flat
        self.are_their_expansions &= expanded.expansion.is_the_goal
        self._used.update(set(layout.names) - set(expanded.expansion.taped.unused))
        if len(layout.parts) > 1:
            self._gradients.append((index, expanded.gradient))
        return expanded

    def weigh(self, prior_variances: Callable[[], np.ndarray]) -> np.ndarray:
        """The weights, once every goal is expanded. A goal without variance would make all designs equally good."""
        for name, varies in zip(self.names, self._varies, strict=True):
            if not anywhere(self._problem.team.everyone, varies):
                which = (
                    f"The goal {name!r} has no variance, as its expansion" if self.several else "The goal's expansion"
                )
                raise ModelError(
                    f"{which} does not depend on m: its derivatives vanish at the expansion point. Check the goal and "
                    "its region, choose another point with at=, or use GqOptimal if the goal is stationary there."
                )
        if self._weights is not None:
            return self._weights
        return 1 / prior_variances() if self.several else np.ones(1)

    @property
    def used(self) -> set[str]:
        """The unknowns on which any goal depends."""
        return set().union(*self._problem.team.members.allgather(self._used))

    def gradients(self, weights: np.ndarray) -> np.ndarray:
        """For a joint prior, the weighted whitened gradient of each goal at each point. Members may hold copies."""
        found = [one for some in self._problem.team.members.allgather(self._gradients) for one in some]
        return np.asfortranarray(np.hstack([weights[index] ** 0.5 * gradient for index, gradient in found]))

    def changed(self) -> list[str]:
        """What the goals read that has changed since."""
        return [name for watch in self._watches.values() for name in watch.changed()]
