"""Choosing the sensors: check what is asked, hand it to a search, and describe the design that it finds."""

from __future__ import annotations  # so that help() shows short signatures

import numbers
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core.bounds.branching import Prover
from goed_fd._core.candidates.lookup import Names
from goed_fd._core.candidates.sensors import Sensors, attributes_at, describe, fingerprint
from goed_fd._core.criteria.criterion import Criterion, study_of
from goed_fd._core.criteria.exceedance import ExceedanceArrays
from goed_fd._core.criteria.objective import BlackBox, Objective
from goed_fd._core.criteria.study import Study
from goed_fd._core.criteria.survival import worst_value
from goed_fd._core.designs.design import Design, indices_of
from goed_fd._core.designs.request import Quota, Request
from goed_fd._core.errors import Indices, positive_number, whole_number
from goed_fd._core.ranks import Comm, agreed_seed, on_root, warn
from goed_fd._core.search.choose import SEARCHES, choose
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.exhaustive import MAX_SECONDS, Exhaustive
from goed_fd._core.search.local import best_of, without_waste

Group = Design | Iterable[int | str]
"""Some candidates, by their indices or their names."""
GivenQuota = tuple[Group, int | None, int | None]


def place_sensors(
    criterion: Criterion,
    k: int | None = None,
    search: str = "auto",
    fixed: Group = (),
    forbidden: Group = (),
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
        Candidates that must, or must not, be in the design, by their indices or their names. A site's name forbids all
        of its candidates.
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
        The list may hold names, as for `forbidden`, and a kind's name may stand for the list. The groups may overlap,
        and ``None`` sets no limit.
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
    >>> goed.place_sensors(criterion, budget=300, forbidden=["W2"], survive=1).total_cost
    300.0
    """
    study = study_of(criterion)
    sensors = study.candidates()
    comm = study.comm
    quotas = () if quotas is None else quotas
    request = Request(
        size=None if k is None else whole_number(k, "k", 0),
        budget=None if budget is None else positive_number(budget, "budget", or_zero=True),
        target_std=None if target_std is None else positive_number(target_std, "target_std"),
        fixed=_group(sensors, fixed, "fixed", comm, one_each=True),
        forbidden=_group(sensors, forbidden, "forbidden", comm),
        min_distance=positive_number(min_distance, "min_distance", or_zero=True),
        quotas=tuple(_quota(sensors, quota, f"quotas[{number}]", comm) for number, quota in enumerate(quotas)),
        survive=whole_number(survive, "survive", 0),
        search=search,
        seed=agreed_seed(comm, seed),
        prove=positive_number(prove, "prove", or_zero=True),
    )
    _require_possible(request, study, sensors)
    if not study.description.kinds_matter:
        sensors.kinds = None  # This is our own copy of the candidates.

    if isinstance(study.objective, BlackBox):  # which may solve PDEs for each design, and so needs every rank
        chosen = _choose_and_prove(study.objective, request, sensors)
    else:
        chosen = on_root(comm, lambda: _choose_and_prove(study.objective, request, sensors))
    if study.description.is_built_in and not study.description.kinds_matter:
        _warn_of_twins(study.candidates(), chosen.design, comm)
    return _design(study, request, sensors, chosen)


class _Chosen(NamedTuple):
    """A `design`, and any proved lower bounds on all designs' values: intact, and after their worst loss."""

    design: list[int]
    bound: float | None
    worst_bound: float | None


def _choose_and_prove(objective: Objective, request: Request, sensors: Sensors) -> _Chosen:
    """Run the search, and then spend the seconds of `prove` on a bound, unless the search has given one."""
    design, bound = choose(objective, request, sensors)
    worst_bound = None
    if request.survive:  # The search has minimised the worst value, so its bound is not one on the intact value.
        worst_bound = bound
        bound = None
    if request.prove and bound is None:
        limits = _limits_of_the_bound(request, sensors, design)
        best, bound = _proved(objective, limits, design, request.prove)
        if not request.survive:
            design = without_waste(objective, limits, best)
    if request.search != "greedy":  # whose order says which sensor to place first
        design = [*request.fixed, *sorted(design[len(request.fixed) :])]
    return _Chosen(design, bound, worst_bound)


def _limits_of_the_bound(request: Request, sensors: Sensors, design: list[int]) -> Constraints:
    """A design for a target is compared with others of its own size."""
    size = request.size if request.target_std is None else len(design)
    return Constraints.of(request, sensors, size)


def _proved(objective: Objective, limits: Constraints, design: list[int], seconds: float) -> tuple[list[int], float]:
    """The best design that is met in about so many seconds, and the bound by then."""
    exhaustive = Exhaustive(objective, limits, seconds)
    if exhaustive.seconds < min(seconds, MAX_SECONDS):
        best, bound = exhaustive.optimum()
        return best_of(objective, [design, best]), bound
    prover = Prover(objective, limits, design)
    bound = prover.prove(seconds)
    return prover.best, bound


def _bound(study: Study, request: Request, sensors: Sensors, chosen: _Chosen) -> float:
    """A value that no design within the request can beat. The `Design` computes it when it is first asked for."""
    bound = chosen.bound
    if bound is None and not isinstance(study.objective, BlackBox):
        limits = _limits_of_the_bound(request, sensors, chosen.design)
        bound = Prover(study.objective, limits, chosen.design).at_the_root()
    floor = study.value(range(len(sensors)))
    if bound is None or bound < floor:
        bound = floor
    return float(min(bound, study.value(chosen.design)))


def _design(study: Study, request: Request, sensors: Sensors, chosen: _Chosen) -> Design:
    """The chosen sensors, with every figure that is reported of them."""
    about = study.description
    evaluator = study.evaluator
    indices = chosen.design

    def each_goal(design: Indices) -> np.ndarray:
        return np.sqrt(evaluator.terms(sorted(design)).values.mean(axis=0))

    extras = attributes_at(sensors, indices)
    if about.goals is not None:
        extras["goals"] = about.goals
        extras["weights"] = evaluator.weights
        extras["goal_std_before"] = each_goal([])
        extras["_goal_std_fixed"] = each_goal(request.fixed)
        extras["goal_std_after"] = each_goal(indices)
    if isinstance(evaluator, ExceedanceArrays):
        extras["limit"] = about.limit
        extras["probability"] = evaluator.probability
    if request.survive:
        extras["survive"] = request.survive
        extras["worst_value"] = worst_value(study.objective, sorted(indices), request.survive)
        extras["_worst_bound"] = chosen.worst_bound
    if about.is_built_in:
        extras["_bound"] = partial(_bound, study, request, sensors, chosen)
    without_each = [[other for other in indices if other != index] for index in indices]
    return Design(
        indices=np.array(indices, dtype=int),
        criterion=about.name,
        value=study.value(indices),
        empty_value=study.value([]),
        fixed_value=study.value(request.fixed),
        full_value=study.value(range(len(sensors))),
        failure_values=np.array([study.value(rest) for rest in without_each]),
        rests_on=about.rests_on,
        standard_error=study.standard_error(indices),
        of=about.of,
        variance_shares=evaluator.variance_shares(sorted(indices)),
        _request=request,
        _candidates=fingerprint(sensors),
        _comm=study.comm,
        **extras,
    )


def _group(sensors: Sensors, given: Any, argument: str, comm: Comm, one_each: bool = False) -> tuple[int, ...]:
    """Candidates that are given by index or by name, as distinct indices.

    With `one_each`, a name must stand for a single candidate, and a list of indices alone may repeat none.
    """
    if given is None:
        return ()
    if isinstance(given, str):
        given = [given]
    if isinstance(given, Design) or not isinstance(given, Iterable):
        return tuple(indices_of(sensors, given, argument).tolist())
    entries = list(given)
    if not any(isinstance(entry, str) for entry in entries):
        return tuple(dict.fromkeys(indices_of(sensors, entries, argument, distinct=one_each).tolist()))

    names = Names(sensors, comm)
    indices = []
    for entry in entries:
        if not isinstance(entry, str):
            indices += indices_of(sensors, [entry], argument).tolist()
        elif one_each:
            indices.append(names.one(str(entry)))
        else:
            indices += names.all(str(entry))
    return tuple(dict.fromkeys(indices))


def _quota(sensors: Sensors, quota: Any, argument: str, comm: Comm) -> Quota:
    if not isinstance(quota, tuple | list) or len(quota) != 3 or not isinstance(quota[0], Iterable):
        raise ValueError(f"{argument} must be (indices, least, most), as in quotas=[([0, 1, 2], 1, 2)], not {quota!r}.")
    group, least, most = quota
    if isinstance(group, str):
        kinds = sensors.kinds or []
        if group not in kinds:
            raise ValueError(
                f"{argument} names the kind {group!r}, but the kinds are {sorted(set(kinds))}. Put the names of "
                "candidates or sites in a list."
            )
        group = [index for index, kind in enumerate(kinds) if kind == group]
    indices = tuple(sorted(_group(sensors, group, argument, comm)))
    if not indices and not least:
        warn(
            comm, f"{argument} holds no candidate, so it limits nothing. For a kind, give its name in place of indices."
        )

    least = 0 if least is None else whole_number(least, f"The least of {argument}", 0)
    if most is None or (isinstance(most, numbers.Real) and most == np.inf):
        return Quota(indices, least, None)
    most = whole_number(most, f"The most of {argument}", 0)
    if least > most:
        raise ValueError(
            f"{argument} asks for at least {least} sensors and at most {most}. Give (indices, least, most)."
        )
    return Quota(indices, least, most)


def _require_possible(request: Request, study: Study, sensors: Sensors) -> None:
    """Refuse what is incomplete, or what this criterion and these candidates cannot serve."""
    about = study.description
    if request.search not in SEARCHES:
        raise ValueError(f"search must be one of {', '.join(map(repr, SEARCHES))}, not {request.search!r}.")
    if request.size is None and request.budget is None and request.target_std is None:
        raise ValueError("Say how many sensors to place: give k, a budget or a target_std.")
    if request.budget is not None and sensors.cost is None and sensors.site_cost is None:
        raise ValueError("A budget needs a cost for each candidate. Pass cost= to Sensors.")
    if request.target_std is not None and not about.measure.has_std:
        raise ValueError(
            f"The {about.name} criterion measures {about.measure.quantity}, and has no deviation for a target_std. "
            "Give k or a budget."
        )
    if request.prove and isinstance(study.objective, BlackBox):
        raise ValueError('prove= needs the arrays of a built-in criterion, with the method "auto", "exact" or "svd".')
    survive = request.survive
    if survive > 2:
        raise ValueError(f"survive must be 0, 1 or 2, not {survive}.")
    if survive and request.size is not None and request.size <= survive:
        raise ValueError(f"survive={survive} needs at least {survive + 1} sensors, but k={request.size}. Raise k.")


def _warn_of_twins(sensors: Sensors, chosen: list[int], comm: Comm) -> None:
    """Warn if two chosen candidates differ only in a kind that the model ignores, and so are the same measurement.

    `Sensors.from_file` cannot warn of them, as it does not know the model.
    """
    first_at: dict[tuple, int] = {}
    for index in chosen:
        first = first_at.setdefault(tuple(sensors.points[index]), index)
        if sensors.kinds and sensors.kinds[first] != sensors.kinds[index]:
            warn(
                comm,
                f"The design has repeated candidates: {describe(sensors, first)} and {describe(sensors, index)} read "
                "the same, as the model gives no dict by kind. Unless that is meant, keep one row for each station.",
            )
            return
