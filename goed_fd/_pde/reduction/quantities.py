"""What a criterion wants to know: a whole field, or a goal expanded at one point. A new quantity goes here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from goed_fd._core.criteria.arrays import Projection
from goed_fd._core.criteria.reduced import Hessian
from goed_fd._pde.derivatives.goal import Expansion
from goed_fd._pde.linalg.lowrank import lanczos
from goed_fd._pde.linalg.traces import PROBE_ACCURACY, Estimate, traces
from goed_fd._pde.linalg.white import WhiteSpace, units
from goed_fd._pde.priors import variance
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.types import BlockMap


class Settings(NamedTuple):
    """The user's options for a method."""

    rank: int | None = None
    probes: int | None = None
    seed: int = 0


TraceSamples: TypeAlias = Callable[[slice, np.ndarray, BlockMap], np.ndarray]
"""What a batch of the probes z makes of a trace, given ``P z`` and the function that applies P."""


class Quantity(Protocol):
    """Something whose posterior variance is a criterion: ``gᵀ P g`` for each column of its `gradient`, and a trace."""

    gradient: np.ndarray

    def project(self, basis: np.ndarray, comms: Communicators) -> Projection:
        """Restrict it to an orthonormal basis."""

    def project_roughly(
        self, basis: np.ndarray, comms: Communicators, rtol: float, least: Callable[[Projection], float]
    ) -> tuple[Projection, float] | None:
        """A cheaper projection with its whole constant, and that constant's error, if there is one."""

    def remainder(
        self, basis: np.ndarray, part: Projection, comms: Communicators, rtol: float, beside: Callable[[], float]
    ) -> Estimate:
        """The prior variance that its projection leaves out, to ``rtol * (beside() + itself)`` if that can be had."""

    def probes(self, columns: range) -> np.ndarray:
        """Some of the random vectors that estimate the trace."""

    def trace_samples(self, probes: Callable[[], np.ndarray], comms: Communicators) -> TraceSamples | None:
        """How these probes estimate the trace, unless there is none."""


Maker: TypeAlias = Callable[[], Quantity]
"""Makes a quantity when its turn comes, so that many need the memory of one."""


def _restrict(
    space: WhiteSpace, operator: BlockMap, basis: np.ndarray, comms: Communicators
) -> tuple[np.ndarray, float]:
    """A self-adjoint operator on a basis, and the squared norm of what it maps out of the basis's span."""
    rank = basis.shape[1]

    def columns(batch: slice) -> np.ndarray:
        images = operator(basis[:, batch])
        return np.vstack([space.inner(basis, images), space.dots(images, images)])

    found = comms.columns(columns, (rank + 1, rank), space.width, "Finding the goal's curvature")
    matrix = found[:-1]
    return (matrix + matrix.T) / 2, max(float(found[-1].sum() - np.square(matrix).sum()), 0.0)


class WholeField:
    """One of the unknowns itself: a field in the L2 norm, or a number."""

    def __init__(self, problem: WhitenedProblem, settings: Settings, field: int) -> None:
        self._prior, self._settings, self._field = problem.prior, settings, field
        self.own, self.gradient = problem.prior.field_space(field), problem.space.empty()

    def probes(self, columns: range) -> np.ndarray:
        return self.gradients(self.own.draw(self._settings.seed, columns, PROBE_ACCURACY))

    def trace_samples(self, probes: Callable[[], np.ndarray], comms: Communicators) -> TraceSamples:
        block = probes()
        return lambda batch, solved, _: self._prior.space.dots(block[:, batch], solved)

    def project_roughly(self, basis: np.ndarray, comms: Communicators, rtol: float, least: Callable) -> None:
        return None

    def gradients(self, weights: np.ndarray) -> np.ndarray:
        """The whitened gradients of the field's inner products with some `weights` in its own space."""
        return self._prior.whiten(self._prior.only(self._field, self.own.load(weights)))

    def _covariance(self, whitened: np.ndarray) -> np.ndarray:
        return self.gradients(self._prior.apply_sqrt(whitened)[self._prior.layout.slices[self._field]])

    def project(self, basis: np.ndarray, comms: Communicators) -> Projection:
        space = self._prior.space
        if not self.own.fields:  # a number is a linear goal
            gradients = self.gradients(units(space.comm, self.own.rows, np.arange(self.own.dim)))
            return Projection(space.inner(basis, gradients), [], 0.0)
        covariance, _ = _restrict(space, self._covariance, basis, comms)
        variances, axes = comms.on_root(lambda: np.linalg.eigh(covariance))
        return Projection(axes * np.sqrt(np.maximum(variances, 0.0)), [], 0.0)

    def remainder(
        self, basis: np.ndarray, part: Projection, comms: Communicators, rtol: float, beside: Callable[[], float]
    ) -> Estimate:
        prior, field, floor = self._prior, self._field, beside()
        if not variance.is_small(prior, field):

            def enough(trace: Estimate, _: Estimate) -> bool:
                return trace.error <= rtol * (floor + trace.value)

            seed, probes = self._settings.seed, self._settings.probes or 16
            return traces(prior.space, self._covariance, comms, enough, outside=basis, seed=seed, probes=probes)[0]
        whole = prior.memo.remember(
            ("trace", field), lambda: variance.integrated(prior, field, basis[:, :0], comms.alone)
        )
        if comms.on_root(lambda: floor + whole - part.inside > 1e-4 * whole):
            return Estimate(max(whole - part.inside, 0.0))
        return Estimate(max(variance.integrated(prior, field, basis, comms), 0.0))  # the difference has too few digits


class ExpandedGoal:
    """A goal's linear or quadratic model about one point: its whitened `gradient` at the prior mean, and `hessian`.

    A linear one keeps no tape. Without an `expansion` it is zero.
    """

    def __init__(self, problem: WhitenedProblem, settings: Settings, expansion: Expansion | None) -> None:
        prior = problem.prior
        self._prior, self._counts, self._settings = prior, problem.counts, settings
        self._curvature = expansion.curvature if expansion and expansion.second_order else None
        self.second_order = self._curvature is not None
        self.gradient = prior.whiten(expansion.gradient_at(prior.mean) if expansion else np.zeros((len(prior.mean), 1)))

    def hessian(self, whitened: np.ndarray) -> np.ndarray:
        """``C^½ H C^½``, which is self-adjoint on whitened columns."""
        assert self._curvature
        self._counts["hessian"] += whitened.shape[1]
        return self._prior.whiten(self._curvature(self._prior.apply_sqrt(whitened)))

    def probes(self, columns: range) -> np.ndarray:
        return self._prior.space.draw(self._settings.seed, columns, PROBE_ACCURACY)

    def trace_samples(self, probes: Callable[[], np.ndarray], comms: Communicators) -> TraceSamples | None:
        """``zᵀ (I − ½ P) H P H z``."""
        if not self.second_order:
            return None
        space = self._prior.space
        images = space.apply(self.hessian, probes(), comms, "Finding the goal's curvature")
        return lambda batch, solved, solve: space.dots(
            images[:, batch] - self.hessian(solved) / 2, solve(images[:, batch])
        )

    def varies(self, by: float) -> bool:
        """Whether the model's prior deviation is more than about this."""
        space, moved = self._prior.space, self.gradient
        if self.second_order and space.dots(moved, moved)[0] <= by**2:
            moved = self.hessian(space.draw(0, range(1), 1e-2))
        return bool(space.dots(moved, moved)[0] > by**2)

    def _linear(self, basis: np.ndarray) -> Projection:
        gradient = self._prior.space.inner(basis, self.gradient)
        outside = self.gradient - basis @ gradient
        return Projection(gradient, [], float(self._prior.space.dots(outside, outside)[0]))

    def project(self, basis: np.ndarray, comms: Communicators) -> Projection:
        linear = self._linear(basis)
        if not self.second_order:
            return linear
        hessian, leaving = _restrict(self._prior.space, self.hessian, basis, comms)
        return Projection(linear.gradients, [Hessian.of(hessian)], linear.rest + leaving)

    def project_roughly(
        self, basis: np.ndarray, comms: Communicators, rtol: float, least: Callable[[Projection], float]
    ) -> tuple[Projection, float] | None:
        """From the Hessian's leading eigenvalues, with the whole constant and its error; ``None`` if they are too many.

        What is left out of the Hessian has a prior variance of at most `rtol` times the `least` that any design leaves.
        """
        if not self.second_order:
            return None
        space, linear = self._prior.space, self._linear(basis)
        for matrix, square, size, missed in lanczos(space, self.hessian, basis, comms, self._settings.seed):
            outside = max(square - float(np.square(matrix).sum()), 0.0) / 2
            part = Projection(linear.gradients, [Hessian.of(matrix)], linear.rest + outside)
            allowed = comms.on_root(lambda: 2 * rtol * least(part))  # noqa: B023
            if comms.on_root(lambda: missed.value <= allowed):  # noqa: B023
                hessian = comms.on_root(partial(Hessian.of, matrix, allowed / 100))
                return Projection(linear.gradients, [hessian], part.rest + missed.value / 2), missed.value
            if size > basis.shape[1] / 2:
                break
        return None

    def remainder(
        self, basis: np.ndarray, part: Projection, comms: Communicators, rtol: float, beside: Callable[[], float]
    ) -> Estimate:
        space = self._prior.space
        if not self.second_order or basis.shape[1] == space.dim:
            return Estimate(0.0)
        floor, seed, probes = beside(), self._settings.seed, self._settings.probes or 16

        def outside(block: np.ndarray) -> np.ndarray:
            return space.without(basis, self.hessian(block))

        def enough(_: Estimate, square: Estimate) -> bool:
            return square.error <= rtol * (2 * floor + square.value)

        square = traces(space, outside, comms, enough, outside=basis, seed=seed, probes=probes)[1]
        return Estimate(square.value / 2, square.error / 2)
