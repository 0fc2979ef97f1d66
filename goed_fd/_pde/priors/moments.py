"""What a Gaussian implies for a goal."""

import numpy as np

from goed_fd._pde.derivatives.goal import Expansion, goal_value
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.linalg.traces import Estimate, traces
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.priors.quadratic import Moments
from goed_fd._pde.support.parallel import Communicators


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
        true = [expansion.true(point) if expansion else goal_value(goal, point) for point in points.T]
        return np.array([true, *(expansion.models(points) if expansion else [])])

    with goal.engine.sharing():
        return comms.columns(evaluate, (3 if expansion else 1, count), 32, "Evaluating the goal at samples")


def quadratic_moments(gaussian: Gaussian, expansion: Expansion, comms: Communicators) -> Moments:
    """The mean and the variance of a goal's quadratic model."""
    space = gaussian.space
    gradient = gaussian.whiten(expansion.gradient_at(gaussian.mean))
    linear = float(space.dots(gradient, gradient)[0])

    def hessian(whitened: np.ndarray) -> np.ndarray:
        return gaussian.whiten(expansion.curvature(gaussian.apply_sqrt(whitened)))

    def enough(trace: Estimate, square: Estimate) -> bool:
        variance = linear + square.value / 2
        return square.error / 2 <= 1e-6 * variance and trace.error / 2 <= 2e-5 * variance**0.5

    trace, square = traces(space, hessian, comms, enough, probes=32)
    centre = expansion.models(gaussian.mean[:, None])[1][0]
    return Moments(float(centre + trace.value / 2), linear + square.value / 2)
