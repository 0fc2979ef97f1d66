"""Traces of operators that are known only by their action."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from goed_fd._pde.linalg.white import WhiteSpace, side_by_side
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.types import BlockMap

PROBE_ACCURACY = 1e-3  # This error in the probes' covariance is far below their own scatter.
PROBES = 16  # A trace starts with so many, unless the user says otherwise.
_MOST_PROBES_IN_A_ROUND = 128
_MOST_VECTORS = 512
_MOST_NUMBERS = 1.2e8  # The subspace takes at most about 1 GB.
_CLEAR_GAIN = 0.8  # Errors are only estimates, so a control variate must lower the relative one to this fraction.


class Estimate(NamedTuple):
    """A number and its standard error."""

    value: float
    error: float = 0.0

    @classmethod
    def mean_of(cls, samples: np.ndarray) -> "Estimate":
        """The mean of independent samples. One sample gives no error estimate."""
        error = samples.std(ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else np.nan
        return cls(float(samples.mean()), float(error))


def traces(
    space: WhiteSpace,
    operator: BlockMap,
    comms: Communicators,
    enough: Callable[[Estimate, Estimate], bool],
    *,
    outside: np.ndarray | None = None,
    seed: int = 0,
    probes: int = PROBES,
) -> tuple[Estimate, Estimate]:
    """``tr(X)`` and ``tr(X²)`` of a self-adjoint `operator` X, over the complement of the orthonormal `outside`.

    The part on a dominant subspace is computed, and only the rest is estimated from probes, as in Hutch++.
    The subspace grows until the two estimates are good `enough`, or to about 500 vectors (fewer on very large
    meshes). Every term of the second is a sum of squares, so nothing cancels.
    """
    basis = space.empty() if outside is None else outside
    most = min(_MOST_VECTORS, _MOST_NUMBERS / space.dim)
    probes = max(probes, 2)  # One probe gives no error.
    drawn = 0
    trace_inside = 0.0
    square_inside = 0.0

    def measure(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``X z``, ``zᵀ X z`` and ``|X z|²`` for each column z."""
        images = space.apply(operator, block, comms, "Summing the variance")
        return images, space.dots(block, images), space.dots(images, images)

    def draw(columns: range, batch: slice) -> np.ndarray:
        return space.without(basis, space.draw(seed, columns[batch], PROBE_ACCURACY))

    while True:
        columns = range(drawn, drawn + probes)
        drawn += probes
        images, trace_samples, square_samples = measure(
            comms.columns(partial(draw, columns), (space.rows, probes), space.width, "Estimating the variance")
        )
        trace = Estimate.mean_of(trace_inside + trace_samples)
        square = Estimate.mean_of(square_inside + square_samples)
        if drawn > most or comms.on_root(partial(enough, trace, square)):
            return trace, square

        # The images of the probes lean towards the dominant directions, so they join the subspace.
        fresh = space.extension(basis, images, comms)
        if not fresh.shape[1]:
            return trace, square
        trace_terms, square_terms = measure(fresh)[1:]
        trace_inside += trace_terms.sum()
        square_inside += square_terms.sum()
        basis = side_by_side(basis, fresh)
        probes = max(probes, min(drawn, _MOST_PROBES_IN_A_ROUND))


def controlled_mean(true: np.ndarray, control: np.ndarray, expected: Estimate) -> Estimate:
    """The mean of positive samples: plain, or as a multiple of a `control`'s `expected` mean if that is more precise.

    The ratio's error is the jackknife's, which allows for a few samples that outweigh the rest.
    """
    plain = Estimate.mean_of(true)
    # With one sample left out, at least two must be left in the ratio's denominator.
    if not np.isfinite(control).all() or np.count_nonzero(control) < 3:
        return plain
    ratio = true.sum() / control.sum()
    ratios_without_each = (true.sum() - true) / (control.sum() - control)
    sampling_error = expected.value * np.sqrt(len(true) - 1) * ratios_without_each.std()
    error = np.hypot(sampling_error, ratio * expected.error)
    controlled = Estimate(ratio * expected.value, float(error))
    if controlled.error * plain.value < _CLEAR_GAIN * plain.error * controlled.value:
        return controlled
    return plain
