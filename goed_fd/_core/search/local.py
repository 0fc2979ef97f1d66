"""Greedy selection, and single exchanges."""

from collections.abc import Callable
from functools import partial

import numpy as np

from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.errors import Indices
from goed_fd._core.search.constraints import Constraints

Merit = Callable[[Indices, np.ndarray], np.ndarray]
"""From a design and the candidates that may join it, a score for each: lower is better, infinite if not allowed."""


def gains(objective: Objective, design: Indices, allowed: np.ndarray) -> np.ndarray:
    """The `Merit` of greedy selection: each candidate's change to the criterion.

    Where rounding could hide which of several leaves the least, as when each removes nearly all, their values decide.
    """
    changes = objective.additions(design, allowed)
    best = changes.min()
    tolerance = 1e-6 * abs(best) + 2 * np.sqrt(objective.rounding * abs(best)) + objective.rounding
    close = np.flatnonzero(changes <= best + tolerance)
    if len(close) < 2 or tolerance < 1e-5 * abs((value := objective.value(design)) + best):
        return changes
    values = value + changes
    values[close] = [objective.value([*design, candidate]) for candidate in close.tolist()]
    return values


def fill_up(merit: Merit, limits: Constraints, start: Indices) -> list[int] | None:
    """Add the best candidate until none fits. Gives ``None`` if the design is then not whole."""
    design = list(start)
    while (allowed := limits.addable(design)).any():
        design.append(first_best(merit(design, allowed)))
    return design if limits.is_whole(design) else None


def build(merit: Merit, limits: Constraints) -> list[int]:
    """Add the best candidate at each step. If that gets stuck, add only those that leave a way to finish."""
    if (design := fill_up(merit, limits, limits.fixed)) is not None:
        return design
    design, plan = list(limits.fixed), limits.feasible_design
    while len(design) < len(plan):
        planned = np.isin(np.arange(len(limits.points)), plan) & ~limits.blocked(design).any(axis=0)
        scores = merit(design, limits.addable(design) | planned)
        for attempt in range(len(scores)):
            choice = first_best(scores if attempt < 100 else np.where(planned, scores, np.inf))
            new_plan = (
                plan
                if planned[choice]
                else limits.complete([*design, choice], np.where(planned, -1, limits.costs.unit))
            )
            if new_plan is not None:
                design, plan = [*design, choice], new_plan
                break
            scores[choice] = np.inf
    return design


def _per_cost(objective: Objective, limits: Constraints, design: Indices, allowed: np.ndarray) -> np.ndarray:
    cost = limits.costs.added(design)
    return objective.additions(design, allowed) / (cost + 1e-9 * (cost.max() or 1.0))


def merits(objective: Objective, limits: Constraints) -> list[Merit]:
    """The gain, and also the gain for the cost if costs differ."""
    priced = np.ptp(limits.costs.unit) > 0 or limits.costs.has_prices
    return [partial(gains, objective), *([partial(_per_cost, objective, limits)] if priced else [])]


def best_of(objective: Objective, designs: list[list[int]]) -> list[int]:
    """The first of the best designs."""
    best = designs[0]
    for design in designs[1:]:
        best = design if better(objective.value(design), objective.value(best)) else best
    return best


def greedy(objective: Objective, limits: Constraints, seed: int = 0) -> list[int]:
    """Add the sensor that gains most. Under a budget, also try the most gain for the cost, and keep the better."""
    return best_of(objective, [build(merit, limits) for merit in merits(objective, limits)])


def descend(objective: Objective, limits: Constraints, design: list[int]) -> tuple[list[int], float, int]:
    """Make the best single exchange until none helps. Returns the design, its value and the number of passes."""
    value, passes = objective.value(design), 0
    while (allowed := limits.exchangeable(design)).any():
        changes, passes = objective.exchanges(design, allowed), passes + 1
        if not better(value + changes.min(), value):
            break
        place, candidate = divmod(first_best(changes, value), objective.count)
        trial = [*design[:place], candidate, *design[place + 1 :]]
        # A cheaper sensor can leave money for another.
        trial = fill_up(partial(gains, objective), limits, trial) or trial
        if not better(trial_value := objective.value(trial), value):
            break
        design, value = trial, trial_value
    return design, value, passes


def exchange(objective: Objective, limits: Constraints, seed: int = 0) -> list[int]:
    """Greedy, then single exchanges."""
    return descend(objective, limits, greedy(objective, limits))[0]


def without_waste(objective: Objective, limits: Constraints, design: list[int]) -> list[int]:
    """An equally good design, without sensors that add nothing, or that have a cheaper equal at the same place."""
    value = objective.value(design)
    for index in design[len(limits.fixed) :][::-1]:
        rest = [other for other in design if other != index]
        if limits.is_whole(rest) and objective.value(rest) <= value + 1e-12 * abs(value):
            design = rest
    for place in range(len(limits.fixed), len(design)) if limits.budget < np.inf else ():
        is_there = (limits.points == limits.points[design[place]]).all(axis=1)
        if is_there.sum() == 1:
            continue
        extra = limits.costs.exchanged(design)[place]
        cheaper = np.flatnonzero(is_there & limits.exchangeable(design)[place] & (extra < 0))
        for index in cheaper[np.argsort(extra[cheaper], kind="stable")].tolist():
            if not better(value, objective.value(trial := [*design[:place], index, *design[place + 1 :]])):
                design = trial
                break
    return design
