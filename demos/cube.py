"""In 3D, with multigrid: where do thermometers go, to predict the heat that a block radiates from its top?"""

import itertools
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner

import goed_fd as goed
from command_line import arguments, say

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


def build(cells: int, check: bool = True) -> tuple[goed.InverseProblem, Any]:
    """The problem and its goal. The unknown is the block's heat source; its base is held at temperature 1."""
    V = fd.FunctionSpace(fd.UnitCubeMesh(cells, cells, cells), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)

    def temperature(m: fd.Function) -> fd.Function:
        T = fd.Function(V)
        # goed_fd uses these solver_parameters for every derivative too, so nothing is factorised.
        fd.solve(inner(grad(u), grad(v)) * dx == m * v * dx, T, fd.DirichletBC(V, 1, 5), solver_parameters=MULTIGRID)
        return T

    def radiation(m: fd.Function) -> float:
        return fd.assemble(temperature(m) ** 4 * ds(6))

    prior = goed.BiLaplacianPrior.matern(V, std=0.5, length=0.5, mean=1.0, solver_parameters=MULTIGRID)
    points = np.array(list(itertools.product([0.1, 0.37, 0.63, 0.9], [0.1, 0.37, 0.63, 0.9], [0.2, 0.45, 0.7])))
    return goed.InverseProblem(temperature, prior, goed.Sensors(points, noise_std=0.002), check=check), radiation


if __name__ == "__main__":
    options = arguments(__doc__, output="cube.png", sensors=5, cells=10)
    problem, goal = build(options.cells)
    design = goed.place_sensors(goed.GqOptimal(problem, goal), options.sensors)
    say(design)
    mean_temperature = problem.forward(problem.prior.mean)
    axes = goed.plot.design(design, mean_temperature, candidates=problem.sensors.points, label="temperature")
    axes.set(xlabel="x", ylabel="y", zlabel="z", title="Thermometers to predict the radiation from the top")
    goed.plot.save(axes, options.output)
    say(f"Saved {options.output}")
