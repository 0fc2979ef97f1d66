"""Greedy selection, and single exchanges."""

from collections.abc import Callable, Container
from functools import partial

import numpy as np

from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.errors import Indices
from goed_fd._core.search.constraints import Constraints

Merit = Callable[[Indices, np.ndarray], np.ndarray]
"""From a design and the candidates that may join it, a score for each: lower is better, infinite if not allowed."""

_CLOSE = 1e-6  # of the best change; the changes are no more accurate than this
_DECISIVE = 1e-5  # of the value that is left; a smaller doubt about the changes does not matter
_NO_CHANGE = 1e-12  # of the value
_LEAST_COST = 1e-9  # of the dearest, so that a gain can be divided by a cost of 0
_MOST_REPLANS = 100  # for one step, after which only the plan's own candidates are tried


def gains(objective: Objective, design: Indices, allowed: np.ndarray) -> np.ndarray:
    """The `Merit` of greedy selection: each candidate's change to the criterion.

    Where rounding could hide which of several leaves the least, as when each removes nearly all, their values decide.
    """
    changes = objective.additions(design, allowed)
    best = changes.min()
    # A change is a square, whose root is uncertain by the root of `rounding`.
    doubt = _CLOSE * abs(best) + 2 * np.sqrt(objective.rounding * abs(best)) + objective.rounding
    close = np.flatnonzero(changes <= best + doubt)
    if len(close) < 2:
        return changes
    value = objective.value(design)
    if doubt < _DECISIVE * abs(value + best):
        return changes
    values = value + changes
    values[close] = [objective.value([*design, candidate]) for candidate in close.tolist()]
    return values


def heaviest_first(weights: np.ndarray) -> Merit:
    """The `Merit` that rounds continuous weights to a design."""
    return lambda design, allowed: np.where(allowed, -weights, np.inf)


def fill_up(merit: Merit, limits: Constraints, start: Indices) -> list[int] | None:
    """Add the best candidate until none fits. Gives ``None`` if the design is then not whole."""
    design = list(start)
    while (allowed := limits.addable(design)).any():
        design.append(first_best(merit(design, allowed)))
    return design if limits.is_whole(design) else None


def _planned_step(merit: Merit, limits: Constraints, design: list[int], plan: list[int]) -> tuple[int, list[int]]:
    """The best candidate after which a design can be finished, and a `plan` that finishes it."""
    planned = np.isin(np.arange(len(limits.points)), plan) & ~limits.blocked(design).any(axis=0)
    scores = merit(design, limits.addable(design) | planned)
    plan_first = np.where(planned, -1, limits.costs.unit)
    for _ in range(_MOST_REPLANS):
        choice = first_best(scores)
        if planned[choice]:
            return choice, plan
        new_plan = limits.complete([*design, choice], plan_first)
        if new_plan is not None:
            return choice, new_plan
        scores[choice] = np.inf
    return first_best(np.where(planned, scores, np.inf)), plan


def build(merit: Merit, limits: Constraints) -> list[int]:
    """Add the best candidate at each step. If that gets stuck, add only those that leave a way to finish."""
    design = fill_up(merit, limits, limits.fixed)
    if design is not None:
        return design
    design = list(limits.fixed)
    plan = limits.feasible_design
    while len(design) < len(plan):
        choice, plan = _planned_step(merit, limits, design, plan)
        design.append(choice)
    return design


def _per_cost(objective: Objective, limits: Constraints, design: Indices, allowed: np.ndarray) -> np.ndarray:
    cost = limits.costs.added(design)
    return objective.additions(design, allowed) / (cost + _LEAST_COST * (cost.max() or 1.0))


def merits(objective: Objective, limits: Constraints) -> list[Merit]:
    """The gain, and also the gain for the cost if costs differ."""
    found: list[Merit] = [partial(gains, objective)]
    if np.ptp(limits.costs.unit) > 0 or limits.costs.has_prices:
        found.append(partial(_per_cost, objective, limits))
    return found


def best_of(objective: Objective, designs: list[list[int]]) -> list[int]:
    """The first of the best designs."""
    best = designs[0]
    for design in designs[1:]:
        if better(objective.value(design), objective.value(best)):
            best = design
    return best


def greedy(objective: Objective, limits: Constraints) -> list[int]:
    """Add the sensor that gains most. Under a budget, also try the most gain for the cost, and keep the better."""
    return best_of(objective, [build(merit, limits) for merit in merits(objective, limits)])


def _replaced(design: list[int], place: int, candidate: int) -> list[int]:
    return [*design[:place], candidate, *design[place + 1 :]]


def descend(
    objective: Objective, limits: Constraints, design: list[int], settled: Container[frozenset] = ()
) -> tuple[list[int], float, int]:
    """Make the best single exchange until none helps, as is known already of the `settled` designs.

    Returns the design, its value and the number of passes.
    """
    value = objective.value(design)
    passes = 0
    while frozenset(design) not in settled:
        allowed = limits.exchangeable(design)
        if not allowed.any():
            break
        changes = objective.exchanges(design, allowed)
        passes += 1
        if not better(value + changes.min(), value):
            break
        place, candidate = divmod(first_best(changes, value), objective.count)
        trial = _replaced(design, place, candidate)
        # A cheaper sensor can leave money for another.
        trial = fill_up(partial(gains, objective), limits, trial) or trial
        trial_value = objective.value(trial)
        if not better(trial_value, value):
            break
        design = trial
        value = trial_value
    return design, value, passes


def exchange(objective: Objective, limits: Constraints) -> list[int]:
    """Greedy, then single exchanges."""
    return descend(objective, limits, greedy(objective, limits))[0]


def without_waste(objective: Objective, limits: Constraints, design: list[int]) -> list[int]:
    """An equally good design, without sensors that add nothing, or that have a cheaper equal at the same place."""
    value = objective.value(design)
    for index in reversed(design[len(limits.fixed) :]):
        rest = [other for other in design if other != index]
        if limits.is_whole(rest) and objective.value(rest) <= value + _NO_CHANGE * abs(value):
            design = rest
    if limits.budget == np.inf:
        return design

    for place in range(len(limits.fixed), len(design)):
        is_there = (limits.points == limits.points[design[place]]).all(axis=1)
        if is_there.sum() == 1:
            continue
        extra_cost = limits.costs.exchanged(design)[place]
        cheaper = np.flatnonzero(is_there & limits.exchangeable(design)[place] & (extra_cost < 0))
        for candidate in cheaper[np.argsort(extra_cost[cheaper], kind="stable")].tolist():
            trial = _replaced(design, place, candidate)
            if not better(value, objective.value(trial)):
                design = trial
                break
    return design
