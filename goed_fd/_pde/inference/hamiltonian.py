"""Hamiltonian Monte Carlo, for a posterior that is far from Gaussian in many directions at once.

See "Markov chains" in docs/explanation/method.md.
"""

import numpy as np

from goed_fd._pde.inference.chains import Chain
from goed_fd._pde.inference.fit import Fit, Laplace, Trial

_DURATION = 2.0  # of a trajectory, where a Gaussian's period is 2π
_JITTER = 0.5  # of the duration and of the time step, so that neither resonates with the posterior
_MOST_LEAPS = 40  # in a trajectory of the mean duration
_ACCEPTANCE = 0.8
_FIRST_TIME_STEP = 0.2
_LONGEST_TIME_STEP = 1.0
_DIVERGED = 50.0  # a range of the energy along a trajectory, beyond which it has no chance of being accepted
_WINDOWS = (0.25, 0.25, 0.3, 0.2)  # shares of the warm-up, between which the Gaussian is fitted again
_LAPLACE_WEIGHT = 10  # the number of draws that the Laplace approximation counts for in that fit


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric, positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _covariance(rows: np.ndarray) -> np.ndarray:
    """That of some draws, shrunk towards the identity."""
    count, size = rows.shape
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred + _LAPLACE_WEIGHT * np.eye(size)) / (count + _LAPLACE_WEIGHT)


def fitted_root(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The root of a covariance that suits some `draws` and the `gradients` of their log density, both (count, rank).

    For a Gaussian, the gradients' covariance G is the inverse of the draws' covariance C. Otherwise C follows the long
    tails, and G the steep sides that limit the time step. This is the geometric mean of C and G⁻¹, which solves
    ``X G X = C``. It leaves a direction that the draws have not explored at a variance of 1.
    """
    stiffness = _covariance(gradients)
    root = _power(stiffness, 0.5)
    inverse_root = _power(stiffness, -0.5)
    mean = inverse_root @ _power(root @ _covariance(draws) @ root, 0.5) @ inverse_root
    return _power(mean, 0.5)


class HamiltonianChain(Chain):
    """A chain whose steps follow the motion of a particle, with half the cost as its potential energy.

    The particle moves in the noise of a Gaussian. That is the prior across the directions of a Laplace `model`, and
    has a `_centre` (rank,) and a `_root` (rank, rank) along them. The Gaussian's own motion is a rotation, which is
    made exactly, and the rest of the force is applied as kicks (Beskos, Pinski, Sanz-Serna and Stuart, 2011). So the
    time step does not shrink as the mesh is refined.
    """

    _gradient: np.ndarray

    def __init__(self, fit: Fit, model: Laplace, start: Trial, seed: int) -> None:
        super().__init__(fit, model, start, seed)
        self.time_step = _FIRST_TIME_STEP
        self._put_at(start)
        self._centre = model.coordinates
        self._root = np.diag(model.spread)
        self._inverse_root = np.diag(1 / model.spread)

    @property
    def goes_far(self) -> bool:
        """Whether its time step is long enough for trajectories of the full duration."""
        return self.time_step * _MOST_LEAPS >= _DURATION

    def _noise_of(self, point: np.ndarray) -> np.ndarray:
        along = self.fit.along(self.model, point)
        return self.model.moved(point, self._inverse_root @ (along - self._centre) - along)

    def _point_of(self, noise: np.ndarray) -> np.ndarray:
        along = self.fit.along(self.model, noise)
        return self.model.moved(noise, self._centre + self._root @ along - along)

    def _force(self, noise: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """What the Gaussian leaves of the force on the noise, from the gradient in the whitened unknowns."""
        along = self.fit.along(self.model, gradient)
        return noise - self.model.moved(gradient, self._root.T @ along - along)

    def _energy(self, trial: Trial, velocity: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.fit.agreed((trial.cost + self.fit.square(velocity)) / 2)

    def _jittered(self, value: float) -> float:
        return value * self._random.uniform(1 - _JITTER, 1 + _JITTER)

    def step(self) -> float:
        """Follow one trajectory. Returns the chance that its end had of being accepted."""
        self.steps += 1
        velocity = self._white_noise()
        time_step = self._jittered(self.time_step)
        leaps = int(np.ceil(self._jittered(min(_DURATION / self.time_step, _MOST_LEAPS))))
        cosine = np.cos(time_step)
        sine = np.sin(time_step)
        noise = self._noise_of(self.trial.point)
        force = self._force(noise, self._gradient)
        energies = [self._energy(self.trial, velocity)]
        for _ in range(leaps):
            velocity = velocity + time_step / 2 * force
            rotated = cosine * noise + sine * velocity
            velocity = cosine * velocity - sine * noise
            noise = rotated
            trial, gradient = self.fit.trial_with_gradient(self._point_of(noise))
            if trial.has_failed:
                self.failures += 1
                return 0.0
            force = self._force(noise, gradient)
            velocity = velocity + time_step / 2 * force
            energies.append(self._energy(trial, velocity))
            # The range is the same for the reversed trajectory, so stopping here keeps the step reversible.
            if not np.ptp(energies) < _DIVERGED:
                return 0.0
        chance = self._chance(energies[0] - energies[-1])
        if self._random.random() < chance:
            self.trial = trial
            self._gradient = gradient
        return chance

    def _put_at(self, trial: Trial) -> None:
        self.trial, self._gradient = self.fit.trial_with_gradient(trial.point)

    def advance(self) -> None:
        self._jump()
        self.step()

    def _refit(self, draws: np.ndarray, gradients: np.ndarray) -> None:
        """Fit the Gaussian to coordinates (count, rank), in units in which the Laplace approximation is standard."""
        spread = self.model.spread
        root = self.fit.comms.on_root(lambda: fitted_root(draws / spread, gradients * spread))
        self._centre = draws.mean(axis=0)
        self._root = spread[:, None] * root
        self._inverse_root = np.linalg.inv(root) / spread

    def warm_up(self, steps: int, may_give_up: bool = False) -> None:
        """Make about so many steps, and adapt the time step and the Gaussian.

        If it `may_give_up`, it stops as soon as it does not go far, where each step would be at its dearest.
        """
        draws: list[np.ndarray] = []
        gradients: list[np.ndarray] = []
        for share in _WINDOWS:
            if draws:
                early = len(draws) // 4  # These still remember the start.
                self._refit(np.array(draws[early:]), np.array(gradients[early:]))
            for count in range(1, round(share * steps) + 1):
                rate = count**-0.5  # It falls, so that the time step settles.
                self.time_step = min(self.time_step * np.exp(rate * (self.step() - _ACCEPTANCE)), _LONGEST_TIME_STEP)
                if may_give_up and not self.goes_far:
                    return
                draws.append(self.fit.along(self.model, self.trial.point))
                gradients.append(self.fit.along(self.model, self._gradient))
