"""Fitting data: the MAP point, and whether the data are plausible under the model, the prior and the noise.

The MAP point minimises the cost ``|whitened misfit|² + |ξ|²`` over the whitened unknowns ξ. B is the Jacobian of the
whitened readings with respect to ξ. See "The MAP point" in docs/explanation/method.md.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

from goed_fd._core.candidates.noise import Noise
from goed_fd._core.errors import ModelError
from goed_fd._core.progress import announce
from goed_fd._pde.derivatives.running import MISTAKES
from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.linalg.white import combine
from goed_fd._pde.observation.readings import Readings
from goed_fd._pde.reduction import basis
from goed_fd._pde.reduction.forward import Linearisation, WhitenedForward
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import Communicators

_UNSEEN = 1e-12  # a misfit eigenvalue that changes nothing
_SHORT_RECORD = 16  # readings for each sensor, up to which each reading gets an adjoint solve of its own

_MAX_ITERATIONS = 200
_AS_GOOD_AS_IT_GETS = 3e-2  # a step, in posterior deviations, where an inexact model allows no further descent
_SAFE_STEP = 1.0  # posterior deviations, within which a step is seldom rejected
_FIRST_RADIUS = 3.0  # of the trust region, in prior deviations
_SHRINKING = 3.0  # by which the radius falls after a poor step
_ACCEPTED = 0.05  # the share of its promised gain that a step must achieve
_POOR = 0.25  # the share below which the trust region shrinks
_GOOD = 0.75  # the share above which it grows
_TRIES = 25  # ever shorter steps from one linearisation
_TRIES_WHEN_CLOSE = 5
_CORRECTIONS = 4  # of one step, for the model's curvature
_PATIENCE = 25  # iterations, after which a point that is far astray ends the search
_ASTRAY = 30.0  # prior deviations

_CHANCE = 1e-9  # of a false alarm from a sum of squares
_MARGIN = 1.5  # over that quantile, as the model is only linearised
_OUTLIER = 8.0  # deviations of one reading from what the others predict
_WILD = 50.0  # deviations of one reading from what the prior predicts


class Laplace(NamedTuple):
    """The posterior of a linearised model, with ``B = left · singular · directionsᵀ``.

    `left` is (readings, rank), and `directions` a block of `rank` orthonormal columns. The `innovation` is the whitened
    data less what that model reads at the prior mean.
    """

    left: np.ndarray
    singular: np.ndarray
    directions: np.ndarray
    innovation: np.ndarray

    @property
    def rank(self) -> int:
        """How many directions the readings see."""
        return len(self.singular)

    @property
    def spread(self) -> np.ndarray:
        """The standard deviations along the directions."""
        return (1 + self.singular**2) ** -0.5

    @property
    def coordinates(self) -> np.ndarray:
        """The posterior mean's coordinates along the directions."""
        return self.singular / (1 + self.singular**2) * (self.left.T @ self.innovation)

    @property
    def misfit(self) -> np.ndarray:
        """The whitened data less what the model reads at the mean."""
        inside = self.left.T @ self.innovation
        return self.innovation - self.left @ inside + self.left @ (inside / (1 + self.singular**2))

    @property
    def mean(self) -> np.ndarray:
        """The whitened mean, as one column."""
        return self.directions @ self.coordinates[:, None]

    def moved(self, column: np.ndarray, change: np.ndarray) -> np.ndarray:
        """A whitened column, with this change in its coordinates along the directions."""
        return column + combine(self.directions, change[:, None])


def decomposition(operator: WhitenedForward, comms: Communicators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition of a design's B, with directions that are orthonormal to rounding."""
    if basis.exact_is_cheaper(operator, comms) or operator.size <= _SHORT_RECORD * operator.noise.sensor_count:
        found = basis.exact(operator, comms)
    else:
        found = basis.bidiagonalised(operator, comms, _UNSEEN)
    fields, correction = operator.space.orthonormalise(found.fields, comms)
    return basis.Basis(fields, found.readings @ correction.T).diagonalised(comms)


class Trial(NamedTuple):
    """A whitened `point`, its whitened `misfit` and its `cost`, which is infinite where the model fails."""

    point: np.ndarray
    misfit: np.ndarray
    cost: float

    @property
    def has_failed(self) -> bool:
        return not self.cost < np.inf


class Fit:
    """The cost of a whitened point, and its derivatives, for the `data` of the rows of a `noise`."""

    def __init__(self, problem: WhitenedProblem, noise: Noise, data: np.ndarray, comms: Communicators) -> None:
        self.problem = problem
        self.noise = noise
        self.data = data
        self.comms = comms
        self.space = problem.space
        self.failure: Exception | None = None
        """What the model raised in the latest step of the iteration, if it was not for a diverged solve."""
        self._taped: tuple[np.ndarray, Linearisation] | None = None

    def alone(self) -> "Fit":
        """The same fit, for one member of an ensemble to work on without the others."""
        return Fit(self.problem, self.noise, self.data, self.comms.alone)

    def agreed(self, number: float) -> float:
        """The same to the last bit on all ranks, so that they decide alike."""
        return self.comms.on_root(lambda: float(number))

    def square(self, column: np.ndarray) -> float:
        """The squared length of a whitened column."""
        return float(self.space.dots(column, column)[0])

    def along(self, model: Laplace, column: np.ndarray) -> np.ndarray:
        """The coordinates of a whitened column along the directions of a `model`."""
        return self.space.inner(model.directions, column)[:, 0]

    def unknown_at(self, point: np.ndarray) -> np.ndarray:
        """The value of m at a whitened point."""
        return self.problem.prior.points(point)[:, 0]

    def misfit_of(self, readings: np.ndarray) -> np.ndarray:
        """The data less the model's values for them, whitened. `readings` has those of all candidates."""
        return self.noise.whiten((self.data - readings[self.noise.rows])[:, None])[:, 0]

    def _trial_of(self, point: np.ndarray, readings: np.ndarray) -> Trial:
        misfit = self.misfit_of(readings)
        with np.errstate(over="ignore"):
            return Trial(point, misfit, self.agreed(misfit @ misfit + self.square(point)))

    def trial(self, point: np.ndarray) -> Trial:
        """Run the model."""
        try:
            readings = self.problem.forward.run(self.unknown_at(point))
        except (ModelError, *MISTAKES):
            raise
        except Exception as error:  # A solver has diverged, or the model guards its range.
            if not isinstance(error, SolveError):
                self.failure = error
            return Trial(point, np.zeros(len(self.data)), np.inf)
        return self._trial_of(point, readings)

    def linearise(self, point: np.ndarray) -> Linearisation:
        """Tape the model at a whitened point."""
        return self.problem.linearise(self.unknown_at(point))

    def tangents(self, point: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """B at a point, applied to a block of whitened columns."""
        return WhitenedForward(self.linearise(point), self.noise).apply(whitened)

    def _taped_trial(self, point: np.ndarray) -> tuple[Trial, Linearisation | None]:
        """A trial from a tape of the model, and that tape, if the model can be taped there."""
        try:
            model = self.linearise(point)
        except MISTAKES:
            raise
        except Exception:  # A plain run tells whether the model has failed, or only its tape.
            return self.trial(point), None
        return self._trial_of(point, model.value), model

    def trial_with_gradient(self, point: np.ndarray) -> tuple[Trial, np.ndarray]:
        """A trial, and the gradient of half the cost; or that of the prior's part, where the model has none."""
        trial, model = self._taped_trial(point)
        if model is not None:
            with suppress(SolveError):
                return trial, point - WhitenedForward(model, self.noise).adjoint(trial.misfit[:, None])
        return trial, point

    def innovation(self, model: Linearisation) -> np.ndarray:
        """The whitened data less what a linearised model reads at the prior mean."""
        to_mean = (self.problem.prior.mean - model.point)[:, None]
        return self.misfit_of(model.value + model.change(to_mean)[:, 0])

    def laplace(self, model: Linearisation) -> Laplace:
        """The posterior if the model were this linearisation."""
        innovation = self.innovation(model)
        return Laplace(*decomposition(WhitenedForward(model, self.noise), self.comms), innovation)

    def _trial_to_keep(self, point: np.ndarray) -> Trial:
        """A trial whose tape is kept for `_laplace_at`. That saves a run of the model if the point is accepted."""
        trial, model = self._taped_trial(point)
        self._taped = None if model is None else (point, model)
        return trial

    def _laplace_at(self, point: np.ndarray) -> Laplace:
        """The posterior if the model were its linearisation at a point."""
        taped = self._taped
        self._taped = None
        if taped is not None and taped[0] is point:
            return self.laplace(taped[1])
        del taped  # Two tapes may not fit in memory.
        return self.laplace(self.linearise(point))

    def _start(self, guess: np.ndarray) -> Trial:
        """The prior mean, or a better point on the way to the guess."""
        start = self.trial(np.zeros_like(guess))
        fractions = 0.5 ** np.arange(8)
        if not self.agreed(self.square(guess)):
            # The cost is stationary at the prior mean, which may be a maximum, so a random direction is tried.
            guess = self.space.draw(0, range(1), ROUGH_ACCURACY)
            fractions = np.array([1.0, -1.0, 0.1, -0.1])
        for fraction in fractions:
            trial = self.trial(fraction * guess)
            if trial.cost < start.cost:
                return trial
        return start

    def _step(self, here: Trial, model: Laplace, radius: float, is_safe: bool) -> tuple[Trial, float, float]:
        """The Gauss-Newton step within a `radius` of prior deviations, with corrections for the model's curvature.

        The step is Levenberg and Marquardt's, with the damping that keeps it within the radius. It is diagonal along
        the model's directions, and across them it only shrinks the point towards the prior mean.

        Returns the best point tried, the gain that the linearised model promised, and the step's length. A step that
        `is_safe` is expected to be accepted, so the model is taped there at once.
        """
        left, singular, directions, _ = model
        along = self.along(model, here.point)
        across = here.point - directions @ along[:, None]
        across_square = self.square(across)
        descent = singular * (left.T @ here.misfit) - along
        curvature = 1 + singular**2

        def length_with(damping: float) -> float:
            return np.sqrt(np.square(descent / (curvature + damping)).sum() + across_square / (1 + damping) ** 2)

        damping = 0.0
        if length_with(0.0) > radius:
            enough = 2 * np.sqrt(descent @ descent + across_square) / radius
            damping = brentq(lambda one: length_with(one) - radius, 0.0, enough, rtol=1e-6)
        length = length_with(damping)
        move = descent / (curvature + damping)
        shrinking = 1 / (1 + damping)
        gain_along = move @ (2 * descent - curvature * move)
        gain_across = across_square * shrinking * (2 - shrinking)
        promised = gain_along + gain_across
        point = model.moved(here.point, move) - shrinking * across
        best = self._trial_to_keep(point) if is_safe else self.trial(point)

        # With precise data the cost rises steeply off a curve, to which these corrections return.
        expected_misfit = here.misfit - left @ (singular * move)
        for _ in range(_CORRECTIONS):
            if best.has_failed or best.cost < here.cost - _GOOD * promised:
                break
            correction = singular * (left.T @ (best.misfit - expected_misfit)) / (curvature + damping)
            if correction @ correction > length**2:
                break
            corrected = self.trial(model.moved(best.point, correction))
            if corrected.cost >= best.cost:
                break
            best = corrected
        return best, self.agreed(promised), self.agreed(length)

    def _descend(self, here: Trial, model: Laplace, radius: float, distance: float) -> tuple[Trial | None, float]:
        """A point of lower cost, or ``None`` if none is found, and the trust region's new radius.

        `distance` is the length of the whole Gauss-Newton step, in posterior deviations.
        """
        self.failure = None
        tries = _TRIES_WHEN_CLOSE if distance <= _AS_GOOD_AS_IT_GETS else _TRIES
        for attempt in range(tries):
            is_safe = attempt == 0 and distance <= _SAFE_STEP
            trial, promised, length = self._step(here, model, radius, is_safe)
            achieved = (here.cost - trial.cost) / promised
            if achieved < _POOR:
                radius = length / _SHRINKING
            elif achieved > _GOOD:
                radius = max(radius, 2 * length)
            if achieved > _ACCEPTED:
                return trial, radius
            self._taped = None
        return None, radius

    def _distance(self, here: Trial, model: Laplace) -> float:
        """The length of the whole Gauss-Newton step, in posterior deviations."""
        step = model.mean - here.point
        seen = model.singular * self.along(model, step)
        return self.agreed(np.sqrt(self.square(step) + seen @ seen))

    def _is_astray(self, here: Trial, model: Laplace) -> bool:
        """Whether a point is far out, even if each direction that the readings see is allowed two prior deviations."""
        return self.agreed(self.square(here.point)) > _ASTRAY**2 + 2**2 * model.rank

    def minimise(
        self, model: Laplace, tolerance: float, iterations: int = _MAX_ITERATIONS, start: Trial | None = None
    ) -> tuple[Laplace, Trial, float]:
        """Iterate from a first linearisation, or from a `start`, until a step is `tolerance` posterior deviations long.

        This is the Gauss-Newton method in a trust region (Nocedal and Wright, Numerical Optimization, chapter 10).
        Returns the last linearisation and point, and the length of the step left. That is zero if it has converged, or
        has stalled within `_AS_GOOD_AS_IT_GETS`.
        """
        here = start or self._start(model.mean)
        radius = _FIRST_RADIUS
        last: Trial | None = None
        for iteration in range(iterations):
            doing = f"Finding the most probable m, iteration {iteration + 1}"
            try:
                with announce(doing):
                    model = self._laplace_at(here.point)
                last = here
            except SolveError:  # The model runs there, but has no derivative: go back, and take a shorter step.
                if last is None:
                    raise
                radius = self.agreed(np.sqrt(self.square(here.point - last.point))) / _SHRINKING
                here = last
            distance = self._distance(here, model)
            if distance <= tolerance:
                return model, here, 0.0
            is_close = distance <= _AS_GOOD_AS_IT_GETS
            if not is_close and iteration >= _PATIENCE and self._is_astray(here, model):
                break
            with announce(doing):
                lower, radius = self._descend(here, model, radius, distance)
            if lower is None:
                break
            here = lower
        self._taped = None
        return model, here, 0.0 if is_close else distance


def _surprises(model: Laplace, noise: Noise) -> np.ndarray:
    """How far each reading is from what the prior and all the other readings predict, in deviations.

    With the data's covariance K, that is ``(K⁻¹ r)ᵢ / √(K⁻¹)ᵢᵢ``. Here W whitens the noise, ``W r`` is the innovation,
    and ``K⁻¹ = Wᵀ (I + B B*)⁻¹ W``.
    """
    seen = noise.whiten_transpose(model.left)
    own = noise.precisions()
    diagonal = own - np.square(seen) @ (model.singular**2 / (1 + model.singular**2))
    # Where rounding has taken the difference, this floor understates the surprise, so no false alarm follows.
    diagonal = np.maximum(diagonal, 0.0) + 1e-13 * own
    return noise.whiten_transpose(model.misfit[:, None])[:, 0] / np.sqrt(diagonal)


def objection(model: Laplace, noise: Noise, readings: Readings, data: np.ndarray, first: Laplace) -> str | None:
    """What is far beyond chance in the fit, with the worst reading; or ``None``. The fit began from `first`."""
    if not len(data):
        return None
    distance_square = float(np.square(model.coordinates).sum())
    misfit_square = float(np.square(model.misfit).sum())
    surprises = abs(_surprises(model, noise))
    most_misfit = _MARGIN * chi2.isf(_CHANCE, len(data))
    most_distance = _MARGIN * chi2.isf(_CHANCE, max(model.rank, 1))
    if misfit_square <= most_misfit and distance_square <= most_distance and surprises.max() <= _OUTLIER:
        return None
    predictors = "the prior and the other readings predict"
    if model is not first:  # A wild reading can lead a nonlinear model to where the sound ones look worse.
        from_prior = abs(first.innovation) / np.sqrt(1 + np.square(first.left * first.singular).sum(axis=1))
        if from_prior.max() > _WILD:
            surprises = from_prior
            predictors = "the prior predicts"
    worst = int(surprises.argmax())
    misfit = (misfit_square / len(data)) ** 0.5
    distance = distance_square**0.5
    return (
        f"The data do not fit the model. At the best fit the misfit is {misfit:.3g} times the "
        f"noise, and m is {distance:.3g} deviations from the prior mean. The worst is "
        f"{readings.describe(noise.rows[worst])}: its {data[worst]:g} lies {surprises[worst]:.3g} deviations from what "
        f"{predictors}. Mark fill values as NaN, and check the data's units and order, "
        "noise_std and the prior."
    )
