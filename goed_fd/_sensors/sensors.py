"""The candidate sensors."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.files import StrPath
from .attributes import NoiseStd, correlations, labels, noise_rows, one_each, read_only, real_numbers
from .sheet import read_sheet


class Sensors:
    """The places where a sensor could go. Designs and data refer to them by their index here.

    Parameters
    ----------
    points
        Coordinates, of shape ``(candidates, dimension)``. In 1D a flat list will do.
    noise_std
        The standard deviation of each reading's Gaussian noise: one number, one for each candidate, or for each
        candidate a row with one for each of its readings.
    cost
        What a sensor costs there: one number, or one for each candidate.
    names
        A label for each candidate.
    kinds
        The name of each candidate's kind. Where the forward model gives dicts, a candidate reads the entries of its
        kind.
    bias_std
        The standard deviation of an unknown offset that is common to one sensor's readings: one number, or one for
        each candidate.
    correlation
        The correlation matrix of the noise over one sensor's readings, or a dict of them by kind. The noise of a kind
        that is left out is uncorrelated.

    Raises
    ------
    ValueError
        If an argument has the wrong length or sign, or a correlation is not positive definite.
    """

    def __init__(
        self,
        points: ArrayLike,
        noise_std: NoiseStd,
        cost: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        *,
        kinds: Sequence[str] | None = None,
        bias_std: ArrayLike | None = None,
        correlation: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        array = real_numbers(points, "points")
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2 or not len(array) or array.shape[1] not in (1, 2, 3):
            raise ValueError(
                "points must have the shape (candidates, dimension), with at least one candidate and a dimension of "
                f"1, 2 or 3, not {array.shape}."
            )
        count, which = len(array), partial(describe, self)
        self.points = read_only(array)
        self.names = labels(names, "names", count)
        self.kinds = labels([kinds] * count if isinstance(kinds, str) else kinds, "kinds", count)
        for index in np.flatnonzero(~np.isfinite(array).all(axis=1))[:1]:
            raise ValueError(f"The coordinates of {which(index)} are not finite. Correct or remove it.")
        self.noise_std = noise_rows(noise_std, count, which)
        self.cost = None if cost is None else one_each(cost, "cost", count, which)
        self.bias_std = None if bias_std is None else read_only(one_each(bias_std, "bias_std", count, which))
        self.correlation = correlations(correlation, self.kinds)

    @classmethod
    def from_csv(
        cls,
        path: StrPath,
        noise_std: ArrayLike | None = None,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> "Sensors":
        """Read candidates from a sheet with the columns x, y and z, and optionally name, noise_std and cost.

        Parameters
        ----------
        path
            A text file of at most 50 MB, separated by commas, semicolons, tabs or vertical bars.
        noise_std
            Needed if the file has no such column, and used instead of it if it has.
        encoding
            The file's code page, if it is none of UTF-8, UTF-16 and Windows-1252.
        decimal
            ``"."`` or ``","``, if the numbers in the file do not show which is its decimal mark.
        """
        columns = read_sheet(path, encoding, decimal, ignore=() if noise_std is None else ("noise_std",))
        if noise_std is None and "noise_std" not in columns:
            raise ValueError(f"{path} has no noise_std column. Add one, or pass noise_std= to from_csv.")
        points = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
        noise = columns["noise_std"] if noise_std is None else noise_std
        return cls(points, noise, columns.get("cost"), columns.get("name"))

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"<Sensors: {len(self)} candidates in {self.points.shape[1]}D>"

    def _describe(self, index: int) -> str:
        return describe(self, index)

    @property
    def _fingerprint(self) -> str:
        return fingerprint(self)


def describe(sensors: Sensors, index: int) -> str:
    """One candidate, as a message names it."""
    name = f" {sensors.names[index]!r}" if sensors.names and sensors.names[index] else ""
    kind = f" of kind {sensors.kinds[index]!r}" if sensors.kinds else ""
    return f"candidate {index}{name}{kind} at {tuple(sensors.points[index].tolist())}"


def fingerprint(sensors: Sensors) -> str:
    """Equal for the same points in the same order, to ten digits of the largest coordinate. Designs store it."""
    unit = 10.0 ** (np.floor(np.log10(1.37 * abs(sensors.points).max() or 1.0)) - 10)
    grid = np.floor(sensors.points / unit + 0.4142).astype("<i8")
    return hashlib.sha256(f"{grid.shape} {unit:.0e}".encode() + grid.tobytes()).hexdigest()


def attributes_at(sensors: Sensors, indices: Iterable[int]) -> dict[str, Any]:
    """The arguments of `Sensors`, which a `Design` has too, for some of the candidates or for none."""
    chosen = np.fromiter(indices, dtype=int)

    def pick(entries: np.ndarray | list | None) -> np.ndarray | list | None:
        if isinstance(entries, list):
            return [entries[index] for index in chosen]
        return None if entries is None else entries[chosen]

    each = ("points", "noise_std", "cost", "names", "kinds", "bias_std")
    picked: dict[str, Any] = {name: pick(getattr(sensors, name)) for name in each}
    correlation = sensors.correlation
    if isinstance(correlation, dict):
        correlation = {kind: matrix for kind, matrix in correlation.items() if kind in picked["kinds"]} or None
    return picked | {"correlation": correlation}


def subset(sensors: Sensors, indices: Iterable[int] | None = None) -> Sensors:
    """A checked copy of some candidates, or of all, from their attributes as they are now."""
    whole = Sensors(
        sensors.points,
        sensors.noise_std,
        sensors.cost,
        sensors.names,
        kinds=sensors.kinds,
        bias_std=sensors.bias_std,
        correlation=sensors.correlation,
    )
    return whole if indices is None else Sensors(**attributes_at(whole, indices))
