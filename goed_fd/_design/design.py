"""A chosen set of sensors, and its files."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from mpi4py import MPI

from .._sensors.sheet import FORMULA_STARTS, MAX_BYTES
from .._support.files import StrPath, write_atomically

_FORMAT, _VERSION = "goed_fd design", 1
_DEVIATIONS = {"A": "field deviation", "Gl": "goal deviation", "Gq": "goal deviation"}


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) or name.startswith(("\t", "\r", "\n")) else name


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The sensors that `place_sensors` chose. It is also a sequence of their indices.

    Attributes
    ----------
    indices, points, names, noise_std, cost
        One entry for each sensor; `names` and `cost` are ``None`` if the candidates had none.
    criterion
        ``"A"``, ``"D"``, ``"Gl"`` or ``"Gq"``.
    value, empty_value, full_value
        The criterion with this design, with no sensor, and with every candidate, which no design can beat.
    failure_values
        The criterion if each sensor in turn failed.
    """

    indices: np.ndarray
    points: np.ndarray
    names: list[str] | None
    noise_std: np.ndarray
    cost: np.ndarray | None
    criterion: str
    value: float
    empty_value: float
    full_value: float
    failure_values: np.ndarray
    _candidates: str
    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)

    @property
    def std(self) -> float:
        """``√value``: the expected posterior deviation of the goal, or for A of the field in the L2 norm."""
        if self.criterion not in _DEVIATIONS:
            raise AttributeError("The D criterion is an amount of information, and has no deviation. Use value.")
        return math.sqrt(self.value)

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return iter(self.indices.tolist())

    def __getitem__(self, place: int | slice) -> Any:
        return self.indices[place]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._record() == other._record()

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __reduce__(self) -> tuple:
        return Design, tuple(getattr(self, entry.name) for entry in fields(self)[:-1])

    def __repr__(self) -> str:
        return f"<Design {list(self)}: {self.criterion} = {self.value:.6g}>"

    def _columns(self) -> dict[str, list]:
        columns: dict[str, Any] = {"index": self.indices, "name": self.names}
        columns |= dict(zip("xyz", self.points.T, strict=False)) | {"noise_std": self.noise_std, "cost": self.cost}
        return {name: np.asarray(column).tolist() for name, column in columns.items() if column is not None}

    def __str__(self) -> str:
        measure = _DEVIATIONS.get(self.criterion, "information gain")

        def shown(value: float) -> str:
            return f"{math.sqrt(max(value, 0.0)) if self.criterion in _DEVIATIONS else 0.0 - value:.4g}"

        columns = self._columns() | {f"{measure} if it fails": [shown(value) for value in self.failure_values]}
        del columns["noise_std"]
        digits = 4 + int(np.log10(max(abs(self.points).max(initial=1.0), 1.0)))
        cells = [
            [name, *(f"{x:.{digits}g}" if isinstance(x, float) else str(x) for x in columns[name])] for name in columns
        ]
        widths = [max(map(len, column)) for column in cells]
        table = ["  ".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True)]
        price = "" if self.cost is None else f", costing {self.cost.sum():g}"
        return "\n".join(
            [
                f"{self.criterion}-optimal design of {len(self)} sensor{'s' * (len(self) != 1)}{price}",
                *(f"  {line}" for line in table),
                f"{measure.capitalize()}: {shown(self.empty_value)} before, {shown(self.value)} after "
                f"({shown(self.full_value)} with every candidate)",
            ]
        )

    def _record(self) -> dict[str, Any]:
        record = {entry.name.lstrip("_"): np.asarray(getattr(self, entry.name)).tolist() for entry in fields(self)[:-1]}
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "dimension": self.points.shape[1],
            **record,
            "names": self.names,
        }

    def save(self, path: StrPath) -> None:
        """Write versioned JSON, atomically. Call it on every rank of the mesh; rank 0 writes."""
        write_atomically(
            path, lambda: (json.dumps(self._record(), indent=1, allow_nan=False) + "\n").encode(), self._comm
        )

    def to_csv(self, path: StrPath) -> None:
        """Write a sheet with a row for each sensor, atomically. Call it on every rank of the mesh; rank 0 writes."""
        columns = self._columns()
        if self.names is not None:
            columns["name"] = [_as_text(name) for name in self.names]
        sheet = io.StringIO()
        csv.writer(sheet).writerows([columns, *zip(*columns.values(), strict=True)])
        text = sheet.getvalue()  # Excel reads UTF-8 only after a byte-order mark
        write_atomically(path, lambda: text.encode("ascii" if text.isascii() else "utf-8-sig"), self._comm)

    @classmethod
    def load(cls, path: StrPath) -> "Design":
        """Read a design that `save` wrote. Each rank that calls this reads the file for itself."""
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        try:
            record = json.loads(content)
            if not isinstance(record, dict) or record.get("format") != _FORMAT:
                raise ValueError("it does not say that it is one")
            if record["version"] == _VERSION:
                return cls._from_record(record)
        except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is not a whole design file: {cause}. Load a file that Design.save wrote."
            ) from None
        raise ValueError(
            f"{path} has format version {record['version']!r}, but this goed_fd reads {_VERSION}. Upgrade it."
        )

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "Design":
        count = len(record["indices"])

        def numbers(name: str, shape: tuple, kinds: str = "if") -> np.ndarray:
            array = np.array(record[name])
            if array.size == 0 and 0 in shape:
                return np.zeros(shape)
            if array.shape != shape or array.dtype.kind not in kinds or not np.isfinite(array).all():
                raise ValueError(f"its {name} should be finite numbers of shape {shape}")
            return array.astype(float)

        indices, names = numbers("indices", (count,), "i").astype(int), record["names"]
        if len(set(indices)) < count or (indices < 0).any():
            raise ValueError("its indices are repeated or negative")
        if names is not None and (not isinstance(names, list) or [type(name) for name in names] != [str] * count):
            raise ValueError(f"its names should be {count} strings")
        if record["criterion"] not in ("D", *_DEVIATIONS):
            raise ValueError(f"its criterion {record['criterion']!r} is unknown")
        value, empty_value, full_value = (float(numbers(name, ())) for name in ("value", "empty_value", "full_value"))
        return cls(
            indices,
            numbers("points", (count, record["dimension"])),
            names,
            numbers("noise_std", (count,)),
            None if record["cost"] is None else numbers("cost", (count,)),
            record["criterion"],
            value,
            empty_value,
            full_value,
            numbers("failure_values", (count,)),
            str(record["candidates"]),
        )


DesignLike = Design | Iterable[int]
