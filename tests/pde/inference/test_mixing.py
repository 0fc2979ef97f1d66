"""Effective sample sizes and R-hat, against autoregressive series whose autocorrelation time is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from goed_fd._pde.inference.mixing import Halves, RunningHalves, effective_size

pytestmark = pytest.mark.serial


def series(correlation, length, quantities=1):
    """Four chains (4, length, quantities), with the autocorrelation time (1 + correlation) / (1 − correlation)."""
    noise = np.random.default_rng(0).standard_normal((4, length + 100, quantities))
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise, axis=1)[:, 100:]


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_the_effective_size(correlation):
    expected = 80_000 * (1 - correlation) / (1 + correlation)
    assert effective_size(series(correlation, 20_000)[:, :, 0]) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("length", [4, 25, 250, 2500])
def test_sound_chains_of_any_length_pass_in_all_of_many_quantities(length):
    halves = Halves.of(series(0.4, length, 300))
    assert halves.r_hats().max() < halves.r_hat_limit()
    assert halves.unevenness().max() < halves.unevenness_limit()


def test_slow_chains_do_not_pass_by_growing_tenfold():
    for length in (250, 2500):
        halves = Halves.of(series(0.95, length, 20))
        assert halves.r_hats().max() > halves.r_hat_limit()


def test_a_drift_that_all_chains_share_raises_r_hat():
    drifting = series(0.0, 10_000) + np.repeat([-1.0, 1.0], 5000)[:, None]
    assert Halves.of(drifting).r_hats() == pytest.approx((1 + 8 / 7) ** 0.5, rel=0.02)


def test_one_short_visit_to_a_tail_passes_r_hat_but_is_uneven():
    chains = series(0.0, 250)
    chains[2, 40:45] += 12
    halves = Halves.of(chains)
    assert halves.r_hats() < halves.r_hat_limit()
    assert halves.unevenness() > halves.unevenness_limit()


def test_a_constant_has_mixed_and_chains_that_stand_apart_have_not():
    constant = np.full((4, 25, 1), 0.1)
    assert Halves.of(constant).r_hats() == 1 and effective_size(constant[:, :, 0]) == 100
    apart = constant * np.arange(4)[:, None, None]
    assert Halves.of(apart).r_hats() > 1e6 and effective_size(apart[:, :, 0]) < 8


@given(st.integers(4, 30))
def test_running_sums_give_the_halves_of_the_whole_chain(length):
    chain = series(0.5, length, 3)[0]
    running = RunningHalves(length, 3)
    for draw in chain:
        running.add(draw)
    parts = np.array([chain[: length // 2], chain[-(length // 2) :]])
    assert running.halves().means == pytest.approx(parts.mean(axis=1))
    assert running.halves().variances == pytest.approx(parts.var(axis=1, ddof=1))
