"""A criterion's goals: their names and weights, their expansions, and the guards on them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from goed_fd._core.errors import ModelError, goal_weights
from goed_fd._pde.derivatives.goal import Expansion, goal_value
from goed_fd._pde.derivatives.watch import Watch
from goed_fd._pde.priors.spread import check_fit, rough_std, warn_if_far
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.quantities import ExpandedGoal, Maker, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import FlatModelError, SolveError
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Goal


def _names(goals: Sequence[Goal]) -> list[str]:
    """The functions' own names, where they tell the goals apart."""
    own = [getattr(goal, "__name__", "") for goal in goals]
    names = []
    for index, name in enumerate(own):
        is_telling = name.isidentifier() and own.count(name) == 1
        names.append(name if is_telling else f"goal {index}")
    return names


_ADVICE = (
    "prior.check_quadratic(goal) shows how far off it is. Use GsOptimal, or ExceedanceOptimal for whether a goal "
    "exceeds a limit, and check the design with rehearse."
)
_ENOUGH_SAMPLES = 16  # With so many, the values at the samples give the goal's own standard deviation.
_ROUNDING = 1e-13  # A deviation under this fraction of a goal's value is rounding.
_TINY_STEP = 1e-6  # A goal that is flat at a sample has the same value so many prior deviations away.


class Goals:
    """One goal or a list of them, and what their expansions have shown so far.

    They are expanded to the `second_order` or the first, and at one point, at several "points", at prior "samples", or
    where "lines" cross a limit, as `where` says.
    """

    def __init__(
        self,
        problem: WhitenedProblem,
        goal: Goal | Iterable[Goal],
        weights: ArrayLike | None,
        second_order: bool,
        where: str,
    ) -> None:
        listed = not callable(goal) and isinstance(goal, list | tuple)
        given: list[Goal] = list(goal) if listed else [goal]  # type: ignore[arg-type, list-item]
        if not given:
            raise ValueError("The list of goals is empty. Give at least one.")
        self.functions = [problem.goal(one) for one in given]
        self.names = _names(given)
        self.several = listed or weights is not None
        """Whether the criterion is a weighted sum, and so in no goal's units."""
        self._weights = None if weights is None else goal_weights(weights, len(given))
        self._problem = problem
        self._second_order = second_order
        self._where = where
        self._is_sampled = where in ("samples", "lines")
        # Shares need the one linearisation of the model that goes with every gradient.
        has_one_linearisation = where != "lines" and (problem.affine or where != "samples")
        self.has_shares = len(problem.prior.layout.parts) > 1 and has_one_linearisation
        self._watches: dict[int, Watch] = {}
        self._varies = [False] * len(given)
        self._is_exact = [True] * len(given)
        self._used: set[str] = set()
        self._values: list[tuple[int, float]] = []
        self._gradients: list[tuple[int, np.ndarray]] = []
        self._is_weighed = False
        if problem.comms.members.size > 1:
            self._require_same_on_all_members()

    def _require_same_on_all_members(self) -> None:
        """Compare each goal a little away from the prior mean, at which different goals may all be zero."""
        prior = self._problem.prior
        comms = self._problem.comms
        for goal in self.functions:
            value = 0.0
            with suppress(Exception):  # It will fail again where that matters.
                value = goal_value(goal, prior.mean + 0.1 * prior.direction())
            comms.require_same(comms.members, np.array([value]), "The goal")

    def _of_all_members(self, own: list) -> list:
        """The entries of every member's list, as each has expanded the goals at some of the points."""
        return [entry for entries in self._problem.comms.members.allgather(own) for entry in entries]

    def _called(self, index: int) -> str:
        return f"the goal {self.names[index]!r}" if self.several else "the goal"

    def expansion(self, index: int, point: np.ndarray) -> Expansion | None:
        """One goal about a point. At samples it is checked once, and may be flat, as ``max(J, 0)`` is on one side."""
        problem = self._problem
        goal = self.functions[index]
        is_first = index not in self._watches
        is_checked = is_first or not self._is_sampled
        directions = problem.directions if is_checked else None
        try:
            expansion = Expansion(goal, point, second_order=self._second_order, directions=directions)
        except FlatModelError:
            value = goal_value(goal, point)
            if self._is_sampled and value == goal_value(goal, point + _TINY_STEP * goal.direction()):
                self._values.append((index, value))
                self._is_exact[index] = False
                return None
            raise
        if is_first:
            self._watches[index] = Watch(goal, expansion.taped)
            if problem.check:
                problem.guard.note_scenario(goal, expansion.taped)
                is_interleaved = self._is_sampled and not problem.affine
                problem.guard.require_independent(goal, point, expansion.value, is_interleaved)
        self._values.append((index, expansion.value))
        if is_checked and not expansion.is_the_goal:
            self._is_exact[index] = False
        self._used.update(set(goal.layout.names) - set(expansion.taped.unused))
        return expansion

    def expand(self, index: int, point: np.ndarray, settings: Settings) -> ExpandedGoal:
        """One goal's whitened model about a point."""
        problem = self._problem
        try:
            expansion = self.expansion(index, point)
        except ModelError as error:
            if not self.several:
                raise
            raise ModelError(f"In {self.names[index]!r}, of the list of goals: {error}") from error
        expanded = ExpandedGoal(problem, settings, expansion)
        if expansion:
            # In a list, the default weight of one over the variance would blow up what is only rounding.
            rounding = _ROUNDING * abs(expansion.value) if self.several else 0.0
            self._varies[index] = self._varies[index] or expanded.varies(rounding)
            if problem.check and self._where == "point" and self._varies[index]:
                check_fit(problem.prior, expansion, self._called(index), _ADVICE)
        if self.has_shares:
            self._gradients.append((index, expanded.gradient))
        return expanded

    def is_exact(self, index: int) -> bool:
        """Whether a goal is known to equal its expansions."""
        return not anywhere(self._problem.comms.everyone, not self._is_exact[index])

    def _require_variance(self, index: int) -> None:
        """A goal without variance would make all designs equally good."""
        if anywhere(self._problem.comms.everyone, self._varies[index]):
            return
        which = "The goal's expansion"
        if self.several:
            which = f"The goal {self.names[index]!r} has no variance, as its expansion"
        if self._is_sampled:
            hint = "For whether a goal exceeds a limit, use ExceedanceOptimal(problem, goal, limit)."
        else:
            other = "GsOptimal" if self._second_order else "GqOptimal"
            hint = f"If it is only stationary there, use {other}, or another point with at=."
        raise ModelError(
            f"{which} does not depend on m: its derivatives vanish wherever they were taken. Check the goal and its "
            f"region. {hint}"
        )

    def _check_average(self, index: int, variance: float) -> None:
        """Compare the mean prior variance of a goal's expansions at several points with the goal's own."""
        problem = self._problem
        values = [value for own, value in self._of_all_members(self._values) if own == index]
        has_enough = self._where == "samples" and len(values) >= _ENOUGH_SAMPLES
        if has_enough:
            true = float(np.std(values, ddof=1))
        else:
            true = rough_std(problem.prior, partial(goal_value, self.functions[index]))
        advice = "Use more samples or points, or ExceedanceOptimal for whether a goal exceeds a limit."
        warn_if_far(problem.comms.everyone, self._called(index), true, variance**0.5, advice, has_enough)

    def weigh(self, prior_variances: Callable[[], np.ndarray]) -> np.ndarray:
        """The weights, once every goal is expanded."""
        if not self._is_weighed:
            for index in range(len(self.names)):
                self._require_variance(index)
                if self._problem.check and self._where in ("points", "samples") and not self.is_exact(index):
                    self._check_average(index, prior_variances()[index])
            self._is_weighed = True
        if self._weights is None:
            self._weights = 1 / prior_variances() if self.several else np.ones(1)
        return self._weights

    @property
    def used(self) -> set[str]:
        """The unknowns on which any goal depends."""
        return set().union(*self._problem.comms.members.allgather(self._used))

    def gradients(self, weights: np.ndarray) -> np.ndarray:
        """For a joint prior, whitened gradients whose squares add up to the goals' weighted linear variance."""
        found = self._of_all_members(self._gradients)
        points_of_each_goal = np.bincount([index for index, _ in found])
        shares = weights / points_of_each_goal
        return np.asfortranarray(np.hstack([shares[index] ** 0.5 * gradient for index, gradient in found]))

    def changed(self) -> list[str]:
        """What the goals read that has changed since."""
        return [name for watch in self._watches.values() for name in watch.changed()]


class Samples:
    """The goals and the forward model at points that come from prior samples, which are drawn a few at a time.

    `move` may change some samples' whitened columns first.
    """

    _TOGETHER = 16  # So many samples are drawn at a time, by all members together.

    def __init__(
        self,
        problem: WhitenedProblem,
        goals: Goals,
        settings: Settings,
        numbers: Sequence[int],
        move: Callable[[np.ndarray, Sequence[int]], np.ndarray] | None = None,
    ) -> None:
        self._problem = problem
        self._goals = goals
        self._settings = settings
        self._numbers = numbers
        self._move = move
        self._drawn = range(0)
        self._points = np.zeros((0, 0))

    @contextmanager
    def _at(self, place: int) -> Iterator[np.ndarray]:
        """The value of m at a place in the list of samples. An error inside names that sample."""
        seed = self._settings.seed
        prior = self._problem.prior
        if place not in self._drawn:
            # The members are dealt the samples in turn, so each draws only its own.
            members = self._problem.comms.members.size
            self._drawn = range(place, min(place + self._TOGETHER, len(self._numbers)), members)
            numbers = [self._numbers[one] for one in self._drawn]
            noise = prior.space.draw(seed, numbers)
            if self._move is not None:
                noise = self._move(noise, numbers)
            self._points = prior.points(noise)
        with naming_sample(self._numbers[place], seed, is_first=place == 0, is_on_line=self._move is not None):
            yield self._points[:, self._drawn.index(place)].copy()

    def expand(self, index: int, place: int) -> ExpandedGoal:
        with self._at(place) as point:
            return self._goals.expand(index, point, self._settings)

    def linearise(self, place: int) -> WhitenedForward:
        with self._at(place) as point:
            model = self._problem.linearise(point)
            if place == 0 and self._problem.check:  # What is off the tape may have had no gradient at `at`.
                model.check(self._problem.noise, must_be_affine=False)
            return WhitenedForward(model, self._problem.noise)

    def makers(self) -> list[list[Maker]]:
        """For each point, one for each goal."""
        goals = range(len(self._goals.names))
        return [[partial(self.expand, index, place) for index in goals] for place in range(len(self._numbers))]


@contextmanager
def naming_sample(sample: int, seed: int, is_first: bool = False, is_on_line: bool = False) -> Iterator[None]:
    """Say at which sample a model or a goal has failed."""
    try:
        yield
    except (SolveError, ModelError) as error:
        if isinstance(error, ModelError) and is_first:
            raise  # The fault is the model's, not this sample's.
        place = "On the line through" if is_on_line else "At"
        raise type(error)(
            f"{place} prior sample {sample}, which is "
            f"prior.sample({sample + 1}, seed={seed})[-1]: {error}\nLeaving the sample out would bias the criterion. "
            "Narrow the prior, or make the model sturdier."
        ) from error
