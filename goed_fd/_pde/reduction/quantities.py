"""What a criterion wants to know: a whole field, or a goal expanded at one point. A new quantity goes here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from goed_fd._core.criteria.arrays import Projection
from goed_fd._core.criteria.reduced import Hessian
from goed_fd._pde.derivatives.goal import Expansion
from goed_fd._pde.linalg.lowrank import lanczos
from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.linalg.traces import PROBE_ACCURACY, PROBES, Estimate, traces
from goed_fd._pde.linalg.white import WhiteSpace, units
from goed_fd._pde.priors import variance
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.types import BlockMap

_CURVATURE = "Finding the goal's curvature"
_SAFE_DIFFERENCE = 1e-4  # A difference that is a smaller fraction of its terms has too few digits.
_SHARE_FOR_EIGENVALUES = 0.01  # Dropping a Hessian's small eigenvalues may use this much of the allowed error.


class Settings(NamedTuple):
    """The user's options for a method."""

    rank: int | None = None
    probes: int | None = None
    seed: int = 0


TraceSamples: TypeAlias = Callable[[slice, np.ndarray, BlockMap], np.ndarray]
"""What a batch of the probes z makes of a trace, given ``P z`` and the function that applies P."""


class Quantity(Protocol):
    """Something whose posterior variance is a criterion: ``gᵀ P g`` for each column of its `gradient`, and a trace.

    P is a design's posterior covariance of the whitened unknowns. A basis is a block of orthonormal whitened columns.
    """

    gradient: np.ndarray

    def project(self, basis: np.ndarray, comms: Communicators) -> Projection:
        """Restrict it to an orthonormal basis."""

    def project_roughly(
        self, basis: np.ndarray, comms: Communicators, rtol: float, least: Callable[[Projection], float]
    ) -> tuple[Projection, float] | None:
        """A cheaper projection that needs no `remainder`, and the error of its `rest`; or ``None`` if there is none.

        `least` gives the least variance that any design leaves of a projection. The error is to be `rtol` of that.
        """

    def remainder(
        self, basis: np.ndarray, part: Projection, comms: Communicators, rtol: float, beside: Callable[[], float]
    ) -> Estimate:
        """The prior variance that its projection leaves out, to ``rtol * (beside() + itself)`` if that can be had.

        `beside` gives the least variance that any design leaves of the projection `part`.
        """

    def probes(self, columns: range) -> np.ndarray:
        """Some of the random vectors that estimate the trace."""

    def trace_samples(self, probes: Callable[[], np.ndarray], comms: Communicators) -> TraceSamples | None:
        """How these probes estimate the trace, unless there is none."""


Maker: TypeAlias = Callable[[], Quantity]
"""Makes a quantity when its turn comes, so that many need the memory of one."""


def _restrict(
    space: WhiteSpace, operator: BlockMap, basis: np.ndarray, comms: Communicators, label: str, width: int = 0
) -> tuple[np.ndarray, float]:
    """A self-adjoint operator on a basis, and the squared norm of what it maps out of the basis's span."""
    rank = basis.shape[1]

    def columns(batch: slice) -> np.ndarray:
        """The matrix's columns, with the squared norms of the whole images in one more row."""
        images = operator(basis[:, batch])
        return np.vstack([space.inner(basis, images), space.dots(images, images)])

    found = comms.columns(columns, (rank + 1, rank), max(space.width, width), label)
    matrix = found[:-1]
    leaving = float(found[-1].sum() - np.square(matrix).sum())
    return (matrix + matrix.T) / 2, max(leaving, 0.0)


class WholeField:
    """One of the unknowns itself: a field in the L2 norm, or a number."""

    def __init__(self, problem: WhitenedProblem, settings: Settings, field: int) -> None:
        self._prior = problem.prior
        self._settings = settings
        self._field = field
        self.own = problem.prior.field_space(field)
        self.gradient = problem.space.empty()

    def probes(self, columns: range) -> np.ndarray:
        return self.gradients(self.own.draw(self._settings.seed, columns, PROBE_ACCURACY))

    def trace_samples(self, probes: Callable[[], np.ndarray], comms: Communicators) -> TraceSamples:
        """``zᵀ P z``."""
        block = probes()
        return lambda batch, solved, _: self._prior.space.dots(block[:, batch], solved)

    def project_roughly(self, basis: np.ndarray, comms: Communicators, rtol: float, least: Callable) -> None:
        return None

    def gradients(self, weights: np.ndarray) -> np.ndarray:
        """The whitened gradients of the field's inner products with some `weights` in its own space."""
        return self._prior.whiten(self._prior.only(self._field, self.own.load(weights)))

    def _covariance(self, whitened: np.ndarray) -> np.ndarray:
        """``G* G``, where G maps whitened columns to the field. Its trace is the field's integrated variance."""
        rows = self._prior.layout.slices[self._field]
        return self.gradients(self._prior.apply_sqrt(whitened)[rows])

    def project(self, basis: np.ndarray, comms: Communicators) -> Projection:
        space = self._prior.space
        if not self.own.fields:  # A number is a linear goal.
            gradients = self.gradients(units(space.comm, self.own.rows, np.arange(self.own.dim)))
            return Projection(space.inner(basis, gradients), [], 0.0)
        covariance, _ = _restrict(space, self._covariance, basis, comms, "Finding the variance that the sensors see")
        # On the basis, the field's variance is that of a linear goal for each of its principal axes.
        variances, axes = comms.on_root(lambda: np.linalg.eigh(covariance))
        return Projection(axes * np.sqrt(np.maximum(variances, 0.0)), [], 0.0)

    def remainder(
        self, basis: np.ndarray, part: Projection, comms: Communicators, rtol: float, beside: Callable[[], float]
    ) -> Estimate:
        prior = self._prior
        field = self._field
        floor = beside()

        def enough(trace: Estimate, _: Estimate) -> bool:
            return trace.error <= rtol * (floor + trace.value)

        if not variance.is_small(prior, field):
            probes = self._settings.probes or PROBES
            trace, _ = traces(
                prior.space, self._covariance, comms, enough, outside=basis, seed=self._settings.seed, probes=probes
            )
            return trace
        whole = prior.memo.remember(("trace", field), variance.integrated, prior, field, basis[:, :0], comms.alone)
        # The variance outside the basis is the whole less that inside, unless this difference loses too many digits.
        if comms.agreed(floor + whole - part.inside > _SAFE_DIFFERENCE * whole):
            return Estimate(max(whole - part.inside, 0.0))
        return Estimate(max(variance.integrated(prior, field, basis, comms), 0.0))


class ExpandedGoal:
    """A goal's linear or quadratic model about one point: its whitened `gradient` at the prior mean, and `hessian`.

    A linear one keeps no tape. Without an `expansion` it is zero.
    """

    def __init__(self, problem: WhitenedProblem, settings: Settings, expansion: Expansion | None) -> None:
        prior = problem.prior
        self._prior = prior
        self._counts = problem.counts
        self._settings = settings
        self._curvature = expansion.curvature if expansion and expansion.second_order else None
        self._width = expansion.width if expansion else 0
        self.second_order = self._curvature is not None
        gradient = expansion.gradient_at(prior.mean) if expansion else np.zeros((len(prior.mean), 1))
        self.gradient = prior.whiten(gradient)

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
        images = space.apply(self.hessian, probes(), comms, _CURVATURE)

        def samples(batch: slice, solved: np.ndarray, solve: BlockMap) -> np.ndarray:
            Hz = images[:, batch]
            HPz = self.hessian(solved)
            return space.dots(Hz - HPz / 2, solve(Hz))

        return samples

    def varies(self, by: float) -> bool:
        """Whether the model's prior deviation is more than about this."""
        space = self._prior.space
        if space.dots(self.gradient, self.gradient)[0] > by**2:
            return True
        if not self.second_order:
            return False
        image = self.hessian(space.draw(0, range(1), ROUGH_ACCURACY))
        return bool(space.dots(image, image)[0] > by**2)

    def _linear(self, basis: np.ndarray) -> Projection:
        """The projection of the gradient alone."""
        gradient = self._prior.space.inner(basis, self.gradient)
        outside = self.gradient - basis @ gradient
        return Projection(gradient, [], float(self._prior.space.dots(outside, outside)[0]))

    def project(self, basis: np.ndarray, comms: Communicators) -> Projection:
        linear = self._linear(basis)
        if not self.second_order:
            return linear
        # The prior variance is ``½ tr(H²)``. H has two off-diagonal blocks, between the basis and its complement.
        # Each has the squared norm `leaving`, so together they add that to the constant.
        hessian, leaving = _restrict(self._prior.space, self.hessian, basis, comms, _CURVATURE, self._width)
        return Projection(linear.gradients, [Hessian.of(hessian)], linear.rest + leaving)

    def project_roughly(
        self, basis: np.ndarray, comms: Communicators, rtol: float, least: Callable[[Projection], float]
    ) -> tuple[Projection, float] | None:
        """From the Hessian's leading eigenvalues, with the whole constant and its error; ``None`` if they are too many.

        What is left out of the Hessian has a prior variance of at most `rtol` times the `least` that any design leaves.
        """
        if not self.second_order:
            return None
        linear = self._linear(basis)
        for found in lanczos(self._prior.space, self.hessian, basis, comms, self._settings.seed):
            # The prior variance of a quadratic form is half the squared norm of its Hessian.
            square_outside = max(found.square - float(np.square(found.matrix).sum()), 0.0)
            part = Projection(linear.gradients, [Hessian.of(found.matrix)], linear.rest + square_outside / 2)
            allowed_square = 2 * rtol * comms.on_root(partial(least, part))
            missed = found.missed.value
            if comms.agreed(missed <= allowed_square):
                hessian = comms.on_root(partial(Hessian.of, found.matrix, _SHARE_FOR_EIGENVALUES * allowed_square))
                return Projection(linear.gradients, [hessian], part.rest + missed / 2), missed
            if found.size > basis.shape[1] / 2:  # Going on would save little over an action for each direction.
                break
        return None

    def remainder(
        self, basis: np.ndarray, part: Projection, comms: Communicators, rtol: float, beside: Callable[[], float]
    ) -> Estimate:
        """``½ tr(H²)`` of the part of H that is outside the basis on both sides."""
        space = self._prior.space
        if not self.second_order or basis.shape[1] == space.dim:
            return Estimate(0.0)
        floor = beside()
        probes = self._settings.probes or PROBES

        def outside(block: np.ndarray) -> np.ndarray:
            return space.without(basis, self.hessian(block))

        def enough(_: Estimate, square: Estimate) -> bool:
            return square.error <= rtol * (2 * floor + square.value)

        _, square = traces(space, outside, comms, enough, outside=basis, seed=self._settings.seed, probes=probes)
        return Estimate(square.value / 2, square.error / 2)
