"""Iterated local search: perturb a design, make exchanges until none helps, and repeat."""

from functools import partial

import numpy as np

from goed_fd._core.candidates.costs import Costs
from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.criteria.survival import WorstCase
from goed_fd._core.progress import progress
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.local import Merit, best_of, descend, exchange, fill_up, gains, merits
from goed_fd._core.search.packing import Undecided

_RESTARTS = 8  # at most, from the integer programme
_STAGES = 25  # of the progress bar
_SECONDS = 1.1  # of `Objective.seconds`, for one search
_LEAST_PASSES = 150  # even where those seconds buy fewer, unless they bring no progress
_PROGRESS = 2e-3  # of the value


def _perturb_sensors(
    objective: Objective, limits: Constraints, design: list[int], random: np.random.Generator
) -> list[int] | None:
    """Remove a few sensors, at random or from one neighbourhood; put in some at random, and the rest greedily."""
    free = random.permutation(design[len(limits.fixed) :])
    if random.random() < 0.5:
        distances = np.linalg.norm(limits.points[free] - limits.points[free[0]], axis=1)
        free = free[np.argsort(distances, kind="stable")]
    removed = min(len(free), int(random.integers(2, 7)))
    trial = limits.fixed + free[removed:].tolist()
    for _ in range(random.integers(1, removed + 1)):
        if (allowed := limits.addable(trial)).any():
            trial.append(int(random.choice(np.flatnonzero(allowed))))
    choices = merits(objective, limits)
    return fill_up(choices[random.integers(len(choices))], limits, trial)


def _new_site(
    objective: Objective, limits: Constraints, design: list[int], closed: np.ndarray, random: np.random.Generator
) -> list[int]:
    """The best sensor of a site that is neither open nor just `closed`, if one fits. Better sites are likelier."""
    site = limits.costs.site
    allowed = limits.addable(design) & (limits.costs.sensors_at_site(design) == 0) & ~np.isin(site, closed)
    if not allowed.any():
        return []
    order = np.argsort(objective.additions(design, allowed), kind="stable")[: allowed.sum()]
    best_of_each = order[np.sort(np.unique(site[order], return_index=True)[1])]
    return [int(best_of_each[int((len(best_of_each) + 1) ** random.random()) - 1])]


def _filled_within_sites(
    objective: Objective, limits: Constraints, merit: Merit, design: list[int]
) -> tuple[list[int] | None, int]:
    """Fill and exchange within a design's open sites, and then spend what is left anywhere. Gives the passes too."""
    inside, passes = limits.among(limits.costs.sensors_at_site(design) > 0), 0
    if filled := fill_up(merit, inside, design):
        design, _, passes = descend(objective, inside, filled)
    return fill_up(merit, limits, design), passes


def _perturb_sites(
    objective: Objective, limits: Constraints, design: list[int], random: np.random.Generator
) -> tuple[list[int] | None, int]:
    """Close and open a few whole sites, and choose the sensors within the open ones anew. Gives the passes too."""
    site, free = limits.costs.site, random.permutation(design[len(limits.fixed) :])
    closing, opening = [(1, 1), (1, 1), (1, 1), (1, 0), (0, 1), (1, 2), (2, 1), (2, 2)][random.integers(8)]
    closed = random.permutation(np.unique(site[free]))[:closing]
    kept = free[~np.isin(site[free], closed)]
    is_first = np.isin(np.arange(len(kept)), np.unique(site[kept], return_index=True)[1])
    # Sensors that share a site go too, at random, to pay for a dearer or an extra site.
    trial = limits.fixed + kept[is_first | (random.random(len(kept)) < random.random())].tolist()
    for _ in range(opening):
        trial += _new_site(objective, limits, trial, closed, random)
    choices = merits(objective, limits)
    return _filled_within_sites(objective, limits, choices[random.integers(len(choices))], trial)


def _from_whole_sites(objective: Objective, limits: Constraints, like: list[int], seed: int) -> list[int] | None:
    """Search among the sites alone, each with as many sensors as in the design `like`, and then place the sensors."""
    costs = limits.costs
    groups = [
        np.flatnonzero((costs.site == site) & limits.permitted) for site in np.unique(costs.site[limits.permitted])
    ]
    each = len(like) / len(np.unique(costs.site[like]))
    if len(groups) == limits.permitted.sum() or (rough := objective.merged(groups, each)) is None:
        return None
    first = [group[0] for group in groups]
    prices = costs.price[first] + [costs.unit[group].mean() * min(each, len(group)) for group in groups]
    paid = np.flatnonzero(np.isin(costs.site[first], costs.site[limits.fixed])).tolist()
    budget = max(limits.budget, prices[np.isin(costs.site[first], costs.site[like])].sum())
    among_sites = Constraints(limits.points[first], None, paid, costs=Costs.of(len(groups), prices), budget=budget)
    design = list(limits.fixed)
    for site in iterated(rough, among_sites, seed)[len(paid) :]:
        if (allowed := limits.addable(design) & (costs.site == costs.site[first[site]])).any():
            design.append(first_best(gains(objective, design, allowed)))
    return _filled_within_sites(objective, limits, partial(gains, objective), design)[0]


def _repacked(
    objective: Objective, limits: Constraints, design: list[int], random: np.random.Generator
) -> list[int] | None:
    """Quite another design, for a tight packing that cannot be rearranged a few sensors at a time."""
    costs, dearest = limits.costs, limits.costs.added([]).max() or 1.0
    weights = random.random(objective.count) + costs.unit / dearest
    weights[design] += 1.0
    try:
        trial = limits.packing(Costs(weights, costs.site, costs.price / dearest), gap=0.5)
    except Undecided:
        return None
    return trial and fill_up(partial(gains, objective), limits, trial)  # spend what is left


def iterated(objective: Objective, limits: Constraints, seed: int) -> list[int]:
    """Perturb the design and exchange again, many times; go on from any result that is nearly as good as the best.

    The effort is counted in passes over the candidates, so that the result does not depend on the machine.
    """
    random = np.random.default_rng(seed)
    best = exchange(objective, limits)
    if limits.costs.has_prices and best and (trial := _from_whole_sites(objective, limits, best, seed)):
        best = best_of(objective, [best, descend(objective, limits, trial)[0]])
    best_value = objective.value(best)
    current, current_value = best, best_value
    is_packed = bool(limits.min_distance and limits.size is not None or limits.quotas) and objective.count <= 1000
    by_site = limits.costs.has_shared_sites and bool(limits.costs.has_prices or limits.min_distance)
    seconds = _SECONDS * (3 if isinstance(objective, WorstCase) else 2 if by_site else 1)
    affordable = seconds / objective.seconds(len(best))
    # Where a pass takes over about 15 ms, stop early after so many passes without progress: the slower, the fewer.
    patience = np.inf if is_packed or affordable > 70 else max(_LEAST_PASSES * (affordable / 70) ** 3, len(best))
    passes, last_progress, stuck, restarts = 0.0, 0.0, 0, _RESTARTS * is_packed
    for stage in progress(range(1, _STAGES + 1), "Searching for a better design"):
        while passes < max(affordable, _LEAST_PASSES) * stage / _STAGES and len(current) > len(limits.fixed):
            if passes >= last_progress + patience:
                return best
            passes += 2
            if by_site and random.random() < 0.7:
                trial, within_sites = _perturb_sites(objective, limits, current, random)
                passes += within_sites / 4
            else:
                trial = _perturb_sensors(objective, limits, current, random)
            stuck = stuck + 2 if trial is None or set(trial) == set(current) else max(stuck - 1, 0)
            if stuck > 30 and restarts:
                stuck, restarts = 0, restarts - 1
                trial, current_value = _repacked(objective, limits, current, random), np.inf
            if not trial or limits.left(trial) < 0:
                continue
            trial, value, exchanges = descend(objective, limits, trial)
            passes += 1.5 * exchanges
            scale = min(abs(best_value), 1.0 if best_value < 0 else np.inf)  # D is a logarithm already
            if value < current_value + random.exponential(0.1 / len(trial)) * scale:
                current, current_value = trial, value
            if value < best_value - _PROGRESS * scale:
                last_progress = passes
            if better(value, best_value):
                best, best_value = trial, value
    return best
