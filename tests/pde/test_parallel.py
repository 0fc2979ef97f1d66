"""Several ranks give the serial result, on any communicator and in any ensemble."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import goed_fd as goed
from dense import counts
from paper_problems import grid, source, tracer

WORLD = MPI.COMM_WORLD


def everything(comm, ensemble=None):
    case = tracer(9, 5, comm)
    problem, at = case.problem(ensemble=ensemble), case.prior.sample(3, seed=0)
    criteria = [goed.GqOptimal(problem, case.goal, at), goed.AOptimal(problem, method="svd")]
    designs = [goed.place_sensors(c, 6, search) for c in criteria for search in ("greedy", "exchange")]
    designs.append(goed.place_sensors(criteria[0], 6, seed=3))
    posterior = problem.posterior(designs[0], problem.simulate(case.truth, designs[0], seed=0))
    numbers = [
        *(design.value for design in designs),
        *(goed.GqOptimal(problem, case.goal, method=method)([1, 8]) for method in ("exact", "spectral", "randomized")),
        *posterior.goal_samples(case.goal, 5, seed=1),
        *posterior.goal_moments(case.goal),
        *problem.misfit_eigenpairs(3)[0],
        *(fd.norm(field) for field in (posterior.mean, posterior.std(), *posterior.sample(2, seed=2))),
    ]
    return [list(design) for design in designs], numbers


@pytest.fixture(scope="module")
def serial():
    return everything(MPI.COMM_SELF)


@pytest.mark.parametrize("layout", ["world", "unequal halves", "members", "members of two ranks"])
def test_the_serial_result(serial, layout):
    if layout.startswith("members"):
        ensemble = fd.Ensemble(WORLD, 2 if layout != "members" and WORLD.size % 2 == 0 else 1)
        designs, numbers = everything(ensemble.comm, ensemble)
    else:
        designs, numbers = everything(WORLD if layout == "world" else WORLD.Split(WORLD.rank % 2))
    assert designs == serial[0]
    assert numbers == pytest.approx(serial[1], rel=1e-7, abs=0)


def test_ties_and_cell_borders_are_settled_as_in_serial():
    def results(comm):
        case = source(8, 7, comm)
        flux = goed.InverseProblem(lambda m: fd.grad(case.forward(m)), case.prior, goed.Sensors(grid(7), 1))
        designs = [
            list(goed.place_sensors(kind(case.problem()), 7, "greedy")) for kind in (goed.AOptimal, goed.DOptimal)
        ]
        return designs, flux.simulate(case.truth, noise=False)

    alone, together = results(MPI.COMM_SELF), results(WORLD)
    assert alone[0] == together[0]
    assert alone[1] == pytest.approx(together[1], abs=1e-9)


def test_what_differs_between_ranks_is_refused():
    ensemble = fd.Ensemble(WORLD, 1)
    case = tracer(3, 2, ensemble.comm)
    problem = case.problem(ensemble=ensemble)
    for call in (
        lambda mine: problem.simulate(mine),
        lambda mine: problem.posterior([0], [mine / 4]),
        lambda mine: goed.InverseProblem(lambda m: mine * m, case.prior, case.sensors, ensemble=ensemble),
        lambda mine: goed.GlOptimal(problem, lambda m: mine * fd.assemble(m * fd.dx)),
        lambda mine: goed.GlOptimal(problem, lambda m: fd.assemble(m * fd.dx), at=mine),
        lambda mine: goed.InverseProblem(case.forward, case.prior, goed.Sensors(grid(2), mine), ensemble=ensemble),
        lambda mine: goed.InverseProblem(
            case.forward, case.prior, goed.Sensors(grid(2) + 1e-7 * mine, 1), ensemble=ensemble
        ),
    ):
        with pytest.raises(ValueError, match="differs between ranks") if WORLD.size > 1 else nullcontext():
            call(2.0 + WORLD.rank)


def test_members_share_the_work_and_each_others_errors():
    ensemble = fd.Ensemble(WORLD, 1)
    case = tracer(7, 6, ensemble.comm)
    problem = case.problem(ensemble=ensemble, check=False)
    goed.DOptimal(problem)
    assert WORLD.allreduce(counts(problem)["adjoint"]) == 36

    def goal(m):
        if fd.assemble(m * fd.dx) > 2.5:
            raise KeyError("on the last member only")
        return case.goal(m)

    with pytest.raises(KeyError, match="last member"):
        goed.GlOptimal(problem, goal, at=np.linspace(3, 1, WORLD.size)[::-1].tolist())
