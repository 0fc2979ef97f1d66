"""The default search's time and quality on problems beside the paper's, and the cost models beside measured times.

It needs no Firedrake. With another release first on the PYTHONPATH, ``searches`` gives that one's figures.
"""

import itertools
import time
from collections.abc import Callable
from functools import partial

import numpy as np

import goed_fd as goed

SIZES = (5, 8, 12, 20)


def _lattice(count: int) -> np.ndarray:
    ticks = (np.arange(count) + 0.5) / count
    return np.array(list(itertools.product(ticks, ticks)))


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first[:, None] - second, axis=2)


def survey(name: str, sensors: goed.Sensors) -> goed.Criterion:
    """A Matérn field on 20 × 20 cells, and its mean over a disk or, for "plume", a quadratic goal.

    Sensors read the field itself ("soil"), its attraction from a depth ("gravity"), or what lies upstream ("plume").
    """
    cells = _lattice(20)
    scaled = _distances(cells, cells) / 0.15
    covariance = (1 + scaled) * np.exp(-scaled)
    distances = _distances(sensors.points, cells)
    if name == "soil":
        jacobian = np.exp(-((distances / 0.04) ** 2))
    elif name == "gravity":
        jacobian = (distances**2 + 0.15**2) ** -1.5
    else:
        downstream, across = np.moveaxis(sensors.points[:, None] - cells, 2, 0)
        width = 0.002 + 0.03 * abs(downstream)
        jacobian = np.exp(-(across**2) / width + np.minimum(downstream, 0) / 0.03) / np.sqrt(width)
    jacobian /= jacobian.sum(axis=1).mean()
    in_disk = np.linalg.norm(cells - (0.6, 0.4), axis=1) < 0.3
    gradient = in_disk / in_disk.sum()
    hessian = np.diag(gradient) if name == "plume" else None
    return goed.from_matrices(sensors, jacobian, covariance, gradient=gradient, hessian=hessian)


def _timed(job: Callable[[], object]) -> tuple[float, object]:
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def _report(label: str, criterion: goed.Criterion, **request: object) -> None:
    seconds, design = _timed(partial(goed.place_sensors, criterion, **request))  # type: ignore[arg-type]
    assert isinstance(design, goed.Design)
    print(f"{label:58} {seconds:6.2f} s  {design.worst_value or design.value:.6g}", flush=True)


def searches() -> None:
    """Print the processor time of each search, and the value that it minimised."""
    for name in ("soil", "gravity", "plume"):
        criterion = survey(name, goed.Sensors(_lattice(13), 0.02))
        for size in SIZES:
            _report(f"{name}: {size} among 169", criterion, k=size)

    random = np.random.default_rng(0)
    few = goed.Sensors(random.random((22, 2)), 0.02, 1000, sites=[f"B{i // 3}" for i in range(22)], site_cost=3000)
    for name in ("gravity", "plume"):
        criterion = survey(name, few)
        for budget in (16_000, 30_000):
            _report(f"{name}: 22 at 8 sites, budget {budget}", criterion, budget=budget)
        _report(f"{name}: the same, survive=1", criterion, budget=30_000, survive=1)
        for size, lost in ((5, 1), (11, 1), (8, 2)):
            _report(f"{name}: {size} among 22, survive={lost}", criterion, k=size, survive=lost)

    places = np.repeat(random.uniform(0.1, 0.9, (12, 2)), 25, axis=0) + random.uniform(-0.1, 0.1, (300, 2))
    many = goed.Sensors(places, 0.2, 10, sites=[f"S{i // 25}" for i in range(300)], site_cost=5000)
    for budget in (30_000, 25_600):
        _report(f"soil: 300 at 12 dear sites, budget {budget}", survey("soil", many), budget=budget)


def cost_models() -> None:
    """Print each estimate of goed_fd/_core/effort.py beside the time that is measured."""
    from goed_fd._core.bounds.branching import _Relaxations
    from goed_fd._core.bounds.weights import certify
    from goed_fd._core.criteria.criterion import study_of
    from goed_fd._core.search.constraints import Constraints
    from goed_fd._core.search.exhaustive import Exhaustive
    from goed_fd._core.search.local import greedy

    def compare(label: str, estimate: float, job: Callable[[], object]) -> None:
        measured = min(_timed(job)[0] for _ in range(3))
        print(f"{label:50} estimated {estimate:8.2g} s, measured {measured:8.2g} s", flush=True)

    for name in ("gravity", "plume"):
        sensors = goed.Sensors(_lattice(13), 0.02)
        objective = study_of(survey(name, sensors)).objective
        for size in (5, 20):
            limits = Constraints(sensors.points, size)
            design = greedy(objective, limits)
            one_pass = partial(objective.exchanges, design, limits.exchangeable(design))
            compare(f"{name}: a pass, {size} sensors", objective.seconds(size), one_pass)
            relaxations = _Relaxations(objective, limits, list(range(len(sensors))))
            free = np.arange(len(sensors))
            knapsack = relaxations.knapsacks([], free)[0]
            one_step = partial(certify, relaxations.plain([], free), knapsack, np.isin(free, design) * 1.0, 1, np.inf)
            compare(f"{name}: a step of the bound, {size} sensors", relaxations.seconds(size), one_step)
        by_schur = Exhaustive(objective, Constraints(sensors.points, 3), np.inf)
        compare(f"{name}: 3 among 169, by Schur complements", by_schur.seconds, by_schur.optimum)

        few = goed.Sensors(_lattice(4), 0.02)
        objective = study_of(survey(name, few)).objective
        for size in (4, 8):
            listed = Exhaustive(objective, Constraints(few.points, size, min_distance=0.01), np.inf)
            compare(f"{name}: {size} among 16, from a list", listed.seconds, listed.optimum)


if __name__ == "__main__":
    searches()
    cost_models()
