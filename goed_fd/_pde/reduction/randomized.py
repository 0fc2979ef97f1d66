"""Algorithm 1: Monte Carlo traces on fixed probes, with the posterior covariance applied by conjugate gradients."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from goed_fd._core.criteria.objective import Terms
from goed_fd._pde.linalg.traces import PROBE_ACCURACY, Estimate
from goed_fd._pde.reduction import costs
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.quantities import Quantity, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support import memory
from goed_fd._pde.support.errors import SolveError

_PROBES = 64
_RTOL = 1e-10  # Conjugate gradients find ``rightᵀ x`` to this relative error.


class _Solved(NamedTuple):
    """The `solution` x of a block, with what conjugate gradients found on the way."""

    solution: np.ndarray
    energy: np.ndarray
    """Each column's ``rightᵀ x``."""
    lengths: np.ndarray
    """The length of each step, of shape ``(iterations, columns)``. It is zero once a column has converged."""
    ratios: np.ndarray
    """The factor by which each step changed the squared residual, of the same shape."""


def _conjugate_gradients(operator: WhitenedForward, right: np.ndarray) -> _Solved:
    """Solve ``(I + misfit Hessian) x = right`` for whitened columns: the prior is the preconditioner.

    ``rightᵀ x`` is summed step by step, as the product loses digits once the residuals are no longer orthogonal.
    """
    space = operator.space
    count = right.shape[1]
    solution = np.zeros_like(right)
    residual = right.copy(order="F")
    direction = right.copy(order="F")
    squares = space.dots(right, right)
    energy = np.zeros(count)
    lengths: list[np.ndarray] = []
    ratios: list[np.ndarray] = []
    # Without rounding, a step for each reading and one more would do. With it, precise sensors need many more.
    for _ in range(50 * operator.size + 100):
        # The operator is at least the identity, so the residual bounds the error of rightᵀx.
        live = np.flatnonzero(squares > _RTOL * energy)
        if not len(live):
            return _Solved(solution, energy, np.reshape(lengths, (-1, count)), np.reshape(ratios, (-1, count)))
        length = np.zeros(count)
        ratio = np.zeros(count)
        moving = np.asfortranarray(direction[:, live])
        image = moving + operator.adjoint(operator.apply(moving))
        length[live] = squares[live] / space.dots(moving, image)
        solution[:, live] += length[live] * moving
        energy[live] += length[live] * squares[live]
        remaining = residual[:, live] - length[live] * image
        residual[:, live] = remaining
        ratio[live] = space.dots(remaining, remaining) / squares[live]
        squares[live] *= ratio[live]
        direction[:, live] = remaining + ratio[live] * moving
        lengths.append(length)
        ratios.append(ratio)
    raise SolveError(
        'Conjugate gradients did not converge: the noise is too small for "randomized". Use method="exact".'
    )


def _log_quadrature(lengths: np.ndarray, ratios: np.ndarray) -> float:
    """``zᵀ log(I + misfit Hessian) z / zᵀz``, from the Lanczos matrix that one column's conjugate gradients imply.

    That matrix's eigenvalues are the nodes of a Gauss rule, whose weights are its eigenvectors' squared first entries.
    """
    was_taken = lengths > 0
    lengths = lengths[was_taken]
    ratios = ratios[was_taken][:-1]
    diagonal = 1 / lengths
    diagonal[1:] += ratios / lengths[:-1]
    off_diagonal = np.sqrt(ratios) / lengths[:-1]
    nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    return float(vectors[0] ** 2 @ np.log(nodes))


class Randomized:
    """Estimates the `Terms` of any design, from the same seeded probes. Without quantities, it estimates D.

    Attributes
    ----------
    solves
        How many systems each design needs solved.
    """

    def __init__(self, problem: WhitenedProblem, quantities: Sequence[Sequence[Quantity]], settings: Settings) -> None:
        self._problem = problem
        self._seed = settings.seed
        self._count = settings.probes or _PROBES
        self._shape = (len(quantities), len(quantities[0])) if quantities else (1, 1)  # These are points and goals.
        self._quantities = [quantity for row in quantities for quantity in row]
        numbers = costs.memory_for_probes(problem.space, self._count, len(self._quantities))
        memory.require(problem.comms, numbers, f"Keeping {self._count:,} probes", 'Use fewer, or method="svd".')
        self._drawn: np.ndarray | None = None
        self._traces = [quantity.trace_samples(self._probes, problem.comms) for quantity in self._quantities]
        self._is_linear = bool(self._quantities) and not any(self._traces)
        if self._is_linear:
            self.solves = 1 + len(self._quantities)
        else:
            self.solves = 1 + self._count * (1 + len(self._quantities))
        if not self._quantities:
            self._probes()  # All members draw them together, which they could not do inside a shared batch.

    def _probes(self) -> np.ndarray:
        """The block of all the probes. Linear goals need none, so it is drawn on first use."""
        space = self._problem.space

        def draw(batch: slice) -> np.ndarray:
            columns = range(self._count)[batch]
            if self._quantities:
                return self._quantities[0].probes(columns)
            return space.draw(self._seed, columns, PROBE_ACCURACY)

        if self._drawn is None:
            shape = (space.rows, self._count)
            self._drawn = self._problem.comms.columns(draw, shape, space.width, "Drawing random probes")
        return self._drawn

    def _samples(self, operator: WhitenedForward, batch: slice) -> np.ndarray:
        """A row for each quantity, of what each probe makes of its trace."""
        probes = self._probes()[:, batch]
        solved = _conjugate_gradients(operator, probes)
        if not self._quantities:
            logarithms = list(map(_log_quadrature, solved.lengths.T, solved.ratios.T))
            return -operator.space.dots(probes, probes) * np.array([logarithms]) / 2

        def solve(block: np.ndarray) -> np.ndarray:
            return _conjugate_gradients(operator, block).solution

        samples = np.zeros((len(self._traces), probes.shape[1]))
        for row, trace in enumerate(self._traces):
            if trace is not None:
                samples[row] = trace(batch, solved.solution, solve)
        return samples

    def _linear_terms(self, operator: WhitenedForward) -> np.ndarray:
        """``gᵀ P g``, summed over each quantity's gradients, by point and goal."""
        widths = [quantity.gradient.shape[1] for quantity in self._quantities]
        if not any(widths):
            return np.zeros(self._shape)
        gradients = np.asfortranarray(np.hstack([quantity.gradient for quantity in self._quantities]))
        energy = _conjugate_gradients(operator, gradients).energy
        owners = np.repeat(np.arange(len(widths)), widths)
        return np.bincount(owners, weights=energy, minlength=len(widths)).reshape(self._shape)

    def __call__(self, design: np.ndarray) -> Terms:
        problem = self._problem
        operator = problem.operator(design)
        linear = self._linear_terms(operator)
        points, goals = self._shape
        if self._is_linear:
            return Terms(linear, np.zeros(goals))
        shape = (points * goals, self._count)
        table = problem.comms.columns(
            partial(self._samples, operator), shape, problem.space.width, "Estimating the criterion"
        )
        samples = table.reshape(points, goals, self._count)
        errors = [Estimate.mean_of(of_goal).error for of_goal in samples.mean(axis=0)]
        return Terms(linear + samples.mean(axis=2), np.array(errors))
