"""Which row of a table is its header, and which column holds what.

"Our names" are those in `OURS`. A *place* is the number of a column, from 0.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from goed_fd._core.candidates.spelling import Row, meanings_of

OURS = ("x", "y", "z", "name", "kind", "noise_std", "bias_std", "cost", "site", "site_cost")
# These headings are written without separators, as `_key` leaves them.
_ALIASES = {
    "x": "easting eastings xutm utmx utme utmeast utmeasting xcoord xcoordinate coordx pointx",
    "y": "northing northings yutm utmy utmn utmnorth utmnorthing ycoord ycoordinate coordy pointy",
    "z": "zcoord zcoordinate coordz",
    "name": "siteno siteid sitenumber station stationid stationno stationnumber well wellid wellno id "
    "siteno. stationno. wellno. site# station# well#",
}
_DEGREES = {
    "x": "longitude lon long lng declongva decimallongitude longitudemeasure longitudedd londd longdd",
    "y": "latitude lat declatva decimallatitude latitudemeasure latitudedd latdd",
}
# These serve where no column has one of the aliases.
_FALLBACKS = {
    "name": "site sitename stationname stationnm wellname stn",
    "site": "siteid siteno sitenumber sitename borehole",
}
_ROWS_TO_EXPLAIN_FROM = 200  # If there is no header, the fullest of so many first rows is taken for the intended one.

Columns = Mapping[str, str | None]


class Ambiguous(ValueError):
    """Several columns could serve."""


class NoHeader(ValueError):
    """No row names the columns that are needed."""


def _key(heading: str) -> str:
    """``# Noise Std (m)`` is ``noisestd``."""
    text = unicodedata.normalize("NFKC", heading).lstrip("# ")
    without_unit = re.sub(r"\s*[(\[].*[)\]]$", "", text)
    return re.sub(r"[\s_-]+", "", without_unit.lower())


def check_columns(columns: Columns | None, allowed: Sequence[str] = OURS) -> Columns:
    """Refuse a ``columns=`` that does not map some of the `allowed` names to headings."""
    if columns is None:
        return {}
    if isinstance(columns, Mapping):
        if all(ours in allowed and isinstance(theirs, str | None) for ours, theirs in columns.items()):
            return columns
    raise ValueError(
        f"columns must map some of {', '.join(allowed)} to the headings of the file, as in "
        f'columns={{"name": "Code"}}, not {columns!r}.'
    )


class Header:
    """A row read as the headings of a list of candidates, with the user's own choice of `columns`."""

    def __init__(self, cells: list[str], columns: Columns) -> None:
        self.cells = cells
        self.keys = [_key(cell) for cell in cells]
        self.columns = columns
        self._chosen_places = {place for theirs in columns.values() if theirs for place in self._headed(theirs)}
        # Station lists call a name "site". A price, or the user's choice, shows that sensors share it.
        if "site" in columns:
            self.has_sites = bool(columns["site"])
        else:
            self.has_sites = bool(self.options("site_cost"))

    def _headed(self, heading: str) -> list[int]:
        """The columns with exactly this heading, or else with another spelling of it."""
        exact = [place for place, cell in enumerate(self.cells) if cell == heading.strip()]
        return exact or [place for place, key in enumerate(self.keys) if key and key == _key(heading)]

    def _usual_places(self, ours: str, taken: set[int]) -> list[int]:
        """The columns that are not `taken` and have one of our names, else its aliases, else its fallbacks."""
        aliases = f"{_ALIASES.get(ours, '')} {_DEGREES.get(ours, '')}".split()
        if ours in ("y", "z") and self.is_plain:
            # Beside a plain x, a latitude is not its y.
            aliases = []
        for keys in ([_key(ours)], aliases, _FALLBACKS.get(ours, "").split()):
            places = [place for place, key in enumerate(self.keys) if key in keys and place not in taken]
            if places:
                return places
        return []

    def options(self, ours: str) -> list[int]:
        """The columns that could hold one of our names: the user's choice, or else the usual ones."""
        if ours in self.columns:
            heading = self.columns[ours]
            return [] if heading is None else self._headed(heading)
        if ours == "site" and not self.has_sites:
            return []
        taken = self._chosen_places
        if ours == "name":
            taken = taken | set(self.options("site"))
        return self._usual_places(ours, taken)

    def possible_sites(self) -> int | None:
        """The one column whose heading suggests sites, if neither a site_cost column nor the user has settled that."""
        if self.has_sites or "site" in self.columns:
            return None
        places = self._usual_places("site", self._chosen_places)
        return places[0] if len(places) == 1 else None

    @property
    def is_plain(self) -> bool:
        """Whether x comes from a column that is headed "x", and not from an alias or from the user's choice."""
        return self.has("x") and not self.is_chosen("x")

    def has(self, ours: str) -> bool:
        """Whether a column has one of our names as its heading."""
        return _key(ours) in self.keys

    def is_chosen(self, ours: str) -> bool:
        """Whether the user chose the column for one of our names."""
        return ours in self.columns

    def is_in_degrees(self, place: int) -> bool:
        """Whether a column's heading is that of a longitude or a latitude."""
        return any(self.keys[place] in keys.split() for keys in _DEGREES.values())

    def numbered(self, ours: str) -> list[int]:
        """The columns such as noise_std_1, noise_std_2 and so on, up to the first number that is missing."""
        places = {key: place for place, key in enumerate(self.keys)}
        found = []
        for number in range(1, len(self.keys) + 1):
            key = f"{_key(ours)}{number}"
            if key not in places:
                break
            found.append(places[key])
        return found

    def likelihood(self) -> tuple[int, ...]:
        """A sort key that is largest for the row most like a header. It is empty if the row cannot be one."""
        if not self.options("x"):
            return ()
        known = sum(1 for ours in OURS if self.options(ours))
        # A comment may list the columns, but a header may be written as a comment too.
        is_uncommented = known > 1 and not self.cells[0].startswith("#")
        has_numbers = any(meanings_of(cell) for cell in self.cells)
        is_ours = self.has("x") and self.has("y") and not has_numbers
        return is_uncommented, is_ours, known

    def what_is_missing(self) -> str:
        """Why no header was found, if this row was meant as one."""
        if self.columns.get("x"):
            return self.no_such_column("x")
        return (
            f"no row has a column named x, or a usual name for it such as easting or longitude. {self.listing()} "
            """Add a header, or say which to use, as in columns={'x': 'East', 'y': 'North', 'name': 'Code'}."""
        )

    def listing(self) -> str:
        """The headings, for a message."""
        if not any(self.cells):
            return "It is empty, or has only comments."
        return f"Its columns are {', '.join(repr(cell) for cell in self.cells if cell)}."

    def no_such_column(self, ours: str) -> str:
        """The message for a heading that the user chose, and that is not there."""
        return f"it has no column {self.columns[ours]!r}, which columns= gives for {ours}. {self.listing()}"

    def place(self, ours: str) -> int | None:
        """The column that holds one of our names, if any does."""
        options = self.options(ours)
        if len(options) == 1:
            return options[0]
        if not options:
            if self.columns.get(ours):
                raise ValueError(self.no_such_column(ours))
            return None
        headings = [self.cells[place] for place in options]
        if len({self.keys[place] for place in options}) == 1:
            hint = "Rename or remove one."
            if len(set(headings)) > 1:
                hint = f"Rename one, or pass columns={ {ours: headings[0]}!r}."
            raise Ambiguous(f"the header row has two columns named {self.keys[options[0]]}. {hint}")
        raise Ambiguous(
            f"{' or '.join(map(repr, headings))} could be its {ours}. {self.listing()} "
            f"Choose, as in columns={self._suggestion()!r}."
        )

    def _suggestion(self) -> dict[str, str | None]:
        """A choice for every name in doubt, with both coordinates of one system."""
        doubtful = [ours for ours in OURS if len(self.options(ours)) > 1]
        if "x" in doubtful or "y" in doubtful:
            doubtful = [axis for axis in "xy" if self.options(axis)] + doubtful
        choice = dict(self.columns)
        for ours in doubtful:
            projected_first = sorted(self.options(ours), key=self.is_in_degrees)
            choice[ours] = self.cells[projected_first[0]]
        return choice


class FoundHeader(NamedTuple):
    """A header, its line, and the delimiter that splits that line into it."""

    header: Header
    line: int
    delimiter: str


def find_header(splittings: Mapping[str, list[Row]], as_header: Callable[[list[str]], Header]) -> FoundHeader:
    """The likeliest header among the rows as each delimiter splits them. Of equals, it is the highest in the file."""
    possible = []
    for delimiter, rows in splittings.items():
        for line, cells in rows:
            header = as_header(cells)
            if header.likelihood():
                possible.append(FoundHeader(header, line, delimiter))
    if possible:
        return max(possible, key=lambda found: (found.header.likelihood(), -found.line))
    first_rows = [cells for rows in splittings.values() for _, cells in rows[:_ROWS_TO_EXPLAIN_FROM]]
    uncommented = [cells for cells in first_rows if not cells[0].startswith("#")]
    fullest = max(uncommented, key=lambda cells: len(cells) - cells.count(""), default=[])
    raise NoHeader(as_header(fullest).what_is_missing())
