"""A saved criterion is the live one."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import goed_fd as goed
from paper_problems import tracer

BUILDERS = {
    "A": lambda problem, goal: goed.AOptimal(problem, of="source"),
    "D": lambda problem, goal: goed.DOptimal(problem),
    "Gq": lambda problem, goal: goed.GqOptimal(problem, [goal, lambda m: fd.assemble(m.datum * m.source * fd.dx)]),
    "Gs": lambda problem, goal: goed.GsOptimal(problem, goal, samples=3),
    "Exceedance": lambda problem, goal: goed.ExceedanceOptimal(problem, goal, goal(problem.prior.mean), samples=3),
}


def joint_problem(case):
    prior = goed.JointPrior(source=case.prior, datum=goed.ScalarPrior(case.truth.function_space().mesh(), 0.0, 0.01))
    sensors = case.sensors.with_instruments(logger={"cost": 3, "bias_std": 0.01}, dip={"cost": 1})

    def forward(m):
        level = case.forward(m.source) + m.datum
        return {"logger": [level, fd.grad(level)], "dip": level}

    return goed.InverseProblem(forward, prior, sensors), lambda m: case.goal(m.source)


@pytest.mark.every_release
@pytest.mark.parametrize("name", BUILDERS)
def test_a_loaded_criterion_gives_the_same_designs_and_figures(name, small, folder):
    problem, goal = joint_problem(small)
    live = BUILDERS[name](problem, goal)
    live.save(folder / "study.npz")
    loaded = goed.load(folder / "study.npz")
    design, again = (
        goed.place_sensors(one, search="exchange", budget=7, quotas=[("dip", 1, None)]) for one in (live, loaded)
    )
    assert str(design) == str(again) and design.value == pytest.approx(again.value, rel=1e-12)
    assert live(again) == pytest.approx(loaded(design)) and len(problem.simulate(problem.prior.mean, again)) == len(
        design
    )
    assert live.worth(design) == pytest.approx(loaded.worth(design)) and (design.variance_shares is None) == (
        name[0] != "G"
    )
    outlines = [goed.plot.worth(one).collections[-1].get_segments() for one in (live, loaded)]
    assert np.array_equal(*outlines) and np.linalg.norm(np.diff(outlines[0], axis=1), axis=2).sum() == pytest.approx(4)


def test_the_file_does_not_depend_on_the_ranks_and_other_methods_save_auto(small, folder):
    alone = tracer(7, 4, MPI.COMM_SELF)
    expected = goed.GqOptimal(alone.problem(), alone.goal)
    with pytest.warns(UserWarning, match='arrays of method="auto"'):
        goed.GqOptimal(small.problem(), small.goal, method="randomized", probes=2).save(folder / "study.npz")
    loaded = goed.load(folder / "study.npz")
    assert loaded.method == "exact" and loaded.worth([3]) == pytest.approx(expected.worth([3]), rel=1e-6)
