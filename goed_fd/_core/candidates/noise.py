"""The sensors' noise, and the map that makes it white.

A sensor's readings have the covariance ``D R D + b² 1 1ᵀ``, with their deviations D, their correlation ``R = L Lᵀ``
and the deviation b of its bias. ``L⁻¹ D⁻¹`` takes that to ``I + z zᵀ``, where z is the image of ``b 1``. Its inverse
square root is ``I − c z zᵀ``, with ``c = 1 / (s (1 + s))`` and ``s² = 1 + zᵀz``. No sensor needs its own matrix.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from goed_fd._core.candidates.sensors import Sensors, describe


class _Group:
    """Sensors with equally many readings and one correlation.

    `rows` and `std` are indexed by (sensor, reading), and `bias` by sensor. Blocks, and the arrays that are kept, are
    indexed by (sensor, reading, column).
    """

    def __init__(self, rows: np.ndarray, std: np.ndarray, correlation: np.ndarray | None, bias: np.ndarray) -> None:
        self.rows = rows
        self.bias = bias[:, None, None]
        self.factor = None if correlation is None else np.linalg.cholesky(correlation)
        """L, unless it is the identity."""
        self.offset = self.decorrelate(self.bias / std[:, :, None]) if bias.any() else None
        """z, unless it is zero."""

    def decorrelate(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply by ``L⁻¹``, or by its transpose."""
        if self.factor is None or not block.size:
            return block
        # SciPy is slow to import, and only correlated noise needs it.
        from scipy.linalg import solve_triangular

        by_reading = block.swapaxes(0, 1)
        columns = by_reading.reshape(len(self.factor), -1)
        solved = solve_triangular(self.factor, columns, trans="T" if transposed else "N", lower=True)
        return solved.reshape(by_reading.shape).swapaxes(0, 1)

    def unbias(self, block: np.ndarray) -> np.ndarray:
        """Multiply by ``I − c z zᵀ``."""
        if self.offset is None:
            return block
        s = np.sqrt(1 + np.square(self.offset).sum(axis=1, keepdims=True))
        along_offset = self.offset.swapaxes(1, 2) @ block
        return block - self.offset * along_offset / (s * (1 + s))


def _deviations(sensors: Sensors, counts: np.ndarray) -> np.ndarray:
    """The deviation of every reading of every candidate, in one column."""
    if isinstance(sensors.noise_std, np.ndarray) and sensors.noise_std.ndim == 1:
        return np.repeat(sensors.noise_std, counts)
    rows = []
    for index, (row, count) in enumerate(zip(sensors.noise_std, counts, strict=True)):
        if np.size(row) not in (1, count):
            raise ValueError(
                f"noise_std has {np.size(row)} values for {describe(sensors, index)}, which takes {count} readings. "
                "Give one value for each reading, or one for them all."
            )
        rows.append(np.broadcast_to(row, count))
    return np.concatenate(rows)


class Noise:
    """The noise of some `rows` of the readings, in their order: of a design, less its gaps, or of all candidates.

    `counts` has the number of readings of each candidate.
    """

    def __init__(self, sensors: Sensors, counts: np.ndarray, rows: np.ndarray | None = None) -> None:
        self._sensors = sensors
        self._counts = counts
        self._starts = counts.cumsum() - counts
        self.rows = np.arange(counts.sum()) if rows is None else rows
        self.std = _deviations(sensors, counts)[self.rows]
        """Each reading's own deviation, without the bias."""
        is_independent = sensors.correlation is None and sensors.bias_std is None
        self._groups = [] if is_independent else self._group()

    @property
    def sensor_count(self) -> int:
        """How many sensors the rows belong to."""
        return len(np.unique(self._owners()))

    def of(self, rows: np.ndarray) -> "Noise":
        """The noise of some of all the readings."""
        return Noise(self._sensors, self._counts, rows)

    def _owners(self) -> np.ndarray:
        """The candidate that each row belongs to."""
        return np.searchsorted(self._starts, self.rows, side="right") - 1

    def _correlation(self, candidate: int) -> np.ndarray | None:
        sensors = self._sensors
        count = self._counts[candidate]
        matrix = sensors.correlation
        if isinstance(matrix, Mapping):
            matrix = matrix.get(sensors.kinds[candidate]) if sensors.kinds else None
        if matrix is not None and len(matrix) != count:
            raise ValueError(
                f"The correlation of {describe(sensors, candidate)} has the size {len(matrix)}, but it takes {count} "
                f"readings. Give a {count} × {count} matrix, in a dict by kind if the kinds differ."
            )
        return matrix

    def _group(self) -> list[_Group]:
        """Gather the sensors that have the same correlation and the same gaps, so that they share one factor."""
        owners = self._owners()
        if not len(owners):
            return []
        # A position is an index into `rows`. Each sensor's positions are consecutive.
        positions_by_sensor = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
        alike = defaultdict(list)
        for positions in positions_by_sensor:
            candidate = owners[positions[0]]
            taken = self.rows[positions] - self._starts[candidate]
            alike[id(self._correlation(candidate)), taken.tobytes()].append(positions)

        groups = []
        bias_std = self._sensors.bias_std
        for members in alike.values():
            positions = np.array(members)
            candidates = owners[positions[:, 0]]
            taken = self.rows[positions[0]] - self._starts[candidates[0]]
            correlation = self._correlation(candidates[0])
            if correlation is not None:
                correlation = correlation[np.ix_(taken, taken)]
            bias = np.zeros(len(candidates)) if bias_std is None else bias_std[candidates]
            groups.append(_Group(positions, self.std[positions], correlation, bias))
        return groups

    def whiten(self, block: np.ndarray) -> np.ndarray:
        """Multiply a block of shape (rows, columns) by ``W``, with ``W Σ Wᵀ = I``. Each sensor keeps its own rows."""
        result = block / self.std[:, None]
        for group in self._groups:
            result[group.rows] = group.unbias(group.decorrelate(result[group.rows]))
        return result

    def whiten_transpose(self, block: np.ndarray) -> np.ndarray:
        """Multiply a block by ``Wᵀ``."""
        result = np.array(block)
        for group in self._groups:
            result[group.rows] = group.decorrelate(group.unbias(result[group.rows]), transposed=True)
        return result / self.std[:, None]

    def precisions(self) -> np.ndarray:
        """The diagonal of ``Σ⁻¹``."""
        result = self.std**-2
        for group in self._groups:
            identity = np.eye(group.rows.shape[1])
            inverse_factor = group.decorrelate(identity[None])[0]
            diagonal = np.square(inverse_factor).sum(axis=0)
            if group.offset is not None:
                # By Sherman and Morrison's formula, the inverse of I + z zᵀ is I − z zᵀ / (1 + zᵀz).
                squares = np.square(group.offset).sum(axis=1)
                diagonal = diagonal - np.square(group.offset[..., 0] @ inverse_factor) / (1 + squares)
            result[group.rows] *= diagonal
        return result

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """One draw of the noise."""
        drawn = random.standard_normal(len(self.rows))
        offsets = np.zeros(len(self.rows))
        for group in self._groups:
            if group.factor is not None:
                drawn[group.rows] = drawn[group.rows] @ group.factor.T
            offsets[group.rows] = group.bias[:, 0] * random.standard_normal((len(group.rows), 1))
        return self.std * drawn + offsets
