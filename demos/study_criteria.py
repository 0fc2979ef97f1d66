"""What does each criterion promise, and what does its design deliver?

For the tracer problem, and for a steady aquifer of unknown conductivity at two levels of noise, this designs five
sensors by each criterion and rehearses the design with the true model and goal. All rehearsals share their truths.
"""

import time

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner

import goed_fd as goed
from command_line import arguments
from paper_problems import LEFT, RIGHT, Case, grid, solver, tracer
from study_tools import WORLD, table

options = arguments(__doc__, output="results/criteria", quick=False, problems="tracer,0.05,0.005")
SENSORS = 5
if options.quick:
    tracer_cells = 11
    samples = 4
    search = "greedy"
    tracer_surveys = 2
    aquifer_surveys = 2
else:
    tracer_cells = 29
    samples = 64
    search = "auto"
    tracer_surveys = 2000
    aquifer_surveys = 200  # Each needs a nonlinear fit.

# Each rank has a whole mesh, and takes a share of the samples and of the surveys.
ensemble = fd.Ensemble(WORLD, 1)


def aquifer(cells: int, noise: float) -> Case:
    """Recharge drains to the left edge. The unknown is the log conductivity, and the goal the head on the right."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=ensemble.comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    _, y = fd.SpatialCoordinate(mesh)
    log_k = fd.Function(V)
    head = fd.Function(V)
    darcy = fd.exp(log_k) * inner(grad(u), grad(v)) * dx(degree=3) == v * dx
    solve = solver(darcy, head, [fd.DirichletBC(V, 0, LEFT)], reuse=True, constant=False)
    weighted_head = 2 * y * head * ds(RIGHT)  # The weight grows towards the top, and its mean is 1.

    def forward(m: fd.Function) -> fd.Function:
        log_k.assign(m)
        solve()
        return head

    def goal(m: fd.Function) -> float:
        forward(m)
        return fd.assemble(weighted_head)

    prior = goed.BiLaplacianPrior.matern(V, std=1.0, length=0.5)
    points = grid(7) * (0.7, 1.0)  # None may go near the right edge.
    return Case(forward, goal, prior, goed.Sensors(points, noise), truth=prior.mean, boxes=[], extras={})


def criterion_named(name: str, problem: goed.InverseProblem, case: Case) -> goed.Criterion:
    """One of the four criteria that are compared."""
    if name == "A":
        return goed.AOptimal(problem)
    if name == "Gl":
        return goed.GlOptimal(problem, case.goal)
    if name == "Gq":
        return goed.GqOptimal(problem, case.goal)
    return goed.GsOptimal(problem, case.goal, samples=samples)


def compare(title: str, case: Case, problem: goed.InverseProblem, surveys: int) -> list[dict]:
    """A row of the table for each criterion."""
    rows = []
    for name in ("A", "Gl", "Gq", "Gs"):
        start = time.process_time()
        design = goed.place_sensors(criterion_named(name, problem, case), SENSORS, search)
        seconds = time.process_time() - start
        rehearsal = problem.rehearse(design, case.goal, surveys)
        row = {
            "problem": title,
            "criterion": name,
            "seconds": seconds,
            "promised": "-" if name == "A" else design.std,  # A's deviation is the field's, and not the goal's.
            "rehearsed": rehearsal.std,
            "error": rehearsal.std_error,
            "prior": rehearsal.prior_std,
            "steps": np.round(rehearsal.steps or 0.0),
        }
        rows.append(row)
    return rows


rows = []
for word in options.problems.split(","):
    if word == "tracer":
        case = tracer(tracer_cells, comm=ensemble.comm, reuse_solvers=True)
        problem = case.problem(ensemble=ensemble)
        rows += compare("tracer", case, problem, tracer_surveys)
    else:
        case = aquifer(cells=12, noise=float(word))
        problem = case.problem(at=0.0, ensemble=ensemble)
        rows += compare(f"aquifer, noise {word}", case, problem, aquifer_surveys)
if WORLD.rank == 0:
    table(options.output, "numbers", rows)
