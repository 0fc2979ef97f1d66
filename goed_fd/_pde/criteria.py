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
from goed_fd._core.criteria.criterion import BuiltIn
from goed_fd._core.criteria.objective import Evaluator
from goed_fd._core.criteria.study import Description, Saved, Study
from goed_fd._core.errors import finite_number, whole_number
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
    if rank is not None:
        rank = whole_number(rank, "rank")
    if probes is not None:
        probes = whole_number(probes, "probes")
    return Settings(rank, probes, problem.comms.seed(seed))


def _reduce(
    problem: WhitenedProblem, makers: Sequence[Sequence[Maker]], goals: Goals | None, method: str, settings: Settings
) -> tuple[Evaluator, str, str]:
    """What evaluates the criterion, the method in use, and what the values rest on.

    ``makers[i][j]`` makes the quantity of goal j at expansion point i.
    """
    evaluator: Evaluator
    if method in ESTIMATORS:
        evaluator = PerDesign(problem, makers, goals, method, settings)
        is_truncated = method == "randomized"
    else:
        evaluator, reduction = projected(problem, makers, goals, method, settings.rank)
        method = reduction.method
        is_truncated = reduction.is_truncated
    is_approximate = is_truncated or settings.rank is not None or problem.prior.approximate
    return evaluator, method, "approximation" if is_approximate else "exact"


class _ProblemStudy(Study):
    """The study of a problem, which may change later. `about` has the fields of its `Description`."""

    def __init__(
        self,
        name: str,
        problem: InverseProblem,
        whitened: WhitenedProblem,
        evaluator: Evaluator,
        goals: Goals | None,
        **about: Any,
    ) -> None:
        self._problem = problem
        self._whitened = whitened
        self._goals = goals
        sensors = whitened.sensors
        kinds_are_used = whitened.readings.by_kind or isinstance(sensors.correlation, dict)
        kinds_matter = sensors.kinds is not None and (kinds_are_used or not kinds_are_incidental(sensors))
        goal_names = goals.names if goals and goals.several else None
        description = Description(name, goals=goal_names, kinds_matter=kinds_matter, **about)
        super().__init__(description, problem.sensors, evaluator, comm=whitened.comms.everyone)
        self._warn_of_unused_unknowns()

    def _warn_of_unused_unknowns(self) -> None:
        used = self._goals.used if self._goals else set()
        if isinstance(self._whitened.given_prior, Posterior):  # from which no part can be left out
            return
        what = "Neither the forward model nor the goal depends" if self._goals else "No reading depends"
        for name in self._whitened.unread_unknowns:
            if name not in used:
                warn(self.comm, f"{what} on the unknown {name!r}. Use m.{name}, or leave it out of the prior.")

    @untaped()
    def changes(self) -> list[str]:
        of_model = replaced_parts(self._problem, self._whitened) or self._whitened.guard.watch.changed()
        of_goals = self._goals.changed() if self._goals else []
        return super().changes() + of_model + of_goals

    def outline(self) -> np.ndarray | None:
        is_a_map = self.measured.points.shape[1] == 2
        return outline(self._whitened.meshes[0]) if is_a_map else None

    def saved(self) -> Saved:
        if not isinstance(self.evaluator, PerDesign):
            return super().saved()
        arrays = self.evaluator.arrays
        warn(
            self.comm,
            f'method="{self.description.method}" solves PDEs for each design, so what is saved are the arrays of '
            'method="auto". Their values differ from this criterion\'s by its own error.',
        )
        reduction = self._whitened.reduction("auto")
        rests_on = self.description.rests_on
        if rests_on in ("exact", "approximation"):
            rests_on = "approximation" if reduction.is_truncated or self._whitened.prior.approximate else "exact"
        description = dataclasses.replace(self.description, method=reduction.method, rests_on=rests_on)
        return Saved(description, self.candidates(), arrays, self.outline())


class AOptimal(BuiltIn):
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
        is_joint = names != [""]
        if not is_joint and of is not None:
            raise ValueError(f"of={of!r} names a part of a JointPrior, and this prior has no parts. Leave it out.")
        if is_joint and of not in names:
            cause = "A joint prior's unknowns differ in their units" if of is None else f"There is no unknown {of!r}"
            raise ValueError(f"{cause}. Pass of= with one of {', '.join(map(repr, names))}.")
        settings = _settings(whitened, method, rank, probes, seed)
        field = partial(WholeField, whitened, settings, names.index(of or ""))
        evaluator, method, rests_on = _reduce(whitened, [[field]], None, method, settings)
        if not whitened.affine:
            rests_on = "point"
        self.problem = problem
        super().__init__(
            _ProblemStudy(self.name, problem, whitened, evaluator, None, method=method, rests_on=rests_on, of=of)
        )


class DOptimal(BuiltIn):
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
        settings = _settings(whitened, method, rank, probes, seed)
        evaluator, method, rests_on = _reduce(whitened, [], None, method, settings)
        if not whitened.affine:
            rests_on = "point"
        self.problem = problem
        super().__init__(_ProblemStudy(self.name, problem, whitened, evaluator, None, method=method, rests_on=rests_on))


def _points(problem: WhitenedProblem, at: Field) -> list[np.ndarray]:
    """The expansion points, as columns."""
    is_joint_value = isinstance(at, Mapping) or hasattr(at, "_asdict")  # a dict or a named tuple
    is_one_point = is_joint_value or isinstance(at, ufl.classes.Expr | np.ndarray)
    points = list(at) if isinstance(at, Iterable) and not is_one_point else [at]
    if not points:
        raise ValueError("at is an empty list. Give at least one expansion point, or leave it out.")
    return [
        problem.prior.mean if point is None else column_of(problem.prior, problem.comms, point, "at")
        for point in points
    ]


def _warn_if_linearised_elsewhere(problem: WhitenedProblem, prior_mean: np.ndarray) -> None:
    is_the_same = np.allclose(problem.model.point, prior_mean, rtol=1e-12, atol=0.0)
    if anywhere(problem.comms.everyone, not is_the_same):
        warn(
            problem.comms.everyone,
            "The forward model is linearised at the problem's at=, but the goal is expanded at the prior mean, "
            "which is the default. Pass the same at= to the criterion; or pass at=prior.mean if that is meant.",
        )


class _Expanded(BuiltIn):
    """G_l and G_q, which differ only in the order to which they expand the goal."""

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
        settings = _settings(whitened, method, rank, probes, seed)
        points = _points(whitened, at)
        where = "point" if len(points) == 1 else "points"
        goals = Goals(whitened, goal, weights, second_order=self.name == "Gq", where=where)
        indices = range(len(goals.names))
        makers = [[partial(goals.expand, index, point, settings) for index in indices] for point in points]
        evaluator, method, rests_on = _reduce(whitened, makers, goals, method, settings)

        are_exact = all([goals.is_exact(index) for index in indices])
        if at is None and not are_exact and not whitened.affine:
            _warn_if_linearised_elsewhere(whitened, points[0])
        if not (are_exact and whitened.affine):
            rests_on = where
        self.problem = problem
        super().__init__(
            _ProblemStudy(self.name, problem, whitened, evaluator, goals, method=method, rests_on=rests_on)
        )


class GlOptimal(_Expanded):
    """The posterior variance of the linearised goal: ``gᵀ P g``. The arguments are those of `GqOptimal`.

    Examples
    --------
    >>> linear = goed.GlOptimal(problem, goal)
    >>> linear([2]) < linear([0]) < linear([])
    True
    """

    name = "Gl"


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

    name = "Gq"


class GsOptimal(BuiltIn):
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
        whitened = current(problem)
        count = whole_number(samples, "samples", 2)
        goals = Goals(whitened, goal, weights, second_order=False, where="samples")
        settings = _settings(whitened, method, rank, None, seed)
        drawn = Samples(whitened, goals, settings, range(count))
        if whitened.affine:
            evaluator, method, _ = _reduce(whitened, drawn.makers(), goals, method, settings)
        elif method in ESTIMATORS:
            raise ValueError(
                f'method="{method}" would need every sample\'s tape of a nonlinear model at once. Use "auto", "exact" '
                'or "svd".'
            )
        else:
            evaluator, method = relinearised(whitened, drawn.linearise, drawn.makers(), goals, method, settings.rank)
        about = {"method": method, "rests_on": "samples", "sampled": True}
        self.problem = problem
        super().__init__(_ProblemStudy(self.name, problem, whitened, evaluator, goals, **about))


class ExceedanceOptimal(BuiltIn):
    """For deciding whether a goal exceeds a limit: ``E p (1 − p)``, where p is the posterior probability of that.

    The chance of a wrong call lies between this value and twice it. It is exact for a linear goal and an affine model.
    Otherwise the model and the goal are linearised where lines through prior samples cross the limit.

    Parameters
    ----------
    goal
        A continuous function of `m`: the quantity itself, and not its comparison with the limit. It may be the `max` of
        several assembled numbers.
    limit
        In the goal's units.
    samples, seed
        How many lines, at least 2, and which. Each costs at most 14 runs of the goal, and about two
        linearisations.

    Attributes
    ----------
    limit, probability
        The limit, and the prior probability that the goal exceeds it.

    Raises
    ------
    ValueError
        If the prior cannot reach the limit. A goal that the lines cannot follow gets a warning.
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
        limit = finite_number(limit, "limit")
        count = whole_number(samples, "samples", 2)
        whitened = current(problem)
        whitened.comms.require_same(whitened.comms.everyone, np.array([limit]), "The limit")
        goals = Goals(whitened, goal, None, second_order=False, where="lines")
        settings = _settings(whitened, "auto", None, None, seed)
        arrays, method, sampled = exceedance_arrays(whitened, goals, limit, settings, count)

        if sampled:
            rests_on = "samples"
        elif method == "exact" and not whitened.prior.approximate:
            rests_on = "exact"
        else:
            rests_on = "approximation"
        about = {"method": method, "rests_on": rests_on, "sampled": sampled, "limit": limit}
        self.problem = problem
        super().__init__(_ProblemStudy(self.name, problem, whitened, arrays, goals, **about))
