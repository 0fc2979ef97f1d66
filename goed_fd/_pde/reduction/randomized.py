"""Algorithm 1: Monte Carlo traces on fixed probes, with the posterior covariance applied by conjugate gradients."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy.linalg import eigh_tridiagonal

from goed_fd._core.criteria.objective import Terms
from goed_fd._pde.linalg.traces import PROBE_ACCURACY, Estimate
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.quantities import Quantity, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support import memory
from goed_fd._pde.support.errors import SolveError

_PROBES = 64


def _conjugate_gradients(operator: WhitenedForward, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve ``(I + misfit Hessian) x = right`` for whitened columns: the prior is the preconditioner.

    Also returns each column's step lengths and residual ratios, of shape ``(iterations, 2, columns)``, and its
    ``rightᵀ x``. That is summed step by step, as the product loses digits once the residuals are no longer orthogonal.
    """
    space = operator.space
    solution, residual, direction = np.zeros_like(right), right.copy(order="F"), right.copy(order="F")
    squares, energy = space.dots(right, right), np.zeros(right.shape[1])
    history: list[np.ndarray] = []
    for _ in range(50 * operator.size + 100):
        # The operator is at least the identity, so the residual bounds the error of rightᵀx.
        live = np.flatnonzero(squares > 1e-10 * energy)
        if not len(live):
            return solution, np.array(history).reshape(-1, 2, right.shape[1]), energy
        moving = np.asfortranarray(direction[:, live])
        image = moving + operator.adjoint(operator.apply(moving))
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
    """Estimates the `Terms` of any design, from the same seeded probes. Without quantities, it estimates D."""

    def __init__(self, problem: WhitenedProblem, quantities: Sequence[Sequence[Quantity]], settings: Settings) -> None:
        space, comms, count = problem.space, problem.comms, settings.probes or _PROBES
        self._problem, self._count = problem, count
        self._shape = (len(quantities), len(quantities[0])) if quantities else (1, 1)
        self._every = every = [quantity for row in quantities for quantity in row]
        numbers = space.dim / space.comm.size * (count * (1 + len(every)) + 16 * space.width)
        memory.require(comms, numbers, f"Keeping {count:,} probes", 'Use fewer, or method="svd".')
        draw = every[0].probes if every else partial(space.draw, settings.seed, accuracy=PROBE_ACCURACY)
        shape = (space.rows, count)
        self._probes = cache(
            lambda: comms.columns(lambda some: draw(range(count)[some]), shape, space.width, "Estimating the variance")
        )
        self._traces = [quantity.trace_samples(self._probes, comms) for quantity in every]
        self.solves = 1 + (count * (1 + len(every)) if not every or any(self._traces) else len(every))
        """How many systems each design needs solved."""
        if not every:
            self._probes()

    def _samples(self, operator: WhitenedForward, batch: slice) -> np.ndarray:
        """A row for each quantity, of what each probe makes of its trace."""
        probes = self._probes()[:, batch]
        solved, history, _ = _conjugate_gradients(operator, probes)
        if not self._every:
            return -operator.space.dots(probes, probes) * np.array([[_log_quadrature(*one) for one in history.T]]) / 2

        def solve(block: np.ndarray) -> np.ndarray:
            return _conjugate_gradients(operator, block)[0]

        return np.array([trace(batch, solved, solve) if trace else np.zeros(probes.shape[1]) for trace in self._traces])

    def __call__(self, design: np.ndarray) -> Terms:
        operator, comms, space = self._problem.operator(design), self._problem.comms, self._problem.space
        linear, widths = np.zeros(self._shape), [quantity.gradient.shape[1] for quantity in self._every]
        if any(widths):
            gradients = np.asfortranarray(np.hstack([quantity.gradient for quantity in self._every]))
            owners = np.repeat(np.arange(len(widths)), widths)
            linear = np.bincount(owners, _conjugate_gradients(operator, gradients)[2], len(widths)).reshape(self._shape)
        if self._every and not any(self._traces):
            return Terms(linear, np.zeros(self._shape[1]))
        table = (linear.size, self._count)
        samples = comms.columns(
            partial(self._samples, operator), table, space.width, "Estimating the criterion"
        ).reshape(*self._shape, -1)
        errors = [Estimate.mean_of(of_goal).error for of_goal in samples.mean(axis=0)]
        return Terms(linear + samples.mean(axis=2), np.array(errors))
