"""Iterated local search: perturb a design, make exchanges until none helps, and repeat.

The effort is counted in passes over the candidates, so that the result does not depend on the machine. The constants
were chosen by trial, on the problems of docs/explanation/searches.md.
"""

from functools import partial

import numpy as np

from goed_fd._core.candidates.costs import Costs
from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.criteria.survival import WorstCase
from goed_fd._core.progress import progress
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.local import Merit, best_of, descend, exchange, fill_up, gains, merits
from goed_fd._core.search.packing import Undecided

# The most effort.
_SECONDS = 1.1  # of `Objective.seconds`, for one search
_LEAST_PASSES = 150  # even where those seconds buy fewer, unless they bring no progress
_SLOW = 70  # if those seconds buy fewer passes than this, a pass is slow, and the search is less patient
_PROGRESS = 2e-3  # of the value
_STAGES = 25  # of the progress bar

# What a step counts for, in passes.
_PERTURBATION = 2.0
_EXCHANGE = 1.5
_EXCHANGE_WITHIN_SITES = 0.25
_EXTRA_ADDITION = 0.25  # for each sensor that is put in beyond `_MOST_REMOVED`

# The rules for stopping early refer to an "ample" effort, which is usually the most. With sites or `survive`, whose
# passes are dearer than estimated, it is at most this many passes for each candidate.
_PASSES_FOR_EACH_CANDIDATE = 30

# The search is done when it keeps coming back to its best value, unless it has hardly looked around.
_RETURNS = 10  # since the last progress
_ARRIVALS = 4  # of those returns, from another design; to slide back from a small perturbation says little
_LEAST_SHARE = 0.25  # of an ample effort
_SINCE_PROGRESS = 1.5  # times the effort up to the last progress
_QUIET_SHARE = 1 / 3  # of an ample effort, after which a search without recent progress needs fewer arrivals
_QUIET_SINCE_PROGRESS = 2.5
_QUIET_ARRIVALS = 2

# A walk that keeps coming back to one design leaves it, by replacing most of its sensors.
_RETURNS_TO_LEAVE = 10
_SHARE_TO_REPLACE = 2 / 3

_MOST_REMOVED = 6  # sensors, in one perturbation
_BY_SITE = 0.7  # the share of perturbations that change whole sites, where those matter
_SITES_CLOSED_AND_OPENED = [(1, 1), (1, 1), (1, 1), (1, 0), (0, 1), (1, 2), (2, 1), (2, 2)]
_TEMPERATURE = 0.1  # a design that is worse by this share, over its number of sensors, is often accepted

# A tight packing may leave no way from one design to another.
_MOST_PACKED_CANDIDATES = 1000
_STUCK = 30  # twice the perturbations that changed nothing, less those that did
_RESTARTS = 8
_RESTART_GAP = 0.5  # any packing will do, so the integer programme may stop early


class _Walk:
    """A walk from one locally best design to another. It goes on from any that is nearly as good as the latest.

    `_returns` counts the trials that came close to the best value since the last progress, and `_arrivals` those of
    them that started from a worse design. `_stays` counts the trials that came close to the current value. An infinite
    `_current_value` makes the walk accept the next trial, however poor.
    """

    def __init__(self, objective: Objective, limits: Constraints, seed: int, start: list[int]) -> None:
        self._objective = objective
        self._limits = limits
        self._random = np.random.default_rng(seed)
        self._merits = merits(objective, limits)
        self.best = start
        self._best_value = objective.value(start)
        self._current = start
        self._current_value = self._best_value
        self._settled = {frozenset(start)}

        has_packing = bool(limits.quotas) or (limits.min_distance > 0 and limits.size is not None)
        self._is_packed = has_packing and objective.count <= _MOST_PACKED_CANDIDATES
        self._by_site = limits.costs.has_shared_sites and (limits.costs.has_prices or limits.min_distance > 0)
        self._restarts = _RESTARTS if self._is_packed else 0
        self._stuck = 0
        self._returns = 0
        self._arrivals = 0
        self._stays = 0
        self.passes = 0.0
        self._last_progress = 0.0

        affordable = self._seconds() / objective.seconds(len(start))
        self.most_passes = max(affordable, _LEAST_PASSES)
        self._ample_passes = self.most_passes
        if self._seconds() > _SECONDS:
            self._ample_passes = min(self.most_passes, _PASSES_FOR_EACH_CANDIDATE * objective.count)
        self._patience = np.inf
        if affordable <= _SLOW and not self._is_packed:
            self._patience = max(_LEAST_PASSES * (affordable / _SLOW) ** 3, len(start))

    def _seconds(self) -> float:
        """Harder problems get longer."""
        if isinstance(self._objective, WorstCase):
            return 3 * _SECONDS
        return 2 * _SECONDS if self._by_site else _SECONDS

    def _has_arrived(self, times: int) -> bool:
        """A change of whole sites goes far, so with those any return counts."""
        return self._by_site or self._arrivals >= times

    def _keeps_finding_the_best(self) -> bool:
        least_passes = max(_LEAST_SHARE * self._ample_passes, _SINCE_PROGRESS * self._last_progress)
        return self.passes >= least_passes and self._returns >= _RETURNS and self._has_arrived(_ARRIVALS)

    def _has_long_made_no_progress(self) -> bool:
        if self._is_packed:  # its progress may come only with a later restart
            return False
        least_passes = max(_QUIET_SHARE * self._ample_passes, _QUIET_SINCE_PROGRESS * self._last_progress)
        return self.passes >= max(least_passes, _LEAST_PASSES) and self._has_arrived(_QUIET_ARRIVALS)

    @property
    def is_done(self) -> bool:
        """Whether to stop before `most_passes`."""
        if len(self._current) <= len(self._limits.fixed):
            return True
        if self.passes >= self._last_progress + self._patience:
            return True
        return self._keeps_finding_the_best() or self._has_long_made_no_progress()

    def step(self) -> None:
        """Perturb the current design, and exchange until that does not help."""
        trial = self._perturbed()
        if not trial or self._limits.left(trial) < 0:
            return
        has_moved = set(trial) != set(self._current)
        trial, value, exchanges = descend(self._objective, self._limits, trial, self._settled)
        self.passes += _EXCHANGE * exchanges
        self._settled.add(frozenset(trial))
        if has_moved or self._current_value == np.inf:  # the walk must have a design to go on from
            self._judge(trial, value)

    def _judge(self, trial: list[int], value: float) -> None:
        """Count a trial for the rules of stopping, keep it if it is the best, and accept it by Metropolis's rule."""
        scale = abs(self._best_value)
        if self._best_value < 0:  # D is a logarithm, whose differences are relative already
            scale = min(scale, 1.0)
        if value < self._best_value - _PROGRESS * scale:
            self._last_progress = self.passes
            self._returns = 0
            self._arrivals = 0
        elif value <= self._best_value + _PROGRESS * scale:
            self._returns += 1
            if self._current_value > self._best_value + _PROGRESS * scale:
                self._arrivals += 1
        if abs(value - self._current_value) <= _PROGRESS * scale:
            self._stays += 1
        elif value < self._current_value:
            self._stays = 0
        if better(value, self._best_value):
            self.best = trial
            self._best_value = value
        if value < self._current_value + self._random.exponential(_TEMPERATURE / len(trial)) * scale:
            self._current = trial
            self._current_value = value

    def _perturbed(self) -> list[int] | None:
        """The current design with some sensors replaced, or ``None`` if it could not be filled up again."""
        self.passes += _PERTURBATION
        if self._stays >= _RETURNS_TO_LEAVE:
            self._stays = 0
            self._current_value = np.inf
            free = len(self._current) - len(self._limits.fixed)
            removed = max(int(_SHARE_TO_REPLACE * free), _MOST_REMOVED)
            self.passes += _EXTRA_ADDITION * (removed - _MOST_REMOVED)
            return self._with_other_sensors(removed)
        if self._by_site and self._random.random() < _BY_SITE:
            trial = self._with_other_sites()
        else:
            trial = self._with_other_sensors(int(self._random.integers(2, _MOST_REMOVED + 1)))
        if trial is None or set(trial) == set(self._current):
            self._stuck += 2
        else:
            self._stuck = max(self._stuck - 1, 0)
        if self._stuck > _STUCK and self._restarts:
            self._stuck = 0
            self._restarts -= 1
            self._current_value = np.inf
            return self._repacked()
        return trial

    def _any_merit(self) -> Merit:
        return self._merits[self._random.integers(len(self._merits))]

    def _free_sensors(self) -> np.ndarray:
        """Those of the current design that are not fixed, in a random order."""
        return self._random.permutation(self._current[len(self._limits.fixed) :])

    def _with_other_sensors(self, removed: int) -> list[int] | None:
        """Remove so many sensors, at random or from one neighbourhood; put in some at random, and the rest greedily."""
        limits = self._limits
        random = self._random
        free = self._free_sensors()
        if random.random() < 0.5:
            distances = np.linalg.norm(limits.points[free] - limits.points[free[0]], axis=1)
            free = free[np.argsort(distances, kind="stable")]
        removed = min(len(free), removed)
        trial = limits.fixed + free[removed:].tolist()
        for _ in range(random.integers(1, removed + 1)):
            allowed = np.flatnonzero(limits.addable(trial))
            if len(allowed):
                trial.append(int(random.choice(allowed)))
        return fill_up(self._any_merit(), limits, trial)

    def _with_other_sites(self) -> list[int] | None:
        """Close and open a few whole sites, and choose the sensors within the open ones anew."""
        random = self._random
        site = self._limits.costs.site
        free = self._free_sensors()
        closing, opening = _SITES_CLOSED_AND_OPENED[random.integers(len(_SITES_CLOSED_AND_OPENED))]
        closed = random.permutation(np.unique(site[free]))[:closing]
        kept = free[~np.isin(site[free], closed)]
        # Sensors that share a site go too, at random, to pay for a dearer or an extra site.
        draws = random.random(len(kept))
        share_that_stays = random.random()
        stays = draws < share_that_stays
        _, first_of_each_site = np.unique(site[kept], return_index=True)
        stays[first_of_each_site] = True
        trial = self._limits.fixed + kept[stays].tolist()
        for _ in range(opening):
            trial += self._at_a_new_site(trial, closed)
        filled, passes = _filled_within_sites(self._objective, self._limits, self._any_merit(), trial)
        self.passes += passes
        return filled

    def _at_a_new_site(self, design: list[int], closed: np.ndarray) -> list[int]:
        """The best sensor of a site that is neither open nor just `closed`, if one fits. Better sites are likelier."""
        costs = self._limits.costs
        allowed = self._limits.addable(design) & (costs.sensors_at_site(design) == 0) & ~np.isin(costs.site, closed)
        if not allowed.any():
            return []
        best_first = np.argsort(self._objective.additions(design, allowed), kind="stable")[: allowed.sum()]
        _, first_of_each_site = np.unique(costs.site[best_first], return_index=True)
        best_of_each = best_first[np.sort(first_of_each_site)]
        rank = int((len(best_of_each) + 1) ** self._random.random()) - 1  # whose logarithm is uniform
        return [int(best_of_each[rank])]

    def _repacked(self) -> list[int] | None:
        """Quite another design, for a tight packing that cannot be rearranged a few sensors at a time."""
        limits = self._limits
        costs = limits.costs
        dearest = costs.added([]).max() or 1.0
        # The packing is the cheapest at these random prices, which are higher for the current sensors.
        weights = self._random.random(self._objective.count) + costs.unit / dearest
        weights[self._current] += 1.0
        try:
            trial = limits.packing(Costs(weights, costs.site, costs.price / dearest), _RESTART_GAP)
        except Undecided:
            return None
        if not trial:
            return None
        return fill_up(partial(gains, self._objective), limits, trial)  # spend what is left


def _filled_within_sites(
    objective: Objective, limits: Constraints, merit: Merit, design: list[int]
) -> tuple[list[int] | None, float]:
    """Fill and exchange within a design's open sites, and then spend what is left anywhere. Gives the passes too."""
    inside = limits.among(limits.costs.sensors_at_site(design) > 0)
    whole_sites = design + np.flatnonzero(inside.addable(design)).tolist()
    passes = 0.0
    if limits.allows(whole_sites):
        design = whole_sites
    elif filled := fill_up(merit, inside, design):
        passes += _EXTRA_ADDITION * max(len(filled) - len(design) - _MOST_REMOVED, 0)
        design, _, exchanges = descend(objective, inside, filled)
        passes += _EXCHANGE_WITHIN_SITES * exchanges
    return fill_up(merit, limits, design), passes


def _from_whole_sites(objective: Objective, limits: Constraints, like: list[int], seed: int) -> list[int] | None:
    """Search among the sites alone, each with as many sensors as in the design `like`, and then place the sensors."""
    costs = limits.costs
    sites = np.unique(costs.site[limits.permitted])
    groups = [np.flatnonzero((costs.site == site) & limits.permitted) for site in sites]
    if len(groups) == limits.permitted.sum():
        return None
    sensors_at_each = len(like) / len(np.unique(costs.site[like]))
    rough = objective.merged(groups, sensors_at_each)
    if rough is None:
        return None

    first = [group[0] for group in groups]
    equipment = [costs.unit[group].mean() * min(sensors_at_each, len(group)) for group in groups]
    prices = costs.price[first] + equipment
    paid = np.flatnonzero(np.isin(sites, costs.site[limits.fixed])).tolist()
    budget = max(limits.budget, prices[np.isin(sites, costs.site[like])].sum())
    among_sites = Constraints(limits.points[first], None, paid, costs=Costs.of(len(groups), prices), budget=budget)

    design = list(limits.fixed)
    for number in iterated(rough, among_sites, seed)[len(paid) :]:
        allowed = limits.addable(design) & (costs.site == sites[number])
        if allowed.any():
            design.append(first_best(gains(objective, design, allowed)))
    return _filled_within_sites(objective, limits, partial(gains, objective), design)[0]


def iterated(objective: Objective, limits: Constraints, seed: int) -> list[int]:
    """The best design that a walk meets, from the result of single exchanges or from a choice of whole sites."""
    start = exchange(objective, limits)
    if limits.costs.has_prices and start:
        by_sites = _from_whole_sites(objective, limits, start, seed)
        if by_sites:
            start = best_of(objective, [start, descend(objective, limits, by_sites)[0]])
    walk = _Walk(objective, limits, seed, start)
    for stage in progress(range(1, _STAGES + 1), "Searching for the best design"):
        while walk.passes < walk.most_passes * stage / _STAGES and not walk.is_done:
            walk.step()
    return walk.best
