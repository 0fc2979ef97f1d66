"""Transport maps, which take white noise to the whitened unknowns so that its image is nearly the posterior.

A point's weight is the posterior's density over the image's. A map changes only the coordinates along the directions
of a Laplace approximation, which are arrays of that approximation's rank.
"""

from typing import NamedTuple

import numpy as np

from goed_fd._pde.inference.fit import Fit, Laplace, Trial
from goed_fd._pde.support.errors import SolveError

_MOST_ITERATIONS = 25  # of one solve of the curved map
_SOLVED = 0.02  # what a solve may miss of its noise, in deviations
_HISTORY = 8  # iterates that Anderson's method combines
_LONGEST_STEP = 2.0  # prior deviations


class State(NamedTuple):
    """A point, as the `trial` of its whitened unknowns and as the map's `noise`, with its log `weight`."""

    trial: Trial
    noise: np.ndarray
    weight: float


class LinearMap:
    """The transport map of the Laplace approximation."""

    runs = 1
    """What a step costs, in runs of the model."""

    def __init__(self, fit: Fit, model: Laplace) -> None:
        self.fit = fit
        self.model = model

    def along(self, column: np.ndarray) -> np.ndarray:
        """The coordinates of a whitened column along the directions."""
        return self.fit.along(self.model, column)

    def standardised(self, trial: Trial, along: np.ndarray) -> np.ndarray:
        """The noise along the directions that gives this trial, whose own coordinates are `along`."""
        return (along - self.model.coordinates) / self.model.spread

    def log_volume(self, trial: Trial) -> float:
        """The logarithm of the determinant of the derivative of `standardised`, up to a constant."""
        return 0.0

    def at(self, trial: Trial) -> State:
        """The state of a point."""
        along = self.along(trial.point)
        standard = self.standardised(trial, along)
        weight = -np.inf
        if not trial.has_failed:
            weight = (standard @ standard - along @ along - trial.misfit @ trial.misfit) / 2 - self.log_volume(trial)
        return State(trial, self.model.moved(trial.point, standard - along), weight)

    def solve(self, noise: np.ndarray) -> Trial:
        """The point of some noise."""
        standard = self.along(noise)
        wanted = self.model.coordinates + self.model.spread * standard
        return self.fit.trial(self.model.moved(noise, wanted - standard))

    def reaches(self, state: State) -> bool:
        """Whether `solve` can lead back to this state, as a reversible step needs."""
        return True


class CurvedMap(LinearMap):
    """A transport map that follows the narrow ridge on which precise data put the posterior.

    It is the map of randomize-then-optimize (Bardsley, Solonen, Haario and Laine, 2014), along the directions that the
    sensors see: the noise is the cost's gradient, with the Jacobian frozen at the MAP point. Where the ridge turns
    through a right angle the map folds. No solve passes the fold, and those that try it fail.
    """

    runs = 15

    def standardised(self, trial: Trial, along: np.ndarray) -> np.ndarray:
        model = self.model
        return model.spread * (along - model.singular * (model.left.T @ trial.misfit))

    def log_volume(self, trial: Trial) -> float:
        model = self.model
        try:
            seen = model.left.T @ self.fit.tangents(trial.point, model.directions)
        except SolveError:
            return np.inf
        return float(np.linalg.slogdet(np.eye(model.rank) + model.singular[:, None] * seen)[1])

    def solve(self, noise: np.ndarray) -> Trial:
        """By Anderson's acceleration of the chord method. The cost is infinite if that fails."""
        wanted = self.along(noise)
        trial = super().solve(noise)
        kept = min(self.model.rank, _HISTORY) + 1
        places: list[np.ndarray] = []
        chords: list[np.ndarray] = []
        while not trial.has_failed and len(chords) < _MOST_ITERATIONS:
            places.append(self.along(trial.point))
            miss = wanted - self.standardised(trial, places[-1])
            if abs(miss).max(initial=0.0) < _SOLVED:
                return trial
            chords.append(self.model.spread * miss)
            moves = np.diff(places[-kept:], axis=0).T
            changes = np.diff(chords[-kept:], axis=0).T
            mixture = np.linalg.lstsq(changes, chords[-1], rcond=1e-8)[0]
            step = chords[-1] - (moves + changes) @ mixture
            step /= max(1.0, np.linalg.norm(step) / _LONGEST_STEP)
            trial = self.fit.trial(self.model.moved(trial.point, step))
        return trial._replace(cost=np.inf)

    def reaches(self, state: State) -> bool:
        if state.weight == -np.inf:
            return False
        found = self.solve(state.noise)
        if found.has_failed:
            return False
        deviations_apart = abs(self.along(found.point - state.trial.point)) / self.model.spread
        return deviations_apart.max() < 1.0
