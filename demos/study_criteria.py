"""What does each criterion promise, and what does its design deliver?

For the tracer problem, and for a steady aquifer of unknown conductivity at two levels of noise, this designs five
sensors by each criterion and rehearses the design with the true model and goal. All rehearsals share their truths.
"""

import time
from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner

import goed_fd as goed
from command_line import arguments
from paper_problems import Case, grid, solver, tracer
from study_tools import WORLD, table

options = arguments(__doc__, output="results/criteria", quick=False, problems="tracer,0.05,0.005")
ensemble = fd.Ensemble(WORLD, 1)


def aquifer(cells: int, noise: float) -> Case:
    """Recharge drains to the left edge. The unknown is the log conductivity, and the goal the head on the right."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=ensemble.comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, log_k, head = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Function(V)
    darcy = fd.exp(log_k) * inner(grad(u), grad(v)) * dx(degree=3) == v * dx
    solve, y = solver(darcy, head, [fd.DirichletBC(V, 0, 1)], reuse=True, constant=False), fd.SpatialCoordinate(mesh)[1]
    corner = 2 * y * head * ds(2)

    def forward(m: fd.Function) -> fd.Function:
        log_k.assign(m)
        solve()
        return head

    def goal(m: fd.Function) -> float:
        forward(m)
        return fd.assemble(corner)

    prior = goed.BiLaplacianPrior.matern(V, std=1.0, length=0.5)
    sensors = goed.Sensors(grid(7) * (0.7, 1.0), noise)  # none may go near the right edge
    return Case(forward, goal, prior, sensors, prior.mean, [], {})


rows = []
for name in options.problems.split(","):
    if name == "tracer":
        case, surveys = tracer(11 if options.quick else 29, comm=ensemble.comm, reuse_solvers=True), 2000
    else:
        case, surveys = aquifer(12, float(name)), 200
    problem = case.problem(at=None if name == "tracer" else 0.0, ensemble=ensemble)
    makers: dict[str, Callable[..., goed.Criterion]] = {
        "A": lambda problem, goal: goed.AOptimal(problem),
        "Gl": goed.GlOptimal,
        "Gq": goed.GqOptimal,
        "Gs": lambda problem, goal: goed.GsOptimal(problem, goal, samples=4 if options.quick else 64),
    }
    for criterion, make in makers.items():
        start = time.process_time()
        design = goed.place_sensors(make(problem, case.goal), 5, "greedy" if options.quick else "auto")
        seconds = time.process_time() - start
        rehearsal = problem.rehearse(design, case.goal, 2 if options.quick else surveys)
        rows.append(
            {
                "problem": name if name == "tracer" else f"aquifer, noise {name}",
                "criterion": criterion,
                "seconds": seconds,
                "promised": "-" if criterion == "A" else design.std,
                "rehearsed": rehearsal.std,
                "error": rehearsal.std_error,
                "prior": rehearsal.prior_std,
                "steps": np.round(rehearsal.steps or 0.0),
            }
        )
if WORLD.rank == 0:
    table(options.output, "numbers", rows)
