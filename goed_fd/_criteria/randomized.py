"""Algorithm 1: Monte Carlo traces on fixed probes, with the posterior covariance applied by conjugate gradients."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._api.problem import InverseProblem
from .._linalg.traces import Estimate, probe_images
from .._support import memory
from .._support.errors import SolveError
from .quantities import ExpandedGoal, Quantity, Settings

_PROBES = 64


def _conjugate_gradients(problem: InverseProblem, rows: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``(I + misfit Hessian) x = right`` for whitened columns: the prior is the preconditioner.

    Also returns each column's step lengths and residual ratios, of shape ``(iterations, 2, columns)``.
    """
    space, model = problem._space, problem._model
    solution, residual, direction = np.zeros_like(right), right.copy(order="F"), right.copy(order="F")
    squares, energy = space.dots(right, right), np.zeros(right.shape[1])
    history: list[np.ndarray] = []
    for _ in range(50 * len(rows) + 100):
        # The operator is at least the identity, so the residual bounds the error of rightᵀx.
        live = np.flatnonzero(squares > 1e-10 * energy)
        if not len(live):
            return solution, np.array(history).reshape(-1, 2, right.shape[1])
        moving = np.asfortranarray(direction[:, live])
        image = moving + model.adjoint(model.apply(moving, rows), rows)
        length = squares[live] / space.dots(moving, image)
        solution[:, live] += length * moving
        residual[:, live] = left = residual[:, live] - length * image
        energy[live] += length * squares[live]
        ratio = space.dots(left, left) / squares[live]
        squares[live] *= ratio
        direction[:, live] = left + ratio * moving
        history.append(np.zeros((2, right.shape[1])))
        history[-1][:, live] = length, ratio
    raise SolveError(
        'Conjugate gradients did not converge: the noise is too small for "randomized". Use method="exact".'
    )


def _log_quadrature(lengths: np.ndarray, ratios: np.ndarray) -> float:
    """``zᵀ log(I + misfit Hessian) z / zᵀz``, from the Lanczos matrix that conjugate gradients imply."""
    lengths, ratios = lengths[lengths > 0], ratios[lengths > 0][:-1]
    diagonal = 1 / lengths + np.r_[0.0, ratios / lengths[:-1]]
    nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
    return float(vectors[0] ** 2 @ np.log(nodes))


class Randomized:
    """Estimates a criterion from the same seeded probes for every design."""

    def __init__(self, problem: InverseProblem, quantities: Sequence[Quantity], settings: Settings) -> None:
        space, count = problem._space, settings.probes or _PROBES
        numbers = space.dim / space.comm.size * (count * (1 + len(quantities)) + 16 * space.width)
        memory.require(problem._team, numbers, f"Keeping {count:,} probes", 'Use fewer, or method="svd".')
        self._problem, self._goals = (
            problem,
            [quantity for quantity in quantities if isinstance(quantity, ExpandedGoal)],
        )
        self._information = not quantities
        self._probes = probe_images(
            space, problem.prior._noise, lambda z: z, problem._team, settings.seed, range(count)
        )
        self._curved = [
            (goal.hessian, space.apply(goal.hessian, self._probes, problem._team, "Hessian actions"))
            for goal in self._goals
            if goal.hessian
        ]

    def _samples(self, rows: np.ndarray, batch: slice) -> np.ndarray:
        problem, probes = self._problem, self._probes[:, batch]
        dots = problem._space.dots
        if self._information:
            history = _conjugate_gradients(problem, rows, probes)[1]
            return -dots(probes, probes) * [_log_quadrature(*column) for column in history.T] / 2
        if not self._goals:
            coloured = problem.prior._colour(probes)
            return dots(coloured, _conjugate_gradients(problem, rows, coloured)[0])
        shrunk, samples = _conjugate_gradients(problem, rows, probes)[0], np.zeros(probes.shape[1])
        for hessian, images in self._curved:  # zᵀ (I − ½ P) H P H z
            solved = _conjugate_gradients(problem, rows, images[:, batch])[0]
            samples += dots(images[:, batch] - hessian(shrunk) / 2, solved) / len(self._curved)
        return samples

    def __call__(self, design: np.ndarray) -> Estimate:
        problem, linear = self._problem, 0.0
        rows, space = problem._model.rows(design), problem._space
        if self._goals:
            gradients = np.asfortranarray(np.hstack([goal.gradient for goal in self._goals]))
            linear = float(space.dots(gradients, _conjugate_gradients(problem, rows, gradients)[0]).mean())
            if not self._curved:
                return Estimate(linear)
        shape = (1, self._probes.shape[1])
        samples = problem._team.columns(lambda batch: self._samples(rows, batch), shape, space.width, "Probes")
        return Estimate.mean_of(linear + samples[0])
