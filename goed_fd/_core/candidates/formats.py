"""Telling a file's format from its content, and finding the table in a text file."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

from goed_fd._core.candidates.geojson import geojson_table
from goed_fd._core.candidates.headings import FoundHeader, NoHeader, find_header
from goed_fd._core.candidates.spelling import Row, decode, split_rows
from goed_fd._core.candidates.table import Options, Table
from goed_fd._core.candidates.workbook import workbook_table
from goed_fd._core.files import StrPath
from goed_fd._core.ranks import warn, world

MAX_BYTES = 50_000_000  # This holds a million candidates, with names.
_CHARACTERS_SEARCHED_FOR_HEADER = 100_000  # They are counted from the end of any leading comments.
_MOST_WARNINGS = 10
_DELIMITERS = ";\t|,"
_ZIP_ARCHIVE = b"PK\x03\x04"
_JSON_OBJECT = re.compile(r'\ufeff?\s*\{\s*["}]')
_COMMENT_WITH_A_QUOTE = re.compile(r'^[ \t]*#.*".*', re.MULTILINE)
# Among spaces, a cell is either quoted, or one word with any unit in brackets that follows it.
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^\s\d]*[)\]](?!\S))?')


def _delimited_rows(text: str, delimiter: str) -> list[Row]:
    """A quotation mark that a comment leaves open must not swallow the rows below it."""

    def without_open_quote(comment: re.Match) -> str:
        line = comment[0]
        try:
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return line.replace('"', "'")
        return line

    return split_rows(_COMMENT_WITH_A_QUOTE.sub(without_open_quote, text), delimiter)


def _spaced_rows(text: str) -> list[Row]:
    """Rows whose cells are set apart by spaces. A leading # joins the word after it."""
    rows = []
    for line, content in enumerate(text.split("\n"), 1):
        words = _SPACED_CELL.findall(re.sub(r"^\s*#\s*", "#", content))
        is_rule = re.fullmatch(r"[-=\s]+", content)
        if words and not is_rule:
            rows.append((line, [word.strip('"\ufeff\x1a') for word in words]))
    return rows


def _length_of_leading_comments(text: str) -> int:
    length = 0
    for line in io.StringIO(text):
        if line.strip() and not line.lstrip().startswith("#"):
            break
        length += len(line)
    return length


def _text_header(text: str, options: Options) -> FoundHeader:
    """Spaces are tried as the delimiter only where no other gives a header, as titles and names hold them too."""
    comments = _length_of_leading_comments(text)
    start = text[: comments + _CHARACTERS_SEARCHED_FOR_HEADER]
    splittings = {delimiter: _delimited_rows(start, delimiter) for delimiter in _DELIMITERS}
    try:
        return find_header(splittings, options.as_header)
    except NoHeader as error:
        spaced = [(line, cells) for line, cells in _spaced_rows(start) if not re.search("[,;|]", "".join(cells))]
        try:
            return find_header({" ": spaced}, options.as_header)
        except NoHeader:
            # The message should list the columns as the file's own delimiter splits them.
            if any(delimiter in start[comments:] for delimiter in _DELIMITERS):
                raise error from None
            raise


def _text_table(text: str, options: Options) -> Table:
    text = re.sub(r"\r\n?", "\n", text)
    found = _text_header(text, options)
    rows = _spaced_rows(text) if found.delimiter == " " else _delimited_rows(text, found.delimiter)
    return Table(found.header, [(line, cells) for line, cells in rows if line > found.line], found.delimiter)


def _table(data: bytes, options: Options) -> Table:
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB. Is it the right file?")
    if data.startswith(_ZIP_ARCHIVE):
        return workbook_table(data, options)
    if options.sheet is not None:
        raise ValueError("it is no .xlsx workbook, so it has no worksheets. Leave sheet= out.")
    text, is_guessed = decode(data, options.encoding)
    if _JSON_OBJECT.match(text):
        table = geojson_table(text.lstrip("\ufeff"), options)
    else:
        table = _text_table(text, options)
    table.is_code_page_guessed = is_guessed
    return table


@contextmanager
def table_in(path: StrPath, options: Options, content: str) -> Iterator[Table]:
    """The table in a file of any of the formats, for a block that reads some `content` from it.

    A ``ValueError`` in the block gets the file's name. If there is none, the table's warnings are given at the end.
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        table = _table(data, options)
        table.decimal = options.decimal
        yield table
    except ValueError as error:
        raise ValueError(f"Cannot read {content} from {path}: {error}") from None
    for message in table.warnings[:_MOST_WARNINGS]:
        warn(world(), f"{path} {message}")
