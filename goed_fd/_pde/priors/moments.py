"""What a Gaussian implies for a goal."""

import numpy as np

from goed_fd._core.progress import announce
from goed_fd._pde.derivatives.goal import Expansion, goal_value
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.linalg.traces import Estimate, traces
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.priors.quadratic import Moments
from goed_fd._pde.support.parallel import Communicators

_BATCH = 32  # samples or probes at a time, which is one block of a direct solver
_VARIANCE_ERROR = 1e-6  # of the variance, at which random probes of the traces stop
_MEAN_ERROR = 2e-5  # of the standard deviation


def over_samples(
    gaussian: Gaussian,
    goal: UserFunction,
    count: int,
    seed: int,
    comms: Communicators,
    expansion: Expansion | None = None,
) -> np.ndarray:
    """A row of the true goal over samples and, with an expansion, rows of its linear and quadratic models."""

    def evaluate(batch: slice) -> np.ndarray:
        points = gaussian.sample(seed, range(count)[batch])
        if expansion is None:
            return np.array([[goal_value(goal, point) for point in points.T]])
        true = [expansion.true(point) for point in points.T]
        return np.array([true, *expansion.models(points)])

    rows = 1 if expansion is None else 3
    with goal.engine.sharing():
        return comms.columns(evaluate, (rows, count), _BATCH, "Evaluating the goal at samples")


def quadratic_moments(gaussian: Gaussian, expansion: Expansion, comms: Communicators) -> Moments:
    """The mean and the variance of a goal's quadratic model.

    With the whitened gradient g and Hessian H, they are ``goal + ½ tr H`` and ``|g|² + ½ tr H²``.
    """
    space = gaussian.space
    gradient = gaussian.whiten(expansion.gradient_at(gaussian.mean))
    linear = float(space.dots(gradient, gradient)[0])

    def hessian(whitened: np.ndarray) -> np.ndarray:
        return gaussian.whiten(expansion.curvature(gaussian.apply_sqrt(whitened)))

    def enough(trace: Estimate, square: Estimate) -> bool:
        variance = linear + square.value / 2
        return square.error / 2 <= _VARIANCE_ERROR * variance and trace.error / 2 <= _MEAN_ERROR * variance**0.5

    with announce("Finding the goal's mean and variance"):
        trace, square = traces(space, hessian, comms, enough, probes=_BATCH)
    _, at_mean = expansion.models(gaussian.mean[:, None])
    return Moments(float(at_mean[0] + trace.value / 2), linear + square.value / 2)
