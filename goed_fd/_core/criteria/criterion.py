"""The base of every criterion, and the criteria that the package itself evaluates."""

import math
import numbers

import numpy as np

from goed_fd._core.candidates.sensors import Sensors, changed_measurements, kinds_are_incidental, subset
from goed_fd._core.criteria import storage
from goed_fd._core.criteria.arrays import Arrays, Description, Terms
from goed_fd._core.criteria.averages import Exceedance
from goed_fd._core.criteria.objective import BlackBox, Objective
from goed_fd._core.criteria.storage import Study
from goed_fd._core.designs.design import DesignLike, indices_of
from goed_fd._core.errors import Indices
from goed_fd._core.files import StrPath, write_atomically
from goed_fd._core.measures import BUILT_IN
from goed_fd._core.ranks import Comm, warn

_USERS_SECONDS = 1e-4  # a guess at one call of a user's criterion


class Criterion:
    """A function of a design: ``criterion(design)`` is its full value, constants included. Smaller is better.

    To write one of your own, set ``self.sensors`` and define ``__call__(indices)``. It is given a sorted list, which
    may be empty. Every constraint works with it, and every search but ``"relaxed"``.

    The criteria that are built from an `InverseProblem` take these keywords. Each keeps the model as it was when it was
    built, and warns if that has changed.

    Parameters
    ----------
    method
        ``"exact"``, ``"svd"``, ``"spectral"`` or ``"randomized"``. ``"auto"`` takes the cheaper of an exact and a
        truncated basis.
    rank
        How many eigenpairs ``"svd"`` or ``"spectral"`` keeps. By default the spectrum decides.
    probes
        How many random vectors estimate a trace: 64 for ``"randomized"``; 16, to begin with, for the constant of
        the other methods.
    seed
        Fixes those vectors.

    Attributes
    ----------
    sensors
        The candidates. Their costs, names and sites may be changed.
    name
        ``"A"``, ``"D"``, ``"Gl"``, ``"Gq"``, ``"Gs"`` or ``"Exceedance"``; by default, the name of your class.
    method
        The method in use. For ``"auto"`` it is ``"exact"``, or ``"svd"`` if the basis is truncated.
    problem
        The `InverseProblem`, if the criterion was built from one.

    Examples
    --------
    >>> class WorstOf(goed.Criterion):
    ...     def __init__(self, *criteria):
    ...         self.criteria, self.sensors = criteria, criteria[0].sensors
    ...     def __call__(self, indices):
    ...         return max(one(indices) for one in self.criteria)
    >>> len(goed.place_sensors(WorstOf(criterion, criterion), 2))
    2
    """

    sensors: Sensors
    name: str

    def __call__(self, design: DesignLike) -> float:
        raise TypeError(f"{type(self).__name__} must define __call__(self, indices). See help(goed_fd.Criterion).")

    def standard_error(self, design: DesignLike) -> float:
        """The sampling error of ``criterion(design)``. It leaves out the error of truncating to a rank.

        Returns
        -------
        float
            NaN if it rests on a single probe, and zero for a criterion of your own.
        """
        known = built_in(self)
        return known._error(indices_of(known._measured, design).tolist())

    def worth(self, design: DesignLike = ()) -> np.ndarray:
        """How much adding each candidate to a design would lower the criterion.

        Returns
        -------
        numpy.ndarray
            One number for each candidate, in the criterion's units; zero for those in the design.
        """
        known = built_in(self)
        indices = sorted(indices_of(known._measured, () if design is None else design).tolist())
        absent = ~np.isin(np.arange(len(known._measured)), indices)
        return np.where(absent, -known._objective.additions(indices, absent), 0.0)

    def save(self, path: StrPath) -> None:
        """Write the criterion to one ``.npz`` file, atomically, for `load`. Call it on every rank; rank 0 writes.

        The methods ``"spectral"`` and ``"randomized"`` save the arrays of ``"auto"``, with a warning.

        Raises
        ------
        OSError
            On every rank, if the file cannot be written. An older file is then left as it was.
        TypeError
            For a criterion of your own.
        """
        known = built_in(self)
        study = known._study()
        write_atomically(path, lambda: storage.as_bytes(study), known._comm)


class BuiltIn(Criterion):
    """A criterion as the rest of the package works with it. Its private members are for the package's use.

    `_measured` is a copy of the candidates as they were when the `_objective` was made.
    """

    def __init__(
        self, sensors: Sensors, description: Description, objective: Objective, arrays: Arrays | None, comm: Comm = None
    ) -> None:
        self.sensors, self.name, self.method = sensors, description.name, description.method
        self._description, self._objective, self._known_arrays, self._comm = description, objective, arrays, comm
        self._measured = subset(sensors)
        self._known_outline: np.ndarray | None = None
        if arrays is not None and arrays.probability is not None:
            self.limit, self.probability = description.limit, arrays.probability

    def __call__(self, design: DesignLike) -> float:
        self._warn_if_stale()
        return self._value(indices_of(self._measured, design).tolist())

    def __repr__(self) -> str:
        kind = f"{self.name} criterion" if type(self) is BuiltIn else type(self).__name__
        return f"<{kind}: method={self.method!r}, {len(self._measured)} candidates>"

    def _value(self, design: Indices) -> float:
        """It does not depend on the order of the design, even in the last bit."""
        return self._objective.value(sorted(design))

    def _candidates(self) -> Sensors:
        """The candidates that the criterion was built on, with the costs, names and sites that they have now."""
        sensors = subset(self._measured)
        if len(self.sensors) == len(sensors):
            for name in ("cost", "names", "sites", "site_cost"):
                setattr(sensors, name, getattr(self.sensors, name))
        return subset(sensors)

    def _error(self, design: Indices) -> float:
        """The standard error: of the mean over points if they are samples, and otherwise of the traces."""
        if self.name not in BUILT_IN:
            return 0.0
        (values, errors), objective = self._terms(sorted(design)), self._objective
        if isinstance(objective, Exceedance):
            return _exceedance_error(objective, values[:, 0], errors[0]) if self._description.sampled else 0.0
        if self._description.sampled:
            return float((values @ self._weights).std(ddof=1) / np.sqrt(len(values)))
        return float(errors @ self._weights)

    # The criteria of an `InverseProblem` refine these.

    def _changes(self) -> list[str]:
        """The names of what the values rest on, and the user has changed since."""
        return changed_measurements(self._measured, self.sensors)

    def _warn_if_stale(self) -> None:
        since = "this criterion was built, and its values are those of the old model. Build it again for the new one."
        warn_of_changes(self._comm, self._changes(), since)

    @property
    def _arrays(self) -> Arrays:
        if self._known_arrays is None:
            raise TypeError(
                f"{self.name} is a criterion of your own: it is code, and has no arrays to save. Save the criteria "
                "that it is made of, and make it again from the loaded ones."
            )
        return self._known_arrays

    @property
    def _weights(self) -> np.ndarray:
        return self._arrays.weights

    def _terms(self, design: Indices) -> Terms:
        return self._arrays.terms(design)

    def _variance_shares(self, design: Indices) -> dict[str, tuple[float, float]] | None:
        return self._known_arrays.variance_shares(sorted(design)) if self._known_arrays else None

    def _outline(self) -> np.ndarray | None:
        """The boundary of a 2D mesh, as an array of shape (segments, 2, 2)."""
        return self._known_outline

    def _study(self) -> Study:
        return Study(self._description, self._candidates(), self._arrays, self._outline())


def _exceedance_error(objective: Exceedance, variances: np.ndarray, of_probability: float) -> float:
    """From the scatter among the lines of the probability, and of the ratio of posterior to prior deviation."""
    after, before = np.sqrt(variances), np.sqrt([term.value([]) for term in objective.terms])
    ratio = after.sum() / before.sum()
    error = np.sqrt(len(after)) * (after - ratio * before).std(ddof=1) / before.sum() if len(after) > 1 else np.nan
    value = objective.from_sum(ratio)
    return float(np.hypot(value - objective.from_sum(np.maximum(ratio - error, 0.0)), value * of_probability))


def warn_of_changes(comm: Comm, names: list[str], since: str) -> None:
    """Say what has changed, if anything has."""
    if names := list(dict.fromkeys(names)):
        listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
        warn(comm, f"{listed} ha{'s' if len(names) == 1 else 've'} changed since {since}")


def built_in(criterion: Criterion) -> BuiltIn:
    """Any criterion as a `BuiltIn`, with a warning if the user has changed what it rests on."""
    if not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must be one such as GqOptimal(problem, goal), not a {type(criterion).__name__}.")
    if isinstance(criterion, BuiltIn) and type(criterion).__call__ is BuiltIn.__call__:
        criterion._warn_if_stale()
        return criterion
    name = str(getattr(criterion, "name", type(criterion).__name__))
    name = f"Your {name}" if name in BUILT_IN else name  # a built-in name would promise its units
    sensors = getattr(criterion, "sensors", None)
    if not isinstance(sensors, Sensors):
        raise TypeError(
            f"{type(criterion).__name__} must set self.sensors to its Sensors. See help(goed_fd.Criterion)."
        )

    def evaluate(design: tuple) -> float:
        value = criterion(list(design))
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(
                f"{name} must give one finite number for every design, but gave {value!r} for {list(design)}."
            )
        return float(value)

    description = Description(name, kinds_matter=sensors.kinds is not None and not kinds_are_incidental(sensors))
    objective = BlackBox(len(sensors), evaluate, lambda size: _USERS_SECONDS)
    return BuiltIn(sensors, description, objective, None, criterion._comm if isinstance(criterion, BuiltIn) else None)


def from_study(study: Study) -> BuiltIn:
    """The criterion of some arrays."""
    criterion = BuiltIn(study.sensors, study.description, study.arrays.objective, study.arrays)
    criterion._known_outline = study.outline
    return criterion


def load(path: StrPath) -> Criterion:
    """Read a criterion that ``criterion.save`` wrote. It needs neither the problem nor Firedrake.

    Returns
    -------
    Criterion
        One with the same values and candidates. Under ``mpiexec`` each rank that calls this has its own.

    Raises
    ------
    ValueError
        If the file is damaged, is no criterion, comes from a later release, or would unpack to more than 2 GB.

    Examples
    --------
    >>> criterion.save("study.npz")
    >>> goed.load("study.npz")([0, 2]) == criterion([0, 2])
    True
    """
    return from_study(storage.read(path))
