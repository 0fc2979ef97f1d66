"""A chosen set of sensors."""

from __future__ import annotations  # so that help() shows short signatures

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from goed_fd._core.candidates.attributes import Correlation, NoiseStd
from goed_fd._core.candidates.costs import Costs
from goed_fd._core.candidates.sensors import Sensors, fingerprint
from goed_fd._core.designs import record, report, results
from goed_fd._core.designs.crew import crew_sheet
from goed_fd._core.designs.request import Request
from goed_fd._core.errors import candidate_indices
from goed_fd._core.files import StrPath, write_atomically
from goed_fd._core.measures import measure_of
from goed_fd._core.ranks import Comm


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The sensors that `place_sensors` chose. It is also a sequence of their indices, and prints as a table.

    Attributes
    ----------
    indices, points, noise_std
        One entry for each sensor.
    names, cost, kinds, bias_std, sites, site_cost
        One entry for each sensor, or ``None`` if the candidates had none.
    correlation
        That of the noise within a sensor, as in `Sensors`.
    criterion
        The criterion's `name`.
    value, empty_value, full_value
        The criterion with this design, with no sensor, and with every candidate, which no design can beat.
    fixed, fixed_value
        The indices of the sensors that were fixed, and the criterion with those alone. They are ``None`` for a file
        that does not hold them.
    failure_values
        The criterion if each sensor in turn failed.
    rests_on
        Whether the values are ``"exact"``; are an ``"approximation"`` from a truncated basis, from probes or from a
        prior that is a Laplace approximation; come from the model at one ``"point"``, or at several given ``"points"``;
        are an average over prior ``"samples"``; or come from given ``"matrices"``. It is ``None`` where that is
        unknown.
    standard_error
        That of `value`, where it is estimated from samples. It is NaN if a single probe leaves it unknown.
    of
        The unknown whose variance an A design lowers, if the prior has several.
    goals, weights, goal_std_before, goal_std_after
        For several goals: the name of each, its weight in `value`, and its deviation with no sensor and with this
        design. They are ``None`` for one goal.
    variance_shares
        For a joint prior, the fraction of the goal's variance that each unknown, the sensors' noise and, for G_q, the
        goal's curvature are responsible for: ``{name: (before, after)}``. G_s has none for a nonlinear model.
    survive, worst_value
        How many sensors the design was chosen to be able to lose, and the criterion after the worst such loss.
    limit, probability
        For `ExceedanceOptimal`, the limit and the prior probability that the goal exceeds it.

    Examples
    --------
    >>> design = goed.place_sensors(criterion, 2)
    >>> design.save("design.json")
    >>> goed.Design.load("design.json") == design
    True
    >>> design.bound <= design.value < design.empty_value
    True
    """

    indices: np.ndarray
    points: np.ndarray
    names: list[str] | None
    noise_std: NoiseStd
    cost: np.ndarray | None
    criterion: str
    value: float
    empty_value: float
    full_value: float
    failure_values: np.ndarray
    _candidates: str
    _comm: Comm = None
    _: KW_ONLY
    kinds: list[str] | None = None
    bias_std: np.ndarray | None = None
    correlation: Correlation = None
    rests_on: str | None = None
    standard_error: float = 0.0
    of: str | None = None
    goals: list[str] | None = None
    weights: np.ndarray | None = None
    goal_std_before: np.ndarray | None = None
    goal_std_after: np.ndarray | None = None
    variance_shares: dict[str, tuple[float, float]] | None = None
    sites: list[str] | None = None
    site_cost: np.ndarray | None = None
    survive: int = 0
    worst_value: float | None = None
    limit: float | None = None
    probability: float | None = None
    fixed_value: float | None = None
    _bound: float | Callable[[], float] | None = None
    _request: Request | None = None
    _goal_std_fixed: np.ndarray | None = None  # each goal's deviation with the fixed sensors alone
    _worst_bound: float | None = None  # below which no design's worst_value is, if every design has been tried

    @property
    def fixed(self) -> np.ndarray | None:
        return None if self._request is None else np.array(self._request.fixed, dtype=int)

    @property
    def bound(self) -> float | None:
        """No design within the constraints has a smaller `value`. It is worked out when it is first needed.

        It is ``None`` for a criterion of your own, and for a file that does not hold it.
        """
        if callable(self._bound):
            object.__setattr__(self, "_bound", self._bound())
        return self._bound  # type: ignore[return-value]

    @property
    def total_cost(self) -> float | None:
        """What the sensors and their sites cost together, or ``None`` if the candidates had no costs."""
        if self.cost is None and self.site_cost is None:
            return None
        return Costs.of(len(self), self.cost, self.sites, self.site_cost).total(range(len(self)))

    @property
    def std(self) -> float:
        """``√value``: the expected posterior deviation of the goal, or for A of the field in the L2 norm.

        For several goals it is the root of their weighted variances' sum; `goal_std_after` has each in its own units.
        """
        if not measure_of(self.criterion).has_std:
            raise AttributeError(f"The {self.criterion} criterion has no standard deviation. Use value.")
        return math.sqrt(self.value)

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return iter(self.indices.tolist())

    def __getitem__(self, place: int | slice) -> Any:
        return self.indices[place]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and record.are_equal(self._contents(), other._contents())

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __reduce__(self) -> tuple:
        return partial(Design, **self._contents()), ()

    def __repr__(self) -> str:
        return f"<Design {list(self)}: {self.criterion} = {self.value:.6g}>"

    def __str__(self) -> str:
        return report.as_text(self, self._contents(), getattr(sys.stdout, "encoding", None))

    def _repr_html_(self) -> str:
        return report.as_html(self, self._contents())

    def _contents(self) -> record.Contents:
        contents = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "_comm"}
        return contents | {"_bound": self.bound}

    def save(self, path: StrPath) -> None:
        """Write versioned JSON, atomically. Call it on every rank of the mesh; rank 0 writes.

        Raises
        ------
        OSError
            On every rank, if the file cannot be written. An older file is then left as it was.
        """
        write_atomically(path, lambda: record.as_json(self._contents()), self._comm)

    def to_csv(self, path: StrPath) -> None:
        """Write a sheet with a row for each sensor, atomically. Call it on every rank of the mesh; rank 0 writes.

        Raises
        ------
        OSError
            On every rank, if the file cannot be written. An older file is then left as it was.
        """
        write_atomically(path, lambda: crew_sheet(self), self._comm)

    def read_data(
        self,
        path: StrPath,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> np.ndarray | list[np.ndarray]:
        """The measured values in a crew's sheet, as `posterior` takes them. Each rank reads the file for itself.

        The sheet has a column value, or value_1, value_2 and so on. Its rows are matched by name, or else by index, in
        any order. Where sensors share a name, their kind, site or index tells them apart.

        Parameters
        ----------
        path, encoding, decimal, sheet
            As for `Sensors.from_file`.
        columns
            The file's heading for any of our names, as in ``{"name": "Well", "value": "Level"}``. ``None`` for a
            heading leaves that column out.

        Returns
        -------
        numpy.ndarray or list
            A number or a row for each sensor, in the design's order; a list, if the rows differ in length. A blank is
            NaN, and so, with a warning, is a sensor without a row. NaN may pad a row to the sheet's width.

        Raises
        ------
        ValueError
            If a name is unknown or repeated, or a value is no plain number. The message names the row.
        """
        return results.read_data(self, path, encoding, decimal, columns, sheet)

    @classmethod
    def load(cls, path: StrPath) -> Design:
        """Read a design that `save` wrote. Each rank that calls this reads the file for itself.

        Returns
        -------
        Design
            One that equals the design that was saved.

        Raises
        ------
        ValueError
            If the file is damaged, or comes from a later release.
        """
        return cls(**record.read(path))


DesignLike = Design | Iterable[int]


def request_of(design: Design) -> Request | None:
    """What was asked of a design, unless it comes from a file that does not hold that."""
    return design._request


def require_made_for(design: Design, sensors: Sensors) -> None:
    """Refuse a design whose indices would mean other places, or other kinds, among these candidates."""
    if design._candidates != fingerprint(sensors) or design.indices.max(initial=0) >= len(sensors):
        wrong = "places"
    elif design.kinds and (not sensors.kinds or design.kinds != [sensors.kinds[index] for index in design]):
        wrong = "kinds"
    else:
        return
    raise ValueError(
        "This design was made for other candidates, or for these in another order, so its indices would point "
        f"to the wrong {wrong}. Use the Sensors it was made for, or build Sensors(design.points, ...)."
    )


def indices_of(
    sensors: Sensors, design: DesignLike | None, name: str = "The design", distinct: bool = True
) -> np.ndarray:
    """A user's design, checked. ``None`` stands for all candidates."""
    if design is None:
        return np.arange(len(sensors))
    if isinstance(design, Design):
        require_made_for(design, sensors)
    return candidate_indices(design, len(sensors), name, distinct)
