"""All readings of a long series, from one adjoint sweep for each sensor."""

from functools import partial

import numpy as np

from goed_fd._core.ranks import on_root
from goed_fd._pde.linalg.white import Growing, combine
from goed_fd._pde.reduction import costs
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.support.parallel import Communicators

_FEWEST_TIMES = 12
_BLOCK_BYTES, _MOST_BYTES = 2**26, 2**28  # for the readings of the sensors in hand, and for what is kept of all
_USUAL_ROWS = 40  # that are kept of a sensor


class CompressedSeries:
    """The whitened forward operator as a matrix, with each sensor's readings reduced to the combinations that count.

    `counts` has the number of rows that each candidate has then.
    """

    def __init__(self, forward: WhitenedForward, comms: Communicators, negligible: float) -> None:
        self.space, self._forward, self._negligible = forward.space, forward, negligible
        model = forward.model
        self._times, count = len(model.taped.results), len(model.readings.counts)
        self._width = int(model.readings.counts[0]) // self._times
        together = max(1, _BLOCK_BYTES // (8 * _rows_per_rank(forward) * int(model.readings.counts[0])))
        kept, counts = Growing(self.space.empty()), []
        for _, blocks in comms.share(
            self._sensors, comms.batches(count, together // 8 * 8 or together), "Finding what the sensors see"
        ):
            for block in blocks:
                kept.add(block)
                counts.append(block.shape[1])
        self._rows, self.counts, self.size = kept.block, np.array(counts), sum(counts)

    @staticmethod
    def suits(forward: WhitenedForward) -> bool:
        """Whether the model repeats one step, and this way fits in memory and beats a Krylov method."""
        model, counts = forward.model, forward.model.readings.counts
        times = len(model.taped.results)
        if (
            model.taped.series is None
            or times < _FEWEST_TIMES
            or not model.readings.is_one_series
            or not model.prior.quick
        ):
            return False
        row_bytes = 8 * _rows_per_rank(forward)
        fits = (
            row_bytes * counts[0] <= _BLOCK_BYTES
            and row_bytes * len(counts) * min(_USUAL_ROWS, counts[0]) <= _MOST_BYTES
        )
        return bool(fits and costs.series_beats_krylov(forward, times))

    def _sensors(self, batch: slice) -> list[np.ndarray]:
        """The compressed rows of some sensors, as whitened columns."""
        model, space, sensors = self._forward.model, self.space, np.arange(batch.start, batch.stop)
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
            kept = abs(squares) + 1e-14 * squares[-1] > self._negligible * min(1.0, squares[-1])
            kept[-1] = True
            blocks.append(combine(columns, axes[:, kept]))
        return blocks

    def apply(self, whitened: np.ndarray) -> np.ndarray:
        return self.space.inner(self._rows, whitened)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return combine(self._rows, weights)


def _rows_per_rank(forward: WhitenedForward) -> int:
    return -(-forward.space.dim // forward.space.comm.size)
