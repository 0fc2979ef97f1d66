"""ExceedanceOptimal, against closed forms and brute force."""

import numpy as np
import pytest
from scipy.special import ndtr

import goed_fd as goed
from strip import Strip, on_a_line


@pytest.mark.every_release
@pytest.mark.parametrize("beta", [0.4, -1.3, 3.719])
def test_exceedance_is_exact_for_a_linear_goal(beta, folder):
    problem, goal = on_a_line(lambda m, x: m.a + m.b * x)
    goed.ExceedanceOptimal(problem, goal, 1 + beta * 5**0.5).save(folder / "study.npz")
    decision, explained = goed.load(folder / "study.npz"), (1 + 4 * 0.9) ** 2 / (1 + 4 * 0.81 + 0.09)
    means = np.linspace(-9, 9, 20001)
    p = ndtr((means * explained**0.5 - beta * 5**0.5) / (5 - explained) ** 0.5)
    assert decision.probability == pytest.approx(ndtr(-beta), rel=1e-9)
    assert decision([1]) == pytest.approx(np.average(p * (1 - p), weights=np.exp(-(means**2) / 2)), rel=1e-7)
    assert "wrong call" in (text := str(goed.place_sensors(decision, 1))) and "deviation" not in text


@pytest.mark.serial
@pytest.mark.parametrize("limit", [0.4, 0.9])
def test_exceedance_on_a_nonlinear_aquifer(limit):
    strip = Strip(0.05, 0.5)
    decision, heads = goed.ExceedanceOptimal(strip.problem, strip.goal, limit), strip.heads(400_000)
    exceeds = heads[:, 3] > limit
    assert strip.runs <= 15 * 64 and min(decision.probability, 1 - decision.probability) == pytest.approx(
        min(exceeds.mean(), 1 - exceeds.mean()), rel=0.25
    )
    for candidate in range(3):
        bins = ((heads[:, candidate] + 0.05 * np.random.default_rng(1).standard_normal(len(heads)) + 1) / 0.01).astype(
            int
        )
        p = (np.bincount(bins, exceeds) / np.maximum(np.bincount(bins), 1))[bins]
        assert decision([candidate]) == pytest.approx(np.mean(p * (1 - p)), rel=0.25)


def test_a_limit_out_of_reach_and_one_crossed_twice_are_named():
    problem, goal = on_a_line(lambda m, x: m.a + m.b * x)
    for bounded, limit in ((goal, 100.0), (lambda m: np.tanh(goal(m)), -2.0), (lambda m: goal(m) ** 2, -1.0)):
        with pytest.raises(ValueError, match="cannot reach the limit"):
            goed.ExceedanceOptimal(problem, bounded, limit, samples=3)
    with pytest.warns(UserWarning, match="crosses the limit twice"):
        square = goed.ExceedanceOptimal(problem, lambda m: goal(m) ** 2, 9.0, samples=3)
    assert square.probability == pytest.approx(ndtr(-2 / 5**0.5) + ndtr(-4 / 5**0.5), rel=0.05)
