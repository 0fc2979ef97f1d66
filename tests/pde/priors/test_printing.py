"""What priors and posteriors print. One rank may print alone, and printing runs no model."""

import firedrake as fd
import pytest

import goed_fd as goed


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)


def test_priors_print_what_they_were_given(V):
    field = goed.BiLaplacianPrior.matern(V, std=0.25, length=0.4)
    number = goed.ScalarPrior(V.mesh(), mean=5.0, std=0.5)
    zones = goed.ModalPrior([fd.Function(V).assign(1.0), fd.Function(V).assign(2.0)])
    joint = goed.JointPrior(source=field, inflow=number)
    number.mean.assign(6.0)
    if V.comm.rank == V.comm.size - 1:
        assert "a field of 9 values; std: 0.25; correlation length: 0.4" in repr(field)
        assert repr(number) == "<ScalarPrior, mean: 6; std: 0.5>"
        assert repr(zones) == "<ModalPrior, unknown: a field of 9 values; modes: 2>"
        assert f"source: {field!r}" in repr(joint) and "&lt;BiLaplacianPrior" in joint._repr_html_()


def test_a_prior_of_ones_own_prints_even_before_its_constructor_has_run(V):
    class White(goed.Prior):
        def __init__(self, mean):
            self.before = repr(self)
            super().__init__(mean)

    prior = White(fd.Function(V))
    assert repr(prior) == "<White, unknown: a field of 9 values>" and "White" in prior.before


def test_a_posterior_prints_its_readings_and_its_method(V):
    calls = []

    def forward(m):
        calls.append(m)
        return m

    prior = goed.ScalarPrior(V.mesh(), 0.0, 1.0)
    problem = goed.InverseProblem(forward, prior, goed.Sensors([0.2, 0.5, 0.8], 1e-3))
    posterior = problem.posterior([0, 1, 2], [0.498, 0.502, float("nan")])
    calls.clear()
    if V.comm.rank == V.comm.size - 1:
        assert "readings: 2; misfit at the best fit: 2 times the noise" in repr(posterior)
        assert "at least halved: 1; method: exact" in repr(posterior) and "exact" in posterior._repr_html_()
    assert not calls
