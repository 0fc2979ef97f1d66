"""Where each reading stands in one long column: a candidate's next to each other, in the order that it takes them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from goed_fd._core.candidates.sensors import Sensors, describe
from goed_fd._core.errors import ModelError
from goed_fd._pde.observation.observer import Observer, Source
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Blocks, Data

_UNSTEADY = (
    "The forward model gave other readings, or another number of them, in one run than in another. It must give the "
    "same ones for every m: fix its observation times, and reset its time at the start of every call."
)


def _shape_of(sources: Sequence[Source]) -> list[tuple]:
    return [(source.kind, source.width) for source in sources]


class Readings:
    """The rows of all candidates' readings, and the passage between them and the observer's results.

    Attributes
    ----------
    counts, starts
        Each candidate's number of readings, and its first row.
    by_kind
        Whether the model gives dicts.
    is_one_series
        Whether every result is a reading of the same width, by all candidates in the same order. Each mesh has an
        order of its own.
    times
        For each row, the index of the result that holds it.
    likeness
        For each row, a number that is equal for the same reading of all candidates of a kind.
    """

    def __init__(self, sources: Sequence[Source], sensors: Sensors, comm: MPI.Comm) -> None:
        self._shape = _shape_of(sources)
        self._sensors = sensors
        self._comm = comm
        self.by_kind = sources[0].kind is not None
        is_alike = len(set(self._shape)) == 1 and all(source.first for source in sources)
        is_reordered = any(not np.array_equal(source.candidates, sources[0].candidates) for source in sources)
        self.is_one_series = is_alike and not anywhere(comm, is_reordered)

        taken: Counter = Counter()  # readings so far, by each candidate of a kind
        offsets = []
        for source in sources:
            if source.first:
                taken[source.kind] += source.width
            offsets.append(np.arange(taken[source.kind] - source.width, taken[source.kind]))
        kinds = sensors.kinds if self.by_kind and sensors.kinds else [None] * len(sensors)
        self.counts = np.array([taken[kind] for kind in kinds])
        self.starts = self.counts.cumsum() - self.counts
        self.size = int(self.counts.sum())

        each = zip(sources, offsets, strict=True)
        self._places = [(self.starts[source.candidates, None] + offset).ravel() for source, offset in each]
        _, first_of_kind, kind = np.unique(np.array(kinds, str), return_index=True, return_inverse=True)
        self.likeness = self.rows(first_of_kind[kind])
        numbered = [np.full((len(place), 1), index) for index, place in enumerate(self._places)]
        self.times = self.gather(numbered, 1)[:, 0].astype(int)

    @classmethod
    def of(cls, observer: Observer, expected: "Readings | None") -> "Readings":
        """Those of the observer's latest call, which must be as `expected`."""
        sources = observer.sources
        if expected is None:
            return cls(sources, observer.sensors, observer.comm)
        if _shape_of(sources) != expected._shape:
            raise ModelError(_UNSTEADY)
        return expected

    def rows(self, candidates: np.ndarray) -> np.ndarray:
        """The rows of these candidates' readings."""
        counts = self.counts[candidates]
        return np.repeat(self.starts[candidates] - (counts.cumsum() - counts), counts) + np.arange(counts.sum())

    def gather(self, blocks: Blocks, columns: int) -> np.ndarray:
        """Every reading, on all ranks, from a block for each result."""
        table = np.zeros((self.size, columns))
        if len(blocks) != len(self._places):
            raise ModelError(_UNSTEADY)
        for place, block in zip(self._places, blocks, strict=True):
            if block is not None:
                table[place] = block
        return total(self._comm, table)

    def scatter(self, weights: np.ndarray, rows: np.ndarray) -> Blocks:
        """A block for each result, from the weights of some rows. Results without any of the rows get ``None``."""
        # A row that is not among these takes the row of zeros at the end.
        padded = np.vstack([weights, np.zeros((1, weights.shape[1]))])
        position = np.full(self.size, len(rows))
        position[rows] = np.arange(len(rows))
        blocks: list[np.ndarray | None] = [None] * len(self._places)
        for time in np.unique(self.times[rows]):
            blocks[time] = np.asfortranarray(padded[position[self._places[time]]])
        return blocks

    def describe(self, row: int) -> str:
        """A reading, for a message."""
        candidate = int(np.searchsorted(self.starts, row, side="right")) - 1
        sensor = describe(self._sensors, candidate)
        return sensor if self.counts[candidate] == 1 else f"reading {row - self.starts[candidate]} of {sensor}"

    def as_data(self, column: np.ndarray, design: np.ndarray) -> Data:
        """A design's readings as the user gets them, from those of all candidates."""
        flat = column[self.rows(design)]
        counts = self.counts[design]
        if len(set(counts.tolist())) > 1:
            return np.split(flat, counts.cumsum()[:-1])
        each = counts[0] if len(design) else self.counts[0]
        return flat if each == 1 else flat.reshape(len(design), each)

    def from_data(self, data: Data, design: np.ndarray) -> np.ndarray:
        """The user's data for a design as one column, with NaN in the gaps."""
        counts = self.counts[design]
        if len(set(counts.tolist())) <= 1:
            wanted = str(np.shape(self.as_data(np.zeros(self.size), design)))
        else:
            wanted = f"a list of arrays with the lengths {counts.tolist()}"
        try:
            given = data if isinstance(data, list | tuple | np.ndarray) else np.asarray(data)
            rows: list[np.ndarray] = [np.ma.filled(np.ma.array(row, dtype=float), np.nan) for row in given]
        except (TypeError, ValueError):
            raise ValueError(
                f"data must be numbers, with NaN in any gap and in the design's order: {wanted}."
            ) from None
        if len(rows) == len(counts):
            rows = [_without_padding(row, count) for row, count in zip(rows, counts, strict=True)]
        if [row.size for row in rows] != counts.tolist() or any(row.ndim > 1 for row in rows):
            shapes = {row.shape for row in rows}
            found = f"shape {(len(rows), *shapes.pop())}" if len(shapes) == 1 else f"lengths {[r.size for r in rows]}"
            raise ValueError(
                f"data has the {found}, but this design needs {wanted}: a row for each of its sensors, in its order, "
                "with NaN in any gap. From data for all candidates, take [data[i] for i in design]."
            )
        column = np.concatenate([np.zeros(0), *(row.ravel() for row in rows)])
        infinite = self.rows(design)[np.isinf(column)]
        if len(infinite):
            raise ValueError(f"The data of {self.describe(infinite[0])} is infinite, not finite. Mark a gap with NaN.")
        return column


def _without_padding(row: np.ndarray, count: int) -> np.ndarray:
    """A crew's sheet does not say how many readings a sensor takes, so its row may have more gaps than that."""
    if row.ndim > 1 or not row.size:
        return row
    if np.isnan(row).all():
        return np.full(count, np.nan)
    if row.size > count and np.isnan(row[count:]).all():
        return row[:count]
    return row
