"""One measurement in a process of its own: ``cases.py NAME '{"argument": ...}'`` prints its figures as JSON."""

import cProfile
import gc
import json
import pstats
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
import pyadjoint

import contaminant
import goed_fd as goed
from goed_fd._pde.derivatives import goal
from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import values
from measuring import gigabytes, main, timed
from paper_problems import source, tracer

WORLD = fd.COMM_WORLD


def design(
    cells: int,
    candidates: int = 13,
    sensors: int = 20,
    method: str = "auto",
    check: bool = False,
    members: bool = False,
    repeats: int = 1,
    peer: str | None = None,
    profile: bool = False,
) -> dict:
    """From the mesh to a greedy G_q design for the tracer problem."""
    ensemble = fd.Ensemble(WORLD, 1) if members else None
    building: list[float] = []

    def job(cells: int = cells, candidates: int = candidates, sensors: int = sensors) -> goed.Design:
        case = tracer(cells, candidates, ensemble.comm if ensemble else WORLD)
        problem = case.problem(check=check, ensemble=ensemble)
        seconds, criterion = timed(lambda: goed.GqOptimal(problem, case.goal, method=method))
        building.append(seconds)
        return goed.place_sensors(criterion, sensors, "greedy")

    job(14, 3, 2)  # warms the kernel caches
    seconds, chosen = timed(job, repeats)
    figures = {"seconds": seconds, "gigabytes": gigabytes(), "indices": list(chosen), "value": chosen.value}
    figures["criterion"] = min(building[1:])
    if peer:  # the variance that this design removes, from the peer's small matrices
        K, Q, r = (np.load(peer)[name] for name in "KQr")
        inside = np.ix_(chosen.indices, chosen.indices)
        curved, r = np.linalg.solve(K[inside], Q[inside]), r[chosen.indices]
        removed = r @ np.linalg.solve(K[inside], r) + np.trace(curved @ curved) / 2
        figures["peer_mismatch"] = abs((chosen.empty_value - removed) / chosen.value - 1)
    if candidates > 40:  # too many for the exact method, which can still judge the chosen few
        case = tracer(cells)
        case.sensors = goed.Sensors(chosen.points, chosen.noise_std)
        exact = goed.GqOptimal(case.problem(check=False), case.goal, method="exact")(range(sensors))
        figures["error"] = abs(chosen.value / exact - 1)
    if profile:
        with cProfile.Profile() as profiler:
            whole = timed(job)[0]
        stats = pstats.Stats(profiler).stats  # type: ignore[attr-defined]
        spent = {(Path(file).name, name): times[3] for (file, _, name), times in stats.items()}
        figures["bare_share"] = (spent["sweeps.py", "_sweep"] + spent["linsolve.py", "splu"]) / whole
        figures["mesh_share"] = spent["utility_meshes.py", "UnitSquareMesh"] / whole
    return figures


def checked(cells: int, repeats: int) -> dict:
    """The job of `design` without the check and with it, in turn and as often."""

    def job(cells: int, check: bool) -> None:
        case = tracer(cells)
        goed.place_sensors(goed.GqOptimal(case.problem(check=check), case.goal), 20, "greedy")

    job(14, check=True)  # warms the kernel caches
    seconds: dict[str, list[float]] = {"without": [], "with": []}
    for _ in range(repeats):
        for name, times in seconds.items():
            gc.collect()  # so that no run finds the factorisations of the one before
            times.append(timed(partial(job, cells, check=name == "with"))[0])
    return {name: min(times) for name, times in seconds.items()}


def criterion(cells: int, repeats: int) -> dict:
    """From the tracer's built mesh and prior to its G_q, with the check."""

    def seconds_on(cells: int) -> float:
        gc.collect()
        case = tracer(cells)
        return timed(lambda: goed.GqOptimal(case.problem(), case.goal))[0]

    seconds_on(14)  # warms the kernel caches
    return {"seconds": min(seconds_on(cells) for _ in range(repeats))}


def hessian(cells: int) -> dict:
    """A column of the tracer goal's Hessian, from the factored tape and from pyadjoint."""
    case = tracer(cells)
    layout = Layout(case.truth.function_space())
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((layout.rows, 64)))
    function = goal.goal_function(case.goal, layout, engine_named("assembled"), lambda: block[:, 0])
    ours = goal.Expansion(function, values(case.truth), second_order=True)
    pyadjoint.continue_annotation()
    theirs = pyadjoint.ReducedFunctional(case.goal(case.truth), pyadjoint.Control(case.truth))
    pyadjoint.pause_annotation()
    theirs.derivative()
    return {
        "factored": timed(partial(ours.curvature, block), 4)[0] / 64,
        "pyadjoint": timed(partial(theirs.hessian, layout.unknown(block[:, 0])), 4)[0],
    }


def eigensolves(cells: int) -> dict:
    """The paper's way: an eigensolve for each of greedy's trial designs, extrapolated from one of each size."""
    case, random = tracer(cells), np.random.default_rng(0)
    criterion = goed.GqOptimal(case.problem(check=False), case.goal, method="spectral")
    each = [timed(lambda: criterion(random.choice(169, size, replace=False)))[0] for size in range(1, 21)]  # noqa: B023
    return {"seconds": float(np.dot(each, 169 - np.arange(20)))}


def plume(steps: int) -> dict:
    """From the mesh to the design of the contaminant demo."""

    def job(steps: int = steps, search: str = "auto") -> goed.Design:
        return goed.place_sensors(goed.GqOptimal(*contaminant.build(steps, check=False)), 8, search)

    job(20, "greedy")
    return {"seconds": timed(job)[0], "gigabytes": gigabytes()}


def loop() -> dict:
    """The process's peak memory while it builds 200 criteria."""
    case, peaks = tracer(59), []
    problem = case.problem(check=False)
    for count in range(220):
        goed.GqOptimal(problem, case.goal, at=3 + count / 100)
        peaks.append(gigabytes())
    return {"before": peaks[19], "after": peaks[-1]}


def searches(name: str) -> dict:
    """Each search's G_q over the best known value, and its time."""
    case = {"source": source, "tracer": tracer}[name]()
    known = json.loads((Path(__file__).parents[1] / "tests/pde/reference.json").read_text(encoding="utf-8"))[name][
        "best_known_Gq"
    ]
    criterion = goed.GqOptimal(case.problem(), case.goal)
    figures: dict[str, dict] = {}
    for size, best in known.items():
        for search in ["greedy", "exchange", "relaxed", "auto"] + ["exhaustive"] * (size == "3"):
            seconds, chosen = timed(lambda: goed.place_sensors(criterion, int(size), search))  # noqa: B023
            figures.setdefault(size, {})[search] = (chosen.value / best["value"], seconds)
    return figures


if __name__ == "__main__":
    main(globals())
