"""The searches by name, and the fewest sensors that reach a target."""

from collections.abc import Callable

import numpy as np

from .constraints import Constraints, Infeasible
from .exhaustive import effort, exhaustive
from .local import best_of, exchange, greedy, iterated
from .objective import Objective
from .relaxed import relaxed

Search = Callable[[Objective, Constraints, int], list[int]]


def auto(objective: Objective, limits: Constraints, seed: int) -> list[int]:
    """Try every design where that is quick, and otherwise search iteratively. Never worse than greedy."""
    guide = objective.guide
    found = (exhaustive if effort(guide, limits)[1] < 1.0 else iterated)(guide, limits, seed)
    return found if guide is objective else best_of(objective, [greedy(objective, limits), found])


SEARCHES: dict[str, Search] = {search.__name__: search for search in (auto, greedy, exchange, relaxed, exhaustive)}


def fewest(
    search: Search, objective: Objective, limits_for: Callable[[int], Constraints], sizes: range, std: float, seed: int
) -> list[int]:
    """The smallest design that `search` finds with a criterion of at most ``std**2``."""
    floor = objective.value(np.flatnonzero(limits_for(sizes[0]).permitted).tolist())
    if floor > std**2:
        raise Infeasible(
            f"No design reaches target_std={std:g}: every permitted candidate together leaves {floor**0.5:g}. "
            "Raise the target, add candidates or lower the noise."
        )
    # Go up with greedy designs until one is good enough, then down with the real search until one is not.
    values, obstacle = {}, f"k allows {sizes[-1]} sensors at most."
    for size in sizes:
        try:
            values[size] = objective.value(greedy(objective, limits_for(size)))
        except Infeasible as error:
            obstacle = str(error)
            break
        if values[size] <= std**2:
            break
    best, lowest = None, np.inf
    for size in reversed(values):
        limits = limits_for(size)
        design = best_of(objective, [search(objective, limits, seed), greedy(objective, limits)])
        lowest = min(lowest, value := objective.value(design))
        if value <= std**2:
            best = design
        elif best is not None or not (limits.min_distance or limits.budget < np.inf):
            break  # but a budget or a spacing can make fewer sensors the better design
    if best is None:
        raise Infeasible(
            f"Found no design that reaches target_std={std:g}; the best leaves {lowest**0.5:g}. {obstacle}"
        )
    return best
