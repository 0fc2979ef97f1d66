"""From the rows of a list of candidates, in whatever format it came, to the arguments of `Sensors`."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from goed_fd._core.candidates.headings import OURS, Ambiguous, Header
from goed_fd._core.candidates.sites import prices_of_sites, sites_without_prices, warn_of_blank_sites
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
from goed_fd._core.candidates.table import Table, cell_at, listed

TEXTS = ("name", "kind", "site")
_RESURVEYED = 1e-3  # Rows of one name are one station within this share of the list's extent along each axis.
_MOST_REPEATS_SHOWN = 5
_MOST_NAMES_OF_A_REPEAT = 3
_TOTALS = ("total", "totals", "sum", "grand total")
_UNIT_IN_BRACKETS = re.compile(r"[(\[]([^\W\d]|°|-[)\]])")
# A unit of length or of angle, after any words such as "US survey".
_UNIT = re.compile(
    r"([^\W\d_]+[\s_.-]+)*([kcm]?m|(kilo|centi|milli)?met(er|re)s?|ft|ftus|feet|foot|mi|miles?|dd|utm"
    r"|(dec(imal)?)?deg(rees?)?[nesw]?)"
    r"(?![^\W_])|°",
    re.IGNORECASE,
)

Places = dict[str, int]
"""The place of the column that holds each of our names."""
Numbers = dict[str, list[float | None]]
"""A column for each of our names, with ``None`` for a blank."""


class Listing(NamedTuple):
    """The arguments of `Sensors` that a list gives, and whether its x and y are a longitude and a latitude."""

    points: np.ndarray
    noise_std: list | None
    cost: list | None
    names: list[str] | None
    kinds: list[str] | None
    bias_std: list[float] | None
    sites: list[str] | None
    site_cost: list[float] | None
    in_degrees: bool


def read_listing(table: Table, with_noise: bool, skip_incomplete: bool) -> Listing:
    """The candidates of a table. Errors name a row by the line on which it starts."""
    places = _places(table, with_noise)
    table.require_calculated(places)
    rows = _candidate_rows(table, places)
    table.require_aligned(rows)
    rows = _complete_rows(table, rows, places, skip_incomplete)
    if "cost" in places:
        table.require_unmerged(rows, {"cost": places["cost"]})
    table.warn_of_hidden(rows)

    lines = [line for line, _ in rows]
    names = _labels(rows, places.get("name"))
    kinds = _labels(rows, places.get("kind"))
    sites = _labels(rows, places.get("site"))
    numbers = _numbers(table, rows, places)
    points = np.array([numbers[axis] for axis in "xyz" if axis in numbers]).T
    noise_std = _noise(numbers, lines)
    bias_std = None
    if "bias_std" in numbers:
        bias_std = [bias or 0.0 for bias in numbers["bias_std"]]
    site_cost = None
    if "site_cost" in numbers:
        sites = sites or [""] * len(rows)
        site_cost = prices_of_sites(numbers["site_cost"], sites, lines)
        warn_of_blank_sites(table, sites, numbers["site_cost"], points, lines)
    elif sites is None:
        sites = sites_without_prices(table, [cells for _, cells in rows], names, points)

    in_degrees = table.in_degrees or table.header.is_in_degrees(places["x"])
    listing = Listing(points, noise_std, numbers.get("cost"), names, kinds, bias_std, sites, site_cost, in_degrees)
    _warn_of_repeats(table, listing, lines)
    _warn_of_code_page(table, listing)
    return listing


def _places(table: Table, with_noise: bool) -> Places:
    header = table.header
    places = {}
    for ours in OURS:
        if ours == "noise_std" and not with_noise:
            continue
        try:
            place = header.place(ours)
        except Ambiguous as error:
            # A list with plain coordinates needs no names, and is not refused for columns that might hold them.
            is_optional = ours == "kind" or (ours == "name" and not header.has("name"))
            if not (header.is_plain and is_optional):
                raise
            table.warnings.append(f"was read without a {ours} for each candidate: {error}")
            continue
        if place is not None:
            places[ours] = place
    if "site_cost" in places and "site" not in places:
        raise ValueError(
            f"it has a site_cost but no column that names the sites. {header.listing()} Say which does, as in "
            "columns={'site': 'Borehole'}."
        )
    if "z" in places and "y" not in places:
        raise ValueError("the header row has a column z but no column y. Name the coordinates x, y and z, in turn.")
    if "x" not in places:
        raise ValueError(header.what_is_missing())
    if not _are_a_pair(header, places):
        heading = header.cells[places["x"]]
        raise ValueError(
            f"no column is the y that goes with {heading!r}. {header.listing()} Say which to use, as in "
            f"columns={ {'x': heading, 'y': 'North'}!r}, with None for y in 1D."
        )
    if with_noise:
        for number, place in enumerate(header.numbered("noise_std"), 1):
            places[f"noise_std_{number}"] = place
    return places


def _are_a_pair(header: Header, places: Places) -> bool:
    """Whether x and y are of one system, as far as their headings and the user's choice tell."""
    chosen = [axis for axis in "xy" if header.is_chosen(axis)]
    if "y" not in places:
        return header.is_plain or bool(chosen)
    in_degrees = [axis for axis in "xy" if header.is_in_degrees(places[axis])]
    if len(in_degrees) != 1 or len(chosen) == 2:
        return True
    # A heading that the user has to name may mean degrees too.
    return bool(chosen) and chosen != in_degrees


def _candidate_rows(table: Table, places: Places) -> list[Row]:
    """Without comments, and without rows of units or of field widths under the header."""
    axes = [places[axis] for axis in "xyz" if axis in places]
    # Among plain numbers, "#12" has been commented out. Elsewhere it is a usual name for a well.
    has_plain_numbers = any(cells[0][:1].isdigit() for _, cells in table.rows)
    kept: list[Row] = []
    for line, cells in table.rows:
        is_failed_formula = is_error_code(cells[0]) and any(cells[1:])
        if cells[0].startswith("#") and not is_failed_formula:
            if _is_comment(cells, axes):
                continue
            if has_plain_numbers or not re.match(r"#[1-9]", cells[0]):
                table.warnings.append(
                    f"has a # at the start of row {line}, which has coordinates and was read as a candidate. Remove "
                    "the row or the #."
                )
        if kept or not _describes_columns(cells, places):
            kept.append((line, cells))
    if not kept:
        raise ValueError("there are no candidates below the header row.")
    if _ends_with_total([cells for _, cells in kept], places):
        last_line, _ = kept[-1]
        raise ValueError(f"row {last_line} looks like a total, not a candidate. Remove it, or rename it.")
    return kept


def _is_comment(cells: list[str], axes: list[int]) -> bool:
    """Whether a row that starts with # has neither a name such as "#3", nor numbers for all its coordinates."""
    is_named = 0 not in axes and re.fullmatch(r"#\d+", cells[0]) and any(cells[1:])
    return not is_named and not all(meanings_of(cell_at(cells, place)) for place in axes)


def _describes_columns(cells: list[str], places: Places) -> bool:
    """Whether a row gives field widths, or units such as ``m``, ``[ft]`` or ``degrees (WGS84)``."""
    # Beside a station's name, a dash is a missing value and not a unit.
    is_unnamed = cell_at(cells, places.get("name")) in ("", "-")

    def is_unit(cell: str) -> bool:
        return bool(_UNIT_IN_BRACKETS.match(cell) or _UNIT.match(cell)) or (cell == "-" and is_unnamed)

    return are_field_widths(cells) or all(is_unit(cell_at(cells, places[axis])) for axis in "xy" if axis in places)


def _ends_with_total(rows: list[list[str]], places: Places) -> bool:
    """Whether the last row is called a total, and has only blanks or sums for coordinates. A well may be "Sum"."""
    name = cell_at(rows[-1], places.get("name", 0))
    if name.lower().rstrip(":") not in _TOTALS:
        return False

    def is_blank_or_sum(place: int) -> bool:
        *above, last = [meanings_of(cell_at(cells, place)) for cells in rows]
        sums = {mark: sum(meaning.get(mark, 0.0) for meaning in above) for mark in last}
        return not last or any(np.isclose(sums[mark], last[mark]) for mark in last)

    return all(is_blank_or_sum(places[axis]) for axis in "xy" if axis in places)


def _complete_rows(table: Table, rows: list[Row], places: Places, skip: bool) -> list[Row]:
    """The rows that have all their coordinates. The others are an error, unless the user wants to `skip` them."""
    axes = [axis for axis in "xyz" if axis in places]
    if "z" in axes and all(is_blank(cell_at(cells, places["z"])) for _, cells in rows):
        axes.remove("z")
    first_gaps: dict[int, Entry] = {}
    for line, cells in rows:
        for axis in axes:
            cell = cell_at(cells, places[axis])
            if is_blank(cell):
                first_gaps.setdefault(line, Entry(line, axis, cell))
    if not first_gaps:
        return rows

    gaps = list(first_gaps.values())
    lack, were = ("lacks", "was") if len(gaps) == 1 else ("lack", "were")
    count = f"{len(gaps)} of {len(rows)} rows {lack} coordinates ({listed(first_gaps)})"
    advice = ""
    if any(gap.column == "z" for gap in gaps):
        advice = " If z is an altitude that the model does not need, pass columns={'z': None}."
    if not skip:
        gap = gaps[0]
        fault = f"{gap}, which is not a finite number" if gap.text else f"row {gap.line} has no value for {gap.column}"
        raise ValueError(f"{fault}. {count}. Fill them in, or pass skip_incomplete=True to drop them.{advice}")
    if len(gaps) == len(rows):
        raise ValueError(f"{count}, so none is left. Check which columns hold them.")
    table.warnings.append(f"was read in part: {count}, and {were} skipped.{advice}")
    return [(line, cells) for line, cells in rows if line not in first_gaps]


def _labels(rows: list[Row], place: int | None) -> list[str] | None:
    """A column of text, unless it is absent or empty."""
    if place is None:
        return None
    column = [as_label(cell_at(cells, place)) for _, cells in rows]
    return column if any(column) else None


def _numbers(table: Table, rows: list[Row], places: Places) -> Numbers:
    """The columns of numbers that are not empty."""
    columns = {}
    for name, place in places.items():
        if name in TEXTS:
            continue
        texts = [cell_at(cells, place) for _, cells in rows]
        column = ["" if is_blank(text) else text for text in texts]
        if any(column):
            columns[name] = column
    if "noise_std" in columns and all(columns["noise_std"]):
        columns = {name: column for name, column in columns.items() if not name.startswith("noise_std_")}
    if "" in columns.get("cost", ()):
        line, _ = rows[columns["cost"].index("")]
        raise ValueError(f"row {line} has no value for cost. Fill it in, or remove the row.")

    entries = []
    for row, (line, _) in enumerate(rows):
        entries += [Entry(line, name, column[row]) for name, column in columns.items() if column[row]]
    by_line: dict[str, dict[int, float]] = {name: {} for name in columns}
    for entry, value in zip(entries, read_numbers(entries, table.delimiter, table.decimal), strict=True):
        is_coordinate = entry.column in ("x", "y", "z")
        if not is_coordinate and (value < 0 or (value == 0 and entry.column.startswith("noise_std"))):
            raise ValueError(f"{entry}. Noise must be positive, and a cost or a bias zero or positive.")
        by_line[entry.column][entry.line] = value
    return {name: [values.get(line) for line, _ in rows] for name, values in by_line.items()}


def _noise(numbers: Numbers, lines: list[int]) -> list | None:
    """For each row, its noise_std or else the list of its noise_std_1, noise_std_2 and so on."""
    of_each_reading = [column for name, column in numbers.items() if name.startswith("noise_std_")]
    if not of_each_reading and "noise_std" not in numbers:
        return None
    noise: list = list(numbers.get("noise_std", [None] * len(lines)))
    for row, line in enumerate(lines):
        if noise[row] is not None:
            continue
        readings = [column[row] for column in of_each_reading]
        while readings and readings[-1] is None:
            readings.pop()
        if not readings or None in readings:
            raise ValueError(f"row {line} has no value for noise_std. Fill it in, or remove the row.")
        noise[row] = readings
    return noise


def _warn_of_repeats(table: Table, listing: Listing, lines: list[int]) -> None:
    """Say so if rows of one kind have one place, or one name and nearly one place."""
    points = listing.points
    blank = [""] * len(lines)
    names = listing.names or blank
    kinds = listing.kinds or blank
    sites = listing.sites or blank
    nearly = _RESURVEYED * np.ptp(points, axis=0)
    first_called: dict[tuple[str, str], int] = {}
    stations = defaultdict(list)
    for row, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        point = points[row]
        first = first_called.setdefault((name, kind), row)
        if name and first != row and (abs(point - points[first]) <= nearly).all():
            point = points[first]
        # Named candidates of one site may share a place, as screens do on a map.
        screen = name if sites[row] else ""
        stations[tuple(point.tolist()), kind, screen].append(row)
    repeated = [(place, rows) for (place, _, _), rows in stations.items() if len(rows) > 1]
    if not repeated:
        return

    shown = []
    for place, rows in repeated[:_MOST_REPEATS_SHOWN]:
        distinct_names = list(dict.fromkeys(names[row] for row in rows if names[row]))
        called = " and ".join(map(repr, distinct_names[:_MOST_NAMES_OF_A_REPEAT]))
        shown.append(f"{called or place} ({len(rows)} times, first in rows {lines[rows[0]]} and {lines[rows[1]]})")
    if len(repeated) > len(shown):
        shown.append(f"and {len(repeated) - len(shown)} more")
    table.warnings.append(
        f"has repeated candidates, at one place and of one kind: {', '.join(shown)}. A design may choose such a "
        "place several times. Unless that is meant, keep one row for each station."
    )


def _warn_of_code_page(table: Table, listing: Listing) -> None:
    """Say so if the guess of a code page may have spoilt a label."""
    if not table.is_code_page_guessed:
        return
    labels = [*(listing.names or ()), *(listing.kinds or ()), *(listing.sites or ())]
    doubtful = [label for label in labels if not label.isascii()]
    if doubtful:
        table.warnings.append(
            f"is not Unicode, so it was read as Windows-1252. If {doubtful[0]!r} is misspelt, pass its code page, such "
            'as encoding="cp1250".'
        )
