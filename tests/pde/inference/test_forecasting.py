"""Forecasts and moments, against importance sampling, quadrature and closed forms."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import goed_fd as goed
from closed_forms import moments
from goed_fd._pde.inference.hamiltonian import HamiltonianChain
from strip import Strip, on_a_line


def on_several_ranks(test):
    """In a serial run, start two ranks for a test that would otherwise compare a run with itself."""
    return pytest.mark.parallel(2)(test) if MPI.COMM_WORLD.size == 1 else test


@pytest.mark.every_release
def test_moments_beside_a_measured_well():
    strip = Strip(0.01, 0.7)
    posterior = strip.problem.posterior([2], [0.7])
    values, weights = strip.posterior(0.7, 0.01)
    mean, std = moments(values, weights)
    expanded = posterior.goal_moments(strip.goal)
    check = posterior.check_quadratic(strip.goal, 60)
    assert (expanded.mean, check.mean) == pytest.approx((mean, mean), abs=0.2 * std)
    assert (expanded.variance**0.5, check.std) == pytest.approx((std, std), rel=0.3)
    with pytest.warns(UserWarning, match="Laplace approximation.*forecast"):
        posterior.goal_samples(strip.goal, 5, seed=0)


@pytest.mark.serial
@pytest.mark.parametrize(("noise", "count"), [(0.1, 200), (0.01, 200)])
def test_a_forecast_after_a_nonlinear_survey(noise, count):
    """The tolerances are those of a quarter as many independent draws, whatever the forecast says of itself."""
    strip = Strip(noise, 0.7)
    forecast = strip.problem.posterior([2], [0.7]).forecast(strip.goal, count)
    values, weights = strip.posterior(0.7, noise)
    mean, std = moments(values, weights)
    error = (count / 4) ** -0.5
    assert len(forecast.samples) == count and count / 4 < forecast.effective_samples <= count
    assert f"4 Markov chains (R-hat {forecast.r_hat:.2f})" in str(forecast) and 1 < forecast.r_hat < 1.1
    assert forecast.mean == pytest.approx(mean, abs=3 * std * error)
    for level in (0.5, 0.9):
        low, high = forecast.interval(level)
        covered = weights @ ((low < values) & (values < high))
        assert covered == pytest.approx(level, abs=3 * (level * (1 - level)) ** 0.5 * error)
    assert forecast.exceedance(0.75) == pytest.approx(weights @ (values > 0.75), abs=1.5 * error)


@on_several_ranks
def test_members_share_the_chains_and_the_lines_and_give_the_serial_result():
    def results(strip):
        forecast = strip.problem.posterior([2], [0.5]).forecast(strip.goal, 8)
        decision = goed.ExceedanceOptimal(strip.problem, strip.goal, 0.7, samples=4)
        return [*forecast.samples, forecast.r_hat, decision.probability, decision([1])]

    shared = Strip(0.1, 0.3, ensemble=fd.Ensemble(MPI.COMM_WORLD, 1))
    alone = Strip(0.1, 0.3, ensemble=fd.Ensemble(MPI.COMM_SELF, 1))
    assert results(shared) == pytest.approx(results(alone), rel=1e-6)
    assert shared.runs < alone.runs


def test_hamiltonian_steps_on_a_field_are_the_same_on_any_number_of_ranks_and_keep_their_energy():
    """A wrong gradient, or one in the wrong inner product, would not keep the energy over these short time steps."""

    def walk(comm):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(6, comm=comm), "CG", 1)
        prior = goed.BiLaplacianPrior(V, 0.1, 1.0)
        problem = goed.InverseProblem(lambda m: m + m**3, prior, goed.Sensors([0.3, 0.8], 0.3), at=0.0)
        posterior = problem.posterior([0, 1], [1.0, -0.5])
        fit = posterior._fit
        chain = HamiltonianChain(fit, posterior._model, fit.trial(posterior._model.mean), seed=0)
        chain.time_step = 0.1
        return [chain.step(), chain.step(), chain.trial.cost]

    found = walk(MPI.COMM_WORLD)
    assert min(found[:2]) > 0.9
    if MPI.COMM_WORLD.size > 1:
        assert found == pytest.approx(walk(MPI.COMM_SELF), rel=1e-3)


@pytest.mark.serial
def test_chains_in_two_modes_are_warned_of():
    problem, goal = on_a_line(lambda m, x: (m.a + m.b - 0.9) ** 2 + 0 * x, 0.05)
    with pytest.warns(UserWarning, match="Markov chains.*several modes"):
        forecast = problem.posterior([0], [4.0]).forecast(goal, 40)
    assert forecast.r_hat > 1.1


def layers(count, mean, reading, noise):
    """The posterior of some layers' log conductivities, each of whose resistances is read on its own."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(count), "DG", 0)
    held = fd.Function(V)
    resistance = fd.exp(-held)

    def forward(m):
        held.assign(m)
        return resistance

    prior = goed.ModalPrior([fd.Function(V, val=2 * row) for row in np.eye(count)], mean)
    sensors = goed.Sensors((np.arange(count) + 0.5) / count, noise)
    return goed.InverseProblem(forward, prior, sensors, at=mean).posterior(range(count), np.full(count, reading))


def first_layer(m):
    return float(m.dat.data_ro[0])


@pytest.mark.serial
def test_a_mild_posterior_is_right_and_quiet_and_serves_several_goals_from_the_same_draws():
    posterior = layers(3, mean=-1.0, reading=2.0, noise=0.1)
    logarithm, conductivity = posterior.forecast([first_layer, lambda m: np.exp(first_layer(m))], 400)
    m = np.linspace(-2, 1, 3001)
    mean, std = moments(m, np.exp(-((m + 1) ** 2) / 8 - (np.exp(-m) - 2) ** 2 / (2 * 0.1**2)))
    assert logarithm.mean == pytest.approx(mean, abs=0.25 * std)
    assert logarithm.std == pytest.approx(std, rel=0.15)
    assert conductivity.samples == pytest.approx(np.exp(logarithm.samples))


@pytest.fixture(scope="module")
def line():
    """Two sensors on a straight line, whose height is N(0, 1) and whose slope is N(1, 2²)."""
    return on_a_line(lambda m, x: m.a + m.b * x)[0]


def height(m):
    return float(m.a)


def slope(m):
    return float(m.b)


def test_a_list_of_goals_gets_paired_draws_of_a_prior_and_of_an_exact_posterior(line):
    rows = np.array([[1, 0.2], [1, 0.9]]) / 0.3
    before = np.diag([1.0, 4.0])
    after = np.linalg.inv(np.linalg.inv(before) + rows.T @ rows)
    for distribution, covariance in ((line.prior, before), (line.posterior([0, 1], [0.5, 1.0]), after)):
        forecasts = distribution.forecast((height, slope), 300, seed=1)
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), [one.samples for one in forecasts])
        assert np.cov(whitened) == pytest.approx(np.eye(2), abs=3 * (2 / 300) ** 0.5)
        assert [(one.r_hat, one.effective_samples) for one in forecasts] == [(1, 300), (1, 300)]
    first, second = line.prior.forecast([height, height], 3, seed=None)
    assert (first.samples == second.samples).all()
    assert (line.prior.forecast([slope], 3)[0].samples == line.prior.forecast(slope, 3).samples).all()


@pytest.mark.parametrize(
    ("goals", "error", "words"),
    [
        ([], ValueError, "empty"),
        ([height, 3.0], TypeError, "function of m"),
        ([[height]], TypeError, "flat list"),
        ({"height": height}, TypeError, "as a list"),
    ],
)
def test_what_is_no_list_of_goals_is_refused(line, goals, error, words):
    with pytest.raises(error, match=words):
        line.prior.forecast(goals)


def test_the_goal_whose_mean_rests_on_a_long_tail_is_named(line):
    with pytest.warns(UserWarning, match="of goal 1 of the list rest on a few draws in a long tail"):
        line.prior.forecast([slope, lambda m: np.exp(1.5 * slope(m))], 200)


def test_a_goal_that_reads_what_a_later_goal_leaves_set_is_refused():
    strip = Strip(0.1, 0.3)
    factor = fd.Constant(1.0)

    def today(m):
        return float(factor) * strip.goal(m)

    def doubled(m):
        factor.assign(2.0)
        return today(m)

    with pytest.raises(goed.ModelError, match="an earlier call has left"):
        strip.problem.posterior([2], [0.5]).forecast([today, doubled], 8)


def test_the_moments_of_a_chain_of_posteriors_warn_if_the_earlier_survey_was_nonlinear(line):
    strip = Strip(0.1, 0.3)
    first = strip.problem.posterior([0], [0.2])
    first.goal_moments(strip.goal)
    second = goed.InverseProblem(strip.head, first, strip.problem.sensors, at=first.mean).posterior([2], [0.5])
    with pytest.warns(UserWarning, match="earlier, nonlinear survey.*all surveys to one"):
        second.goal_moments(strip.goal)

    def goal(m):
        return fd.assemble(m.b * fd.dx)

    chained = goed.InverseProblem(line.forward, line.posterior([0], [0.5]), line.sensors).posterior([1], [1.0])
    assert chained.goal_moments(goal) == pytest.approx(line.posterior([0, 1], [0.5, 1.0]).goal_moments(goal))
