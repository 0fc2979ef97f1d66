"""The maps of designs and of worth show every sensor and the best candidates, however many kinds there are."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import goed_fd as goed
from studies import study

HOURS = [f"{hour} h" for hour in range(1, 25)]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def at_places(kinds, places=6, dimension=2, seed=0):
    """A criterion with each kind at each place. Candidate i is at place i % places."""
    random = np.random.default_rng(seed)
    sensors = goed.Sensors(random.random((places, dimension)), 1.0, names=[f"W{place}" for place in range(places)])
    if kinds:
        sensors = sensors.with_instruments(**dict.fromkeys(kinds, {}))
    return study("Gl", sensors, random)[0]


def exactly(criterion, indices, fixed=()):
    others = np.setdiff1d(np.arange(len(criterion.sensors)), indices)
    return goed.place_sensors(criterion, len(indices), "greedy", fixed=fixed, forbidden=others)


def legend_of(axes):
    return [" ".join(text.get_text().split()) for text in axes.get_legend().texts]


def marked(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line


def assert_legend_is_below_and_whole(axes):
    axes.figure.draw_without_rendering()
    box = axes.get_legend().get_window_extent()
    assert -1 < box.y0 < box.y1 < axes.xaxis.get_tightbbox().y0


def test_existing_sensors_look_different_from_new_ones():
    criterion = at_places(None)
    points = criterion.sensors.points
    design = exactly(criterion, [4, 1, 2], fixed=[4])
    for axes, labels in (
        (goed.plot.design(design, criterion), ("existing sensor", "new sensor")),
        (goed.plot.worth(criterion, design), ("existing", "new in the design")),
    ):
        old, new = (marked(axes, label) for label in labels)
        assert old.get_xydata().tolist() == points[[4]].tolist()
        assert sorted(new.get_xydata().tolist()) == sorted(points[[1, 2]].tolist())
        assert old.get_marker() != new.get_marker() and set(labels) <= set(legend_of(axes))
        assert_legend_is_below_and_whole(axes)


def test_of_two_kinds_at_a_place_the_upper_is_the_smaller():
    criterion = at_places(["2 h", "10 h", "5 h"])
    axes = goed.plot.design(exactly(criterion, [0, 6, 7, 13, 14], fixed=[7]))
    assert legend_of(axes) == ["new 2 h", "new 5 h", "new 10 h", "existing 10 h"]
    for place in criterion.sensors.points[:2].tolist():
        lower, upper = (line for line in axes.lines if place in line.get_xydata().tolist())
        assert upper.get_markersize() < lower.get_markersize()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_key_lists_every_visit_in_order(dimension):
    criterion = at_places(HOURS, dimension=dimension)
    visits = {0: [1, 9, 11], 3: [2], 4: range(1, 25, 2)}
    design = exactly(criterion, [6 * (hour - 1) + place for place in visits for hour in visits[place]], fixed=[9])
    axes = goed.plot.design(design, criterion)
    key = dict(match.groups() for line in legend_of(axes) if (match := re.fullmatch(r"(\d)\. (.*)", line)))
    at = {text.get_position()[0]: key[text.get_text()] for text in axes.texts} if dimension < 3 else None
    expected = {place: f"W{place}: " + ", ".join(f"{hour} h" for hour in hours) for place, hours in visits.items()}
    expected[3] += " (existing)"
    assert sorted(key.values()) == sorted(expected.values())
    if at is not None:
        assert at == {criterion.sensors.points[place, 0]: entry for place, entry in expected.items()}
        assert_legend_is_below_and_whole(axes)


def test_too_many_places_for_a_key_have_their_counts():
    criterion = at_places(HOURS[:3], places=40)
    axes = goed.plot.design(exactly(criterion, [*range(45), 80]))
    assert sorted(text.get_text() for text in axes.texts) == ["1"] * 35 + ["2"] * 4 + ["3"]


@pytest.mark.parametrize("kinds", [HOURS[:3], HOURS], ids=["few", "many"])
def test_a_place_shows_the_worth_of_its_best_kind(kinds):
    criterion = at_places(kinds)
    points = criterion.sensors.points
    left = np.reshape([criterion(sorted({2, index})) for index in range(len(points))], (len(kinds), 6))
    falls = 100 * (1 - left / criterion([2]))
    axes = goed.plot.worth(criterion, [2])
    shown = {
        tuple(point): gain
        for dots in axes.collections
        for point, gain in zip(dots.get_offsets().tolist(), dots.get_array(), strict=True)
    }
    assert sum(len(dots.get_offsets()) for dots in axes.collections) == 6
    assert [shown[tuple(point)] for point in points[:6].tolist()] == pytest.approx(falls.max(axis=0))
    best_kind, best_place = np.unravel_index(falls.argmax(), falls.shape)
    if kinds == HOURS:
        assert axes.texts[0].get_text().strip() == kinds[best_kind] and legend_of(axes) == ["in the design"]
        assert axes.texts[0].get_position() == tuple(points[best_place])
    else:
        assert points[best_place].tolist() in axes.collections[best_kind].get_offsets().tolist()
        assert f"{kinds[best_kind]} is best" in legend_of(axes)
    one_kind = goed.plot.worth(criterion, [2], kind="2 h").collections[0].get_array().tolist()
    assert one_kind == pytest.approx(sorted(falls[1]))


def test_in_1d_many_kinds_make_an_axis():
    months = "Jan Feb Mar Apr May Jun Jul".split()
    criterion = at_places(months, dimension=1)
    axes = goed.plot.worth(criterion)
    best = criterion.worth().argmax()
    x, row = axes.collections[0].get_offsets()[-1]
    assert (x, axes.yaxis.get_major_formatter()(row)) == (criterion.sensors.points[best, 0], months[best // 6])
    assert [label.get_text() for label in axes.get_yticklabels() if label.get_text()] == months


@pytest.mark.parametrize("kinds", [None, HOURS[:2], HOURS[:6]], ids=["none", "few", "many"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_no_sensor_and_every_sensor_can_be_drawn(kinds, dimension):
    criterion = at_places(kinds, places=2, dimension=dimension)
    everyone = range(len(criterion.sensors))
    nothing = goed.plot.design(goed.place_sensors(criterion, 0), criterion)
    everything = goed.plot.worth(criterion, everyone)
    assert [line.get_label() for line in nothing.lines] == ["candidate"]
    everything.figure.draw_without_rendering()
    assert len(marked(everything, "in the design").get_xdata()) == len(everyone)


@pytest.mark.parametrize(("depth", "aspect"), [(1000, 1.0), (30, "auto")])
def test_a_thin_section_is_stretched(depth, aspect):
    sensors = goed.Sensors([(5_612_000, 0), (5_615_000, -depth)], 1.0)
    axes = goed.plot.worth(goed.from_matrices(sensors, np.eye(2), np.eye(2), gradient=[1, 1]))
    axes.figure.draw_without_rendering()
    assert axes.get_aspect() == aspect and "5613000" in [label.get_text() for label in axes.get_xticklabels()]
