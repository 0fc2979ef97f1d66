"""Choosing the sensors."""

from functools import partial

import numpy as np

from .._design.design import Design, DesignLike
from .._search.choose import SEARCHES, fewest
from .._search.constraints import Constraints
from .._support.errors import positive_number, whole_number
from .._tape.record import untaped
from .criteria import Criterion


@untaped()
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
        The least straight-line distance between any two sensors.
    budget
        The most that the design may cost, fixed sensors included. The `Sensors` must have a cost.
    seed
        The same seed gives the same design, and for every search but ``"relaxed"`` on any number of ranks.
    target_std
        Choose the fewest sensors, and at most `k`, that bring the square root of the criterion down to this.
    """
    if not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must be one such as GqOptimal(problem, goal), not a {type(criterion).__name__}.")
    problem, objective, sensors = criterion.problem, criterion._objective, criterion.problem.sensors
    if search not in SEARCHES:
        raise ValueError(f"search must be one of {', '.join(map(repr, SEARCHES))}, not {search!r}.")
    if k is None and budget is None and target_std is None:
        raise ValueError("Say how many sensors to place: give k, a budget or a target_std.")
    if budget is not None and sensors.cost is None:
        raise ValueError("A budget needs a cost for each candidate. Pass cost= to Sensors.")
    if target_std is not None and criterion.name == "D":
        raise ValueError("DOptimal measures information, and has no deviation for a target_std. Give k or a budget.")
    fixed, forbidden = () if fixed is None else fixed, () if forbidden is None else forbidden
    fixed = problem._indices(fixed, "fixed").tolist()
    forbidden = problem._indices(forbidden, "forbidden", distinct=False).tolist()  # zones may overlap
    k, seed = None if k is None else whole_number(k, "k", 0), problem._team.seed(seed)
    limits_for = partial(
        Constraints,
        sensors.points,
        fixed=fixed,
        forbidden=forbidden,
        cost=sensors.cost,
        min_distance=positive_number(min_distance, "min_distance", or_zero=True),
        budget=None if budget is None else positive_number(budget, "budget", or_zero=True),
    )

    def choose() -> list[int]:
        if target_std is None:
            return SEARCHES[search](objective, limits_for(k), seed)
        most = len(sensors) - len(set(forbidden)) if k is None else k
        sizes = range(min(len(fixed), most), most + 1)
        return fewest(SEARCHES[search], objective, limits_for, sizes, positive_number(target_std, "target_std"), seed)

    # Small matrices are searched by one rank. A method that solves PDEs for each design needs them all.
    chosen = problem._team.on_root(choose) if criterion.method in ("exact", "svd") else choose()
    if search != "greedy":
        chosen = [*fixed, *sorted(chosen[len(fixed) :])]
    indices = np.array(chosen, dtype=int)
    return Design(
        indices=indices,
        points=sensors.points[indices],
        names=None if sensors.names is None else [sensors.names[index] for index in chosen],
        noise_std=sensors.noise_std[indices],
        cost=None if sensors.cost is None else sensors.cost[indices],
        criterion=criterion.name,
        value=criterion(indices),
        empty_value=criterion([]),
        full_value=criterion(range(len(sensors))),
        failure_values=np.array([criterion(np.delete(indices, place)) for place in range(len(indices))]),
        _candidates=sensors._fingerprint,
        _comm=problem._team.everyone,
    )
