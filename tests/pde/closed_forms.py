"""Posteriors of models in closed form, on which Markov chains can make many thousands of steps in a second or two."""

import numpy as np
from mpi4py import MPI

from goed_fd._pde.inference.fit import Fit, Laplace, Trial
from goed_fd._pde.linalg.white import Numbers, WhiteSpace
from goed_fd._pde.support.parallel import Communicators

_COMPLEX_STEP = 1e-30


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5


class ClosedFormFit(Fit):
    """Fits `data` with `read`, a NumPy function of columns of standard normal numbers. It fails where that is NaN."""

    def __init__(self, read, count, data, noise_std):
        self.read = read
        self.data = np.atleast_1d(data)
        self.noise_std = noise_std
        self.space = WhiteSpace([Numbers(count, MPI.COMM_SELF)])
        self.comms = Communicators(MPI.COMM_SELF)
        self.failure = None
        self._taped = None

    def alone(self):
        return self

    def agreed(self, number):
        return float(number)

    def square(self, column):
        return float(column[:, 0] @ column[:, 0])

    def along(self, model, column):
        return model.directions.T @ column[:, 0]

    def unknown_at(self, point):
        return point[:, 0]

    def trial(self, point):
        with np.errstate(all="ignore"):
            misfit = (self.data - np.ravel(self.read(point))) / self.noise_std
            cost = misfit @ misfit + self.square(point)
        return Trial(point, misfit, cost) if np.isfinite(cost) else Trial(point, np.zeros_like(misfit), np.inf)

    def tangents(self, point, whitened):
        with np.errstate(all="ignore"):
            return np.atleast_2d(self.read(point + 1j * _COMPLEX_STEP * whitened).imag) / _COMPLEX_STEP / self.noise_std

    def trial_with_gradient(self, point):
        trial = self.trial(point)
        return trial, point - self.tangents(point, np.eye(len(point))).T @ trial.misfit[:, None]

    def _taped_trial(self, point):
        return self.trial(point), point

    def linearise(self, point):
        return point

    def laplace(self, point):
        jacobian = self.tangents(point, np.eye(len(point)))
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        return Laplace(left, singular, right.T, self.trial(point).misfit + jacobian @ point[:, 0])

    def at_the_mode(self):
        """The Laplace approximation, and the trial of its mean."""
        model, mode, _ = self.minimise(self.laplace(np.zeros((self.space.rows, 1))), 1e-3)
        return model, mode

    def by_quadrature(self, goal):
        """The mean and the standard deviation of a goal, for one reading of two numbers."""
        line = np.linspace(-6, 6, 801)
        points = np.reshape(np.meshgrid(line, line), (2, -1))
        costs = ((self.data[0] - self.read(points)) / self.noise_std) ** 2 + (points**2).sum(axis=0)
        return moments(goal(points), np.exp(-costs / 2))
