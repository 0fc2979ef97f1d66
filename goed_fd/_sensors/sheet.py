"""Reading a sheet of candidates as people and spreadsheets save it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection
from typing import Any

from mpi4py import MPI

from .._support.files import StrPath
from .._support.parallel import warn

MAX_BYTES = 50_000_000  # a million candidates, with names
FORMULA_STARTS = ("=", "+", "-", "@")
_COLUMNS = ("x", "y", "z", "name", "noise_std", "cost")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?") for mark in (".", ",", " '’")}

Row = tuple[int, list[str]]


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook, not text. Save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 5:
        encoding = "utf-16-le" if data[1:200:2].count(0) >= data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"byte {error.start} is not {encoding} text. Save it as CSV UTF-8.") from None
        loose = data.decode("utf-8", errors="replace")
        if len(loose) - len(loose.encode("ascii", errors="ignore")) > 2 * loose.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"row {line} has a byte that is not UTF-8. Retype it, or pass encoding=.") from None
        return data.decode("cp1252", errors="replace"), True


def _trim(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b\x1a").strip()


def _heading(cell: str) -> str:
    """``# Noise Std (m)`` is ``noise_std``."""
    bare = re.sub(r"\s*[(\[].*[)\]]$", "", unicodedata.normalize("NFKC", cell).lstrip("# ")).lower()
    return re.sub(r"[\s_-]+", "_", bare).replace("noisestd", "noise_std")


def _rows(text: str, delimiter: str, strict: bool = False) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, [_trim(cell) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {line} cannot be read ({error}). Look for a quotation mark left open.") from None
    return [row for row in rows if any(row[1])]


def _table(text: str) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the headings and the rows below them."""
    found = [
        (sum(_heading(cell) in _COLUMNS for cell in cells), -line, delimiter)
        for delimiter in ";\t|,"
        for line, cells in _rows(text[:100_000], delimiter)
        if "x" in map(_heading, cells)
    ]
    if not found:
        raise ValueError("no row has a column named x. Add a header such as x,y,name,noise_std,cost.")
    _, line, delimiter = max(found, key=lambda option: option[:2])
    header, *rows = [row for row in _rows(text, delimiter) if row[0] >= -line]
    return delimiter, [_heading(cell) for cell in header[1]], rows


def _readings(cell: str) -> dict[str, float]:
    """What a cell means under each decimal mark under which it is a number."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if _GROUPED[" '’"].fullmatch(cell):
        cell = re.sub("[ '’]", "", cell)
    meanings = {}
    for mark, other in (".,", ",."):
        plain = cell.replace(other, "") if _GROUPED[other].fullmatch(cell) else cell
        if other not in plain and _NUMBER.fullmatch(plain := plain.replace(mark, ".")) and math.isfinite(float(plain)):
            meanings[mark] = float(plain)
    return meanings


def _numbers(cells: list[tuple[int, str, str]], delimiter: str, decimal: str | None) -> list[float]:
    """Read (row, column, text) cells under one decimal mark for the whole file."""
    meanings = [_readings(text) for _, _, text in cells]
    shown = decimal or next((next(iter(meaning)) for meaning in meanings if len(meaning) == 1), None)
    mark = shown or "."
    for (line, column, text), meaning in zip(cells, meanings, strict=True):
        where = f"row {line} has {text!r} for {column}"
        if not meaning:
            raise ValueError(f"{where}, which is not a finite number. Write a plain number, without units.")
        if mark not in meaning:
            raise ValueError(f"{where}, but the file's decimal mark is {mark!r}. Use one decimal mark throughout.")
        trusted = mark in text and (shown or delimiter != ";")
        if len(set(meaning.values())) > 1 and not (decimal or trusted):
            raise ValueError(
                f"{where}, which is ambiguous: {min(meaning.values()):g} or {max(meaning.values()):g}. "
                'Pass decimal="." or decimal=",", or save the numbers without thousands separators.'
            )
        if (column == "noise_std" and meaning[mark] <= 0) or (column == "cost" and meaning[mark] < 0):
            raise ValueError(f"{where}. Noise must be positive, and a cost zero or positive.")
    return [meaning[mark] for meaning in meanings]


def _columns(text: str, decimal: str | None, ignore: Collection[str]) -> dict[str, Any]:
    delimiter, headings, rows = _table(text)
    places = {name: headings.index(name) for name in _COLUMNS if name in headings and name not in ignore}
    for name in places:
        if headings.count(name) > 1:
            raise ValueError(f"the header row has two columns named {name}. Rename or remove one.")
    if "z" in places and "y" not in places:
        raise ValueError("the header row has a column z but no column y. Name the coordinates x, y and z, in turn.")
    if not rows:
        raise ValueError("there are no candidates below the header row.")
    last, place = rows[-1][1], places.get("name", 0)
    if "".join(last[place : place + 1]).lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise ValueError(f"row {rows[-1][0]} looks like a total, not a candidate. Remove it, or rename it.")
    width = max(place for place, heading in enumerate(headings) if heading) + 1
    for line, cells in rows:
        if any(cells[width:]) and (delimiter == "," or any(cells[len(headings) :])):
            raise ValueError(
                f"row {line} has more cells than the header has names. Name every column, and put quotation marks "
                f"around values that hold a {delimiter!r}."
            )
        if any(
            "\n" in cell and delimiter in cell.partition("\n")[2] and cell.count(delimiter) >= width - 1
            for cell in cells
        ):
            raise ValueError(f"row {line} swallows the rows after it. Look for a quotation mark left open.")
        for name, place in places.items():
            if place >= len(cells) or not cells[place]:
                raise ValueError(f"row {line} has no value for {name}. Fill it in, or remove the row.")
    numeric = [name for name in places if name != "name"]
    numbers = _numbers([(line, name, row[places[name]]) for line, row in rows for name in numeric], delimiter, decimal)
    columns: dict[str, Any] = {name: numbers[i :: len(numeric)] for i, name in enumerate(numeric)}
    if "name" in places:
        names = [unicodedata.normalize("NFC", row[places["name"]]) for _, row in rows]
        columns["name"] = [
            name[1:] if name[0] == "'" and name[1:].lstrip().startswith(FORMULA_STARTS) else name for name in names
        ]
    return columns


def read_sheet(path: StrPath, encoding: str | None, decimal: str | None, ignore: Collection[str]) -> dict[str, Any]:
    """The known columns of a sheet, by name. Errors name the row as the line on which it starts."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB. Is it the right file?")
        text, guessed = _decode(data, encoding)
        columns = _columns(text, decimal, ignore)
    except ValueError as error:
        raise ValueError(f"Cannot read sensors from {path}: {error}") from None
    if guessed and (doubtful := [name for name in columns.get("name", []) if not name.isascii()]):
        warn(
            MPI.COMM_WORLD,
            f"{path} is not Unicode, so it was read as Windows-1252. If {doubtful[0]!r} is misspelt, pass its code "
            'page, such as encoding="cp1250".',
        )
    return columns
