"""What a design costs for two of Thetis's own inversion examples, whose unknown is the bed's Manning friction.

Thetis is not part of this project: give the folder of a checkout of github.com/thetisproject/thetis. It needs vtk,
pytz, traitlets, uptide, pyproj, netCDF4, cftime and pyyaml. A plain run is one call of the goal outside goed_fd.
"""

import argparse
import contextlib
import importlib
import logging
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

import goed_fd as goed
from measuring import gigabytes, timed

WARMING_STEPS = 2  # enough to compile every kernel
INSTRUMENTS = 3


class Tide:
    """One of Thetis's solvers, as a forward model and a goal of m, the logarithm of the Manning coefficient.

    An example gives the `prior`, the `sensors`, the field that they observe, the initial conditions, and the `rate`
    whose mean over the steps is the goal.
    """

    prior: goed.Prior
    sensors: goed.Sensors
    observed: fd.Function
    start: dict[str, Any]
    rate: Any

    def __init__(self, solver: Any, forcing: Any = None) -> None:
        self.solver = solver
        self.forcing = forcing
        self.step = solver.options.timestep
        self.steps = math.ceil(solver.options.simulation_end_time / self.step)
        self.V = solver.fields.manning_2d.function_space()

    def forward(self, m: fd.Function) -> Iterator[fd.Function]:
        solver = self.solver
        solver.fields.manning_2d.interpolate(fd.exp(m))
        solver.options.simulation_end_time = self.steps * self.step
        solver.simulation_time = 0
        solver.iteration = 0
        solver.i_export = 0
        solver.next_export_t = self.step
        solver.assign_initial_conditions(**self.start)
        for _ in solver.create_iterator(update_forcings=self.forcing):
            yield self.observed

    def goal(self, m: fd.Function) -> float:
        return sum(fd.assemble(self.rate) for _ in self.forward(m)) / self.steps


def channel(solver: Any) -> Tide:
    """Tide gauges along a channel, for the mean square of the level at its far end."""
    tide = Tide(solver)
    width = 6667.0
    tide.prior = goed.BiLaplacianPrior.matern(tide.V, std=0.4, length=30e3, mean=math.log(0.01))
    tide.sensors = goed.Sensors([(4e3 * number, width / 2) for number in range(1, 25)], noise_std=0.05)
    tide.observed = solver.fields.elev_2d
    tide.start = {"elev": solver.fields.elev_init_2d, "uv": fd.Constant((1e-5, 0))}
    tide.rate = tide.observed**2 / width * fd.ds(2)
    return tide


def headland(solver_and_forcing: tuple) -> Tide:
    """Current meters around a headland, for the mean power of the flow through a tidal farm."""
    tide = Tide(*solver_and_forcing)
    mesh = tide.solver.mesh2d
    tide.prior = goed.BiLaplacianPrior.matern(tide.V, std=0.3, length=4e3, mean=math.log(0.03))
    tide.sensors = goed.Sensors.grid(mesh, 1500.0, 0.05)
    tide.observed = tide.solver.fields.uv_2d
    tide.start = {"elev": fd.Constant(0.0), "uv": fd.Constant((1e-7, 0))}  # the drag has no derivative at rest
    x, y = fd.SpatialCoordinate(mesh)
    farm = fd.Function(tide.V).interpolate(fd.exp(-((x - 10e3) ** 2 + (y - 3.2e3) ** 2) / 500**2))
    half_density = 0.5125  # tonnes in a cubic metre, so that the power is in kW for a square metre
    cubed_speed = (fd.inner(tide.observed, tide.observed) + 1e-8) ** 1.5
    tide.rate = half_density / fd.assemble(farm * fd.dx) * farm * cubed_speed * fd.dx(degree=4)
    return tide


EXAMPLES = {"channel": channel, "headland": headland}


def load(checkout: Path, name: str, output: str) -> Tide:
    """Build an example's solver with the checkout's own code."""
    folder = checkout / "examples" / f"{name}_inversion"
    sys.path[:0] = [str(checkout), str(folder)]
    with contextlib.chdir(folder):
        config = importlib.import_module("model_config")
        made = config.construct_solver(store_station_time_series=False, no_exports=True, output_directory=output)
    logging.getLogger("thetis_output").setLevel(logging.ERROR)
    return EXAMPLES[name](made)


def survey(tide: Tide) -> tuple[goed.InverseProblem, goed.Design]:
    """From the model to a design, with every default on."""
    problem = goed.InverseProblem(tide.forward, tide.prior, tide.sensors, at=tide.prior.mean)
    return problem, goed.place_sensors(goed.GlOptimal(problem, tide.goal), INSTRUMENTS)


def measure(tide: Tide, steps: int | None, with_posterior: bool) -> Iterator[str]:
    """The lines of the report."""
    steps = steps or tide.steps
    tide.steps = WARMING_STEPS
    tide.goal(tide.prior.mean)
    tide.steps = steps
    plain, _ = timed(lambda: tide.goal(tide.prior.mean))
    yield f"A plain run of {steps} steps: {plain:.3g} s"
    seconds, (problem, design) = timed(lambda: survey(tide))
    yield f"To a design: {seconds:.3g} s, or {seconds / plain:.1f} plain runs, and {gigabytes():.2f} GB"
    yield f"It chose {list(design)}, which leave a deviation of {design.std:.6g}"
    if with_posterior:
        (truth,) = tide.prior.sample(1, seed=1)
        data = problem.simulate(truth, design, seed=0)
        seconds, _ = timed(lambda: problem.posterior(design, data))
        yield f"The posterior: {seconds:.3g} s, or {seconds / plain:.0f} plain runs"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder of Thetis")
    parser.add_argument("example", choices=list(EXAMPLES))
    parser.add_argument("steps", type=int, nargs="?", help="by default, as many as the example takes")
    parser.add_argument("--posterior", action="store_true", help="time the posterior after a simulated survey too")
    options = parser.parse_args()
    if not (options.checkout / "thetis").is_dir():
        parser.error(f"{options.checkout} has no folder thetis, so it is no checkout of Thetis")
    PETSc.Options()["options_left"] = False
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as output:
        for line in measure(
            load(options.checkout.resolve(), options.example, output), options.steps, options.posterior
        ):
            PETSc.Sys.Print(line)
