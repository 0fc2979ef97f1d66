"""A criterion as the package works with it: what it is, its candidates, and what evaluates it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goed_fd._core.candidates.sensors import Sensors, changed_measurements, subset
from goed_fd._core.criteria.arrays import Arrays
from goed_fd._core.criteria.objective import Evaluator
from goed_fd._core.errors import Indices
from goed_fd._core.measures import BUILT_IN, Measure, measure_of
from goed_fd._core.ranks import Comm


@dataclass(frozen=True)
class Description:
    """What a criterion is, apart from its numbers. The fields that a `Design` has too mean the same there.

    `sampled` says that the points are random samples, and `kinds_matter` that the model or the noise tells the
    candidates' kinds apart: a file's column of kinds may describe anything.
    """

    name: str
    method: str | None = None
    rests_on: str | None = None
    of: str | None = None
    goals: list[str] | None = None
    limit: float | None = None
    sampled: bool = False
    kinds_matter: bool = False

    @property
    def measure(self) -> Measure:
        """How the criterion's values are shown."""
        return measure_of(self.name, self.of, self.goals)

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the package's criteria, and not a user's own."""
        return self.name in BUILT_IN


class Saved(NamedTuple):
    """What a criterion's file holds."""

    description: Description
    sensors: Sensors
    arrays: Arrays
    outline: np.ndarray | None


class Study:
    """What `place_sensors`, the figures and the files know of a criterion.

    Attributes
    ----------
    sensors
        The user's own object, whose costs, names and sites may still change.
    measured
        A copy of the candidates as they were when the criterion was built.
    evaluator, objective
        What gives the criterion's values: with their parts and errors, and for the searches.
    comm
        The ranks that hold the criterion together.
    """

    def __init__(
        self,
        description: Description,
        sensors: Sensors,
        evaluator: Evaluator,
        outline: np.ndarray | None = None,
        comm: Comm = None,
    ) -> None:
        self.description = description
        self.sensors = sensors
        self.measured = subset(sensors)
        self.evaluator = evaluator
        self.objective = evaluator.objective
        self.comm = comm
        self._outline = outline

    def value(self, design: Indices) -> float:
        """The criterion. It does not depend on the order of the design, even in the last bit."""
        return self.objective.value(sorted(design))

    def standard_error(self, design: Indices) -> float:
        """The sampling error of the value."""
        return self.evaluator.standard_error(sorted(design), self.description.sampled)

    def candidates(self) -> Sensors:
        """The candidates that the criterion was built on, with the costs, names and sites that they have now."""
        sensors = subset(self.measured)
        if len(self.sensors) == len(sensors):
            for name in ("cost", "names", "sites", "site_cost"):
                setattr(sensors, name, getattr(self.sensors, name))
        return subset(sensors)  # which checks them

    def changes(self) -> list[str]:
        """The names of what the values rest on, and the user has changed since."""
        return changed_measurements(self.measured, self.sensors)

    def outline(self) -> np.ndarray | None:
        """The boundary of a 2D mesh, as an array of shape (segments, 2, 2)."""
        return self._outline

    def saved(self) -> Saved:
        """What goes into the criterion's file."""
        if not isinstance(self.evaluator, Arrays):
            raise TypeError(
                f"{self.description.name} is a criterion of your own: it is code, and has no arrays to save. Save the "
                "criteria that it is made of, and make it again from the loaded ones."
            )
        return Saved(self.description, self.candidates(), self.evaluator, self.outline())
