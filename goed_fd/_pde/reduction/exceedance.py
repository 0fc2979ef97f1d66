"""Line sampling: where lines through prior samples cross the surface on which the goal equals its limit.

See "Deciding a limit" in docs/explanation/method.md.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtr

from goed_fd._core.criteria.arrays import Arrays
from goed_fd._core.criteria.exceedance import ExceedanceArrays
from goed_fd._core.errors import ModelError
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.goal import goal_value
from goed_fd._pde.linalg.traces import Estimate
from goed_fd._pde.reduction.goals import Goals, Samples, naming_sample
from goed_fd._pde.reduction.projected import projected, relinearised
from goed_fd._pde.reduction.quantities import Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import SolveError

_FARTHEST = 7.0  # in prior standard deviations; the probability beyond is 1e-12
_MOST_STEPS = 20  # towards the most probable point
_NODES, _REFINEMENTS = 7, 6  # runs of the goal along a line
_SECOND_CROSSINGS = 0.05  # the share of the probability that may be decided at them


class Crossing(NamedTuple):
    """A line's `probability` of exceeding the limit, the `place` of its main crossing, and the `slope` there.

    The place is NaN if it has none. `elsewhere` is the probability that lies beyond its other crossings.
    """

    probability: float
    place: float = np.nan
    slope: float = np.nan
    elsewhere: float = 0.0


def most_probable_point(problem: WhitenedProblem, goals: Goals, limit: float) -> tuple[np.ndarray, float, bool]:
    """Seek the most probable point at which the goal equals the limit, by the damped iteration of Hasofer and Lind.

    Returns the goal's unit gradient there, the point's distance along that, and whether the goal is affine.
    It need not converge: any direction gives the right probability, and a good one needs fewer lines.
    """
    prior, space, goal = problem.prior, problem.space, goals.functions[0]

    def dot(left: np.ndarray, right: np.ndarray) -> float:
        return float(space.dots(left, right)[0])

    def merit(noise: np.ndarray, value: float, weight: float) -> float:
        return dot(noise, noise) / 2 + weight * abs(value - limit)

    here, found = np.zeros((space.rows, 1)), None
    for attempt in range(_MOST_STEPS):
        expansion = goals.expansion(0, prior.points(here)[:, 0])
        gradient = prior.whiten(expansion.gradient) if expansion else 0 * here
        if expansion is None or not (length := np.sqrt(dot(gradient, gradient))):
            if found:
                break
            here = space.draw(0, [attempt], 1e-2)  # the goal is stationary or flat here
            continue
        axis = gradient / length
        distance = dot(axis, here) + (limit - expansion.value) / length
        found = axis, distance, bool(expansion.taped.affine)
        step = np.clip(distance, -_FARTHEST, _FARTHEST) * axis - here
        if expansion.taped.affine or dot(step, step) < 1e-3:
            break
        weight = (2 * np.sqrt(dot(here, here)) + 2 * min(abs(distance), _FARTHEST) + 1) / length
        for fraction in min(1.0, 3 / np.sqrt(dot(step, step))) * 0.5 ** np.arange(4):
            with suppress(SolveError):
                trial = here + fraction * step
                if merit(trial, goal_value(goal, prior.points(trial)[:, 0]), weight) < merit(
                    here, expansion.value, weight
                ):
                    here = trial
                    break
        else:
            break
    if found is None:
        raise ModelError(
            "The goal has no gradient at the prior mean, or at samples of the prior. Give the quantity itself, such as "
            "a concentration, and not its comparison with the limit."
        )
    return found


def crossing(excess: Callable[[float], float], expected: float) -> Crossing:
    """Find where the goal's `excess` over the limit changes sign on a line, and refine the most central place."""
    reach, runs = float(np.clip(abs(expected) + 1.5, 3.5, _FARTHEST)), {}
    for node in np.linspace(-reach, reach, _NODES).tolist():
        try:
            runs[node] = excess(node)
        except SolveError:
            if abs(node) < min(abs(expected), 3.0) + 0.5:  # farther out, hardly any probability is lost
                raise
    brackets = [(a, b) for a, b in itertools.pairwise(runs) if (runs[a] > 0) != (runs[b] > 0)]
    starts_above = next(iter(runs.values())) > 0
    if not brackets:
        return Crossing(float(starts_above))
    interpolant = CubicSpline(list(runs), list(runs.values()))
    places = np.array(
        [brentq(interpolant, a, b) if interpolant(a) * interpolant(b) < 0 else (a + b) / 2 for a, b in brackets]
    )
    main = int(abs(places).argmin())

    def remembered(place: float) -> float:
        if place not in runs:
            runs[place] = excess(place)
        return runs[place]

    places[main] = brentq(remembered, *brackets[main], xtol=1e-3, maxiter=_REFINEMENTS, disp=False)
    a, b = sorted(runs, key=lambda place: abs(place - places[main]))[:2]
    slope = (runs[b] - runs[a]) / (b - a)
    pieces = np.diff(ndtr(np.r_[-np.inf, places, np.inf]))
    elsewhere = float(np.delete(ndtr(-abs(places)), main).sum())
    return Crossing(float(pieces[int(not starts_above) :: 2].sum()), float(places[main]), float(slope), elsewhere)


def _require_reachable(probability: float, limit: float, value: float) -> None:
    if not ndtr(-_FARTHEST) < probability < ndtr(_FARTHEST):
        when = "never" if probability < 0.5 else "always"
        raise ValueError(
            f"The prior cannot reach the limit {limit:g}: the goal, which is about {value:.4g}, {when} "
            "exceeds it, so there is nothing to decide. Check the limit's units, and the prior."
        )


def exceedance_arrays(
    problem: WhitenedProblem, goals: Goals, limit: float, settings: Settings, count: int
) -> tuple[Arrays, str, bool]:
    """The criterion's arrays, the method that was used, and whether they come from samples."""
    prior, space, comms = problem.prior, problem.space, problem.comms
    at_mean = goal_value(goals.functions[0], prior.mean)
    axis, distance, is_affine = most_probable_point(problem, goals, limit)
    distance, is_linear = comms.on_root(lambda: distance), is_affine and problem.affine

    def moved(noise: np.ndarray, places: Any) -> np.ndarray:
        return np.asfortranarray(space.without(axis, noise) + axis * places)

    def on_line(sample: int) -> Crossing:
        base = prior.points(moved(space.draw(settings.seed, [sample]), 0.0))[:, 0]
        with naming_sample(sample, settings.seed, is_on_line=True):
            return crossing(lambda place: goal_value(goals.functions[0], base + place * along) - limit, distance)

    along = prior.apply_sqrt(axis)[:, 0]
    lines = [Crossing(float(ndtr(-distance)), distance, 1.0)]
    if not is_linear:
        with problem.engine.sharing():
            lines = [line for _, line in comms.share(on_line, range(count), "Finding where the goal meets its limit")]
    probabilities, places, slopes, elsewhere = np.transpose(lines)
    probability, crossed = float(probabilities.mean()), np.flatnonzero(np.isfinite(places) & (slopes != 0)).tolist()
    _require_reachable(probability if crossed else round(probability), limit, at_mean)
    if elsewhere.mean() > _SECOND_CROSSINGS * min(probability, 1 - probability):
        warn(
            comms.everyone,
            f"The goal crosses the limit twice along {np.count_nonzero(elsewhere)} of {count} lines through the prior, "
            "as a square or a peak does. The criterion follows only one crossing, so its design and its values may be "
            "far off. Decide each side with a goal of its own, and check the design with rehearse.",
        )
    drawn = Samples(problem, goals, settings, crossed, lambda noise, numbers: moved(noise, places[list(numbers)]))
    if problem.affine:
        arrays, reduction = projected(problem, drawn.makers(), goals, "auto", None)
        method = reduction.method
    else:
        arrays, method = relinearised(problem, drawn.linearise, drawn.makers(), goals, "auto", None)
    return (
        _weighted(arrays, np.exp(-(places[crossed] ** 2) / 2) / abs(slopes[crossed]), probabilities),
        method,
        not is_linear,
    )


def _weighted(arrays: Arrays, weights: np.ndarray, probabilities: np.ndarray) -> Arrays:
    """Scale each line's projection so that the roots of the prior variances, times the `weights`, add up to 1."""
    stds = np.sqrt([row[0].rest + row[0].inside for model in arrays.models for row in model.projections])
    scales = iter(np.square(weights / (weights @ stds)))
    models = [
        model._replace(projections=[[row[0].scaled(next(scales))] for row in model.projections])
        for model in arrays.models
    ]
    probability = float(probabilities.mean())
    error = Estimate.mean_of(probabilities).error / min(probability, 1 - probability) if len(probabilities) > 1 else 0.0
    return ExceedanceArrays(models, arrays.weights, np.array([error]), probability=probability)
