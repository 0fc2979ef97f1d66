"""Whether a goal's expansion has about the standard deviation that the goal itself has."""

import warnings
from collections.abc import Callable

import numpy as np

from goed_fd._core.progress import announce
from goed_fd._core.ranks import Comm, warn
from goed_fd._pde.derivatives.goal import Expansion
from goed_fd._pde.derivatives.running import MISTAKES
from goed_fd._pde.priors.gaussian import Gaussian

_SUSPICIOUS = 2.0  # If the goal's change and its expansion's differ by a larger factor, more runs are made.
_FAR = 4.0  # If their standard deviations differ by a larger factor, there is a warning.
_ROUNDING = 1e-9  # A smaller fraction of the goal's value is no change.
_DRAW_ACCURACY = 1e-2  # This accuracy of the samples' covariance is ample for a comparison within a factor of two.
# These are in standard deviations along the gradient.
_FIRST_REACH = 2.0
_NODES = np.linspace(-3.0, 3.0, 13)
_WEIGHTS = np.exp(-(_NODES**2) / 2)


def _points(gaussian: Gaussian, gradient: np.ndarray, along: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Samples whose coordinate along a whitened gradient is set, so that a few reach well into the tails."""
    space = gaussian.space
    axis = gradient if space.dots(gradient, gradient)[0] > 0 else noise[:, :1]
    axis = axis / np.sqrt(space.dots(axis, axis))
    return gaussian.points(np.asfortranarray(space.without(axis, noise) + axis * along))


def _runs(true: Callable[[np.ndarray], float], points: np.ndarray) -> np.ndarray:
    """The goal at each column, or NaN where that is outside its range."""
    found = np.full(points.shape[1], np.nan)
    for place, point in enumerate(points.T):
        label = f"Comparing the goal with its expansion, run {place + 1} of {len(found)}"
        try:
            with warnings.catch_warnings(action="ignore"), announce(label):
                found[place] = true(point)
        except MISTAKES:
            raise
        except Exception:
            continue
    return found


def _std(values: np.ndarray, usable: np.ndarray) -> float:
    """The standard deviation from values at the nodes; NaN unless most of them are `usable`."""
    if usable.sum() < len(_NODES) / 2:
        return np.nan
    return float(np.sqrt(np.cov(values[usable], aweights=_WEIGHTS[usable])))


def rough_std(gaussian: Gaussian, true: Callable[[np.ndarray], float]) -> float:
    """The goal's standard deviation, from 13 runs."""
    noise = gaussian.space.draw(1, range(len(_NODES)), _DRAW_ACCURACY)
    no_gradient = np.zeros_like(noise[:, :1])
    values = _runs(true, _points(gaussian, no_gradient, _NODES, noise))
    return _std(values, np.isfinite(values))


def warn_if_far(comm: Comm, what: str, true: float, expanded: float, advice: str, either_way: bool = True) -> None:
    """Warn if the standard deviation from expansions is far below the true one or, `either_way`, far above it."""
    if true > _FAR * expanded or (either_way and expanded > _FAR * true):
        warn(
            comm,
            f"The expansion of {what} does not fit it: runs of the goal show a standard deviation of roughly "
            f"{true:.2g}, and the expansion gives {expanded:.2g}. Do not trust figures that rest on it. {advice}",
        )


def _agrees_at_two_points(gaussian: Gaussian, expansion: Expansion, gradient: np.ndarray) -> bool:
    """Whether the goal and its expansion change about as much, at a sample on each side of the mean."""
    sides = np.array([1.0, -1.0])
    noise = gaussian.space.draw(0, range(1), _DRAW_ACCURACY)
    points = _points(gaussian, gradient, _FIRST_REACH * sides, noise * sides)
    true = _runs(expansion.true, points)
    _, modelled = expansion.models(points)
    changes = [np.linalg.norm(values - expansion.value) for values in (true, modelled)]
    allowed = _SUSPICIOUS * min(changes) + _ROUNDING * abs(expansion.value)
    return bool(max(changes) <= allowed and np.isfinite(true).all())


def check_fit(gaussian: Gaussian, expansion: Expansion, what: str, advice: str) -> None:
    """Compare an expansion with two runs of its goal and, if they differ much, with 13 more."""
    if expansion.is_the_goal:
        return
    space = gaussian.space
    gradient = gaussian.whiten(expansion.gradient_at(gaussian.mean))
    with expansion.function.engine.sharing(rough=True):
        if _agrees_at_two_points(gaussian, expansion, gradient):
            return
    # A warning may follow, so these runs have every digit.
    with expansion.function.engine.sharing():
        points = _points(gaussian, gradient, _NODES, space.draw(1, range(len(_NODES)), _DRAW_ACCURACY))
        true = _runs(expansion.true, points)
    _, modelled = expansion.models(points)
    usable = np.isfinite(true)
    warn_if_far(space.comm, what, _std(true, usable), _std(modelled, usable), advice)
