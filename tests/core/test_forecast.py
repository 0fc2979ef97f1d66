"""The figures of a forecast, against a normal distribution."""

import numpy as np
import pytest

import goed_fd as goed


def test_a_forecast_gives_intervals_and_probabilities_with_their_errors():
    forecast = goed.Forecast(np.random.default_rng(0).normal(10, 2, 40_000))
    assert forecast.interval(0.95) == pytest.approx((10 - 3.92, 10 + 3.92), abs=0.08)
    assert forecast.exceedance(12) == pytest.approx(0.1587, abs=0.006) and "± 0.01 " in str(forecast)
    assert "probability 0.16" in goed.plot.forecast(forecast, limit=12).get_legend().texts[1].get_text()
    with pytest.raises(ValueError, match="such as 0.95"):
        forecast.interval(95)
