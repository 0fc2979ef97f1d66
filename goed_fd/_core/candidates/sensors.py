"""The candidate sensors."""

from __future__ import annotations  # so that help() shows short signatures

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from goed_fd._core.candidates.attributes import (
    NoiseStd,
    correlations,
    labels,
    noise_rows,
    one_each,
    read_only,
    real_numbers,
    site_names,
    site_prices,
    transformed,
)
from goed_fd._core.candidates.formats import table_in
from goed_fd._core.candidates.headings import check_columns
from goed_fd._core.candidates.listing import read_listing
from goed_fd._core.candidates.table import Options
from goed_fd._core.files import StrPath
from goed_fd._core.lazy import pde_module

_OF_EACH_CANDIDATE = ("points", "noise_std", "cost", "names", "kinds", "bias_std", "sites", "site_cost")
_OF_AN_INSTRUMENT = ("noise_std", "bias_std", "correlation", "cost")


class Sensors:
    """The places where a sensor could go. Designs and data refer to them by their index here.

    Parameters
    ----------
    points
        Coordinates, of shape ``(candidates, dimension)``. In 1D a flat list will do.
    noise_std
        The standard deviation of each reading's Gaussian noise: one number, one for each candidate, or for each
        candidate a row with one for each of its readings.
    cost
        What a sensor costs there: one number, or one for each candidate.
    names
        A label for each candidate.
    kinds
        The name of each candidate's kind. Where the forward model gives dicts, a candidate reads the entries of its
        kind.
    bias_std
        The standard deviation of an unknown offset that is common to one sensor's readings: one number, or one for
        each candidate.
    correlation
        The correlation matrix of the noise over one sensor's readings, or a dict of them by kind. The noise of a kind
        that is left out is uncorrelated.
    sites
        The name of each candidate's site, such as its borehole. A candidate with ``None`` or ``""`` has a site to
        itself. `min_distance` holds between sites, and not within one.
    site_cost
        The price of each candidate's site, or one price for all. It is paid once, if any sensor there is chosen.

    Raises
    ------
    ValueError
        If an argument has the wrong length or sign, a correlation is not positive definite, or a site has two prices.

    Examples
    --------
    >>> wells = goed.Sensors([(0, 0), (1, 0), (1, 1)], noise_std=0.1, cost=200, names=["W1", "W2", "W3"])
    >>> len(wells), wells.names.index("W3")
    (3, 2)
    """

    _in_degrees = False
    """Whether a file gave the points as a longitude and a latitude."""
    _incidental_kinds = False
    """Whether the kinds come from a column of a file that nobody asked for."""

    def __init__(
        self,
        points: ArrayLike,
        noise_std: NoiseStd,
        cost: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        *,
        kinds: Sequence[str] | None = None,
        bias_std: ArrayLike | None = None,
        correlation: ArrayLike | Mapping[str, ArrayLike] | None = None,
        sites: Sequence[str | None] | None = None,
        site_cost: ArrayLike | None = None,
    ) -> None:
        array = real_numbers(points, "points")
        if array.ndim == 1:
            array = array[:, None]
        if array.ndim != 2 or not len(array) or array.shape[1] not in (1, 2, 3):
            raise ValueError(
                "points must have the shape (candidates, dimension), with at least one candidate and a dimension of "
                f"1, 2 or 3, not {array.shape}."
            )
        count = len(array)
        which = partial(describe, self)
        if isinstance(kinds, str):
            kinds = [kinds] * count
        self.points = read_only(array)
        self.names = labels(names, "names", count)
        self.kinds = labels(kinds, "kinds", count)
        not_finite = np.flatnonzero(~np.isfinite(array).all(axis=1))
        if not_finite.size:
            raise ValueError(f"The coordinates of {which(not_finite[0])} are not finite. Correct or remove it.")
        self.noise_std = noise_rows(noise_std, count, which)
        self.cost = None if cost is None else one_each(cost, "cost", count, which)
        self.bias_std = None if bias_std is None else read_only(one_each(bias_std, "bias_std", count, which))
        self.correlation = correlations(correlation, self.kinds)
        self.sites = site_names(sites, count)
        self.site_cost = None if site_cost is None else site_prices(site_cost, self.sites, which)

    @classmethod
    def from_file(
        cls,
        path: StrPath,
        noise_std: NoiseStd | None = None,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        columns: Mapping[str, str | None] | None = None,
        transform: Callable[..., Sequence[ArrayLike]] | None = None,
        skip_incomplete: bool = False,
        sheet: str | int | None = None,
    ) -> Sensors:
        """Read candidates from a text table, an ``.xlsx`` workbook or GeoJSON points.

        The columns are x, y and z, and optionally name, kind, noise_std, bias_std, cost, site and site_cost. The usual
        headings of station lists, such as ``Easting``, ``lon`` or ``site_no``, serve too.

        Parameters
        ----------
        path
            A file of at most 50 MB. Its content tells its format. Text may be separated by commas, semicolons, tabs,
            vertical bars or spaces.
        noise_std
            Needed if the file has no such column, and used instead of it if it has.
        encoding
            The file's code page, if it is none of UTF-8, UTF-16 and Windows-1252.
        decimal
            ``"."`` or ``","``, if the numbers in the file do not show which is its decimal mark.
        columns
            The file's heading for any of our names, as in ``{"name": "Code", "z": "elevation"}``. ``None`` for a
            heading leaves that column out.
        transform
            A function from the arrays ``x, y`` of the file to those of the mesh, such as the ``transform`` of a
            ``pyproj.Transformer`` with ``always_xy=True``. A z column is kept as it is.
        skip_incomplete
            Drop the rows that lack a coordinate, with one warning. Otherwise they are an error.
        sheet
            The name of a worksheet, or its number from 0. It is needed if several in a workbook list candidates.

        Returns
        -------
        Sensors
            The candidates, in the order of the rows.

        Raises
        ------
        ValueError
            If a value is missing or ambiguous, or several columns could serve. The message names the row or columns.
        """
        options = Options(encoding, decimal, check_columns(columns), sheet)
        with table_in(path, options, "sensors") as table:
            listing = read_listing(table, with_noise=noise_std is None, skip_incomplete=skip_incomplete)
        if noise_std is None:
            noise_std = listing.noise_std
        if noise_std is None:
            raise ValueError(f"{path} has no noise_std column, or an empty one. Add one, or pass noise_std=.")
        sensors = cls(
            listing.points if transform is None else transformed(listing.points, transform),
            noise_std,
            listing.cost,
            listing.names,
            kinds=listing.kinds,
            bias_std=listing.bias_std,
            sites=listing.sites,
            site_cost=listing.site_cost,
        )
        sensors._in_degrees = listing.in_degrees and transform is None
        sensors._incidental_kinds = "kind" not in options.columns
        return sensors

    @classmethod
    def from_csv(cls, path: StrPath, noise_std: NoiseStd | None = None, **options: Any) -> Sensors:
        """Read candidates from a text table. It takes the options of `from_file`."""
        return cls.from_file(path, noise_std, **options)

    @classmethod
    def grid(cls, mesh: Any, spacing: ArrayLike, noise_std: NoiseStd) -> Sensors:
        """Candidates all over a mesh, on a lattice. Call it on every rank of the mesh.

        Where the mesh passes between the lattice's points, as a surface or a narrow channel does, the nearest are
        moved onto it.

        Parameters
        ----------
        mesh
            Any mesh. Its holes get no candidates.
        spacing
            The distance between neighbours, in the mesh's units: one number, or one for each axis.
        noise_std
            The standard deviation of each reading's noise.

        Returns
        -------
        Sensors
            The same candidates on every rank.

        Raises
        ------
        ValueError
            If the spacing is not positive, or so small that the lattice has more than ten million points.
        """
        return cls(pde_module("observation.lattice", "Sensors.grid").lattice_on(mesh, spacing), noise_std)

    def within(self, mesh: Any, snap: float = 0.0, *, warn: bool = True) -> Sensors:
        """The candidates that are on a mesh. A warning says how many were dropped and moved. Call it on every rank.

        Parameters
        ----------
        mesh
            Any mesh, in the coordinates of the candidates.
        snap
            Candidates at most this far outside are moved to the nearest point of the mesh, and kept.
        warn
            Pass ``False`` if the list is known to reach beyond the mesh.

        Returns
        -------
        Sensors
            New candidates, numbered afresh, in the same order and with every other attribute.

        Raises
        ------
        ValueError
            If no candidate is left.
        """
        return pde_module("observation.locate", "Sensors.within").within(self, mesh, snap, warn)

    def with_instruments(self, **instruments: Mapping[str, Any]) -> Sensors:
        """Offer several kinds of instrument at each of these places.

        Parameters
        ----------
        **instruments
            For each kind, a dict with any of ``noise_std``, ``bias_std``, ``correlation`` and ``cost``, as for the
            class. What it leaves out is as for these candidates.

        Returns
        -------
        Sensors
            All places with the first kind, then all with the second, and so on. Names and sites stay.

        Examples
        --------
        >>> wells = goed.Sensors([0.0, 1.0], noise_std=0.3)
        >>> wells.with_instruments(logger={"noise_std": 0.03, "cost": 4000}, dip={"cost": 800}).kinds
        ['logger', 'logger', 'dip', 'dip']
        """
        return _with_instruments(subset(self), instruments)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"<Sensors: {len(self)} candidates in {self.points.shape[1]}D>"


def _with_instruments(places: Sensors, instruments: Mapping[str, Mapping[str, Any]]) -> Sensors:
    inherited = attributes_at(places, range(len(places)))
    parts = {}
    for kind, given in instruments.items():
        if not isinstance(given, Mapping) or set(given) - set(_OF_AN_INSTRUMENT):
            raise ValueError(f"{kind} must be a dict with some of {', '.join(_OF_AN_INSTRUMENT)}, not {given!r}.")
        parts[kind] = Sensors(**{**inherited, **given, "kinds": kind})
    if not parts or len({part.cost is None for part in parts.values()}) > 1:
        raise ValueError('Give each instrument, with a cost for all or for none, as in logger={"cost": 4000}.')

    joined: dict[str, Any] = {}
    for name in _OF_EACH_CANDIDATE:
        columns = [getattr(part, name) for part in parts.values()]
        if all(column is None for column in columns):
            continue
        joined[name] = []
        for column in columns:
            # Only a bias can be given for some instruments and not for others.
            joined[name].extend([0.0] * len(places) if column is None else column)
    matrices = {}
    for kind, part in parts.items():
        if isinstance(part.correlation, dict):
            matrices[kind] = part.correlation[kind]
        elif part.correlation is not None:
            matrices[kind] = part.correlation
    sensors = Sensors(**joined, correlation=matrices or None)
    sensors._in_degrees = places._in_degrees
    return sensors


def describe(sensors: Sensors, index: int) -> str:
    """One candidate, as a message names it."""
    name = f" {sensors.names[index]!r}" if sensors.names and sensors.names[index] else ""
    kind = f" of kind {sensors.kinds[index]!r}" if sensors.kinds else ""
    return f"candidate {index}{name}{kind} at {tuple(sensors.points[index].tolist())}"


def fingerprint(sensors: Sensors) -> str:
    """Equal for the same points in the same order, to ten digits of the largest coordinate. Designs store it."""
    # The two odd factors keep round coordinates, such as 1.0 or 0.25, away from the points where the exponent or the
    # last digit changes. Saved designs hold the digest, so they must never change.
    largest = abs(sensors.points).max()
    exponent = np.floor(np.log10(1.37 * largest)) if largest else 0.0
    unit = 10.0 ** (exponent - 10)
    grid = np.floor(sensors.points / unit + 0.4142).astype("<i8")
    return hashlib.sha256(f"{grid.shape} {unit:.0e}".encode() + grid.tobytes()).hexdigest()


def attributes_at(sensors: Sensors, indices: Iterable[int]) -> dict[str, Any]:
    """The arguments of `Sensors`, which a `Design` has too, for some of the candidates or for none."""
    chosen = np.fromiter(indices, dtype=int)

    def pick(entries: np.ndarray | list | None) -> np.ndarray | list | None:
        if isinstance(entries, list):
            return [entries[index] for index in chosen]
        return None if entries is None else entries[chosen]

    picked: dict[str, Any] = {name: pick(getattr(sensors, name)) for name in _OF_EACH_CANDIDATE}
    correlation = sensors.correlation
    if isinstance(correlation, dict):
        correlation = {kind: matrix for kind, matrix in correlation.items() if kind in picked["kinds"]} or None
    return picked | {"correlation": correlation}


def subset(sensors: Sensors, indices: Iterable[int] | None = None) -> Sensors:
    """A checked copy of some candidates, or of all, from their attributes as they are now."""
    whole = Sensors(
        sensors.points,
        sensors.noise_std,
        sensors.cost,
        sensors.names,
        kinds=sensors.kinds,
        bias_std=sensors.bias_std,
        correlation=sensors.correlation,
        sites=sensors.sites,
        site_cost=sensors.site_cost,
    )
    copy = whole if indices is None else Sensors(**attributes_at(whole, indices))
    copy._in_degrees = sensors._in_degrees
    copy._incidental_kinds = sensors._incidental_kinds
    return copy


def kinds_are_incidental(sensors: Sensors) -> bool:
    """Whether the kinds came with a file, and the user has neither given nor chosen them."""
    return sensors._incidental_kinds


def changed_measurements(before: Sensors, now: Sensors) -> list[str]:
    """The attributes that differ, of those on which a criterion depends. Costs, names and sites may change freely."""

    def same(old: Any, new: Any) -> bool:
        if isinstance(old, dict) and isinstance(new, dict):
            return old.keys() == new.keys() and all(same(old[kind], new[kind]) for kind in old)
        if isinstance(old, list) and isinstance(new, list):
            if len(old) != len(new):
                return False
            # Comparing identities first is much quicker for a long list of kinds.
            return all(one is other or same(one, other) for one, other in zip(old, new, strict=True))
        return np.array_equal(old, new)

    names = ("points", "kinds", "noise_std", "bias_std", "correlation")
    return [f"sensors.{name}" for name in names if not same(getattr(before, name), getattr(now, name))]
