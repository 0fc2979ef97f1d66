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
INFLOW = 1  # These three are the mesh's boundary markers.
SIDES = 3
WALLS = 4
ZONE = (0.8, 1.25, 0.42, 0.82)  # left, right, bottom and top
VISCOSITY = 0.02
DIFFUSIVITY = 0.01
END_TIME = 0.8
THRESHOLD = 0.5
SHARPNESS = 4  # of the smooth maximum, which rounds the corner at the threshold so that the goal has a Hessian


def wind_around(mesh: fd.MeshGeometry) -> fd.Function:
    """A steady Navier-Stokes flow from the left."""
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    flow = fd.Function(W)
    u, p = fd.split(flow)
    v, q = fd.TestFunctions(W)
    residual = (VISCOSITY * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - p * div(v) + q * div(u)) * dx
    bcs = [
        fd.DirichletBC(W.sub(0), fd.Constant((1, 0)), INFLOW),
        fd.DirichletBC(W.sub(0).sub(1), 0, SIDES),
        fd.DirichletBC(W.sub(0), 0, WALLS),
    ]
    fd.solve(residual == 0, flow, bcs)
    return flow.subfunctions[0]


def build(steps: int = 40, check: bool = True) -> tuple[goed.InverseProblem, Any]:
    """The problem and its goal, with this many time steps (a multiple of 20) up to the end time."""
    mesh = fd.Mesh(str(DATA / "buildings.msh"))
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    wind = wind_around(mesh)
    dt = fd.Constant(END_TIME / steps)

    # Backward Euler for advection and diffusion. One solver object serves every step, with one factorisation.
    c = fd.Function(V)
    previous = fd.Function(V)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    a = (u * v + dt * dot(wind, grad(u)) * v + dt * DIFFUSIVITY * inner(grad(u), grad(v))) * dx
    clean_air = fd.DirichletBC(V, 0, INFLOW)
    step = fd.LinearVariationalProblem(a, previous * v * dx, c, clean_air, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(step)

    def evolve(m: fd.Function, count: int) -> Iterator[int]:
        """Take so many steps from the release m. After each, yield how many are done."""
        c.assign(m)
        for done in range(1, count + 1):
            previous.assign(c)
            solver.solve()
            yield done

    def readings(m: fd.Function) -> Iterator[fd.Function]:
        """Five readings, in the first quarter of the time. A sensor reads each field as it is when it is yielded."""
        steps_between = steps // 20
        for done in evolve(m, steps // 4):
            if done % steps_between == 0:
                yield c

    left, right, bottom, top = ZONE
    inside = fd.And(fd.And(x > left, x < right), fd.And(y > bottom, y < top))
    zone = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(inside, 1, 0))
    excess = fd.ln(1 + fd.exp(SHARPNESS * (c - THRESHOLD))) / SHARPNESS
    exposure_in_a_step = zone * excess * dt * dx(degree=3)

    def exposure(m: fd.Function) -> float:
        """The goal: the excess in the zone, over the second half of the time."""
        total = 0.0
        for done in evolve(m, steps):
            if done > steps // 2:
                total += fd.assemble(exposure_in_a_step)
        return total

    # The release is suspected to be a puff, upwind of the first building.
    suspected = 2 * fd.exp(-((x - 0.25) ** 2 + (y - 0.6) ** 2) / (2 * 0.15**2))
    prior = goed.BiLaplacianPrior.matern(V, std=0.4, length=0.4, mean=suspected)
    sensors = goed.Sensors.from_csv(DATA / "sites.csv")
    return goed.InverseProblem(readings, prior, sensors, check=check), exposure


if __name__ == "__main__":
    options = arguments(__doc__, output="results/contaminant", sensors=8)
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    problem, exposure = build()
    criterion = goed.GqOptimal(problem, exposure)
    design = goed.place_sensors(criterion, options.sensors)
    say(design)
    design.to_csv(folder / "design.csv")

    # Try the survey on a release drawn from the prior.
    (truth,) = problem.prior.sample(1, seed=0)
    data = problem.simulate(truth, design, seed=0)
    posterior = problem.posterior(design, data)
    mean, variance = posterior.goal_moments(exposure)
    say(f"A simulated survey predicts an exposure of {mean:.5f} ± {variance**0.5:.5f}. It is {exposure(truth):.5f}.")

    one_scale = {"vmin": -1, "vmax": 3}  # so that the release and its estimate can be compared
    pictures: list[tuple[str, Any, dict]] = [
        ("Wind speed", wind_around(truth.function_space().mesh()), {}),
        ("Posterior deviation of the release", posterior.std(), {}),
        ("Simulated release", truth, one_scale),
        ("Posterior mean", posterior.mean, one_scale),
    ]
    left, right, bottom, top = ZONE
    figure, panels = plt.subplots(2, 2, figsize=(11, 6.5), layout="constrained")
    for axes, (title, field, scale) in zip(panels.flat, pictures, strict=True):
        goed.plot.design(design, field, axes, candidates=problem.sensors.points, **scale)
        axes.add_patch(plt.Rectangle((left, bottom), right - left, top - bottom, fill=False, ec="orange", lw=2))
        axes.set_title(title)
    goed.plot.save(figure, folder / "design.png")
    say(f"Saved design.csv and design.png in {folder}")
