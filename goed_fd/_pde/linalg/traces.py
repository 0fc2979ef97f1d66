"""Traces of operators that are known only by their action."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from goed_fd._pde.linalg.white import WhiteSpace
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.types import BlockMap

PROBE_ACCURACY = 1e-3  # far below the probes' own scatter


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
    probes: int = 16,
) -> tuple[Estimate, Estimate]:
    """``tr(X)`` and ``tr(X²)`` of a self-adjoint `operator` X, over the complement of the orthonormal `outside`.

    The part on a dominant subspace is computed, and only the rest is estimated from probes, as in Hutch++.
    The subspace grows until the two estimates are good `enough`, or to about 500 vectors (fewer on very large
    meshes). Every term of the second is a sum of squares, so nothing cancels.
    """
    basis = space.empty() if outside is None else outside
    known, drawn, probes = np.zeros(2), 0, max(probes, 2)

    def measure(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images = space.apply(operator, block, comms, "Summing the variance")
        return images, np.array([space.dots(block, images), space.dots(images, images)])

    def probe(columns: range, batch: slice) -> np.ndarray:
        return space.without(basis, space.draw(seed, columns[batch], PROBE_ACCURACY))

    while True:
        shape, columns = (space.rows, probes), range(drawn, drawn + probes)
        images, samples = measure(comms.columns(partial(probe, columns), shape, space.width, "Estimating the variance"))
        trace, square = (Estimate.mean_of(part + rest) for part, rest in zip(known, samples, strict=True))
        if drawn + probes > min(512, 1.2e8 / space.dim) or comms.on_root(partial(enough, trace, square)):
            return trace, square
        fresh = space.extension(basis, images, comms)
        if not fresh.shape[1]:
            return trace, square
        known += measure(fresh)[1].sum(axis=1)
        basis, drawn = np.concatenate([basis.T, fresh.T]).T, drawn + probes
        probes = max(probes, min(drawn, 128))


def controlled_mean(true: np.ndarray, control: np.ndarray, expected: Estimate) -> Estimate:
    """The mean of positive samples: plain, or as a multiple of a `control`'s `expected` mean if that is more precise.

    The ratio's error is the jackknife's, which allows for a few samples that outweigh the rest.
    """
    plain, count = Estimate.mean_of(true), len(true)
    if not np.isfinite(control).all() or np.count_nonzero(control) < 3:
        return plain
    ratio, without_each = true.sum() / control.sum(), (true.sum() - true) / (control.sum() - control)
    error = np.hypot(expected.value * np.sqrt(count - 1) * without_each.std(), ratio * expected.error)
    better = error * plain.value < 0.8 * plain.error * ratio * expected.value
    return Estimate(ratio * expected.value, float(error)) if better else plain
