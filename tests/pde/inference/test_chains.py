"""Each kind of step leaves the posterior as it is, and the right kind is chosen. The references are quadratures."""

import numpy as np
import pytest

from closed_forms import ClosedFormFit, moments
from goed_fd._pde.inference.chains import CrankNicolsonChain
from goed_fd._pde.inference.forecasting import forecast_by_chains, tuned_chain
from goed_fd._pde.inference.hamiltonian import HamiltonianChain, fitted_root
from goed_fd._pde.inference.transport import CurvedMap, LinearMap

pytestmark = pytest.mark.serial


def product(noise_std):
    """A bent ridge, along which the reading's slope changes."""
    return ClosedFormFit(lambda x: (x[0] + 3) * np.exp(x[1] / 2), 2, 5.0, noise_std)


def layers(count, noise_std=0.25):
    """Each number is read through an exponential, which leaves it a long tail on one side."""
    return ClosedFormFit(lambda x: np.exp(-4 - 2 * x), count, np.ones(count), noise_std)


def second(x):
    return x[1]


def walk(chain, move, count):
    points = []
    for _ in range(count):
        move()
        points.append(chain.unknown())
    return np.transpose(points)


def assert_right(values, expected, effective):
    mean, std = expected
    assert values.mean() == pytest.approx(mean, abs=3 * std / effective**0.5)
    assert values.std() == pytest.approx(std, rel=3 / (2 * effective) ** 0.5)


@pytest.mark.parametrize(
    ("transport", "noise_std", "size", "count"), [(LinearMap, 2.0, 0.8, 4000), (CurvedMap, 0.1, 1.0, 2000)]
)
def test_crank_nicolson_steps(transport, noise_std, size, count):
    fit = product(noise_std)
    model, mode = fit.at_the_mode()
    chain = CrankNicolsonChain(transport(fit, model), mode, size, seed=0)
    assert_right(second(walk(chain, chain.step, count)), fit.by_quadrature(second), effective=800)


@pytest.mark.parametrize("kind", [LinearMap, CurvedMap])
def test_a_weight_is_the_density_of_the_posterior_over_that_of_the_maps_image(kind):
    """The image's density is that of the noise, times the map's change of volume, here by finite differences."""
    fit = product(0.1)
    transport = kind(fit, fit.at_the_mode()[0])

    def noise_at(point):
        return transport.at(fit.trial(point)).noise[:, 0]

    offsets = []
    for point in np.random.default_rng(0).standard_normal((5, 2, 1)):
        slopes = [(noise_at(point + step) - noise_at(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)[:, :, None]]
        log_image = np.linalg.slogdet(slopes)[1] - np.square(noise_at(point)).sum() / 2
        state = transport.at(fit.trial(point))
        offsets.append(state.weight + state.trial.cost / 2 + log_image)
    assert np.ptp(offsets) < 1e-6


def test_hamiltonian_steps_after_a_warm_up():
    fit = product(1.0)
    chain = HamiltonianChain(fit, *fit.at_the_mode(), seed=0)
    chain.warm_up(50)
    chances = []
    points = walk(chain, lambda: chances.append(chain.step()), 2000)
    assert_right(second(points), fit.by_quadrature(second), effective=500)
    assert 0.6 < np.mean(chances) < 0.95
    chain.time_step = 0.02  # With the right force, so short a time step keeps the energy.
    assert min(chain.step() for _ in range(10)) > 0.98


def test_hamiltonian_steps_that_are_too_long_are_corrected_by_their_rejections():
    fit = ClosedFormFit(lambda x: x[1] ** 3 + x[1], 2, 0.0, 2.0)
    chain = HamiltonianChain(fit, *fit.at_the_mode(), seed=0)
    chain.time_step = 0.9
    assert_right(second(walk(chain, chain.step, 3000)), fit.by_quadrature(second), effective=1000)


def test_jumps_alone_weigh_a_long_tail_rightly():
    fit = ClosedFormFit(lambda x: np.exp(-2 - 2 * x[1]), 2, 1.0, 0.35)
    model, mode = fit.at_the_mode()
    chain = CrankNicolsonChain(LinearMap(fit, model), mode, 1.0, seed=0)
    values = second(walk(chain, chain._jump, 8000))
    share, _ = fit.by_quadrature(lambda x: x[1] > 0)
    assert np.mean(values > 0) == pytest.approx(share, rel=0.25)
    assert values.std() == pytest.approx(fit.by_quadrature(second)[1], rel=0.1)


def test_the_fitted_gaussian_of_a_gaussian_is_itself_from_few_draws():
    """The sampling errors of the draws and of their gradients cancel. Either alone is some 30% off."""
    random = np.random.default_rng(0)
    root = np.eye(10) + 0.1 * random.standard_normal((10, 10))
    noise = random.standard_normal((200, 10))
    fitted = fitted_root(noise @ root.T, noise @ np.linalg.inv(root))
    assert np.linalg.svd(np.linalg.solve(root, fitted), compute_uv=False) == pytest.approx(1.0, abs=0.05)


def test_the_warm_up_learns_a_width_that_the_laplace_approximation_misses():
    """The reading has no slope at the mode, so that approximation is the prior."""
    fit = ClosedFormFit(lambda x: x**3, 4, np.zeros(4), 0.01)
    chain = HamiltonianChain(fit, *fit.at_the_mode(), seed=0)
    chain.warm_up(60)
    x = np.linspace(-1, 1, 2001)
    _, std = moments(x, np.exp(-(x**2) / 2 - x**6 / (2 * 0.01**2)))
    ratios = np.linalg.svd(chain._root, compute_uv=False) / std
    assert 1 / 3 < ratios.min() and ratios.max() < 3 < 1 / std


def test_the_cheapest_kind_of_step_that_mixes_is_chosen():
    def chosen(fit):
        return tuned_chain(fit, *fit.at_the_mode(), length=250, seed=0)

    assert not chosen(layers(3, noise_std=0.02)).is_curved
    assert chosen(product(0.01)).is_curved
    assert isinstance(chosen(layers(40)), HamiltonianChain)


def forecast(fit, n, seed=0, goal=second):
    (found,), warning = forecast_by_chains(fit, fit.at_the_mode()[0], lambda x: [goal(x)], n, seed)
    return found, warning


def test_the_effective_samples_of_slow_chains_give_the_true_error_of_their_mean():
    """Only a jump crosses between the two modes, so most draws repeat the mode of the one before."""
    fit = ClosedFormFit(lambda x: (x[1] - 0.1) ** 2, 2, 1.0, 0.3)
    mean, _ = fit.by_quadrature(second)
    found = [forecast(fit, 200, seed)[0] for seed in range(8)]
    scores = [(one.mean - mean) / one.std * one.effective_samples**0.5 for one in found]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.7
    assert np.median([one.effective_samples for one in found]) < 100


def test_intervals_cover_simulated_truths():
    """Over truths from the prior, the share of a posterior that lies below the truth is uniform."""
    random = np.random.default_rng(0)
    read = product(1.0).read
    shares = []
    for seed, truth in enumerate(random.standard_normal((60, 2))):
        fit = ClosedFormFit(read, 2, read(truth) + 0.5 * random.standard_normal(), 0.5)
        shares.append(forecast(fit, 20, seed)[0].exceedance(second(truth)))
    # 20 draws make 21 places for the truth, of which 11 are within the middle half.
    middle = np.mean(abs(np.array(shares) - 0.5) <= 0.25)
    assert middle == pytest.approx(11 / 21, abs=3 * (0.25 / 60) ** 0.5)
    assert np.mean(shares) == pytest.approx(0.5, abs=3 * (1 / 12 / 60) ** 0.5)


def test_modes_that_the_goal_does_not_see_show_in_r_hat_over_the_unknown():
    fit = ClosedFormFit(lambda x: (x[0] - 0.01) ** 2, 2, 1.0, 1e-3)
    found, warning = forecast(fit, 200)
    assert found.r_hat > 2 and "disagree about the unknown" in warning


def test_chains_that_see_half_of_a_circle_say_that_more_draws_will_not_help():
    """One precise travel time puts a source on a circle about the station."""
    fit = ClosedFormFit(lambda x: np.sqrt((x[0] - 0.8) ** 2 + x[1] ** 2), 2, 1.2, 0.005)
    _, warning = forecast(fit, 100)
    assert "a solve failed" in warning and "more draws will not help" in warning


def test_layers_whose_conductivity_may_be_very_large_are_warned_of():
    """A small resistance is four deviations of the noise from the reading, but the prior favours it."""
    _, warning = forecast(layers(24), 1000)
    assert "Markov chains" in warning and "tail" in warning


def test_beyond_a_fold_of_the_curved_map_only_jumps_move_a_chain():
    fit = ClosedFormFit(lambda x: (x[1] - 0.2) ** 2, 2, 1.0, 0.01)
    model, mode = fit.at_the_mode()
    other_mode = fit.trial(np.array([[0.0], [0.4]]) - mode.point)
    pilot = CrankNicolsonChain(CurvedMap(fit, model), mode, 1.0, seed=0)
    pilot.tune(2)
    chain = pilot.again_from(other_mode, seed=1)
    assert chain.trial is other_mode and chain.failures == 2 and pilot.failures == 0


def test_a_model_that_fails_on_a_part_of_the_posterior_is_warned_of():
    fit = ClosedFormFit(lambda x: np.where(x[1].real < 1, x[0], np.nan), 2, 0.5, 0.5)
    found, warning = forecast(fit, 200)
    assert found.samples.max() < 1 and "a solve failed" in warning


def test_a_long_tail_in_a_few_layers_is_found_and_warned_of_though_r_hat_passes():
    found, warning = forecast(layers(3), 1000)
    assert found.r_hat < 1.1 and "seldom visited" in warning
