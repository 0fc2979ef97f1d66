"""Forecasts and moments after a nonlinear survey, against importance sampling."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import goed_fd as goed
from strip import Strip, on_a_line


@pytest.mark.every_release
def test_moments_beside_a_measured_well():
    strip = Strip(0.01, 0.7)
    posterior, (values, weights) = strip.problem.posterior([2], [0.7]), strip.posterior(0.7, 0.01)
    mean, std = weights @ values, (weights @ values**2 - (weights @ values) ** 2) ** 0.5
    moments, check = posterior.goal_moments(strip.goal), posterior.check_quadratic(strip.goal, 60)
    assert (moments.mean, check.mean) == pytest.approx((mean, mean), abs=0.2 * std)
    assert (moments.variance**0.5, check.std) == pytest.approx((std, std), rel=0.3)
    with pytest.warns(UserWarning, match="Laplace approximation.*forecast"):
        posterior.goal_samples(strip.goal, 5, seed=0)


@pytest.mark.serial
@pytest.mark.parametrize(("noise", "count"), [(0.1, 600), (0.01, 300)])
def test_a_forecast_after_a_nonlinear_survey(noise, count):
    strip = Strip(noise, 0.7)
    forecast, (values, weights) = (
        strip.problem.posterior([2], [0.7]).forecast(strip.goal, count),
        strip.posterior(0.7, noise),
    )
    std, error = (weights @ values**2 - (weights @ values) ** 2) ** 0.5, forecast.effective_samples**-0.5
    assert len(forecast.samples) == count and error < 0.15 and "4 Markov chains" in str(forecast)
    assert forecast.mean == pytest.approx(weights @ values, abs=3 * std * error)
    for level in (0.5, 0.9):
        low, high = forecast.interval(level)
        assert weights @ ((low < values) & (values < high)) == pytest.approx(
            level, abs=3 * (level * (1 - level)) ** 0.5 * error
        )
    assert forecast.exceedance(0.75) == pytest.approx(weights @ (values > 0.75), abs=1.5 * error)


def test_members_share_the_chains_and_the_lines_and_give_the_serial_result():
    def results(strip):
        forecast = strip.problem.posterior([2], [0.5]).forecast(lambda m: strip.goal(m) > 0.5, 8)
        decision = goed.ExceedanceOptimal(strip.problem, strip.goal, 0.7, samples=4)
        return [*forecast.samples, decision.probability, decision([1])]

    shared, alone = (Strip(0.1, 0.3, ensemble=fd.Ensemble(comm, 1)) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert results(shared) == pytest.approx(results(alone), rel=1e-6)
    assert (shared.runs < alone.runs) == (MPI.COMM_WORLD.size > 1)


@pytest.mark.serial
def test_chains_in_two_modes_are_warned_of():
    problem, goal = on_a_line(lambda m, x: (m.a + m.b - 0.9) ** 2 + 0 * x, 0.05)
    with pytest.warns(UserWarning, match="chains disagree"):
        problem.posterior([0], [4.0]).forecast(goal, 100)


@pytest.mark.serial
def test_intervals_cover_simulated_truths():
    """With 39 values, the rank of the truth among them is uniform, so their range covers it 95 times in 100."""
    problem, _ = on_a_line(lambda m, x: m.a + m.b * x)
    goal, covered = lambda m: np.exp(float(m.b)), []
    for seed, truth in enumerate(problem.prior.sample(150, seed=1000)):
        forecast = problem.posterior([0, 1], problem.simulate(truth, seed=seed)).forecast(goal, 39, seed)
        low, high = forecast.interval(1 - 1e-9)
        covered.append(low < goal(truth) < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 150) ** 0.5)
