"""A contaminant has been released upwind of two buildings. Which sites best predict the exposure at the second?

The unknown is the initial concentration. Each sensor reads the concentration at five early times; the goal is
the later exposure above a threshold, in a zone around the downwind building.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import div, dot, dx, grad, inner

import goed_fd as goed
from command_line import arguments, say

DATA = Path(__file__).parent / "data"
INFLOW, SIDES, WALLS = 1, 3, 4
ZONE = (0.8, 1.25, 0.42, 0.82)


def wind_around(mesh: fd.MeshGeometry) -> fd.Function:
    """A steady Navier-Stokes flow from the left."""
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    flow = fd.Function(W)
    (u, p), (v, q) = fd.split(flow), fd.TestFunctions(W)
    residual = (0.02 * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v) + q * div(u)) * dx
    bcs = [
        fd.DirichletBC(W.sub(0), fd.Constant((1, 0)), INFLOW),
        fd.DirichletBC(W.sub(0).sub(1), 0, SIDES),
        fd.DirichletBC(W.sub(0), 0, WALLS),
    ]
    fd.solve(residual == 0, flow, bcs)
    return flow.subfunctions[0]


def build(steps: int = 40, check: bool = True) -> tuple[goed.InverseProblem, Any]:
    """The problem and its goal, with this many time steps (a multiple of 20) up to the time 0.8."""
    mesh = fd.Mesh(str(DATA / "buildings.msh"))
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    wind, dt = wind_around(mesh), fd.Constant(0.8 / steps)

    # Backward Euler for advection and diffusion. One solver object serves every step, with one factorisation.
    c, previous, u, v = fd.Function(V), fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    a = (u * v + dt * dot(wind, grad(u)) * v + dt * 0.01 * inner(grad(u), grad(v))) * dx
    step = fd.LinearVariationalProblem(a, previous * v * dx, c, fd.DirichletBC(V, 0, INFLOW), constant_jacobian=True)
    solver = fd.LinearVariationalSolver(step)

    def evolve(m: fd.Function, count: int) -> Iterator[int]:
        c.assign(m)
        for done in range(1, count + 1):
            previous.assign(c)
            solver.solve()
            yield done

    def readings(m: fd.Function) -> Iterator[fd.Function]:
        for done in evolve(m, steps // 4):
            if done % (steps // 20) == 0:
                yield c  # a sensor reads each field at the moment it is yielded

    left, right, bottom, top = ZONE
    inside = fd.conditional(fd.And(fd.And(x > left, x < right), fd.And(y > bottom, y < top)), 1, 0)
    zone = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)
    excess = zone * fd.ln(1 + fd.exp(4 * (c - 0.5))) / 4 * dt * dx(degree=3)  # a smooth max(c - 0.5, 0)

    def exposure(m: fd.Function) -> float:
        return sum(fd.assemble(excess) for done in evolve(m, steps) if done > steps // 2)

    suspected = 2 * fd.exp(-((x - 0.25) ** 2 + (y - 0.6) ** 2) / (2 * 0.15**2))
    prior = goed.BiLaplacianPrior.matern(V, std=0.4, length=0.4, mean=suspected)
    return goed.InverseProblem(readings, prior, goed.Sensors.from_csv(DATA / "sites.csv"), check=check), exposure


if __name__ == "__main__":
    options = arguments(__doc__, output="results/contaminant", sensors=8)
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    problem, exposure = build()
    design = goed.place_sensors(goed.GqOptimal(problem, exposure), options.sensors)
    say(design)
    design.to_csv(folder / "design.csv")

    # Rehearse the survey on a release drawn from the prior.
    (truth,) = problem.prior.sample(1, seed=0)
    posterior = problem.posterior(design, problem.simulate(truth, design, seed=0))
    mean, variance = posterior.goal_moments(exposure)
    say(f"A simulated survey predicts an exposure of {mean:.5f} ± {variance**0.5:.5f}. It is {exposure(truth):.5f}.")

    figure, panels = plt.subplots(2, 2, figsize=(11, 6.5), layout="constrained")
    fields = {
        "Wind speed": wind_around(truth.function_space().mesh()),
        "Posterior deviation of the release": posterior.std(),
        "Simulated release": truth,
        "Posterior mean": posterior.mean,
    }
    for axes, (title, field) in zip(panels.flat, fields.items(), strict=True):
        scale = {"vmin": -1, "vmax": 3} if field in (truth, posterior.mean) else {}
        goed.plot.design(design, field, axes, candidates=problem.sensors.points, **scale)
        axes.add_patch(plt.Rectangle(ZONE[::2], ZONE[1] - ZONE[0], ZONE[3] - ZONE[2], fill=False, ec="orange", lw=2))
        axes.set_title(title)
    goed.plot.save(figure, folder / "design.png")
    say(f"Saved design.csv and design.png in {folder}")
