"""The posterior: exact for an affine model, and the Laplace approximation at the MAP point for any other."""

import warnings
from collections.abc import Sequence

import numpy as np

from goed_fd._core.criteria.criterion import warn_of_changes
from goed_fd._core.errors import ModelError
from goed_fd._core.forecast import Forecast
from goed_fd._core.progress import announce
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.goal import Expansion, goal_function, goal_value
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.inference.fit import Fit, Laplace, objection
from goed_fd._pde.inference.forecasting import forecast_by_chains
from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.linalg.white import combine
from goed_fd._pde.priors import variance
from goed_fd._pde.priors.base import Prior, gaussian_of, sources_of
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.reduction.costs import memory_needed
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support import memory
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Goal

_CONVERGED = 1e-6  # the length of a Gauss-Newton step, in posterior deviations
_ON_A_KINK = 0.5  # at a minimum without a derivative no step vanishes, but one this short hardly matters
_ASIDE = 1e-2  # prior deviations, so that the check does not stand on a kink
_JUDGED_SAMPLES = 6  # that show how far the Laplace approximation misses the data
_TOO_FAR = 2.0  # deviations of the goal


def _fault_near(fit: Fit, point: np.ndarray) -> str | None:
    """What the check finds where the data have led. A part that is off the tape may have had no gradient at `at`."""
    nearby = point + _ASIDE * fit.space.draw(1, range(1), ROUGH_ACCURACY)
    try:
        with announce("Checking the model where the data lead"):
            fit.linearise(nearby).check(fit.problem.noise, must_be_affine=False)
    except SolveError:  # The MAP point is at the edge of the model's range.
        return None
    except ModelError as error:
        return f"The posterior is not to be trusted, as the model fails its check where the data lead. {error}"
    return None


def _stalled(distance: float, kinks: list[str], warning: str | None) -> str:
    cause = "Check that the data and noise_std fit the model, and tighten its solvers."
    if kinks:
        cause = f"It may sit on the kink at {kinks[0]}. Smooth that, as with sqrt(x**2 + width**2) for abs(x)."
    return (
        f"The iteration for the MAP point did not converge: its last step was {distance:.2g} posterior deviations "
        f"long. {warning or cause}"
    )


def infer(problem: WhitenedProblem, rows: np.ndarray, data: np.ndarray) -> "Posterior":
    """Fit the `data` of some rows, and warn if they contradict the model."""
    comms = problem.comms
    noise = problem.noise.of(rows)
    taped = problem.model.taped
    numbers = 2 * memory_needed(problem.space, len(rows), len(rows))
    memory.require(comms, numbers, f"A posterior from {len(rows):,} readings", "Use fewer sensors, or more ranks.")
    fit = Fit(problem, noise, data, comms)
    with announce("Fitting the data"):
        first = fit.laplace(problem.model)
    model = first
    distance = 0.0
    fault = None
    if not taped.affine and len(rows):  # Even if it has passed for affine, the data may lead beyond the check.
        with problem.engine.sharing():
            model, last, distance = fit.minimise(first, _CONVERGED)
            if problem.check and not distance:
                fault = _fault_near(fit, last.point)
    warning = fault or comms.on_root(lambda: objection(model, noise, problem.readings, data, first))
    if distance and fit.failure:
        fit.failure.add_note("The forward model raised this where the data lead, so the MAP point was not found.")
        raise fit.failure
    if distance:
        kinks = list(taped.switches.values())
        if warning or not kinks or distance > _ON_A_KINK:
            raise SolveError(_stalled(distance, kinks, warning))
        warning = _stalled(distance, kinks, None)
    if warning:
        warn(comms.everyone, warning)
    return Posterior(fit, model)


class Posterior(Prior):
    """The distribution of the unknown given data, from `InverseProblem.posterior`. Its `mean` is the MAP point.

    It has every method of a `Prior`, and can be the prior of the next survey.

    Examples
    --------
    >>> posterior = problem.posterior([0, 2], data=[0.22, 0.47])
    >>> posterior.goal_moments(goal).variance < prior.goal_moments(goal).variance
    True
    """

    def __init__(self, fit: Fit, model: Laplace) -> None:
        problem = fit.problem
        self._fit = fit
        self._model = model
        self._problem = problem
        self._prior = problem.given_prior
        self._before = problem.prior  # The prior as it was then, as the user may change its mean.
        self._map_point = fit.unknown_at(model.mean)
        mean = self._before.layout.unknown(self._map_point, "MAP point")
        super().__init__(mean, self._prior, quick=self._before.quick)
        self._approximate |= not problem.affine
        self._comms = problem.comms
        self._directions = model.directions
        self._eigenvalues = model.singular**2
        self._is_nonlinear = not problem.affine and len(fit.data) > 0
        self._is_intact = True  # Whether the model is still the one that was fitted.

    def _facts(self) -> dict[str, str]:
        readings = len(self._fit.data)
        facts = super()._facts()
        facts["prior"] = type(self._prior).__name__
        facts["readings"] = f"{readings:,}"
        if readings:
            facts["misfit at the best fit"] = f"{np.sqrt(np.mean(self._model.misfit**2)):.2g} times the noise"
            facts["directions whose variance is at least halved"] = f"{np.count_nonzero(self._eigenvalues >= 1):,}"
        facts["method"] = "Laplace approximation" if self._is_nonlinear or self._before.approximate else "exact"
        return facts

    # In the prior's whitened unknowns the covariance is S², with S = I − D (1 − (1 + λ)^-½) D*.

    def _removed(self, coordinates: np.ndarray) -> np.ndarray:
        return combine(self._directions, (1 - self._model.spread)[:, None] * coordinates)

    def _shrink(self, whitened: np.ndarray) -> np.ndarray:
        return whitened - self._removed(self._space.inner(self._directions, whitened))

    def root(self, noise: np.ndarray) -> np.ndarray:
        coordinates = total(self._space.comm, self._directions.T @ noise)
        return self._before.root(noise - self._space.load(self._removed(coordinates)))

    def root_transpose(self, duals: np.ndarray) -> np.ndarray:
        return self._shrink(self._before.whiten(duals))

    def _warn_of(self, changes: list[str]) -> None:
        self._is_intact = not anywhere(self._comms.everyone, changes)
        since = "this posterior was computed, from the old model. Call problem.posterior again to fit the new one."
        warn_of_changes(self._comms.everyone, changes, since)

    def _current(self) -> Gaussian:
        gaussian = gaussian_of(self)
        self._warn_of(self._problem.guard.watch.changed())
        return gaussian

    def _goals(self, gaussian: Gaussian, goals: Sequence[Goal]) -> list[UserFunction]:
        """Goals that are ready to be run in turn. None may read what the model or a later goal leaves behind."""
        problem = self._problem
        functions = [
            goal_function(goal, self._layout, problem.engine, self._before.direction, problem.centres) for goal in goals
        ]
        if self._is_intact and (problem.check or self._is_nonlinear):
            self._warn_of(problem.guard.changes())
        if not (self._is_intact and problem.check):
            return functions
        values = [goal_value(function, gaussian.mean) for function in functions]
        for function, value in zip(functions, values, strict=True):
            self._is_intact = problem.guard.require_independent(function, gaussian.mean, value, is_interleaved=False)
            if not self._is_intact:
                break
        return functions

    def _goal(self, gaussian: Gaussian, goal: Goal) -> UserFunction:
        return self._goals(gaussian, [goal])[0]

    def _corrections(self, whitened: np.ndarray, second_order: bool) -> list[Expansion]:
        """The readings with the weights ``λ = B P g``. See "After the survey" in docs/explanation/method.md."""
        problem = self._problem
        noise = self._fit.noise
        shrunk = self._shrink(whitened)
        earlier = self._prior._corrections(shrunk, second_order)
        if not self._is_nonlinear or not self._is_intact:
            return earlier
        along = self._space.inner(self._directions, shrunk)
        multipliers = self._model.left @ (self._model.singular[:, None] * along)
        weights = problem.readings.scatter(noise.whiten_transpose(multipliers), noise.rows)
        # The model's first derivative has passed the check. Only pyadjoint's second derivative needs one too.
        directions = None if problem.engine.READS_FORMS else problem.directions
        try:
            own = Expansion(
                problem.forward.function,
                self._map_point,
                second_order=second_order,
                directions=directions,
                weights=weights,
            )
        except ModelError as error:
            warn(
                self._comms.everyone,
                f"These moments leave out the model's curvature, and may be far off: use forecast. {error}",
            )
            return earlier
        return [*earlier, own]

    def _check_samples(self, gaussian: Gaussian, goal: UserFunction, found: np.ndarray, seed: int) -> None:
        if not (self._approximate and self._problem.check and len(found)):
            return
        try:
            with warnings.catch_warnings(action="ignore"), goal.engine.sharing():
                expansion = Expansion(goal, gaussian.mean, second_order=False)
                gradient = gaussian.whiten(expansion.gradient)
                expansion.corrections = self._corrections(gradient, second_order=False)
                points = gaussian.sample(seed, range(_JUDGED_SAMPLES))
                errors = np.array([expansion.correction(point) for point in points.T])
        except (ModelError, SolveError):  # A goal without a gradient cannot be judged in this way.
            return
        corrected = found[:_JUDGED_SAMPLES] - errors[: len(found)]
        spread = max(np.sqrt(self._fit.square(gradient)), np.std(corrected))
        error = np.sqrt(np.mean(errors**2))
        if error > _TOO_FAR * spread:
            warn(
                self._comms.everyone,
                "These are samples of the Laplace approximation. The model is so nonlinear that they miss the data, "
                f"which moves the goal by about {error:.2g}. Use posterior.forecast(goal) for its true distribution.",
            )

    def _is_from_approximation(self) -> bool:
        return self._before.approximate

    def _forecasts(self, gaussian: Gaussian, goals: Sequence[Goal], n: int, seed: int) -> list[Forecast]:
        if not self._is_nonlinear:
            return super()._forecasts(gaussian, goals, n, seed)
        problem = self._problem
        functions = self._goals(gaussian, goals)
        if not self._is_intact:
            raise ModelError(
                "A forecast runs the model again, and the model has changed since this posterior was computed, perhaps "
                "by an earlier call of the goal. Put it back as it was, or call problem.posterior again."
            )

        def values(point: np.ndarray) -> list[float]:
            return [goal_value(function, point) for function in functions]

        with problem.engine.sharing():
            forecasts, warning = forecast_by_chains(self._fit, self._model, values, n, seed)
        if problem.check:
            problem.guard.require_unharmed(is_interleaved=True)
        if warning:
            warn(self._comms.everyone, warning)
        return forecasts

    def _checks(self, gaussian: Gaussian) -> dict[str, np.ndarray] | None:
        return gaussian.directions if self._problem.check else None

    def _variance(self, gaussian: Gaussian, field: int) -> np.ndarray:
        explained = self._directions * np.sqrt(self._eigenvalues / (1 + self._eigenvalues))
        return variance.after(self._before, gaussian, explained, field, self._comms)

    def _sources(self, left: np.ndarray, right: np.ndarray) -> dict[str, np.ndarray]:
        # The error of the estimate of gᵀξ is gᵀ P ξ − gᵀ P B* noise, and each column is such an S g.
        left_along = self._space.inner(self._directions, left)
        right_along = self._space.inner(self._directions, right)
        noise = left_along.T * (self._eigenvalues / (1 + self._eigenvalues)) @ right_along
        sources = sources_of(self._prior, self._shrink(left), self._shrink(right))
        return {**sources, "sensor noise": sources.get("sensor noise", 0.0) + noise}
