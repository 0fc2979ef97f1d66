"""The base of every criterion, and the criteria that the package itself evaluates."""

import math
import numbers

import numpy as np

from goed_fd._core.candidates.sensors import Sensors, kinds_are_incidental
from goed_fd._core.criteria import storage
from goed_fd._core.criteria.exceedance import ExceedanceArrays
from goed_fd._core.criteria.objective import BlackBox, Evaluator, Objective
from goed_fd._core.criteria.study import Description, Study
from goed_fd._core.designs.design import DesignLike, indices_of
from goed_fd._core.effort import USERS_CRITERION_SECONDS
from goed_fd._core.errors import Indices
from goed_fd._core.files import StrPath, write_atomically
from goed_fd._core.measures import BUILT_IN
from goed_fd._core.ranks import Comm, warn

_MOST_NAMES = 5  # in a warning of changes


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
        study = study_of(self)
        return study.standard_error(indices_of(study.measured, design).tolist())

    def worth(self, design: DesignLike = ()) -> np.ndarray:
        """How much adding each candidate to a design would lower the criterion.

        Returns
        -------
        numpy.ndarray
            One number for each candidate, in the criterion's units; zero for those in the design.
        """
        study = study_of(self)
        indices = sorted(indices_of(study.measured, () if design is None else design).tolist())
        absent = ~np.isin(np.arange(len(study.measured)), indices)
        return np.where(absent, -study.objective.additions(indices, absent), 0.0)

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
        study = study_of(self)
        saved = study.saved()
        write_atomically(path, lambda: storage.as_bytes(saved), study.comm)


class BuiltIn(Criterion):
    """One of the package's criteria, as its user sees it. The package itself works with its `Study`."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.sensors = study.sensors
        self.name = study.description.name
        self.method = study.description.method
        if isinstance(study.evaluator, ExceedanceArrays):
            self.limit = study.description.limit
            self.probability = study.evaluator.probability

    def __call__(self, design: DesignLike) -> float:
        study = _current_study(self)
        return study.value(indices_of(study.measured, design).tolist())

    def __repr__(self) -> str:
        kind = f"{self.name} criterion" if type(self) is BuiltIn else type(self).__name__
        return f"<{kind}: method={self.method!r}, {len(self._study.measured)} candidates>"


class _UsersCode(Evaluator):
    """A criterion that is known only through calls of it."""

    def __init__(self, criterion: Criterion, name: str) -> None:
        self._criterion = criterion
        self._name = name

    @property
    def objective(self) -> Objective:
        return BlackBox(len(self._criterion.sensors), self._evaluate, lambda size: USERS_CRITERION_SECONDS)

    def _evaluate(self, design: tuple) -> float:
        value = self._criterion(list(design))
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(
                f"{self._name} must give one finite number for every design, but gave {value!r} for {list(design)}."
            )
        return float(value)

    def standard_error(self, design: Indices, is_sampled: bool) -> float:
        return 0.0


def warn_of_changes(comm: Comm, names: list[str], since: str) -> None:
    """Say what has changed, if anything has."""
    names = list(dict.fromkeys(names))
    if not names:
        return
    listed = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        listed += ", ..."
    verb = "has" if len(names) == 1 else "have"
    warn(comm, f"{listed} {verb} changed since {since}")


def _current_study(criterion: BuiltIn) -> Study:
    study = criterion._study
    study.sensors = criterion.sensors  # which the user may have replaced
    since = "this criterion was built, and its values are those of the old model. Build it again for the new one."
    warn_of_changes(study.comm, study.changes(), since)
    return study


def _users_study(criterion: Criterion) -> Study:
    name = str(getattr(criterion, "name", type(criterion).__name__))
    if name in BUILT_IN:
        name = f"Your {name}"  # a built-in name would promise its units
    sensors = getattr(criterion, "sensors", None)
    if not isinstance(sensors, Sensors):
        raise TypeError(
            f"{type(criterion).__name__} must set self.sensors to its Sensors. See help(goed_fd.Criterion)."
        )
    kinds_matter = sensors.kinds is not None and not kinds_are_incidental(sensors)
    comm = criterion._study.comm if isinstance(criterion, BuiltIn) else None
    return Study(Description(name, kinds_matter=kinds_matter), sensors, _UsersCode(criterion, name), comm=comm)


def study_of(criterion: Criterion) -> Study:
    """The study of any criterion, with a warning if the user has changed what it rests on."""
    if not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must be one such as GqOptimal(problem, goal), not a {type(criterion).__name__}.")
    if isinstance(criterion, BuiltIn) and type(criterion).__call__ is BuiltIn.__call__:
        return _current_study(criterion)
    return _users_study(criterion)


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
    return BuiltIn(Study(*storage.read(path)))
