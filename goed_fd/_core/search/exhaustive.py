"""The true optimum, by trying every design."""

import math

import numpy as np

from goed_fd._core.criteria.objective import Objective, better, first_best
from goed_fd._core.progress import progress
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.enumeration import Enumeration
from goed_fd._core.search.local import best_of, gains, greedy

MAX_SECONDS = 120.0


def _subsets(limits: Constraints, free: np.ndarray, sizes: range) -> int:
    """At most how many choices of these sizes there are. A budget may pay for only a few sites."""
    plain, costs = sum(math.comb(len(free), size) for size in sizes), limits.costs
    prices = costs.opening(limits.fixed)[free]
    _, first, offered = np.unique(costs.site[free[prices > 0]], return_index=True, return_counts=True)
    if not len(first):
        return plain
    sites = int(np.searchsorted(np.sort(prices[prices > 0][first]).cumsum(), limits.left(limits.fixed), side="right"))
    reached = int(np.sort(offered)[::-1][:sites].sum() + np.count_nonzero(prices == 0))
    return min(plain, math.comb(len(first), sites) * sum(math.comb(reached, size) for size in sizes))


def _by_passes(objective: Objective, limits: Constraints) -> tuple[int, float]:
    """At most how many designs there are, and the seconds for a pass over the last sensor of each."""
    free = np.flatnonzero(limits.addable(limits.fixed))
    most = limits.most_sensors(limits.fixed, free)
    least = 0 if limits.size is None else most
    designs = _subsets(limits, free, range(least, most + 1))
    passes = _subsets(limits, free, range(max(least - 1, 0), max(most, 1)))
    return designs, min(passes, 10**18) * objective.seconds(len(limits.fixed) + most)


def _enumeration(objective: Objective, limits: Constraints, designs: int, seconds: float) -> Enumeration | None:
    """The faster way, where it applies and is worth setting up."""
    found = Enumeration.of(objective, limits) if seconds > 0.02 and designs < 1e12 else None
    return found if found and found.seconds < seconds else None


def effort(objective: Objective, limits: Constraints) -> float:
    """Roughly the seconds that trying every design takes."""
    designs, seconds = _by_passes(objective, limits)
    fast = _enumeration(objective, limits, designs, seconds)
    return fast.seconds if fast else seconds


def optimum(objective: Objective, limits: Constraints) -> tuple[list[int], float]:
    """The best design, and a value that no design is below. Refuses at once if that takes too long."""
    designs, seconds = _by_passes(objective, limits)
    fast = _enumeration(objective, limits, designs, seconds)
    if (fast.seconds if fast else seconds) > MAX_SECONDS:
        count = f"{designs:,}" if designs < 10**30 else f"about 1e{math.log10(designs):.0f}"
        raise ValueError(
            f'search="exhaustive" would have to try {count} subsets, which is too many. Use search="auto", or fewer '
            "sensors or candidates."
        )
    best, slack = greedy(objective, limits), 0.0
    if fast:
        shortlist, slack = fast.shortlist()
        best = best_of(objective, [best, *shortlist])
    else:
        best = _depth_first(objective, limits, best)
    value = objective.value(best)
    return best, value - slack - 2e-9 * abs(value)  # `better` ignores smaller improvements


def _depth_first(objective: Objective, limits: Constraints, best: list[int]) -> list[int]:
    """Enumerate all but the last sensor, and score the last in one pass."""
    best_value = objective.value(best)

    def visit(design: list[int], start: int) -> None:
        nonlocal best, best_value
        allowed = limits.addable(design)
        allowed[:start] = False
        missing = None if limits.size is None else limits.size - len(design)
        last = allowed & limits.quotas.finishing(design) if limits.quotas else allowed
        if missing in (None, 1) and last.any():
            change = objective.additions(design, last).min()
            if better(objective.value(design) + change - 1e-12 * abs(change), best_value):
                trial = [*design, first_best(gains(objective, design, last))]
                if better(trial_value := objective.value(trial), best_value):
                    best, best_value = trial, trial_value
        if missing != 1:
            choices = np.flatnonzero(allowed).tolist()
            for choice in progress(choices[: len(choices) + 1 - (missing or 1)], "Trying every design"):
                visit([*design, choice], choice + 1)

    visit(limits.fixed, 0)
    return best
