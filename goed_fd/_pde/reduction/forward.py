"""The forward model, linearised at one point, between whitened unknowns and whitened readings."""

from collections import Counter
from typing import Any

import numpy as np

from goed_fd._core.candidates.noise import Noise
from goed_fd._core.candidates.sensors import Sensors
from goed_fd._pde.derivatives.check import DerivativeCheck
from goed_fd._pde.derivatives.differences import Line
from goed_fd._pde.derivatives.scripts.functionals import plain_function
from goed_fd._pde.derivatives.taped import Engine, UserFunction
from goed_fd._pde.observation.observer import Observer
from goed_fd._pde.observation.readings import Readings
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.support.errors import SolveError, no_finite_derivative
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Blocks


def _finite(readings: np.ndarray) -> np.ndarray:
    if not np.isfinite(readings).all():
        raise SolveError(
            "The forward model gave readings that are not finite: a solve diverged, or an expression left its range. "
            "Check its boundary conditions, and that it is defined at this m."
        )
    return readings


class ForwardModel:
    """The user's model, as a function from m to every noiseless reading.

    `counts` has the columns of forward, adjoint and Hessian actions so far.
    """

    def __init__(
        self, forward: Any, sensors: Sensors, prior: Gaussian, engine: Engine, centres: list[np.ndarray]
    ) -> None:
        what = "the forward model"
        layout = prior.layout
        plain = plain_function(forward, layout, what, centres, prior.direction)
        self.observer = Observer(plain, sensors, layout.spaces[0].mesh().unique(), engine)
        self.function = UserFunction(self.observer, layout, what, engine, prior.direction, source=forward)
        self.prior = prior
        self.counts = Counter[str]()
        self._readings: Readings | None = None

    def arrangement(self) -> Readings:
        """That of the latest call's readings, which must be that of every call."""
        self._readings = Readings.of(self.observer, self._readings)
        return self._readings

    def run(self, point: np.ndarray) -> np.ndarray:
        """The readings at a value of m."""
        results = self.function.run(point)
        return _finite(self.arrangement().gather(results, 1)[:, 0])

    def run_as_it_is_now(self, point: np.ndarray) -> tuple[np.ndarray, Readings]:
        """The same, and their arrangement, which may have changed since the model was taped."""
        results = self.function.run(point)
        self.observer.warn_of_motion()
        readings = Readings.of(self.observer, None)
        return _finite(readings.gather(results, 1)[:, 0]), readings


class Linearisation:
    """The `value` of every reading at the column `point`, and the derivative F there."""

    def __init__(self, model: ForwardModel, point: np.ndarray) -> None:
        self.function = model.function
        self.prior = model.prior
        self.point = point
        self.counts = model.counts
        self.taped = model.function.tape(point)
        self.readings = model.arrangement()
        self.value = _finite(self.readings.gather(self.taped.results, 1)[:, 0])

    def change(self, perturbations: np.ndarray) -> np.ndarray:
        """``F``: how every reading changes with each perturbation of m."""
        self.counts["forward"] += perturbations.shape[1]
        return self.readings.gather(self.taped.derivatives.tangent(perturbations), perturbations.shape[1])

    def gradients(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The whitened gradients of weighted sums of these rows. The weights are the same on all ranks."""
        self.counts["adjoint"] += weights.shape[1]
        seeds = self.readings.scatter(weights, rows)
        return self.whitened(self.taped.derivatives.adjoint(seeds), weights.shape[1])

    def whitened(self, dual: np.ndarray | None, columns: int) -> np.ndarray:
        """What an adjoint has given, checked and whitened."""
        if dual is None:
            return np.zeros((self.prior.space.rows, columns), order="F")
        comm = self.prior.layout.comm
        if anywhere(comm, not np.isfinite(dual).all()):
            raise SolveError(no_finite_derivative(self.function.what, self.taped.derivatives.first_not_finite(comm)))
        return self.prior.whiten(dual)

    def check(self, noise: Noise, must_be_affine: bool) -> Line:
        """Compare with the user's function along prior samples, and refuse a nonlinear model if asked to."""

        def in_units_of_noise(blocks: Blocks) -> np.ndarray:
            return _finite(self.readings.gather(blocks, 1)[:, 0]) / noise.std

        # A goal that runs the model is checked at the same points.
        check = DerivativeCheck(self.function, self.taped, self.prior.directions, in_units_of_noise, self.taped.shared)
        return check.carry_out(must_be_affine)


class WhitenedForward:
    """``B = Σ^-½ F C^½`` for the rows of a `noise`: from whitened unknowns to readings with unit, independent noise."""

    def __init__(self, model: Linearisation, noise: Noise) -> None:
        self.model = model
        self.noise = noise
        self.rows = noise.rows
        self.space = model.prior.space
        self.size = len(noise.rows)
        self.sweep_width = model.taped.sweep_width

    def apply(self, whitened: np.ndarray) -> np.ndarray:
        """``B``. All ranks get the result."""
        if not self.size:
            return np.zeros((0, whitened.shape[1]))
        perturbations = self.model.prior.apply_sqrt(whitened)
        changes = self.model.change(perturbations)
        return self.noise.whiten(changes[self.rows])

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """``B*``."""
        if not self.size:
            return np.zeros((self.space.rows, weights.shape[1]), order="F")
        return self.model.gradients(self.noise.whiten_transpose(weights), self.rows)
