"""Text, rows and numbers as people and spreadsheets save them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

FORMULA_STARTS = ("=", "+", "-", "@")
_BLANKS = ("", "n/a", "na", "#n/a", "n.a.", "null", "none", "nan", "-", "\u2013")
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # An .xls file starts so, and so does an .xlsx file with a password.
_SAMPLED_BYTES = 200
_ZEROS_IN_UTF_16 = 0.2  # In UTF-16, half of the bytes of Latin text are zero. Other encodings have no zeros.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACERS = " '’"  # These set thousands apart, and are never a decimal mark.
_IN_THOUSANDS = {
    separator: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([^{separator}\d]\d*)?")
    for separator in (".", ",", _SPACERS)
}
_ERROR_CODE = re.compile(r"#(N/A|[A-Z/0]+[!?]|##+)")
_FIELD_WIDTH = re.compile(r"\d+[snd]")

Row = tuple[int, list[str]]
"""The line of the file on which a row starts, counted from 1, and its cells."""


class TypedNumber(str):
    """A cell that its file holds as a number, and not as text. Its decimal mark is Python's."""


class Entry(NamedTuple):
    """A cell that should hold a number, with its row and column as a message names them."""

    line: int
    column: str
    text: str

    def __str__(self) -> str:
        return f"row {self.line} has {self.text!r} for {self.column}"


def _evident_encoding(data: bytes, given: str | None) -> str | None:
    """That of a byte-order mark, else the `given` one, else UTF-16 if there are many zeros."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLED_BYTES]
    if given is not None or sample.count(0) <= _ZEROS_IN_UTF_16 * len(sample):
        return given
    is_little_endian = sample[1::2].count(0) >= sample[::2].count(0)
    return "utf-16-le" if is_little_endian else "utf-16-be"


def _is_mostly_utf_8(data: bytes) -> bool:
    """Whether more of the characters beyond ASCII are valid UTF-8 than are not."""
    text = data.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    invalid = text.count("\ufffd")
    return beyond_ascii - invalid > invalid


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    if data.startswith(_OLD_WORKBOOK):
        raise ValueError("it is an old or a locked workbook. Save it as .xlsx without a password, or as CSV.")
    encoding = _evident_encoding(data, encoding)
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"byte {error.start} is not {encoding} text. Save it as CSV UTF-8.") from None
        if _is_mostly_utf_8(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"row {line} has a byte that is not UTF-8. Retype it, or pass encoding=.") from None
        return data.decode("cp1252", errors="replace"), True


def _trim(cell: str) -> str:
    """Without the spaces and the invisible characters at its ends."""
    return cell.strip().strip("\ufeff\u200b\x1a\0").strip()


def split_rows(text: str, delimiter: str) -> list[Row]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 1
    try:
        for untrimmed in reader:
            cells = [_trim(cell) for cell in untrimmed]
            if any(cells):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {line} cannot be read ({error}). Look for a quotation mark left open.") from None
    return rows


def as_cell(value: object) -> str:
    """A value from a workbook or from JSON, as text. A number stays one, so that no decimal mark is guessed for it."""
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        # Some programs store every number as a float, but the station that they show as 101 is not called 101.0.
        return TypedNumber(int(value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedNumber(value)
    return _trim(str(value))


def as_label(cell: str) -> str:
    """A name, a kind or a site, without the apostrophe that keeps a spreadsheet from running it."""
    text = str(unicodedata.normalize("NFC", cell))
    if text.startswith("'") and text[1:].lstrip().startswith(FORMULA_STARTS):
        return text[1:]
    return text


def is_blank(cell: str) -> bool:
    """Whether a cell in a column of numbers says that there is none."""
    return cell.lower() in _BLANKS


def is_error_code(cell: str) -> bool:
    """Whether a cell is such as ``#DIV/0!``, which a spreadsheet shows for a formula that fails."""
    return bool(_ERROR_CODE.fullmatch(cell))


def are_field_widths(cells: list[str]) -> bool:
    """Whether a row is such as ``5s 15s 16n``, which stands below the header in the USGS's RDB format."""
    return all(_FIELD_WIDTH.fullmatch(cell) for cell in cells if cell)


def meanings_of(cell: str) -> dict[str, float]:
    """What a cell means under each decimal mark under which it is a finite number."""
    if isinstance(cell, TypedNumber):
        number = float(cell)
        return dict.fromkeys(".,", number) if math.isfinite(number) else {}
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if _IN_THOUSANDS[_SPACERS].fullmatch(cell):
        cell = re.sub(f"[{_SPACERS}]", "", cell)
    meanings = {}
    for mark, separator in ((".", ","), (",", ".")):
        if separator in cell and not _IN_THOUSANDS[separator].fullmatch(cell):
            continue
        plain = cell.replace(separator, "").replace(mark, ".")
        if _NUMBER.fullmatch(plain) and math.isfinite(float(plain)):
            meanings[mark] = float(plain)
    return meanings


def _evident_mark(meanings: Iterable[dict[str, float]]) -> str | None:
    """The decimal mark of the first cell that is a number under only one."""
    for meaning in meanings:
        if len(meaning) == 1:
            (mark,) = meaning
            return mark
    return None


def read_numbers(entries: list[Entry], delimiter: str, decimal: str | None, others: Iterable[str] = ()) -> list[float]:
    """Read cells under one decimal mark: `decimal`, else one that they show, else one that some `others` show."""
    meanings = [meanings_of(entry.text) for entry in entries]
    evident = decimal or _evident_mark(meanings) or _evident_mark(map(meanings_of, others))
    mark = evident or "."
    # Semicolons go with decimal commas, and text in a workbook may have been typed in any country.
    is_mark_likely = evident is not None or delimiter not in (";", "")
    for entry, meaning in zip(entries, meanings, strict=True):
        if not meaning:
            raise ValueError(f"{entry}, which is not a finite number. Write a plain number, without units.")
        if mark not in meaning:
            raise ValueError(f"{entry}, but the file's decimal mark is {mark!r}. Use one decimal mark throughout.")
        # A thousands separator is believed only on the user's word, as it may be a mistyped decimal mark.
        is_settled = decimal is not None or (is_mark_likely and mark in entry.text)
        if len(set(meaning.values())) > 1 and not is_settled:
            raise ValueError(
                f"{entry}, which is ambiguous: {min(meaning.values()):g} or {max(meaning.values()):g}. "
                'Pass decimal="." or decimal=",", or save the numbers without thousands separators.'
            )
    return [meaning[mark] for meaning in meanings]
