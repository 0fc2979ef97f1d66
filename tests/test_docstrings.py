"""Every docstring's example runs."""

import doctest
import inspect

import firedrake as fd
import numpy as np
import pytest

import goed_fd as goed


def examples():
    """The names that the examples use, which docs/reference/interface.md describes."""
    mesh = fd.UnitIntervalMesh(16)
    V = fd.FunctionSpace(mesh, "CG", 1)

    def forward(m):
        u, v, state = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
        fd.solve(u.dx(0) * v.dx(0) * fd.dx == m * v * fd.dx, state, fd.DirichletBC(V, 0, 1))
        return state

    prior, wells = (
        goed.BiLaplacianPrior(V, 0.1, 1.0),
        goed.Sensors([0, 1, 2, 3], 1.0, cost=100, names=["W1", "W2", "W3", "W4"]),
    )
    return {
        **vars(fd),
        "np": np,
        "goed": goed,
        "mesh": mesh,
        "V": V,
        "forward": forward,
        "prior": prior,
        "goal": lambda m: fd.assemble(forward(m) * fd.ds(2)),
        "problem": goed.InverseProblem(forward, prior, goed.Sensors([0.25, 0.5, 0.75], 0.01)),
        "criterion": goed.from_matrices(wells, np.diag([1.0, 3.0, 2.0, 4.0]), np.eye(4), gradient=np.ones(4)),
    }


@pytest.mark.serial
@pytest.mark.parametrize("name", [*goed.__all__, "plot"])
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, subject = doctest.DocTestRunner(), getattr(goed, name)
    for example in doctest.DocTestFinder().find(subject, name, globs=examples()):
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.serial
@pytest.mark.parametrize(
    "subject", [goed.Sensors, goed.Sensors.from_file, goed.place_sensors, goed.GqOptimal, goed.BiLaplacianPrior]
)
def test_help_opens_with_a_short_signature(subject):
    assert len(str(inspect.signature(subject))) < 500
