"""The design criteria. Smaller is better."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import ufl

from .._criteria.methods import Spectral, reduce
from .._criteria.quantities import ExpandedGoal, Quantity, Settings, WholeField, refuse_if_flat
from .._criteria.randomized import Randomized
from .._design.design import DesignLike
from .._linalg.traces import Estimate
from .._search.objective import Objective
from .._support.errors import whole_number
from .._tape.record import untaped
from .._whitened.goal import Goal
from .problem import InverseProblem

_METHODS = ("auto", "exact", "svd", "spectral", "randomized")
Maker = Callable[[InverseProblem, Settings], Quantity]


def _checked(problem: InverseProblem) -> InverseProblem:
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"A criterion's first argument must be an InverseProblem, not a {type(problem).__name__}.")
    return problem


class Criterion:
    """A function of a design: ``criterion(design)`` is its full value, constants included.

    Parameters
    ----------
    method
        ``"exact"``, ``"svd"``, ``"spectral"`` or ``"randomized"``. ``"auto"`` takes the cheaper of the first two,
        and the attribute `method` says which.
    rank
        How many eigenpairs ``"svd"`` or ``"spectral"`` keeps. By default the spectrum decides.
    probes
        How many random vectors estimate a trace: 64 for ``"randomized"``; 16, to begin with, for the constant of
        the other methods.
    seed
        Fixes those vectors.
    """

    name: str

    @untaped()
    def __init__(
        self,
        problem: InverseProblem,
        makers: Sequence[Maker],
        method: str,
        rank: int | None,
        probes: int | None,
        seed: int | None,
    ) -> None:
        problem = _checked(problem)
        if method not in _METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
        if rank is not None and method in ("exact", "randomized"):
            raise ValueError(f'rank= has no meaning for method="{method}". Leave it out, or use method="svd".')
        rank, probes = (n if n is None else whole_number(n, name) for n, name in ((rank, "rank"), (probes, "probes")))
        settings = Settings(rank, probes, problem._team.seed(seed))
        if method == "auto":
            method = problem._cheapest_method() if rank is None else "svd"
        self.problem, self.method = problem, method
        ready = [partial(make, problem, settings) for make in makers]
        self._objective: Objective
        if method in ("exact", "svd"):
            reduced, error = reduce(problem, problem._basis(method, rank), ready)
            self._objective, self._estimate = reduced, lambda design: Estimate(reduced.value(design), error)
            return
        quantities = [make() for make in ready]
        refuse_if_flat([quantity.flat for quantity in quantities] or [False])
        estimator = (Spectral if method == "spectral" else Randomized)(problem, quantities, settings)

        @cache
        def estimate(design: tuple) -> Estimate:
            found = estimator(np.array(design, dtype=int))
            return problem._team.on_root(lambda: found)  # to the last bit, as all ranks must search alike

        @cache
        def guide() -> Objective:
            made = [partial(quantities.__getitem__, i) for i in range(len(quantities))]
            return reduce(problem, problem._basis(problem._cheapest_method(), None), made)[0]

        self._estimate = estimate
        self._objective = Objective(len(problem.sensors), lambda design: estimate(design).value, guide)

    @untaped()
    def _at(self, design: DesignLike) -> Estimate:
        return self._estimate(tuple(sorted(self.problem._indices(design).tolist())))

    def __call__(self, design: DesignLike) -> float:
        return self._at(design).value

    def standard_error(self, design: DesignLike) -> float:
        """The sampling error of ``criterion(design)``. It leaves out the error of truncating to a rank."""
        return self._at(design).error

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: method={self.method!r}, {len(self.problem.sensors)} candidates>"


class AOptimal(Criterion):
    """The posterior variance of the parameter, integrated over the domain: ``tr(P M)``. See `Criterion`."""

    name = "A"

    def __init__(
        self,
        problem: InverseProblem,
        *,
        method: str = "auto",
        rank: int | None = None,
        probes: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(problem, [WholeField], method, rank, probes, seed)


class DOptimal(Criterion):
    """Minus the expected information gain: ``−½ log det(I + Σ⁻¹ F C Fᵀ)``. See `Criterion`."""

    name = "D"

    def __init__(
        self,
        problem: InverseProblem,
        *,
        method: str = "auto",
        rank: int | None = None,
        probes: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(problem, [], method, rank, probes, seed)


class _GoalOriented(Criterion):
    _second_order: bool

    def __init__(
        self,
        problem: InverseProblem,
        goal: Goal,
        at: Any = None,
        *,
        method: str = "auto",
        rank: int | None = None,
        probes: int | None = None,
        seed: int | None = 0,
    ) -> None:
        points = list(at) if isinstance(at, Iterable) and not isinstance(at, ufl.classes.Expr | np.ndarray) else [at]
        if not points:
            raise ValueError("at is an empty list. Give at least one expansion point, or leave it out.")

        expand = partial(ExpandedGoal, goal=goal, second_order=self._second_order)
        mean = _checked(problem).prior.mean
        with untaped():
            makers = [partial(expand, at=problem._field(mean if point is None else point, "at")) for point in points]
        super().__init__(problem, makers, method, rank, probes, seed)


class GlOptimal(_GoalOriented):
    """The posterior variance of the linearised goal: ``gᵀ P g``. The arguments are those of `GqOptimal`."""

    name, _second_order = "Gl", False


class GqOptimal(_GoalOriented):
    """The expected posterior variance of the goal's quadratic expansion.

    With the prior ``N(m_pr, C)``, the posterior covariance P, the goal's derivatives g and H at the expansion point,
    and ``b = g + H (m_pr − at)``, it is ``bᵀ P b + tr(C H P H) − ½ tr((P H)²)``. Its root is in the goal's units.

    Parameters
    ----------
    goal
        A function of `m` that returns one assembled number.
    at
        The expansion point, or a list of them to average over. The default is the prior mean.
    method, rank, probes, seed
        See `Criterion`.
    """

    name, _second_order = "Gq", True
