"""The candidate sensors."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.files import StrPath
from .sheet import read_sheet


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers, in rows of equal length if there are several.") from None


class Sensors:
    """The places where a sensor could go. Designs and data refer to them by their index here.

    Parameters
    ----------
    points
        Coordinates, of shape ``(candidates, dimension)``. In 1D a flat list will do.
    noise_std
        The standard deviation of each reading's independent Gaussian noise: one number, or one for each candidate.
    cost
        What a sensor costs there: one number, or one for each candidate.
    names
        A label for each candidate.
    """

    def __init__(
        self, points: ArrayLike, noise_std: ArrayLike, cost: ArrayLike | None = None, names: Sequence[str] | None = None
    ) -> None:
        array = _numbers(points, "points")
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2 or not len(array) or array.shape[1] not in (1, 2, 3):
            raise ValueError(
                "points must have the shape (candidates, dimension), with at least one candidate and a dimension of "
                f"1, 2 or 3, not {array.shape}."
            )
        self.points = array
        self.names = None if names is None else [names] if isinstance(names, str) else [str(name) for name in names]
        if self.names is not None and len(self.names) != len(self):
            raise ValueError(f"There are {len(self.names)} names for {len(self)} candidates. Give one for each.")
        for index in np.flatnonzero(~np.isfinite(array).all(axis=1))[:1]:
            raise ValueError(f"The coordinates of {self._describe(index)} are not finite. Correct or remove it.")
        self.noise_std = self._each(noise_std, "noise_std", zero_allowed=False)
        self.cost = None if cost is None else self._each(cost, "cost", zero_allowed=True)
        for fixed in (self.points, self.noise_std):  # problems keep work that depends on these
            fixed.flags.writeable = False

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

    def _each(self, given: ArrayLike, name: str, zero_allowed: bool) -> np.ndarray:
        array = _numbers(given, name)
        if array.shape not in ((), (len(self),)):
            raise ValueError(
                f"{name} must be one number, or one for each of {len(self)} candidates, not {array.shape}."
            )
        array = np.broadcast_to(array, len(self)).copy()
        for index in np.flatnonzero(~(np.isfinite(array) & (array >= 0 if zero_allowed else array > 0)))[:1]:
            kind = "zero or positive" if zero_allowed else "positive"
            raise ValueError(f"{name} must be finite and {kind}, but it is {array[index]} for {self._describe(index)}.")
        return array

    def _describe(self, index: int) -> str:
        name = f" {self.names[index]!r}" if self.names else ""
        return f"candidate {index}{name} at {tuple(self.points[index].tolist())}"

    @property
    def _fingerprint(self) -> str:
        """Equal for the same points in the same order, to ten digits of the largest coordinate. Designs store it."""
        unit = 10.0 ** (np.floor(np.log10(1.37 * abs(self.points).max() or 1.0)) - 10)
        grid = np.floor(self.points / unit + 0.4142).astype("<i8")
        return hashlib.sha256(f"{grid.shape} {unit:.0e}".encode() + grid.tobytes()).hexdigest()
