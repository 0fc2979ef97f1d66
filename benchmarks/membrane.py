"""The membrane benchmark of Aristoff and Bangerth (arXiv 2102.07263): forecasts of 64 stiffnesses from 169 readings.

    ./run python3 benchmarks/membrane.py GALLERY SAMPLEFLOW [--n N] [--seed SEED]

GALLERY is a checkout of github.com/dealii/code-gallery, which has the readings, and test cases for the model.
SAMPLEFLOW is one of github.com/bangerth/spec-cpuv8-sampleflow, which has the posterior means. It runs on one rank.
"""

import argparse
import re
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import dx, exp, grad, inner
from firedrake.petsc import PETSc

import goed_fd as goed
from goed_fd._core.forecast import rests_on_a_tail
from measuring import timed

ZONES = 8  # along each side
CELLS = 32  # along each side
GAUGES = [(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)]
LOAD = 10.0
NOISE_STD = 0.05
PRIOR_STD = 2.0
# The paper's prior, exp(−(ln θ)² / 2σ²), is a density in θ. As one in ln θ it gains a factor θ, which moves its mean.
PRIOR_MEAN = PRIOR_STD**2
WRONG = 3.0  # printed sampling errors, by which a wrong mean misses the published one
TIMED_RUNS = 200


class Membrane:
    """Bilinear elements for ``−∇·(θ ∇u) = LOAD``, with u = 0 on the edge. The unknown is ln θ, on square zones."""

    def __init__(self) -> None:
        mesh = fd.UnitSquareMesh(CELLS, CELLS, quadrilateral=True, comm=fd.COMM_SELF)
        V = fd.FunctionSpace(mesh, "CG", 1)
        self.cells = fd.FunctionSpace(mesh, "DG", 0)
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        self.zone_of_cell = (ZONES * centres.dat.data_ro).astype(int) @ [1, ZONES]
        self.calls = 0
        self._log_stiffness = fd.Function(self.cells)
        self._deflection = fd.Function(V)
        self._gauges = fd.PointEvaluator(mesh, GAUGES)
        u = fd.TrialFunction(V)
        v = fd.TestFunction(V)
        stiffness = exp(self._log_stiffness) * inner(grad(u), grad(v)) * dx(degree=2)
        edge = fd.DirichletBC(V, 0, "on_boundary")
        equation = fd.LinearVariationalProblem(stiffness, LOAD * v * dx, self._deflection, edge)
        self._solver = fd.LinearVariationalSolver(equation)

    def deflection(self, m: fd.Function) -> fd.Function:
        self.calls += 1
        self._log_stiffness.assign(m)
        self._solver.solve()
        return self._deflection

    def field(self, by_zone: np.ndarray) -> fd.Function:
        return fd.Function(self.cells, val=by_zone[self.zone_of_cell])

    def readings(self, stiffnesses: np.ndarray) -> np.ndarray:
        """One plain run, from 64 stiffnesses to 169 readings, without goed_fd."""
        return self._gauges.evaluate(self.deflection(self.field(np.log(stiffnesses))))

    def goals(self) -> list:
        """The stiffness of each zone."""
        _, first_cells = np.unique(self.zone_of_cell, return_index=True)
        return [lambda m, cell=cell: float(np.exp(m.dat.data_ro[cell])) for cell in first_cells]


def numbers_after(path: Path, name: str, count: int) -> np.ndarray:
    """The numbers of the array that a source file assigns to a name."""
    match = re.search(rf"{name}\s*=\s*[\[{{](.*?)[\]}}]", path.read_text(encoding="utf-8"), re.DOTALL)
    numbers = re.findall(r"\d+\.\d+", match[1]) if match else []
    if len(numbers) != count:
        raise SystemExit(f"{path} does not give {count} numbers for {name}.")
    return np.array(numbers, dtype=float)


def model_error(membrane: Membrane, cases: Path) -> float:
    """The largest difference from the readings of the ten published test cases."""
    errors = []
    for case in range(10):
        stiffnesses = np.fromfile(cases / f"input.{case}.txt", sep=" ")
        published = np.fromfile(cases / f"output.{case}.z.txt", sep=" ")
        errors.append(abs(membrane.readings(stiffnesses) - published).max())
    return max(errors)


def seconds_for_a_run(membrane: Membrane) -> float:
    stiffnesses = np.random.default_rng(0).lognormal(size=(TIMED_RUNS, ZONES**2))
    seconds, _ = timed(lambda: [membrane.readings(one) for one in stiffnesses])
    return seconds / TIMED_RUNS


def report_means(forecasts: list[goed.Forecast], means: np.ndarray, messages: list[str]) -> None:
    """Count the wrong means. A warning of the chains is about all goals, and one of a long tail about some."""
    errors = np.array([one.std / one.effective_samples**0.5 for one in forecasts])
    is_wrong = abs([one.mean for one in forecasts] - means) > WRONG * errors
    has_tail = np.array([rests_on_a_tail(one) for one in forecasts])
    is_warned = has_tail | any("Markov chains" in message for message in messages)
    print(f"Means more than {WRONG:g} printed errors from the published ones: {is_wrong.sum()} of {len(means)}")
    print(f"Warned of a long tail: {has_tail.sum()}, of which {(has_tail & is_wrong).sum()} are wrong")
    print(f"Warned in all: {is_warned.sum()}. Silently wrong: {(is_wrong & ~is_warned).sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("gallery", type=Path)
    parser.add_argument("sampleflow", type=Path)
    parser.add_argument("--n", type=int, default=1000, help="the number of draws")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    PETSc.Options()["options_left"] = False
    folder = given.gallery / "MCMC-Laplace"
    readings_file = folder / "Matlab" / "exact_values.m"
    means_file = given.sampleflow / "mcmc-laplace.cc"
    for path in (readings_file, means_file):
        if not path.is_file():
            parser.error(f"There is no {path}. Name the two checkouts, in this order.")
    data = numbers_after(readings_file, "z_hat", len(GAUGES))
    means = numbers_after(means_file, "known_mean_value", ZONES**2)

    membrane = Membrane()
    print(
        f"The model is within {model_error(membrane, folder / 'testing'):.0e} of the published test cases.", flush=True
    )
    prior = goed.ModalPrior([membrane.field(row) for row in PRIOR_STD * np.eye(ZONES**2)], PRIOR_MEAN)
    problem = goed.InverseProblem(membrane.deflection, prior, goed.Sensors(GAUGES, NOISE_STD), at=0.0)
    with warnings.catch_warnings():
        # The true membrane is two prior deviations softer than the prior mean in nearly every zone.
        warnings.filterwarnings("ignore", "The data do not fit the model")
        posterior = problem.posterior(range(len(GAUGES)), data)

    run_before = seconds_for_a_run(membrane)
    membrane.calls = 0
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        seconds, forecasts = timed(lambda: posterior.forecast(membrane.goals(), given.n, given.seed))
    calls = membrane.calls
    runs = seconds / np.mean([run_before, seconds_for_a_run(membrane)])
    messages = [str(warning.message) for warning in caught]

    print(f"{given.n} draws took {seconds:.0f} s and {calls:,} calls of the model: the time of {runs:,.0f} plain runs.")
    sizes = np.array([one.effective_samples for one in forecasts])
    print(f"Effective samples: median {np.median(sizes):.0f}, least {sizes.min():.0f}")
    rates = 1000 * sizes / runs
    print(f"For the time of 1,000 plain runs: median {np.median(rates):.1f}, least {rates.min():.1f}")
    print(f"The worst R-hat is {max(one.r_hat for one in forecasts):.2f}.")
    report_means(forecasts, means, messages)
    for message in messages:
        print(f"Warning: {message}")


if __name__ == "__main__":
    main()
