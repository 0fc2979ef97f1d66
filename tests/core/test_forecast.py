"""The figures of a forecast, against distributions that are known."""

import numpy as np
import pytest
from scipy.stats import genpareto

import goed_fd as goed
from goed_fd._core.forecast import pareto_shape, rests_on_a_tail, tail_warning


def test_a_forecast_gives_intervals_and_probabilities_with_their_errors():
    forecast = goed.Forecast(np.random.default_rng(0).normal(10, 2, 40_000))
    assert forecast.interval(0.95) == pytest.approx((10 - 3.92, 10 + 3.92), abs=0.08)
    assert forecast.exceedance(12) == pytest.approx(0.1587, abs=0.006) and "± 0.01 " in str(forecast)
    assert "probability 0.16" in goed.plot.forecast(forecast, limit=12).get_legend().texts[1].get_text()
    with pytest.raises(ValueError, match="such as 0.95"):
        forecast.interval(95)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.5, 1.0])
def test_the_shape_of_a_pareto_tail_is_found_in_any_units(shape):
    draws = genpareto.rvs(shape, size=100_000, random_state=0)
    assert pareto_shape(5e-3 + 1e-9 * draws) == pytest.approx(shape, abs=3 * (1 + abs(shape)) / 948**0.5)


@pytest.mark.parametrize(("spread", "least", "most"), [(0.5, 0, 0), (2.5, 19, 20)])
@pytest.mark.parametrize("sign", [1, -1])
def test_only_a_wide_lognormal_mean_rests_on_its_tail(spread, least, most, sign):
    draws = sign * np.random.default_rng(0).lognormal(0, spread, (20, 1000))
    assert least <= sum(rests_on_a_tail(goed.Forecast(row)) for row in draws) <= most


def test_many_draws_excuse_a_tail_unless_the_posterior_is_far_from_gaussian():
    draws = np.random.default_rng(0).lognormal(0, 1, 20_000)
    assert not rests_on_a_tail(goed.Forecast(draws))
    assert rests_on_a_tail(goed.Forecast(draws, _is_far_from_gaussian=True))


@pytest.mark.parametrize("draws", [np.zeros(1000), 1.0 * (np.arange(1000) < 3), np.array([0.0, 1.0])])
def test_a_constant_a_rare_event_and_two_draws_have_no_tail(draws):
    forecast = goed.Forecast(draws)
    assert tail_warning([forecast]) is None and forecast.r_hat == 1
