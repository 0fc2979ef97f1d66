"""The posterior: exact for an affine model, and the Laplace approximation at the MAP point for any other."""

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from .._linalg.sparse import values
from .._priors.gaussian import Gaussian
from .._support import memory
from .._support.errors import SolveError
from .._whitened.basis import Basis, footprint
from .._whitened.forward import Linearisation, observe

if TYPE_CHECKING:
    from .._api.problem import InverseProblem

_MAX_ITERATIONS = 200
_CONVERGED = 1e-6  # the length of a Gauss-Newton step, in posterior deviations
_AS_GOOD_AS_IT_GETS = 3e-2  # the same, where an inexact model allows no further descent


class _Fit:
    """Minimises ``|(data − forward(m)) / noise|² + |ξ|²`` over the whitened ξ, with ``m = mean + C^½ ξ``."""

    def __init__(self, problem: "InverseProblem", rows: np.ndarray, data: np.ndarray) -> None:
        self.problem, self.rows, self.data = problem, rows, data
        self.space, self.noise = problem._space, problem._model.noise[rows]

    def field(self, whitened: np.ndarray) -> fd.Function:
        prior = self.problem.prior
        return prior._function(values(prior.mean) + prior._colour(whitened)[:, 0], "MAP point")

    def cost(self, whitened: np.ndarray) -> float:
        try:
            misfit = (self.data - observe(self.problem._observer, self.field(whitened)).ravel()[self.rows]) / self.noise
        except SolveError:  # too long a step
            return np.inf
        return float(misfit @ misfit + self.space.dots(whitened, whitened)[0])

    def linear(self, model: Linearisation) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The minimiser for a linearised model, and the eigenpairs of its misfit Hessian."""
        team = self.problem._team
        left, singular, directions = Basis.exact(model, self.space, team, self.rows).diagonalised(team)
        to_mean = (values(self.problem.prior.mean) - values(model.at))[:, None]
        expected = (model.value.ravel() + model.change(to_mean)[:, 0])[self.rows]
        weights = singular / (1 + singular**2) * (left.T @ ((self.data - expected) / self.noise))
        return directions @ weights[:, None], (singular**2, directions)

    def backtrack(self, start: np.ndarray, cost: float, step: np.ndarray, gain: float, tries: int) -> tuple | None:
        """The first point along the step that achieves some of the `gain` that the linearised model promises."""
        for fraction in 0.5 ** np.arange(tries):
            trial = self.cost(start + fraction * step)
            if self.problem._team.on_root(lambda: trial < cost - 0.2 * fraction * gain):  # noqa: B023
                return start + fraction * step, trial
        return None

    def gauss_newton(self, guess: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        point = np.zeros_like(guess)
        cost = self.cost(point)
        point, cost = self.backtrack(point, cost, guess, 0.0, 8) or (point, cost)
        for _ in range(_MAX_ITERATIONS):
            target, (eigenvalues, directions) = self.linear(self.problem._linearise(self.field(point)))
            step = target - point
            gain = float(self.space.dots(step, step)[0] + eigenvalues @ self.space.inner(directions, step)[:, 0] ** 2)
            if gain <= _CONVERGED**2:
                return target, (eigenvalues, directions)
            close = gain <= _AS_GOOD_AS_IT_GETS**2
            if (found := self.backtrack(point, cost, step, gain, 6 if close else 25)) is None:
                if close:
                    return point, (eigenvalues, directions)
                break
            point, cost = found
        raise SolveError(
            f"The Gauss-Newton iteration for the MAP point did not converge: its last step was {gain**0.5:.2g} "
            "posterior deviations long. Check that the data and noise_std fit the model, and tighten its solvers."
        )


class Posterior(Gaussian):
    """The parameter's distribution given data, from `InverseProblem.posterior`. Its `mean` is the MAP point."""

    def __init__(self, problem: "InverseProblem", rows: np.ndarray, data: np.ndarray) -> None:
        request = f"A posterior from {len(rows):,} readings"
        numbers = 2 * footprint(problem._space, len(rows), len(rows))
        memory.require(problem._team, numbers, request, "Use fewer sensors, or more ranks for the mesh.")
        fit = _Fit(problem, rows, data)
        point, eigenpairs = fit.linear(problem._model)
        if not problem._model.affine and len(rows):
            point, eigenpairs = fit.gauss_newton(point)
        super().__init__(problem.prior, fit.field(point), problem._team, eigenpairs, problem._check)
