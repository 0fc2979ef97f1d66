"""All readings of a long series, from one adjoint sweep for each sensor."""

import math
from functools import partial

import numpy as np

from goed_fd._core.ranks import on_root
from goed_fd._pde.linalg.white import Growing, combine
from goed_fd._pde.reduction import costs
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.support.parallel import Communicators

_FEWEST_TIMES = 12  # a shorter series gains too little
_BLOCK_BYTES = 2**26  # for the readings of the sensors in hand
_MOST_BYTES = 2**28  # for what is kept of all
_COLUMNS_AT_ONCE = 8  # the solvers work in eights
_ROUNDING = 1e-14  # of a Gram matrix's largest eigenvalue
_USUAL_ROWS = 40  # that are kept of a sensor


class CompressedSeries:
    """The whitened forward operator as a matrix, with each sensor's readings reduced to the combinations that count.

    A sensor's rows of B are turned to the eigenvectors of their Gram matrix, and those with a `negligible` eigenvalue
    are dropped. The noise stays white. See "Long series" in docs/explanation/method.md.
    `counts` has the number of rows that each candidate has then.
    """

    sweep_width = 0

    def __init__(self, forward: WhitenedForward, comms: Communicators, negligible: float) -> None:
        self.space = forward.space
        self._forward = forward
        self._negligible = negligible
        readings = forward.model.readings.counts
        self._times = len(forward.model.taped.results)
        self._width = int(readings[0]) // self._times
        together = max(1, _BLOCK_BYTES // (_row_bytes(forward) * int(readings[0])))
        if together > _COLUMNS_AT_ONCE:
            together -= together % _COLUMNS_AT_ONCE
        kept = Growing(self.space.empty())
        counts = []
        batches = comms.batches(len(readings), together)
        for _, blocks in comms.share(self._sensors, batches, "Finding what the sensors see"):
            for block in blocks:
                kept.add(block)
                counts.append(block.shape[1])
        self._rows = kept.block
        self.counts = np.array(counts)
        self.size = sum(counts)

    @staticmethod
    def suits(forward: WhitenedForward) -> bool:
        """Whether the model repeats one step, and this way fits in memory and beats a Krylov method."""
        model = forward.model
        times = len(model.taped.results)
        if model.taped.series is None or not model.readings.is_one_series:
            return False
        if times < _FEWEST_TIMES or not model.prior.quick:
            return False
        counts = model.readings.counts
        sensor_bytes = _row_bytes(forward) * counts[0]
        kept_bytes = _row_bytes(forward) * len(counts) * min(_USUAL_ROWS, counts[0])
        if sensor_bytes > _BLOCK_BYTES or kept_bytes > _MOST_BYTES:
            return False
        return bool(costs.series_beats_krylov(forward, times))

    def _sensors(self, batch: slice) -> list[np.ndarray]:
        """The compressed rows of some sensors, as whitened columns."""
        model = self._forward.model
        space = self.space
        sensors = np.arange(batch.start, batch.stop)
        rows = model.readings.rows(sensors)
        last = rows.reshape(len(sensors), self._times, self._width)[:, -1].ravel()
        seed = model.readings.scatter(np.eye(len(last)), last)[-1]
        assert model.taped.series and seed is not None
        gradients = np.empty((len(sensors), self._times, self._width, space.rows))
        for time, dual in enumerate(model.taped.series(seed)):
            gradients[:, time] = model.whitened(dual, len(last)).T.reshape(len(sensors), self._width, space.rows)
        model.counts["adjoint"] += len(last)
        blocks = []
        for own, block in zip(np.split(rows, len(sensors)), gradients, strict=True):
            columns = self._forward.noise.of(own).whiten(block.reshape(len(own), space.rows)).T
            squares, axes = on_root(space.comm, partial(np.linalg.eigh, space.inner(columns, columns)))
            # An eigenvalue that is lost in the rounding of the largest may be above the threshold, and stays.
            kept = abs(squares) + _ROUNDING * squares[-1] > self._negligible * min(1.0, squares[-1])
            kept[-1] = True  # every candidate needs a row
            blocks.append(combine(columns, axes[:, kept]))
        return blocks

    def apply(self, whitened: np.ndarray) -> np.ndarray:
        return self.space.inner(self._rows, whitened)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return combine(self._rows, weights)


def _row_bytes(forward: WhitenedForward) -> int:
    """What each rank holds of one row of B."""
    return 8 * math.ceil(forward.space.dim / forward.space.comm.size)
