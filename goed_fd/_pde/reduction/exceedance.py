"""Line sampling: where lines through prior samples cross the surface on which the goal equals its limit.

See "Deciding a limit" in docs/explanation/method.md.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtr

from goed_fd._core.criteria.arrays import Arrays
from goed_fd._core.criteria.exceedance import ExceedanceArrays, Ways
from goed_fd._core.ranks import warn
from goed_fd._pde.linalg.traces import Estimate
from goed_fd._pde.reduction.design_points import FARTHEST, LimitSurface, Plane
from goed_fd._pde.reduction.goals import Goals, Samples, naming_sample
from goed_fd._pde.reduction.projected import projected, relinearised
from goed_fd._pde.reduction.quantities import Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import SolveError

# Along a line, in prior standard deviations.
_LEAST_REACH = 3.5
_BEYOND_THE_CROSSING = 1.5  # so far a line goes on beyond the place where it is expected to cross
_MUST_SOLVE = 3.0  # the model may fail farther out than this, or than the crossing, as little probability is lost
_MARGIN = 0.5  # which is added to the nearer of those two
_ACCURACY = 1e-3  # of a crossing
_NODES = 7  # runs of the goal, to find the crossings
_REFINEMENTS = 6  # more runs, to refine one

_SECOND_CROSSINGS = 0.05  # the share of the probability that may be decided at them
_LEAST_LINES = 4  # in each direction
_LEFT_OUT = 0.05  # the share of the probability that may lie in directions without any line


class Line(NamedTuple):
    """The `places` at which a line crosses the limit, in order, and whether it `starts_above` the limit.

    `main` is the number of the crossing that has been refined, if any, and `slope` is the goal's slope there.
    """

    places: np.ndarray
    starts_above: bool
    main: int | None = None
    slope: float = 0.0

    def probability(self, start: float) -> float:
        """The probability that a standard normal place is beyond `start`, and the goal there above the limit."""
        ends = np.maximum(np.r_[-np.inf, self.places, np.inf], start)
        pieces = np.diff(ndtr(ends))
        first_above = 0 if self.starts_above else 1
        return float(pieces[first_above::2].sum())

    def elsewhere(self, start: float) -> float:
        """How much probability the other crossings beyond `start` decide: the sum of their normal tails."""
        others = self.places if self.main is None else np.delete(self.places, self.main)
        return float(ndtr(-abs(others[others > start])).sum())


def follow_line(excess: Callable[[float], float], expected: float, upwards_only: bool) -> Line:
    """Find where the goal's `excess` over the limit changes sign on a line, and refine the most central place.

    `expected` is where the line's plane puts the crossing. With `upwards_only`, only a crossing at which the goal rises
    can be the main one.
    """
    reach = float(np.clip(abs(expected) + _BEYOND_THE_CROSSING, _LEAST_REACH, FARTHEST))
    runs = {}
    for node in np.linspace(-reach, reach, _NODES).tolist():
        try:
            runs[node] = excess(node)
        except SolveError:
            if abs(node) < min(abs(expected), _MUST_SOLVE) + _MARGIN:
                raise
    starts_above = next(iter(runs.values())) > 0
    brackets = [(a, b) for a, b in itertools.pairwise(runs) if (runs[a] > 0) != (runs[b] > 0)]
    if not brackets:
        return Line(np.zeros(0), starts_above)
    spline = CubicSpline(list(runs), list(runs.values()))
    places = np.array([brentq(spline, a, b) if spline(a) * spline(b) < 0 else (a + b) / 2 for a, b in brackets])
    eligible = [number for number, (_, end) in enumerate(brackets) if runs[end] > 0 or not upwards_only]
    if not eligible:
        return Line(places, starts_above)
    main = min(eligible, key=lambda number: abs(places[number]))

    def remembered(place: float) -> float:
        if place not in runs:
            runs[place] = excess(place)
        return runs[place]

    places[main] = brentq(remembered, *brackets[main], xtol=_ACCURACY, maxiter=_REFINEMENTS, disp=False)
    nearest, second = sorted(runs, key=lambda place: abs(place - places[main]))[:2]
    return Line(places, starts_above, main, float((runs[second] - runs[nearest]) / (second - nearest)))


class _Sample(NamedTuple):
    """What one line tells.

    `probability` and `elsewhere` are those of `Line`, in the part of the line that belongs to its own plane. At the
    `place` of its crossing, which is NaN if it has none, `weight` times the length of the goal's gradient is the
    area that it stands for, under the prior's density. With a single plane, the factor 1 / lines is left out of it.
    With several, `plane` is the one most like the surface there, and `distance` is that of the surface's own tangent.
    """

    probability: float
    elsewhere: float = 0.0
    place: float = np.nan
    weight: float = 0.0
    plane: int = 0
    distance: float = 0.0


class _Lines:
    """`count` lines through prior samples, which are dealt to the `planes` by their densities at the limit."""

    def __init__(
        self, problem: WhitenedProblem, surface: LimitSurface, planes: list[Plane], seed: int, count: int
    ) -> None:
        self._problem = problem
        self._surface = surface
        self._seed = seed
        self.is_single = len(planes) == 1
        self._axes = np.asfortranarray(np.hstack([plane.axis for plane in planes]))
        self._distances = np.array([plane.distance for plane in planes])
        self._cosines = problem.space.inner(self._axes, self._axes)
        self._changes = problem.prior.apply_sqrt(self._axes)  # of m, along each axis
        # Each plane gets a few lines. The others are shared out by rounding cumulative sums, which keeps their total.
        least = min(_LEAST_LINES, count)
        shares = _density(self._distances).cumsum() / _density(self._distances).sum()
        ends = np.round(shares * (count - least * len(planes))).astype(int)
        self.counts = least + np.diff(ends, prepend=0)
        self.plane_of = np.repeat(np.arange(len(planes)), self.counts)

    def moved(self, noise: np.ndarray, samples: Sequence[int], places: np.ndarray) -> np.ndarray:
        """The points at these places on the lines through some samples' whitened columns."""
        axes = np.asfortranarray(self._axes[:, self.plane_of[list(samples)]])
        return np.asfortranarray(noise + axes * (places - self._problem.space.dots(axes, noise)))

    def _own_start(self, own: int, along_axes: np.ndarray) -> float:
        """The place from which a line is farther beyond the line's own plane than beyond any other.

        Each point belongs to one plane, so the planes' probabilities add up. `along_axes` has the coordinates of the
        line's place 0 along every plane's axis.
        """
        low = -np.inf
        for other in range(len(self._distances)):
            if other != own:
                lead = along_axes[other] - self._distances[other] + self._distances[own]
                low = max(low, lead / (1 - self._cosines[own, other]))
        return low

    def sample(self, number: int) -> _Sample:
        """Follow one line."""
        space = self._problem.space
        own = self.plane_of[number]
        base = self.moved(space.draw(self._seed, [number]), [number], np.zeros(1))
        m = self._problem.prior.points(base)[:, 0]

        def excess(place: float) -> float:
            return self._surface.excess(m + place * self._changes[:, own])

        with naming_sample(number, self._seed, is_on_line=True):
            line = follow_line(excess, self._distances[own], upwards_only=not self.is_single)
            start = self._own_start(own, space.inner(self._axes, base)[:, 0])
            found = _Sample(line.probability(start), line.elsewhere(start))
            if line.main is None or not line.slope:
                return found
            place = float(line.places[line.main])
            if self.is_single:  # the length of the gradient comes later, with the goal's projection
                return found._replace(place=place, weight=_density(place) / abs(line.slope))
            point = np.asfortranarray(base + place * self._axes[:, [own]])
            tangent = self._surface.plane_at(point)
        if tangent is None:
            return found
        # Lines of any direction could have crossed here, so the weight is one over the sum of their densities.
        cosines = space.inner(self._axes, tangent.axis)[:, 0]
        along_axes = space.inner(self._axes, point)[:, 0]
        densities = self.counts * np.maximum(cosines, 0.0) / _density(along_axes)
        if not densities[own]:
            return found
        weight = 1 / densities.sum() / tangent.slope
        return found._replace(place=place, weight=weight, plane=int(cosines.argmax()), distance=tangent.distance)

    def probability(self, samples: list[_Sample]) -> Estimate:
        """The prior probability of exceeding the limit."""
        each = np.array([sample.probability for sample in samples])
        parts = [Estimate.mean_of(each[self.plane_of == plane]) for plane in range(len(self.counts))]
        return Estimate(sum(part.value for part in parts), float(np.linalg.norm([part.error for part in parts])))


def _density(places: np.ndarray | float) -> np.ndarray:
    """The standard normal density. It is a divisor, so far out it is kept from underflowing to zero."""
    return np.exp(-np.minimum(np.square(places), (4 * FARTHEST) ** 2) / 2) / np.sqrt(2 * np.pi)


def _require_reachable(probability: float, limit: float, value: float) -> None:
    if not ndtr(-FARTHEST) < probability < ndtr(FARTHEST):
        when = "never" if probability < 0.5 else "always"
        raise ValueError(
            f"The prior cannot reach the limit {limit:g}: the goal, which is about {value:.4g}, {when} "
            "exceeds it, so there is nothing to decide. Check the limit's units, and the prior."
        )


def _warn_of_what_lines_miss(
    problem: WhitenedProblem, samples: list[_Sample], weights: np.ndarray, rarer: float, planes: list[Plane], used: int
) -> None:
    """`weights` has each line's share among those of its direction, and `rarer` is the rarer side's probability."""
    elsewhere = np.array([sample.elsewhere for sample in samples])
    densities = _density(np.array([plane.distance for plane in planes]))
    if elsewhere @ weights > _SECOND_CROSSINGS * rarer:
        warn(
            problem.comms.everyone,
            f"The goal crosses the limit twice along {np.count_nonzero(elsewhere)} of {len(samples)} lines through the "
            "prior, as a square or a peak does. The criterion follows only one crossing, so its design and its values "
            "may be far off. Decide each side with a goal of its own, and check the design with rehearse.",
        )
    elif densities[used:].sum() > _LEFT_OUT * densities.sum():
        warn(
            problem.comms.everyone,
            f"The goal can exceed the limit in several ways, as at several places. {len(planes)} were found, and "
            f"samples={len(samples)} follows only {used} of them, so the design and its values may be far off. Use "
            f"samples={4 * _LEAST_LINES * len(planes)}.",
        )


def exceedance_arrays(
    problem: WhitenedProblem, goals: Goals, limit: float, settings: Settings, count: int
) -> tuple[ExceedanceArrays, str, bool]:
    """The criterion's arrays, the method that was used, and whether they come from samples."""
    surface = LimitSurface(problem, goals, limit)
    at_mean = limit + surface.excess(problem.prior.mean)
    first = surface.first_plane()
    first = first._replace(distance=problem.comms.on_root(lambda: first.distance))
    is_linear = first.is_the_goal and problem.affine
    with problem.engine.sharing():
        planes = [first] if first.is_the_goal else surface.planes(first, settings.seed, count // 2)
        used = planes[: max(count // _LEAST_LINES, 1)]
        lines = _Lines(problem, surface, used, settings.seed, 1 if is_linear else count)
        if is_linear:
            samples = [_Sample(float(ndtr(-first.distance)), place=first.distance, weight=1.0)]
            probability = Estimate(samples[0].probability, 0.0)
        else:
            samples = [found for _, found in problem.comms.share(lines.sample, range(count), "Finding the limit")]
            probability = lines.probability(samples)

    crossed = [number for number, sample in enumerate(samples) if sample.weight]
    # If no line has a crossing, the limit counts as never or always exceeded.
    _require_reachable(probability.value if crossed else round(probability.value), limit, at_mean)
    rarer = min(probability.value, 1 - probability.value)
    _warn_of_what_lines_miss(problem, samples, 1 / lines.counts[lines.plane_of], rarer, planes, len(used))

    def at_crossings(noise: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        return lines.moved(noise, numbers, np.array([samples[number].place for number in numbers]))

    drawn = Samples(problem, goals, settings, crossed, at_crossings)
    if problem.affine:
        arrays, reduction = projected(problem, drawn.makers(), goals, "auto", None)
        method = reduction.method
    else:
        arrays, method = relinearised(problem, drawn.linearise, drawn.makers(), goals, "auto", None)
    crossings = [samples[number] for number in crossed]
    return _weighted(arrays, crossings, probability, lines.is_single), method, not is_linear


def _weighted(arrays: Arrays, crossings: list[_Sample], probability: Estimate, is_single: bool) -> ExceedanceArrays:
    """Scale each crossing's projection, so that its prior standard deviation is its share of the surface."""
    weights = np.array([crossing.weight for crossing in crossings])
    slopes = np.sqrt([row[0].rest + row[0].inside for model in arrays.models for row in model.projections])
    area = weights @ slopes  # the integral of the prior's density over the surface
    scales = iter(np.square(weights / area))
    models = [
        model._replace(projections=[[row[0].scaled(next(scales))] for row in model.projections])
        for model in arrays.models
    ]
    ways = None
    if not is_single:
        distances = np.array([crossing.distance for crossing in crossings])
        ways = Ways.matched([crossing.plane for crossing in crossings], weights * slopes, distances, probability.value)
    error = probability.error / min(probability.value, 1 - probability.value)
    return ExceedanceArrays(models, arrays.weights, np.array([error]), probability=probability.value, ways=ways)
