"""Choosing the sensors."""

from __future__ import annotations  # so that help() shows short signatures

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

import numpy as np

from goed_fd._core.bounds.branching import Prover
from goed_fd._core.candidates.costs import Costs
from goed_fd._core.candidates.sensors import Sensors, attributes_at, describe, fingerprint
from goed_fd._core.criteria.criterion import Criterion, study_of
from goed_fd._core.criteria.objective import BlackBox, Objective
from goed_fd._core.criteria.study import Study
from goed_fd._core.criteria.survival import WorstCase, worst_value
from goed_fd._core.designs.design import Design, DesignLike, indices_of
from goed_fd._core.errors import positive_number, whole_number
from goed_fd._core.measures import BUILT_IN
from goed_fd._core.ranks import Comm, agreed_seed, on_root, warn
from goed_fd._core.search.choose import SEARCHES, fewest, run_search
from goed_fd._core.search.constraints import Constraints, Infeasible
from goed_fd._core.search.exhaustive import MAX_SECONDS, effort, optimum
from goed_fd._core.search.local import best_of, without_waste

GivenQuota = tuple[DesignLike | str, int | None, int | None]
Bound: TypeAlias = float | Callable[[], float] | None


def _quotas(
    sensors: Sensors, quotas: Iterable[GivenQuota] | None, comm: Comm
) -> list[tuple[np.ndarray, int, int | None]]:
    checked = []
    for number, quota in enumerate(() if quotas is None else quotas):
        name = f"quotas[{number}]"
        if not isinstance(quota, tuple | list) or len(quota) != 3 or not isinstance(quota[0], Iterable):
            raise ValueError(f"{name} must be (indices, least, most), as in quotas=[([0, 1, 2], 1, 2)], not {quota!r}.")
        group = quota[0]
        if isinstance(group, str):
            if group not in (sensors.kinds or ()):
                raise ValueError(
                    f"{name} names the kind {group!r}, but the kinds are {sorted(set(sensors.kinds or ()))}."
                )
            group = np.flatnonzero(np.array(sensors.kinds) == group)
        indices = np.unique(indices_of(sensors, group, name, distinct=False))
        if not len(indices) and not quota[1]:
            warn(
                comm, f"{name} holds no candidate, so it limits nothing. For a kind, give its name in place of indices."
            )
        least = 0 if quota[1] is None else whole_number(quota[1], f"The least of {name}", 0)
        most = None if quota[2] is None or quota[2] == np.inf else whole_number(quota[2], f"The most of {name}", 0)
        if most is not None and least > most:
            raise ValueError(
                f"{name} asks for at least {least} sensors and at most {most}. Give (indices, least, most)."
            )
        checked.append((indices, least, most))
    return checked


def _warn_of_twins(sensors: Sensors, chosen: list[int], comm: Comm) -> None:
    """The reader of a sheet passes rows at one place if their kinds differ, not knowing that kinds will not matter."""
    first_at: dict[tuple, int] = {}
    for index in chosen:
        first = first_at.setdefault(tuple(sensors.points[index]), index)
        if sensors.kinds and sensors.kinds[first] != sensors.kinds[index]:
            return warn(
                comm,
                f"The design has repeated candidates: {describe(sensors, first)} and {describe(sensors, index)} read "
                "the same, as the model gives no dict by kind. Unless that is meant, keep one row for each station.",
            )


def _design(criterion: Study, sensors: Sensors, chosen: list[int], survive: int, bound: Bound) -> Design:
    about, value = criterion.description, criterion.value

    def each_goal(design: list[int]) -> np.ndarray:
        return np.sqrt(criterion.evaluator.terms(sorted(design)).values.mean(axis=0))

    extras = attributes_at(sensors, chosen)
    if not about.kinds_matter:
        extras["kinds"] = None
    if about.goals is not None:
        extras |= {"goals": about.goals, "weights": criterion.evaluator.weights}
        extras |= {"goal_std_before": each_goal([]), "goal_std_after": each_goal(chosen)}
    if about.limit is not None:
        extras |= {"limit": about.limit, "probability": criterion.evaluator.probability}
    if survive:
        extras |= {"survive": survive, "worst_value": worst_value(criterion.objective, sorted(chosen), survive)}
    return Design(
        indices=np.array(chosen, dtype=int),
        criterion=about.name,
        value=value(chosen),
        empty_value=value([]),
        full_value=value(range(len(sensors))),
        failure_values=np.array([value([*chosen[:i], *chosen[i + 1 :]]) for i in range(len(chosen))]),
        _candidates=fingerprint(sensors),
        _comm=criterion.comm,
        _bound=bound,
        rests_on=about.rests_on,
        standard_error=criterion.standard_error(chosen),
        of=about.of,
        variance_shares=criterion.evaluator.variance_shares(sorted(chosen)),
        **extras,
    )


def _with_spare_sensors(choose: Callable[[list], tuple], count: int, survive: int) -> tuple:
    """What `choose` finds, given any further quotas, with more sensors than may be lost."""
    found = choose([])
    try:
        return found if len(found[0]) > survive or not survive else choose([(np.arange(count), survive + 1, None)])
    except Infeasible:
        raise Infeasible(
            f"survive={survive} needs at least {survive + 1} sensors, and the constraints do not allow so many. Raise "
            "the budget, loosen the constraints, or leave survive out."
        ) from None


def _proved(objective: Objective, limits: Constraints, design: list[int], seconds: float) -> tuple[list[int], float]:
    """The best design that is met in about so many seconds, and the bound by then."""
    if effort(objective, limits) < min(seconds, MAX_SECONDS):
        best, bound = optimum(objective, limits)
        return best_of(objective, [design, best]), bound
    prover = Prover(objective, limits, design)
    bound = prover.prove(seconds)
    return prover.best, bound


def place_sensors(
    criterion: Criterion,
    k: int | None = None,
    search: str = "auto",
    fixed: DesignLike = (),
    forbidden: DesignLike = (),
    min_distance: float = 0.0,
    budget: float | None = None,
    seed: int = 0,
    *,
    target_std: float | None = None,
    quotas: Iterable[GivenQuota] = (),
    survive: int = 0,
    prove: float = 0.0,
) -> Design:
    """Choose the candidates that minimise a criterion.

    Parameters
    ----------
    k
        How many sensors, the fixed ones included. Leave it out to spend a `budget` or to reach a `target_std`.
    search
        ``"auto"`` is a seeded search that is never worse than ``"greedy"``. ``"relaxed"`` optimises
        continuous weights, and ``"exhaustive"`` tries every design, if there are few enough.
    fixed, forbidden
        Indices of candidates that must, or must not, be in the design.
    min_distance
        The least straight-line distance between any two sensors, except within a site, and between different
        kinds at one place.
    budget
        The most that the design may cost, fixed sensors and sites included. The `Sensors` must have a cost or a
        site_cost.
    seed
        The same seed gives the same design, and for every search but ``"relaxed"`` on any number of ranks.
    target_std
        Choose the fewest sensors, and at most `k`, that bring the square root of the criterion down to this. For
        several goals that is the root of their weighted sum.
    quotas
        A list of ``(indices, least, most)``: how many sensors a region or a kind may have, the fixed ones included.
        A kind's name may stand for its indices. The groups may overlap, and ``None`` sets no limit.
    survive
        Minimise the criterion's worst value over the loss of any one sensor, or with 2 of any two. `target_std` is then
        for that worst value. The design's `value` stays the intact one.
    prove
        Spend about so many more seconds on raising the design's `bound`, and keep any better design that turns up. The
        result then depends on the speed of the machine.

    Returns
    -------
    Design

    Raises
    ------
    ValueError
        If no design meets the constraints. The message names those that conflict.

    Examples
    --------
    >>> goed.place_sensors(criterion, 2).names
    ['W2', 'W4']
    >>> goed.place_sensors(criterion, budget=300, forbidden=[1], survive=1).total_cost
    300.0
    """
    known = study_of(criterion)
    about, intact, sensors, comm = known.description, known.objective, known.candidates(), known.comm
    is_reduced = not isinstance(intact, BlackBox)
    if search not in SEARCHES:
        raise ValueError(f"search must be one of {', '.join(map(repr, SEARCHES))}, not {search!r}.")
    if k is None and budget is None and target_std is None:
        raise ValueError("Say how many sensors to place: give k, a budget or a target_std.")
    if budget is not None and sensors.cost is None and sensors.site_cost is None:
        raise ValueError("A budget needs a cost for each candidate. Pass cost= to Sensors.")
    if target_std is not None and not about.measure.has_std:
        raise ValueError(
            f"The {about.name} criterion measures {about.measure.quantity}, and has no deviation for a target_std. "
            "Give k or a budget."
        )
    if whole_number(survive, "survive", 0) > 2:
        raise ValueError(f"survive must be 0, 1 or 2, not {survive}.")
    if positive_number(prove, "prove", or_zero=True) and not is_reduced:
        raise ValueError('prove= needs the arrays of a built-in criterion, with the method "auto", "exact" or "svd".')
    k, seed = None if k is None else whole_number(k, "k", 0), agreed_seed(comm, seed)
    if survive and k is not None and k <= survive:
        raise ValueError(f"survive={survive} needs at least {survive + 1} sensors, but k={k}. Raise k.")
    fixed = indices_of(sensors, () if fixed is None else fixed, "fixed").tolist()
    forbidden = indices_of(sensors, () if forbidden is None else forbidden, "forbidden", distinct=False).tolist()
    checked_quotas = _quotas(sensors, quotas, comm)
    constraints = partial(
        Constraints,
        sensors.points,
        fixed=fixed,
        forbidden=forbidden,
        costs=Costs.of(len(sensors), sensors.cost, sensors.sites, sensors.site_cost),
        min_distance=positive_number(min_distance, "min_distance", or_zero=True),
        budget=None if budget is None else positive_number(budget, "budget", or_zero=True),
        kinds=np.unique(sensors.kinds or [], return_inverse=True)[1] if about.kinds_matter else None,
    )
    limits_for = partial(constraints, quotas=checked_quotas)
    objective = WorstCase(intact, survive) if survive else intact

    def choose(more_quotas: list) -> tuple[list[int], float | None]:
        with_quotas = partial(constraints, quotas=checked_quotas + more_quotas)
        if target_std is not None:
            most = len(sensors) - len(set(forbidden)) if k is None else k
            sizes, std = range(min(len(fixed), most), most + 1), positive_number(target_std, "target_std")
            return fewest(SEARCHES[search], objective, with_quotas, sizes, std, seed), None
        limits = with_quotas(k)
        design, bound = run_search(search, objective, limits, seed)
        return without_waste(objective, limits, design), None if survive else bound

    def choose_and_prove() -> tuple[list[int], float | None]:
        design, bound = _with_spare_sensors(choose, len(sensors), survive)
        if prove and bound is None:
            limits = limits_for(k if target_std is None else len(design))
            best, bound = _proved(intact, limits, design, float(prove))
            design = design if survive else without_waste(intact, limits, best)
        return design, bound

    # Small matrices are searched by one rank. A method that solves PDEs for each design needs them all.
    chosen, proved = on_root(comm, choose_and_prove) if is_reduced else choose_and_prove()
    if search != "greedy":
        chosen = [*fixed, *sorted(chosen[len(fixed) :])]
    if sensors.kinds and not about.kinds_matter and about.name in BUILT_IN:
        _warn_of_twins(sensors, chosen, comm)
    value, floor = known.value(chosen), known.value(range(len(sensors)))

    def bound() -> float:
        found = proved
        if found is None and is_reduced:
            found = Prover(intact, limits_for(k if target_std is None else len(chosen)), chosen).at_the_root()
        return float(min(value, floor if found is None else max(found, floor)))

    return _design(known, sensors, chosen, int(survive), bound if about.name in BUILT_IN else None)
