"""The criteria that are built from an `InverseProblem`. Smaller is better."""

from __future__ import annotations  # so that help() shows short signatures

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from goed_fd._core.candidates.sensors import kinds_are_incidental
from goed_fd._core.criteria.arrays import Arrays, Description, Terms
from goed_fd._core.criteria.criterion import BuiltIn
from goed_fd._core.criteria.storage import Study
from goed_fd._core.errors import Indices, finite_number, whole_number
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.goal import require_goal
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.ensembles import column_of
from goed_fd._pde.inference.posterior import Posterior
from goed_fd._pde.observation.drawing import outline
from goed_fd._pde.problem import InverseProblem, current, replaced_parts
from goed_fd._pde.reduction.exceedance import exceedance_arrays
from goed_fd._pde.reduction.goals import Goals, Samples
from goed_fd._pde.reduction.per_design import ESTIMATORS, PerDesign
from goed_fd._pde.reduction.projected import projected, relinearised
from goed_fd._pde.reduction.quantities import Maker, Settings, WholeField
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Field, Goal

METHODS = ("auto", "exact", "svd", *ESTIMATORS)


def _settings(
    problem: WhitenedProblem, method: str, rank: int | None, probes: int | None, seed: int | None
) -> Settings:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if rank is not None and method in ("exact", "randomized"):
        raise ValueError(f'rank= has no meaning for method="{method}". Leave it out, or use method="svd".')
    rank, probes = (n if n is None else whole_number(n, name) for n, name in ((rank, "rank"), (probes, "probes")))
    return Settings(rank, probes, problem.comms.seed(seed))


def _reduce(
    problem: WhitenedProblem, makers: Sequence[Sequence[Maker]], goals: Goals | None, method: str, settings: Settings
) -> tuple[Arrays | PerDesign, str, str]:
    """The criterion of a quantity for each point and goal, the method in use, and what the values rest on."""
    found: Arrays | PerDesign
    if method in ESTIMATORS:
        found, is_truncated = PerDesign(problem, makers, goals, method, settings), method == "randomized"
    else:
        found, reduction = projected(problem, makers, goals, method, settings.rank)
        method, is_truncated = reduction.method, reduction.is_truncated
    is_approximate = is_truncated or settings.rank is not None or problem.prior.approximate
    return found, method, "approximation" if is_approximate else "exact"


class _OfProblem(BuiltIn):
    """A criterion that warns if its problem changes. `about` has the fields of its `Description`."""

    def __init__(
        self,
        problem: InverseProblem,
        taped: WhitenedProblem,
        found: Arrays | PerDesign,
        goals: Goals | None,
        **about: Any,
    ) -> None:
        self.problem, self._taped, self._goals = problem, taped, goals
        self._per_design = found if isinstance(found, PerDesign) else None
        sensors = taped.sensors
        in_use = taped.readings.by_kind or isinstance(sensors.correlation, dict)
        kinds_matter = sensors.kinds is not None and (in_use or not kinds_are_incidental(sensors))
        names = goals.names if goals and goals.several else None
        description = Description(self.name, goals=names, kinds_matter=kinds_matter, **about)
        objective, arrays = (found, None) if isinstance(found, PerDesign) else (found.objective, found)
        super().__init__(problem.sensors, description, objective, arrays, taped.comms.everyone)
        self._warn_of_unused_unknowns()

    def _warn_of_unused_unknowns(self) -> None:
        used = self._goals.used if self._goals else set()
        is_inherited = isinstance(self._taped.given_prior, Posterior)  # from which no part can be left out
        for name in () if is_inherited else self._taped.model.taped.unused:
            if name not in used:
                what = "Neither the forward model nor the goal depends" if self._goals else "No reading depends"
                warn(self._comm, f"{what} on the unknown {name!r}. Use m.{name}, or leave it out of the prior.")

    @untaped()
    def _changes(self) -> list[str]:
        of_model = replaced_parts(self.problem, self._taped) or self._taped.guard.watch.changed()
        return super()._changes() + of_model + (self._goals.changed() if self._goals else [])

    @property
    def _arrays(self) -> Arrays:
        return self._per_design.arrays if self._per_design else super()._arrays

    @property
    def _weights(self) -> np.ndarray:
        return self._per_design.weights if self._per_design else super()._weights

    def _terms(self, design: Indices) -> Terms:
        return self._per_design.terms(tuple(design)) if self._per_design else super()._terms(design)

    def _variance_shares(self, design: Indices) -> dict[str, tuple[float, float]] | None:
        return self._arrays.variance_shares(sorted(design)) if self._goals and self._goals.has_shares else None

    def _outline(self) -> np.ndarray | None:
        meshes = [*self._taped.forward.observer.meshes, self._taped.prior.layout.spaces[0].mesh().unique()]
        return outline(meshes[0]) if self._measured.points.shape[1] == 2 else None

    def _study(self) -> Study:
        study = super()._study()
        if not self._per_design:
            return study
        warn(
            self._comm,
            f'method="{self.method}" solves PDEs for each design, so what is saved are the arrays of method="auto". '
            "Their values differ from this criterion's by its own error.",
        )
        reduction, about = self._taped.reduction("auto"), study.description
        rests_on = about.rests_on
        if rests_on in ("exact", "approximation"):
            rests_on = "approximation" if reduction.is_truncated or self._taped.prior.approximate else "exact"
        return study._replace(description=dataclasses.replace(about, method=reduction.method, rests_on=rests_on))


class AOptimal(_OfProblem):
    """The posterior variance of the unknown, integrated over the domain: ``tr(P M)``. Of a number, its variance.

    Parameters
    ----------
    of
        For a joint prior, the name of the one unknown that matters. The others are nuisances.
    method, rank, probes, seed
        See `Criterion`.

    Raises
    ------
    ValueError
        If the prior is joint and `of` names none of its unknowns.

    Examples
    --------
    >>> field = goed.AOptimal(problem)
    >>> field([0, 2]) < field([])
    True
    """

    name = "A"

    @untaped()
    def __init__(
        self,
        problem: InverseProblem,
        *,
        of: str | None = None,
        method: str = "auto",
        rank: int | None = None,
        probes: int | None = None,
        seed: int | None = 0,
    ) -> None:
        whitened = current(problem)
        names = whitened.prior.layout.names
        if names == [""] and of is not None:
            raise ValueError(f"of={of!r} names a part of a JointPrior, and this prior has no parts. Leave it out.")
        if names != [""] and of not in names:
            cause = "A joint prior's unknowns differ in their units" if of is None else f"There is no unknown {of!r}"
            raise ValueError(f"{cause}. Pass of= with one of {', '.join(map(repr, names))}.")
        settings = _settings(whitened, method, rank, probes, seed)
        field = partial(WholeField, whitened, settings, names.index(of or ""))
        found, method, rests_on = _reduce(whitened, [[field]], None, method, settings)
        super().__init__(
            problem, whitened, found, None, method=method, rests_on=rests_on if whitened.affine else "point", of=of
        )


class DOptimal(_OfProblem):
    """Minus the expected information gain: ``−½ log det(I + Σ⁻¹ F C Fᵀ)``. See `Criterion`.

    Examples
    --------
    >>> goed.place_sensors(goed.DOptimal(problem), 1).indices
    array([2])
    """

    name = "D"

    @untaped()
    def __init__(
        self,
        problem: InverseProblem,
        *,
        method: str = "auto",
        rank: int | None = None,
        probes: int | None = None,
        seed: int | None = 0,
    ) -> None:
        whitened = current(problem)
        found, method, rests_on = _reduce(whitened, [], None, method, _settings(whitened, method, rank, probes, seed))
        super().__init__(
            problem, whitened, found, None, method=method, rests_on=rests_on if whitened.affine else "point"
        )


def _points(problem: WhitenedProblem, at: Field) -> list[np.ndarray]:
    one = isinstance(at, ufl.classes.Expr | np.ndarray | Mapping) or hasattr(at, "_asdict")
    points = list(at) if isinstance(at, Iterable) and not one else [at]
    if not points:
        raise ValueError("at is an empty list. Give at least one expansion point, or leave it out.")
    return [
        problem.prior.mean if point is None else column_of(problem.prior, problem.comms, point, "at")
        for point in points
    ]


class _Expanded(_OfProblem):
    _second_order: bool

    @untaped()
    def __init__(
        self,
        problem: InverseProblem,
        goal: Goal | Sequence[Goal],
        at: Field = None,
        *,
        weights: ArrayLike | None = None,
        method: str = "auto",
        rank: int | None = None,
        probes: int | None = None,
        seed: int | None = 0,
    ) -> None:
        whitened = current(problem)
        settings, points = _settings(whitened, method, rank, probes, seed), _points(whitened, at)
        where = "point" if len(points) == 1 else "points"
        goals = Goals(whitened, goal, weights, self._second_order, where)
        indices = range(len(goals.names))
        makers = [[partial(goals.expand, index, point, settings) for index in indices] for point in points]
        found, method, rests_on = _reduce(whitened, makers, goals, method, settings)
        are_exact = all([goals.is_exact(index) for index in indices])
        is_apart = anywhere(whitened.comms.everyone, not np.allclose(whitened.model.point, points[0], 1e-12, 0.0))
        if at is None and is_apart and not are_exact and not whitened.affine:
            warn(
                whitened.comms.everyone,
                "The forward model is linearised at the problem's at=, but the goal is expanded at the prior mean, "
                "which is the default. Pass the same at= to the criterion; or pass at=prior.mean if that is meant.",
            )
        rests_on = rests_on if are_exact and whitened.affine else where
        super().__init__(problem, whitened, found, goals, method=method, rests_on=rests_on)


class GlOptimal(_Expanded):
    """The posterior variance of the linearised goal: ``gᵀ P g``. The arguments are those of `GqOptimal`.

    Examples
    --------
    >>> linear = goed.GlOptimal(problem, goal)
    >>> linear([2]) < linear([0]) < linear([])
    True
    """

    name, _second_order = "Gl", False


class GqOptimal(_Expanded):
    """The expected posterior variance of the goal's quadratic expansion.

    With the prior ``N(m_pr, C)``, the posterior covariance P, the goal's derivatives g and H at the expansion point,
    and ``b = g + H (m_pr − at)``, it is ``bᵀ P b + tr(C H P H) − ½ tr((P H)²)``. Its root is in the goal's units.

    Parameters
    ----------
    goal
        A function of `m` that returns one assembled number, or a `pyadjoint.ReducedFunctional`; or a list of them.
    at
        The expansion point, or a list of them to average over. The default is the prior mean.
    weights
        For a list of goals, the weight of each one's variance in the sum. By default each is divided by its prior
        variance.
    method, rank, probes, seed
        See `Criterion`.

    Raises
    ------
    ModelError
        If a goal cannot be taped, fails the check, or has no variance.

    Examples
    --------
    >>> energy = goed.GqOptimal(problem, lambda m: assemble(forward(m) ** 2 * dx))
    >>> goed.place_sensors(energy, 2).rests_on
    'exact'
    """

    name, _second_order = "Gq", True


class GsOptimal(_OfProblem):
    """The posterior variance of the linearised goal, averaged over prior samples: the mean of ``gᵢᵀ Pᵢ gᵢ``.

    The goal and a nonlinear forward model are linearised at each of ``prior.sample(samples, seed)``. It needs first
    derivatives only. For an affine model its expectation is at least the true expected posterior variance.
    `standard_error` gives its error over the samples.

    Parameters
    ----------
    goal, weights
        As for `GqOptimal`.
    samples, seed
        How many prior samples, at least 2, and which.
    method, rank
        See `Criterion`. A nonlinear forward model allows ``"auto"``, ``"exact"`` and ``"svd"``.

    Raises
    ------
    SolveError
        If the model or the goal diverges at a sample. None is ever dropped.
    ModelError
        If a goal cannot be taped, fails the check, or has no variance.

    Examples
    --------
    >>> sampled = goed.GsOptimal(problem, lambda m: assemble(exp(forward(m)) * dx), samples=16)
    >>> sampled.standard_error([1]) < sampled([1])
    True
    """

    name = "Gs"

    @untaped()
    def __init__(
        self,
        problem: InverseProblem,
        goal: Goal | Sequence[Goal],
        *,
        samples: int = 64,
        seed: int | None = 0,
        weights: ArrayLike | None = None,
        method: str = "auto",
        rank: int | None = None,
    ) -> None:
        whitened, count = current(problem), whole_number(samples, "samples", 2)
        goals = Goals(whitened, goal, weights, False, "samples")
        settings = _settings(whitened, method, rank, None, seed)
        drawn = Samples(whitened, goals, settings, range(count))
        if whitened.affine:
            found, method, _ = _reduce(whitened, drawn.makers(), goals, method, settings)
        elif method in ESTIMATORS:
            raise ValueError(
                f'method="{method}" would need every sample\'s tape of a nonlinear model at once. Use "auto", "exact" '
                'or "svd".'
            )
        else:
            found, method = relinearised(whitened, drawn.linearise, drawn.makers(), goals, method, settings.rank)
        super().__init__(problem, whitened, found, goals, method=method, rests_on="samples", sampled=True)


class ExceedanceOptimal(_OfProblem):
    """For deciding whether a goal exceeds a limit: ``E p (1 − p)``, where p is the posterior probability of that.

    The chance of a wrong call lies between this value and twice it. It is exact for a linear goal and an affine model.
    Otherwise the model and the goal are linearised where lines through prior samples cross the limit.

    Parameters
    ----------
    goal
        A smooth function of `m`: the quantity itself, and not its comparison with the limit.
    limit
        In the goal's units.
    samples, seed
        How many lines, at least 2, and which. Each costs at most 14 runs of the goal, and one linearisation.

    Attributes
    ----------
    limit, probability
        The limit, and the prior probability that the goal exceeds it.

    Raises
    ------
    ValueError
        If the prior cannot reach the limit. A goal that crosses it twice gets a warning.
    SolveError, ModelError
        As for `GsOptimal`.

    Examples
    --------
    >>> decision = goed.ExceedanceOptimal(problem, goal, limit=0.0)
    >>> round(decision.probability, 6), round(decision([]), 6)
    (0.5, 0.25)
    """

    name = "Exceedance"

    @untaped()
    def __init__(
        self, problem: InverseProblem, goal: Goal, limit: float, *, samples: int = 64, seed: int | None = 0
    ) -> None:
        require_goal(goal)
        limit, count = finite_number(limit, "limit"), whole_number(samples, "samples", 2)
        whitened = current(problem)
        whitened.comms.require_same(whitened.comms.everyone, np.array([limit]), "The limit")
        goals, settings = Goals(whitened, goal, None, False, "lines"), _settings(whitened, "auto", None, None, seed)
        arrays, method, sampled = exceedance_arrays(whitened, goals, limit, settings, count)
        is_exact = method == "exact" and not whitened.prior.approximate
        rests_on = "samples" if sampled else "exact" if is_exact else "approximation"
        super().__init__(
            problem, whitened, arrays, goals, method=method, rests_on=rests_on, sampled=sampled, limit=limit
        )
