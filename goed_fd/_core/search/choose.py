"""From a request to a design: the searches by name, and the fewest sensors that reach a target."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.criteria.objective import BlackBox, Objective
from goed_fd._core.criteria.survival import WorstCase
from goed_fd._core.designs.request import Quota, Request
from goed_fd._core.search.constraints import Constraints, Infeasible
from goed_fd._core.search.exhaustive import Exhaustive
from goed_fd._core.search.iterated import iterated
from goed_fd._core.search.local import best_of, exchange, greedy, without_waste
from goed_fd._core.search.relaxed import relaxed

_QUICK_SECONDS = 1.0  # within which "auto" tries every design


class Found(NamedTuple):
    """A search's `design`. If it has tried them all, no design has a value below the `bound`."""

    design: list[int]
    bound: float | None = None


def _auto(objective: Objective, limits: Constraints, seed: int) -> Found:
    """Try every design where that is quick, and otherwise search iteratively. Never worse than greedy.

    An objective that solves PDEs for each design is searched through its cheap surrogate. Any other is its own.
    """
    surrogate = objective.surrogate
    everything = limits.fixed + np.flatnonzero(limits.addable(limits.fixed)).tolist()
    if not isinstance(surrogate, BlackBox) and limits.allows(everything):  # a user's criterion need not fall
        return Found(everything, objective.value(everything))
    exhaustive = Exhaustive(surrogate, limits, _QUICK_SECONDS)
    if exhaustive.seconds < _QUICK_SECONDS:
        found = Found(*exhaustive.optimum())
    else:
        found = Found(iterated(surrogate, limits, seed))
    if surrogate is objective:
        return found
    return Found(best_of(objective, [greedy(objective, limits), found.design]))


SEARCHES: dict[str, Callable[[Objective, Constraints, int], Found]] = {
    "auto": _auto,
    "greedy": lambda objective, limits, seed: Found(greedy(objective, limits)),
    "exchange": lambda objective, limits, seed: Found(exchange(objective, limits)),
    "relaxed": lambda objective, limits, seed: Found(relaxed(objective, limits, seed)),
    "exhaustive": lambda objective, limits, seed: Found(*Exhaustive(objective, limits).optimum()),
}


def choose(intact: Objective, request: Request, sensors: Sensors) -> Found:
    """The design for a request. With `survive`, its bound is one on the value after the worst loss."""
    if not request.survive:
        return _search(intact, request, sensors)
    objective = WorstCase(intact, request.survive)
    found = _search(objective, request, sensors)
    if len(found.design) > request.survive:
        return found
    # No sensor of that design would survive, so search again among the designs that keep one.
    one_is_left = Quota(tuple(range(len(sensors))), request.survive + 1, None)
    try:
        return _search(objective, replace(request, quotas=(*request.quotas, one_is_left)), sensors)
    except Infeasible:
        raise Infeasible(
            f"survive={request.survive} needs at least {request.survive + 1} sensors, and the constraints do not allow "
            "so many. Raise the budget, loosen the constraints, or leave survive out."
        ) from None


def _search(objective: Objective, request: Request, sensors: Sensors) -> Found:
    if request.target_std is not None:
        return Found(_fewest(objective, request, sensors, request.target_std))
    limits = Constraints.of(request, sensors, request.size)
    design, bound = SEARCHES[request.search](objective, limits, request.seed)
    return Found(without_waste(objective, limits, design), bound)


def _sizes_for_a_target(objective: Objective, request: Request, sensors: Sensors, std: float) -> range:
    """The numbers of sensors that are worth trying."""
    most = len(sensors) - len(request.forbidden) if request.size is None else request.size
    limits = Constraints.of(request, sensors, min(len(request.fixed), most))
    intact = objective.intact if isinstance(objective, WorstCase) else objective
    floor = intact.value(np.flatnonzero(limits.permitted).tolist())
    if floor > std**2:
        raise Infeasible(
            f"No design reaches target_std={std:g}: every permitted candidate together leaves {floor**0.5:g}. "
            "Raise the target, add candidates or lower the noise."
        )
    least = len(limits.fixed) + limits.quotas.fewest_more(limits.fixed)
    return range(min(least, most), most + 1)


def _greedy_until_enough(
    objective: Objective, request: Request, sensors: Sensors, std: float
) -> tuple[list[Constraints], str]:
    """The limits for each feasible size, up to the first at which greedy reaches the target; and what ends the list."""
    sizes = _sizes_for_a_target(objective, request, sensors, std)
    feasible: list[Constraints] = []
    for size in sizes:
        limits = None
        try:
            limits = Constraints.of(request, sensors, size)
            design = greedy(objective, limits)
        except Infeasible as error:
            if limits is not None and limits.quotas and limits.allows_more(sizes[-1]):
                continue  # groups that overlap can rule out a size and allow a larger one
            if feasible:
                return feasible, str(error)
            # If no size at all is feasible, this raises the better error, which does not blame the size.
            _ = Constraints.of(request, sensors, None).feasible_design
            raise
        feasible.append(limits)
        if objective.value(design) <= std**2:
            break
    return feasible, f"k allows {sizes[-1]} sensors at most."


def _fewest(objective: Objective, request: Request, sensors: Sensors, std: float) -> list[int]:
    """The smallest design that the search finds with a criterion of at most ``std**2``.

    It goes up with greedy designs until one is good enough, and then down with the search until one is not.
    """
    feasible, obstacle = _greedy_until_enough(objective, request, sensors, std)
    best = None
    lowest = np.inf
    for limits in reversed(feasible):
        found = SEARCHES[request.search](objective, limits, request.seed)
        design = best_of(objective, [found.design, greedy(objective, limits)])
        value = objective.value(design)
        lowest = min(lowest, value)
        if value <= std**2:
            best = design
        elif limits.is_plain:
            break
        elif best is not None and Exhaustive(objective, limits, _QUICK_SECONDS).seconds > _QUICK_SECONDS:
            break  # a budget, a spacing or a quota can make fewer sensors better, but that is too slow to rule out
    if best is None:
        raise Infeasible(
            f"Found no design that reaches target_std={std:g}; the best leaves {lowest**0.5:g}. {obstacle}"
        )
    return best
