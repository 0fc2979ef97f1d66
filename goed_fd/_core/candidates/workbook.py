"""Finding a table in an .xlsx workbook.

openpyxl's read-only mode gives the values, in little memory. It tells nothing of hidden rows, of merged cells or of
which values come from formulas, so `_Layout` takes those from the worksheet's XML (ECMA-376, part 1, section 18.3).
"""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from goed_fd._core.candidates.headings import NoHeader, find_header
from goed_fd._core.candidates.spelling import Row, TypedNumber, as_cell
from goed_fd._core.candidates.table import Cell, Options, Table, cell_at
from goed_fd._core.files import require_unpacked_size

MAX_UNPACKED_BYTES = 200_000_000
_MOST_CELLS = 20_000_000  # Empty cells take no bytes, so the limit on bytes does not bound them.
_ROWS_SEARCHED_FOR_HEADER = 2000
_TRUE = ("1", "true")


class _Range(NamedTuple):
    """A rectangle of cells, with both ends included. Places count from 0, and lines from 1."""

    first_place: int
    first_line: int
    last_place: int
    last_line: int

    @classmethod
    def of(cls, reference: str) -> "_Range":
        """From a reference such as ``B2:C7`` or ``B2``."""
        from openpyxl.utils import range_boundaries

        first_column, first_line, last_column, last_line = range_boundaries(reference)
        return cls(first_column - 1, first_line, last_column - 1, last_line)


class _Layout:
    """A worksheet's `hidden` lines, its `merged` ranges, and its `formulas` with whether each has a saved result."""

    def __init__(self, xml: IO[bytes]) -> None:
        self.hidden: set[int] = set()
        self.merged: list[_Range] = []
        self.formulas: dict[Cell, bool] = {}
        # A row or a cell may leave out its reference, and then follows the one before it.
        self._line = 0
        self._last_reference = ""
        self._cells_since_reference = 0
        self._is_in_cell = False
        self._is_text = False
        self._formula_cells: list[Cell] = []
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.ParseFile(xml)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        self._parser.CharacterDataHandler = None
        if tag == "c":
            self._start_cell(attributes)
        elif tag == "v" and self._formula_cells:
            self._parser.CharacterDataHandler = self._note_result
        elif tag == "f" and self._is_in_cell:
            self._start_formula(attributes)
        elif tag == "row":
            self._start_row(attributes)
        elif tag == "mergeCell":
            self.merged.append(_Range.of(attributes["ref"]))
        # Validations and conditional formats have elements called f too, but not at the start of a cell.
        self._is_in_cell = tag == "c"

    def _start_row(self, attributes: dict[str, str]) -> None:
        self._line = int(float(attributes.get("r", self._line + 1)))
        self._last_reference = "A1"
        self._cells_since_reference = -1
        if attributes.get("hidden") in _TRUE:
            self.hidden.add(self._line)

    def _start_cell(self, attributes: dict[str, str]) -> None:
        if "r" in attributes:
            self._last_reference = attributes["r"]
            self._cells_since_reference = 0
        else:
            self._cells_since_reference += 1
        self._is_text = attributes.get("t") in ("str", "inlineStr")
        self._formula_cells = []

    def _start_formula(self, attributes: dict[str, str]) -> None:
        first_place = _Range.of(self._last_reference).first_place + self._cells_since_reference
        last_place = first_place
        if attributes.get("t") == "array" and "ref" in attributes:
            last_place = _Range.of(attributes["ref"]).last_place
        self._formula_cells = [(self._line, place) for place in range(first_place, last_place + 1)]
        # A result that is text may be empty, as that of =IF(A2="","",A2) is.
        self.formulas |= dict.fromkeys(self._formula_cells, self._is_text)

    def _note_result(self, text: str) -> None:
        if text.strip():
            self.formulas |= dict.fromkeys(self._formula_cells, True)


class _Worksheet(NamedTuple):
    """The rows of a worksheet that are not empty, and what `Table` has under the other names."""

    rows: list[Row]
    hidden: set[int]
    merged: set[Cell]
    uncalculated: set[Cell]


def _shown(cell: Any) -> str:
    """A format such as 0000 shows a station's number with its leading zeros, and those are part of its name."""
    text = as_cell(cell.value)
    if isinstance(text, TypedNumber) and text.isdigit() and re.fullmatch("0+", cell.number_format or ""):
        return TypedNumber(text.zfill(len(cell.number_format)))
    return text


def _rows(worksheet: Any) -> list[Row]:
    # Some writers state the dimensions wrongly.
    worksheet.reset_dimensions()
    rows = []
    count = 0
    for line, cells in enumerate(worksheet.iter_rows(), 1):
        count += 1 + len(cells)
        if count > _MOST_CELLS:
            raise ValueError(f"it spans more than the limit of {_MOST_CELLS:,} cells")
        texts = [_shown(cell) for cell in cells]
        if any(texts):
            rows.append((line, texts))
    return rows


def _fill_merged(rows: list[Row], ranges: list[_Range]) -> set[Cell]:
    """Give each of the `rows` the value of a merged cell that reaches down into it, and return the cells so filled.

    The value is not spread sideways, as a title or a heading over several columns is not the heading of each.
    """
    lines = [line for line, _ in rows]
    filled = set()
    for place, first_line, _, last_line in ranges:
        spanned = rows[bisect_left(lines, first_line) : bisect_right(lines, last_line)]
        if not spanned or spanned[0][0] != first_line:
            continue
        (_, top_cells), *below = spanned
        for line, cells in below:
            cells.extend([""] * (place + 1 - len(cells)))
            cells[place] = cell_at(top_cells, place)
            filled.add((line, place))
    return filled


def _uncalculated(rows: list[Row], formulas: dict[Cell, bool], awaits_calculation: bool) -> set[Cell]:
    """The formulas that have no result, or only a placeholder for one.

    XlsxWriter saves 0 for every result, and marks the workbook as one that `awaits_calculation`. A script may supply
    true results all the same, so zeros are doubted only where no formula in their column has another.
    """
    missing = {cell for cell, has_result in formulas.items() if not has_result}
    if not awaits_calculation:
        return missing
    by_line = dict(rows)
    calculated_places = {place for line, place in formulas if cell_at(by_line.get(line, []), place) not in ("", "0")}
    return missing | {(line, place) for line, place in formulas if place not in calculated_places}


def _awaits_calculation(workbook_xml: bytes) -> bool:
    """Whether a spreadsheet is told to calculate on opening. openpyxl reports that of workbooks that do not say so."""
    settings = ElementTree.fromstring(workbook_xml).find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad") in _TRUE


def _read_worksheets(data: bytes, wanted: str | int | None) -> tuple[dict[str, _Worksheet], list[str]]:
    """The `wanted` worksheet, or all that are visible, by title; and the titles of all."""
    # openpyxl is slow to import.
    from openpyxl.reader.excel import ExcelReader

    require_unpacked_size(zipfile.ZipFile(io.BytesIO(data)), MAX_UNPACKED_BYTES)
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    members = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    awaits_calculation = _awaits_calculation(reader.archive.read(reader.parser.workbook_part_name))
    found = {}
    for number, worksheet in enumerate(reader.wb.worksheets):
        is_offered = wanted is None and worksheet.sheet_state == "visible"
        if not is_offered and wanted not in (worksheet.title, number):
            continue
        rows = _rows(worksheet)
        with reader.archive.open(members[worksheet.title]) as xml:
            layout = _Layout(xml)
        uncalculated = _uncalculated(rows, layout.formulas, awaits_calculation)
        merged = _fill_merged(rows, layout.merged)
        found[worksheet.title] = _Worksheet(rows, layout.hidden, merged, uncalculated)
    return found, [worksheet.title for worksheet in reader.wb.worksheets]


def _table(worksheet: _Worksheet, options: Options) -> Table:
    found = find_header({"": worksheet.rows[:_ROWS_SEARCHED_FOR_HEADER]}, options.as_header)
    return Table(
        found.header,
        [(line, cells) for line, cells in worksheet.rows if line > found.line],
        hidden=worksheet.hidden,
        merged=worksheet.merged,
        uncalculated={(line, place) for line, place in worksheet.uncalculated if line > found.line},
    )


def workbook_table(data: bytes, options: Options) -> Table:
    """The table of the worksheet that the user chose, or else of the only visible one that has a header."""
    try:
        # openpyxl warns of styles and extensions that it drops.
        with warnings.catch_warnings(action="ignore"):
            worksheets, titles = _read_worksheets(data, options.sheet)
    except Exception as error:  # A damaged archive or damaged XML can raise nearly anything.
        raise ValueError(f"it cannot be read as an .xlsx workbook: {error}. Save the worksheet as CSV.") from None
    if not worksheets:
        raise ValueError(f"it has no worksheet {options.sheet!r}. Its worksheets are {', '.join(map(repr, titles))}.")

    tables = {}
    errors = []
    for title, worksheet in worksheets.items():
        try:
            tables[title] = _table(worksheet, options)
        except NoHeader as error:
            errors.append(f"in the worksheet {title!r}, {error}")
    if not tables:
        # The first few are enough to show what a header needs.
        raise ValueError(" And ".join(errors[:3]))
    first, *others = tables
    if others:
        raise ValueError(
            f"the worksheets {' and '.join(map(repr, tables))} all have the columns that are needed. Choose, as in "
            f"sheet={first!r}."
        )
    return tables[first]
