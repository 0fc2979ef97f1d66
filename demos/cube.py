"""In 3D, with multigrid: where do thermometers go, to predict the heat that a block radiates from its top?"""

import itertools
from typing import Any

import firedrake as fd
from firedrake import ds, dx, grad, inner

import goed_fd as goed
from command_line import arguments, say

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
BASE = 5  # These two are the mesh's boundary markers.
TOP = 6


def build(cells: int, check: bool = True) -> tuple[goed.InverseProblem, Any]:
    """The problem and its goal. The unknown is the block's heat source; its base is held at temperature 1."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)

    def temperature(m: fd.Function) -> fd.Function:
        T = fd.Function(V)
        conduction = inner(grad(u), grad(v)) * dx == m * v * dx
        # goed_fd uses these solver_parameters for every derivative too, so nothing is factorised.
        fd.solve(conduction, T, fd.DirichletBC(V, 1, BASE), solver_parameters=MULTIGRID)
        return T

    def radiation(m: fd.Function) -> float:
        return fd.assemble(temperature(m) ** 4 * ds(TOP))

    prior = goed.BiLaplacianPrior.matern(V, std=0.5, length=0.5, mean=1.0, solver_parameters=MULTIGRID)
    across = [0.1, 0.37, 0.63, 0.9]
    heights = [0.2, 0.45, 0.7]
    points = list(itertools.product(across, across, heights))
    sensors = goed.Sensors(points, noise_std=0.002)
    return goed.InverseProblem(temperature, prior, sensors, check=check), radiation


if __name__ == "__main__":
    options = arguments(__doc__, output="cube.png", sensors=5, cells=10)
    problem, goal = build(options.cells)
    criterion = goed.GqOptimal(problem, goal)
    design = goed.place_sensors(criterion, options.sensors)
    say(design)

    mean_temperature = problem.forward(problem.prior.mean)
    axes = goed.plot.design(design, mean_temperature, candidates=problem.sensors.points, label="temperature")
    axes.set(xlabel="x", ylabel="y", zlabel="z", title="Thermometers to predict the radiation from the top")
    goed.plot.save(axes, options.output)
    say(f"Saved {options.output}")
