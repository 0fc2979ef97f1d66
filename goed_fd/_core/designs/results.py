"""Reading the measured values back from the crew's sheet.

A *sensor* here is a position in the design, and an *index* is that sensor's number among all the candidates.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from goed_fd._core.candidates.formats import table_in
from goed_fd._core.candidates.headings import OURS, Ambiguous, Columns, Header, check_columns
from goed_fd._core.candidates.spelling import (
    Entry,
    Row,
    are_field_widths,
    as_label,
    is_blank,
    is_error_code,
    meanings_of,
    read_numbers,
)
from goed_fd._core.candidates.table import Options, Table, cell_at, listed
from goed_fd._core.files import StrPath

_NUMBERED_VALUE = re.compile(r"value_?(\d+)")
_NUMBERS_OF_THE_DESIGN = ("x", "y", "z", "noise_std", "bias_std", "cost", "site_cost")

Places = dict[str, int]
"""The place of the column that holds each of some names."""


class _ResultsHeader(Header):
    """A row read as the headings of a crew's sheet that has been filled in."""

    def likelihood(self) -> tuple[int, ...]:
        has_values = self.options("value") or self.options("value_1") or any(map(_NUMBERED_VALUE.fullmatch, self.keys))
        identifiers = sum(1 for ours in ("name", "index") if self.options(ours))
        if not (has_values and identifiers):
            return ()
        return not self.cells[0].startswith("#"), identifiers

    def what_is_missing(self) -> str:
        for ours, heading in self.columns.items():
            if heading and not self.options(ours):
                return self.no_such_column(ours)
        return (
            "no row has a column named value (or value_1, value_2 and so on) and one named name or index. "
            f"{self.listing()} Add them, or say which to use, as in columns={{'name': 'Well', 'value': 'Level'}}."
        )


def _value_places(header: Header) -> Places:
    """The columns value, value_1, value_2 and so on, as far as they are there. The numbered ones are in order."""
    chosen = {name: header.place(name) for name in header.columns if _NUMBERED_VALUE.fullmatch(name)}
    plain = header.place("value")
    numbered = {name: place for name, place in chosen.items() if place is not None}
    for place, key in enumerate(header.keys):
        match = _NUMBERED_VALUE.fullmatch(key)
        if match is None or place == plain or place in chosen.values():
            continue
        name = f"value_{int(match[1])}"
        if name in chosen:
            continue
        if name in numbered:
            raise Ambiguous(f"the header row has two columns named {name}. Rename or remove one.")
        numbered[name] = place

    in_order = [f"value_{number}" for number in range(1, len(numbered) + 1)]
    if set(numbered) != set(in_order):
        raise ValueError(
            f"its columns of values are {listed(numbered)}. Number them from value_1, with a column for every "
            "reading, even one that was not taken."
        )
    places = {name: numbered[name] for name in in_order}
    if plain is not None:
        places["value"] = plain
    if not places:
        raise ValueError(header.what_is_missing())
    return places


class _Matcher:
    """Finds the sensor that a row is about: by its name, or else its index, and then by its kind and its site."""

    def __init__(self, design: Any, table: Table) -> None:
        self._table = table
        self._indices = design.indices.tolist()
        given = {"name": design.names, "kind": design.kinds, "site": design.sites}
        self._labels = {ours: [as_label(text.strip()) for text in texts] for ours, texts in given.items() if texts}
        self._names = self._labels.get("name", [""] * len(design))
        self._named = defaultdict(list)
        for sensor, name in enumerate(self._names):
            self._named[_plain(name)].append(sensor)

        header = table.header
        found = {ours: header.place(ours) for ours in ("index", *self._labels)}
        if "site" in found and header.has("site") and not header.has_sites:
            # The crew may have deleted the prices, by which a list of candidates shows that it has sites.
            found["site"] = header.possible_sites()
        if found.get("name") == found.get("site"):
            # With no other column of names, "site" holds them.
            found["site"] = None
        self.places = {ours: place for ours, place in found.items() if place is not None}
        """The columns that tell the sensors apart."""
        if "name" not in self.places and "index" not in self.places:
            needed = "name or index" if "name" in self._labels else "index, which a design without names needs"
            raise ValueError(f"it has no column {needed}. {header.listing()} Add it, as to_csv writes it.")

    def describe(self, sensor: int) -> str:
        """A sensor, as the crew's sheet shows it."""
        name = self._names[sensor]
        if not name:
            return f"index {self._indices[sensor]}"
        if self._names.count(name) == 1:
            return repr(name)
        return f"{name!r} (index {self._indices[sensor]})"

    def identifiers(self, cells: list[str]) -> tuple[str, str]:
        """A row's name and its index, either of which may be empty."""
        return as_label(cell_at(cells, self.places.get("name"))), cell_at(cells, self.places.get("index"))

    def is_a_name(self, text: str) -> bool:
        """Whether any sensor is called so."""
        return _plain(as_label(text)) in self._named

    def sensor_of(self, line: int, cells: list[str]) -> int:
        """The one sensor that fits a row."""
        name, index = self.identifiers(cells)
        # A spreadsheet may have written the index 1234 as 1234.0, or as 1.234.
        numbers = set(meanings_of(index).values())
        indexed = [self._indices.index(number) for number in numbers if number in self._indices]
        fitting = self._with_name(line, name) if name else indexed
        if not fitting:
            fault = f"the index {index!r}, which is not in the design" if index else "a value, but no name or index"
            raise ValueError(f"row {line} has {fault}. The design's indices are {listed(self._indices)}.")
        fitting = self._narrowed(fitting, "kind", line, cells)
        fitting = self._narrowed(fitting, "site", line, cells)
        if len(fitting) > 1:
            by_index = [sensor for sensor in fitting if sensor in indexed]
            by_exact_name = [sensor for sensor in fitting if self._names[sensor] == name]
            fitting = by_index or by_exact_name or fitting
        if len(fitting) > 1:
            raise ValueError(
                f"row {line} has the name {name!r}, which {len(fitting)} sensors of the design share. Tell them apart "
                f"by a column kind, or by a column index with {listed(self._indices[sensor] for sensor in fitting)}."
            )
        (sensor,) = fitting
        if numbers and sensor not in indexed:
            self._table.warnings.append(
                f"has the index {index} for {name!r} in row {line}, where the design has {self._indices[sensor]}. The "
                "row was matched by its name. Check that the sheet is of this design and was sorted as a whole, or "
                "pass columns={'index': None}."
            )
        return sensor

    def _narrowed(self, sensors: list[int], ours: str, line: int, cells: list[str]) -> list[int]:
        """Those of some `sensors` that have a row's kind, or its site, if the row gives one."""
        label = as_label(cell_at(cells, self.places.get(ours)))
        if not label:
            return sensors
        labels = self._labels[ours]
        agreeing = [sensor for sensor in sensors if _plain(labels[sensor]) == _plain(label)]
        if not agreeing:
            raise ValueError(
                f"row {line} has the {ours} {label!r} for {self.describe(sensors[0])}, where the design has "
                f"{' and '.join(repr(labels[sensor]) for sensor in sensors)}. Correct the row, or pass "
                f"columns={ {ours: None}!r} if that column means something else."
            )
        return agreeing

    def _with_name(self, line: int, name: str) -> list[int]:
        if self.is_a_name(name):
            return self._named[_plain(name)]
        folded = {known.casefold(): known for known in self._names if known}
        near = difflib.get_close_matches(name.casefold(), folded, n=1)
        hint = f"Did you mean {folded[near[0]]!r}?" if near else f"Its names are {listed(map(repr, folded.values()))}."
        if self._table.is_code_page_guessed and not name.isascii():
            hint += ' The file was read as Windows-1252: pass its own code page, such as encoding="cp1250".'
        if "index" in self.places:
            hint += " To match the rows by their index alone, pass columns={'name': None}."
        raise ValueError(f"row {line} has the name {name!r}, which no sensor of the design has. {hint}")


def _plain(label: str) -> str:
    """A whole number without its zeros, as a spreadsheet turns 0042 into 42 and pandas into 42.0. Others stay."""
    match = re.fullmatch(r"0*(\d+)(\.0)?", label)
    return match[1] if match else label


def _rows_of_sensors(table: Table, matcher: _Matcher, values: Places) -> list[Row]:
    """Without comments, rows that say nothing of any sensor, and rows of units under the header."""
    kept: list[Row] = []
    for line, cells in table.rows:
        is_comment = cells[0].startswith("#") and not is_error_code(cells[0]) and not matcher.is_a_name(cells[0])
        name, index = matcher.identifiers(cells)
        texts = [cell_at(cells, place) for place in values.values()]
        is_empty = not name and not index and all(map(is_blank, texts))
        if is_comment or is_empty:
            continue
        could_be_units = not kept and not (name and matcher.is_a_name(name))
        if could_be_units and (are_field_widths(cells) or _are_units([name, index], texts)):
            continue
        kept.append((line, cells))
    return kept


def _are_units(identifiers: list[str], texts: list[str]) -> bool:
    """Whether a row names no sensor, and none of its `texts` under the values starts as ``1.5`` or ``<2`` does."""
    names_nothing = all(is_blank(text) or text.startswith(("(", "[")) for text in identifiers)
    return names_nothing and not any(re.match(r"[^\w(\[]*\d", text) for text in texts)


def _require_unsplit_numbers(table: Table, rows: list[Row], values: Places) -> None:
    """Among commas, an unquoted 1,25 is two cells. Where the columns after it are blank, nothing else shows that."""
    if table.delimiter != ",":
        return
    for line, cells in rows:
        if len(cells) <= len(table.header.cells):
            continue
        for name, place in values.items():
            pair = ",".join(cells[place : place + 2])
            if re.fullmatch(r"[+-]?\d+,\d+", pair):
                raise ValueError(
                    f"row {line} has more cells than the header has names, so {pair} for {name} may be one number. "
                    "Write it with a decimal point, or remove the comma at the end of the row."
                )


def _known_count(design: Any, sensor: int) -> int | None:
    """A sensor's number of readings, if its noise tells it. Otherwise only the model does."""
    noise_count = np.size(design.noise_std[sensor])
    if noise_count > 1:
        return noise_count
    correlation = design.correlation
    if isinstance(correlation, dict):
        correlation = correlation.get(design.kinds[sensor])
    return None if correlation is None else len(correlation)


def _fill(gaps: np.ndarray, filled: dict[str, float], count: int | None, line: int) -> np.ndarray:
    """A sensor's readings: a row of `gaps`, with the numbers of the columns that are `filled` put in."""
    if "value" in filled:
        if len(filled) > 1:
            raise ValueError(f"row {line} has both a value and numbered values. Keep one or the other.")
        if count is not None and count > 1:
            raise ValueError(
                f"row {line} has one value, for a sensor that takes {count} readings. Give them as value_1 to "
                f"value_{count}."
            )
        return np.array([filled["value"]])
    readings = gaps.copy()
    for name, value in filled.items():
        number = int(name.removeprefix("value_"))
        if number > len(readings):
            raise ValueError(f"row {line} has a {name}, for a sensor that takes {len(readings)}. Check the row.")
        readings[number - 1] = value
    return readings


def _filled_columns(table: Table, rows: list[Row], values: Places) -> dict[int, dict[str, float]]:
    """For each line, the number in each of its columns of values that is not blank."""
    entries = [Entry(line, name, cell_at(cells, place)) for line, cells in rows for name, place in values.items()]
    entries = [entry for entry in entries if not is_blank(entry.text)]
    for entry in entries:
        if entry.text.startswith(("<", ">", "≤", "≥")):
            raise ValueError(
                f"{entry}, which is a limit and not a measured value. Leave it blank, or write the number to use."
            )
    # The design's own numbers show the decimal mark, where the values alone would be ambiguous.
    other_places = [place for ours in _NUMBERS_OF_THE_DESIGN for place in table.header.options(ours)]
    others = [cell_at(cells, place) for _, cells in rows for place in other_places]
    filled: dict[int, dict[str, float]] = {line: {} for line, _ in rows}
    for entry, number in zip(entries, read_numbers(entries, table.delimiter, table.decimal, others), strict=True):
        filled[entry.line][entry.column] = number
    return filled


def _data_in(table: Table, design: Any) -> list[np.ndarray]:
    """The readings of each sensor of the design."""
    values = _value_places(table.header)
    matcher = _Matcher(design, table)
    table.require_calculated(matcher.places | values)
    rows = _rows_of_sensors(table, matcher, values)
    table.require_aligned(rows)
    _require_unsplit_numbers(table, rows, values)
    table.require_unmerged(rows, values)
    table.warn_of_hidden(rows)

    lines: dict[int, int] = {}
    for line, cells in rows:
        sensor = matcher.sensor_of(line, cells)
        if sensor in lines:
            raise ValueError(
                f"row {line} repeats {matcher.describe(sensor)} of row {lines[sensor]}. Keep one row for each sensor, "
                "with its readings under value_1, value_2 and so on."
            )
        lines[sensor] = line
    filled = _filled_columns(table, rows, values)

    absent = [matcher.describe(sensor) for sensor in range(len(design)) if sensor not in lines]
    if absent:
        table.warnings.insert(
            0,
            f"has no row for {len(absent)} of the design's {len(design)} sensors, whose readings are taken as missing: "
            f"{listed(absent)}. If that is so, give each a row with a blank value.",
        )
    elif rows and not any(filled.values()):
        table.warnings.insert(0, "has no values at all, so every reading is taken as missing. Was it filled in?")

    width = len(values.keys() - {"value"})
    data = []
    for sensor in range(len(design)):
        count = _known_count(design, sensor)
        readings = np.full(count or max(width, 1), np.nan)
        if sensor in lines:
            line = lines[sensor]
            readings = _fill(readings, filled[line], count, line)
        data.append(readings)
    return data


def read_data(
    design: Any, path: StrPath, encoding: str | None, decimal: str | None, columns: Columns | None, sheet: Any
) -> np.ndarray | list[np.ndarray]:
    """See `Design.read_data`."""
    allowed = ["value", "index", *OURS]
    if isinstance(columns, Mapping):
        allowed += [name for name in columns if re.fullmatch(r"value_[1-9]\d*", str(name))]
    options = Options(encoding, decimal, check_columns(columns, allowed), sheet, _ResultsHeader)
    with table_in(path, options, "data") as table:
        data = _data_in(table, design)
    lengths = {len(readings) for readings in data}
    if len(lengths) > 1:
        return data
    stacked = np.array(data)
    return stacked[:, 0] if lengths == {1} else stacked
