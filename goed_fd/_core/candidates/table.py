"""A table as it was found in a file of any format, and the checks that every reader makes of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from goed_fd._core.candidates.headings import Columns, Header
from goed_fd._core.candidates.spelling import Row

_MOST_LINES_LISTED = 10

Cell = tuple[int, int]
"""A cell's line, from 1, and its place in the row, from 0."""


@dataclass(frozen=True)
class Options:
    """How to read a file: the user's arguments of these names, and the class that knows the header when it sees it."""

    encoding: str | None
    decimal: str | None
    columns: Columns
    sheet: str | int | None
    header_class: type[Header] = Header

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')

    def as_header(self, cells: list[str]) -> Header:
        """A row, read as headings."""
        return self.header_class(cells, self.columns)


@dataclass
class Table:
    """A header and the rows below it that are not empty.

    Attributes
    ----------
    delimiter
        It is empty if the format has none.
    decimal
        The decimal mark, if the user gave it.
    in_degrees
        Whether the format says that the coordinates are a longitude and a latitude.
    is_code_page_guessed
        Whether the text was not Unicode, and the user did not say what it was.
    hidden, merged, uncalculated
        Of a worksheet: its hidden lines, the cells that have their value from a merged cell above them, and the
        formulas that were saved without a result.
    warnings
        What a reader has found doubtful. Each continues a sentence that starts with the file's name.
    """

    header: Header
    rows: list[Row]
    delimiter: str = ""
    decimal: str | None = None
    in_degrees: bool = False
    is_code_page_guessed: bool = False
    hidden: set[int] = field(default_factory=set)
    merged: set[Cell] = field(default_factory=set)
    uncalculated: set[Cell] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    def require_calculated(self, places: Mapping[str, int]) -> None:
        """Refuse a formula without a result in any of these columns. It would be read as a blank or as 0."""
        names = {place: name for name, place in places.items()}
        for line, place in sorted(self.uncalculated):
            if place in names:
                raise ValueError(
                    f"row {line} has a formula for {names[place]} that has not been calculated, as in a workbook that "
                    "a script wrote. Open it in a spreadsheet, recalculate it and save it; or write the values."
                )

    def require_unmerged(self, rows: list[Row], places: Mapping[str, int]) -> None:
        """Refuse merged cells in columns whose number could be meant for each of the rows, or for all together."""
        for line, cells in rows:
            for name, place in places.items():
                if (line, place) in self.merged and cell_at(cells, place):
                    raise ValueError(
                        f"row {line} has its {name} in a cell that is merged with the row above. Unmerge it, and give "
                        "each row its own."
                    )

    def require_aligned(self, rows: list[Row]) -> None:
        """Refuse rows of text whose cells may have slipped into other columns."""
        delimiter = self.delimiter
        if not delimiter:
            return
        headings = self.header.cells
        width = max(place for place, heading in enumerate(headings) if heading) + 1
        # A cell under a blank heading is harmless, unless it may be the second half of a number with a decimal comma.
        allowed = width if delimiter == "," else len(headings)
        for line, cells in rows:
            if delimiter == " " and len(cells) != width:
                raise ValueError(
                    f"row {line} has {len(cells)} values set apart by spaces, but the header has {width} names. Put "
                    "quotation marks around a value that holds a space, and n/a in a gap; or separate the columns by "
                    "commas."
                )
            if any(cells[allowed:]):
                raise ValueError(
                    f"row {line} has more cells than the header has names. Name every column, and put quotation marks "
                    f"around values that hold a {delimiter!r}."
                )
            for cell in cells:
                if "\n" in cell and _holds_rows(cell, delimiter, width):
                    raise ValueError(f"row {line} swallows the rows after it. Look for a quotation mark left open.")

    def warn_of_hidden(self, rows: list[Row]) -> None:
        """Say so if any of these rows, which are being read, is hidden."""
        lines = [line for line, _ in rows if line in self.hidden]
        if lines:
            self.warnings.append(
                f"has hidden or filtered rows ({listed(lines)}), which were read like the others. Delete those that "
                "should not count, and unhide the rest."
            )


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines has delimiters after its first line, and enough of them for a row."""
    _, _, later_lines = cell.partition("\n")
    return delimiter in later_lines and cell.count(delimiter) >= width - 1


def cell_at(cells: list[str], place: int | None) -> str:
    """A row's cell in a column. It is empty if there is no such column, or the row stops short of it."""
    if place is None or place >= len(cells):
        return ""
    return cells[place]


def listed(items: Iterable[object]) -> str:
    """The first few of some lines or names, for a message."""
    texts = [str(item) for item in items]
    if len(texts) > _MOST_LINES_LISTED:
        texts = [*texts[:_MOST_LINES_LISTED], "..."]
    return ", ".join(texts)
