"""The curves have the criterion's values, and their legends cover none of them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import goed_fd as goed
from studies import study


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def priced(name="Gl", strength=1.0):
    sensors = goed.Sensors(np.arange(6.0), 1.0, cost=2, names=[f"W{index}" for index in range(6)])
    return study(name, sensors, np.random.default_rng(0), strength=strength)


def assert_legend_is_above_the_data(axes):
    axes.figure.draw_without_rendering()
    tops = [artist.get_window_extent().y1 for artist in [*axes.lines, *axes.patches]]
    assert axes.get_window_extent().y0 < max(tops) < axes.get_legend().get_window_extent().y0


def test_a_budget_that_buys_nothing_leaves_the_prior():
    criterion, definition = priced()
    drawn = goed.plot.budget_curve(criterion, budgets=[0, 1, 2]).lines[0].get_ydata()
    best = min(definition([index]) for index in range(6))
    assert np.square(drawn) == pytest.approx([definition([]), definition([]), best])


def test_a_budget_curve_shows_what_the_existing_sensors_give_alone():
    criterion, definition = priced()
    curve, every, existing = goed.plot.budget_curve(criterion, budgets=[2, 4], fixed="W3").lines
    assert curve.get_ydata()[0] == pytest.approx(definition([3]) ** 0.5)
    assert existing.get_ydata()[0] == pytest.approx(definition([3]) ** 0.5) and "existing" in existing.get_label()
    assert every.get_ydata()[0] == pytest.approx(definition(range(6)) ** 0.5)


@pytest.mark.parametrize(("name", "strength"), [("Gl", 0.01), ("D", 1.0)], ids=["flat", "rising"])
@pytest.mark.parametrize("size", [(6.4, 4.8), (3.5, 2.5)])
def test_a_budget_curves_legend_is_off_its_data(name, strength, size):
    criterion, _ = priced(name, strength)
    _, axes = plt.subplots(figsize=size, layout="constrained")
    goed.plot.budget_curve(criterion, axes, sizes=[1, 3, 5], label="free", search="greedy")
    goed.plot.budget_curve(criterion, axes, sizes=[1, 3, 5], label="with W0", search="greedy", fixed=[0])
    assert len(axes.get_legend().texts) == 4
    assert_legend_is_above_the_data(axes)


def test_densities():
    samples = np.random.default_rng(0).normal(size=99)
    axes = goed.plot.goal_densities({"A": samples, "B": 3 + samples / 4}, truth=3.0)
    x, density = axes.lines[0].get_data()
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.01)
    assert_legend_is_above_the_data(axes)
    assert_legend_is_above_the_data(goed.plot.forecast(goed.Forecast(samples), limit=1.0))


def test_a_criterions_curve_and_a_spectrum():
    criterion, definition = priced("A")
    design = goed.place_sensors(criterion, 3, "greedy")
    _, (left, right) = plt.subplots(1, 2)
    assert goed.plot.criterion_curve(criterion, design, left) is left
    assert left.lines[0].get_ydata() == pytest.approx([definition(design[:size]) for size in range(4)])
    assert list(goed.plot.criterion_curve(criterion, [[1], design], left).lines[1].get_xdata()) == [1, 3]
    assert list(goed.plot.spectrum([9.0, 2.0], right).lines[0].get_ydata()) == [9, 2]
