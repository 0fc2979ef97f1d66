"""The sheet for the field crew, which `Sensors.from_csv` reads back."""

import csv
import io
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from goed_fd._core.candidates.listing import TEXTS
from goed_fd._core.candidates.spelling import FORMULA_STARTS
from goed_fd._core.files import plain


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    could_run = name.lstrip().startswith(FORMULA_STARTS) or name.startswith(("\t", "\r", "\n"))
    return "'" + name if could_run else name


def fixed_of(design: Any) -> set[int]:
    """The sensors of a `Design` that are known to have been fixed."""
    return set() if design.fixed is None else set(design.fixed.tolist())


def sensor_columns(design: Any, indices: Iterable[int], fixed: Collection[int] = ()) -> dict[str, list]:
    """What a `Design` or `Sensors` says of each sensor. An entry of noise_std is a number or a list.

    Every sensor of the `design` gets an entry: the `indices` select nothing, and only fill the column "index". If any
    of them are `fixed`, the column "status" tells them from the new ones.
    """
    indices = list(indices)
    columns = {"index": indices, "name": design.names, "kind": design.kinds, "site": design.sites}
    if fixed:
        columns["status"] = ["existing" if index in fixed else "new" for index in indices]
    columns |= dict(zip("xyz", design.points.T, strict=False))
    columns |= {name: getattr(design, name) for name in ("noise_std", "bias_std", "cost", "site_cost")}
    return {heading: plain(column) for heading, column in columns.items() if column is not None}


def crew_rows(design: Any, indices: Iterable[int], fixed: Collection[int] = ()) -> list[Sequence]:
    """The header, and a row for each sensor. A noise for each reading goes last, as noise_std_1, noise_std_2, ..."""
    columns = sensor_columns(design, indices, fixed)
    for heading in set(TEXTS) & set(columns):
        columns[heading] = [_as_text(text) for text in columns[heading]]
    if "site" in columns:  # without this heading, the sites would be read back as names
        columns.setdefault("site_cost", [""] * len(design))
    noises = columns["noise_std"]
    by_reading = [noise if isinstance(noise, list) else [] for noise in noises]
    columns["noise_std"] = ["" if each else noise for each, noise in zip(by_reading, noises, strict=True)]
    most_readings = max(map(len, by_reading), default=0)
    for reading in range(most_readings):
        columns[f"noise_std_{reading + 1}"] = [each[reading] if reading < len(each) else "" for each in by_reading]
    return [list(columns), *zip(*columns.values(), strict=True)]


def crew_sheet(design: Any) -> bytes:
    """The bytes of a `Design`'s CSV file."""
    sheet = io.StringIO()
    csv.writer(sheet).writerows(crew_rows(design, design.indices, fixed_of(design)))
    text = sheet.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel reads UTF-8 only after a byte-order mark
