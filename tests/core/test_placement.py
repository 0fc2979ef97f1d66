"""An existing network: candidates by name, and what a design keeps and says of its request."""

import csv
import io
import itertools
import json
import pickle
import sys

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.designs.design import request_of
from goed_fd._core.designs.request import Quota, Request
from studies import RELEASED, study

NAMES = ["MW-1", "MW-1D", "MW-2", "MW-3", "Łąka", "MW-5"]
SITES = ["MW-1", "MW-1", "B", "B", "C", "D"]
GRADIENTS = np.array([[6.0, 5, 4, 3, 2, 1], [1, 1, 1, 1, 1, 9]])


def direct(gradient=GRADIENTS[0]):
    """Each candidate reads an unknown of its own with unit noise, and so halves that unknown's variance."""
    sensors = goed.Sensors(np.arange(6.0), 1.0, cost=10, names=NAMES, sites=SITES)
    return goed.from_matrices(sensors, np.eye(6), np.eye(6), gradient=gradient)


def deviation(gradient, design):
    return np.sqrt(gradient @ gradient - gradient[design] @ gradient[design] / 2)


def test_names_sites_and_indices_may_be_mixed():
    design = goed.place_sensors(direct(), 4, fixed=["MW-5", 4], forbidden=["MW-1D"], quotas=[(["B"], None, 1)])
    assert list(design) == [5, 4, 0, 2] and design.fixed.tolist() == [5, 4]
    assert list(goed.place_sensors(direct(), 3, fixed="MW-5", forbidden=np.array(["B"]))) == [5, 0, 1]


def test_a_name_that_is_a_site_too_means_the_candidate_with_a_warning():
    with pytest.warns(UserWarning, match="whole site, give 0, 1"):
        assert list(goed.place_sensors(direct(), 1, forbidden=["MW-1"])) == [1]
    assert list(goed.place_sensors(direct(), 1, fixed=["MW-1"])) == [0]  # a site cannot be fixed, so no warning


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"fixed": ["mw-2"]}, "Did you mean 'MW-2'"),
        ({"fixed": ["B"]}, "stands for 2 candidates"),
        ({"fixed": ["3"]}, "no candidate '3'"),
        ({"forbidden": [0, 0, 1, 1, 0, 0]}, "flatnonzero"),
        ({"forbidden": np.zeros(6, dtype=int)}, "flatnonzero"),
        ({"fixed": [0, 0, 1, 0, 0, 0]}, "flatnonzero"),
        ({"quotas": [([0, 0, 1, 1, 0, 0], 1, 1)]}, "flatnonzero"),
        ({"forbidden": [False, True] * 3}, "flatnonzero"),
    ],
)
def test_what_could_be_misread_is_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        goed.place_sensors(direct(), 2, **limits)


def test_the_indices_0_and_1_are_no_mask():
    assert list(goed.place_sensors(direct(), 1, forbidden=[0, 1, 1])) == [2]
    both = goed.from_matrices(goed.Sensors([0.0, 1.0], 1.0), np.eye(2), np.eye(2))
    assert list(goed.place_sensors(both, 2, fixed=[0, 1])) == [0, 1]


def test_a_design_tells_what_the_existing_sensors_give_alone():
    design = goed.place_sensors(direct(GRADIENTS), 3, fixed=[0, 1])
    assert design.fixed_value == pytest.approx(sum((deviation(g, [0, 1]) / deviation(g, [])) ** 2 for g in GRADIENTS))
    for number, gradient in enumerate(GRADIENTS):
        none, existing, whole = (deviation(gradient, some) for some in ([], [0, 1], [0, 1, 5]))
        expected = f"{none:.4g} with no sensor, {existing:.4g} with the 2 existing, {whole:.4g} with the 1 new"
        assert f"goal {number}: {expected}" in str(design)
    assert f"{design.fixed_value**0.5:.4g} with the 2 existing" in design._repr_html_()

    design.to_csv("crew.csv")
    with open("crew.csv", encoding="utf-8") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["existing", "existing", "new"]
    assert goed.Sensors.from_file("crew.csv").names == design.names


def test_a_saved_design_keeps_its_request():
    limits = {"fixed": [4], "forbidden": [0], "min_distance": 0.5, "budget": 45, "seed": 3, "survive": 1}
    design = goed.place_sensors(direct(GRADIENTS), 3, quotas=[([2, 3], 1, None)], **limits)
    design.save("design.json")
    expected = Request(3, quotas=(Quota((2, 3), 1, None),), **limits | {"fixed": (4,), "forbidden": (0,)})
    for again in (goed.Design.load("design.json"), pickle.loads(pickle.dumps(design))):
        assert request_of(again) == expected and again.fixed_value == design.fixed_value
        assert str(again) == str(design)
    older = goed.Design.load(RELEASED / "design_3_crew.json")
    assert older.fixed is None and older.fixed_value is None


@pytest.mark.parametrize("change", [{"fixed": [5]}, {"forbidden": [0]}, {"budget": "much"}, {"quotas": [{}]}])
def test_a_request_that_is_damaged_is_refused(change, tmp_path):
    path = tmp_path / "design.json"
    goed.place_sensors(direct(), 2).save(path)
    record = json.loads(path.read_bytes())
    record["request"] |= change
    path.write_bytes(json.dumps(record).encode())
    with pytest.raises(ValueError, match="not a whole design file"):
        goed.Design.load(path)


def test_designs_are_equal_whatever_was_asked():
    assert goed.place_sensors(direct(), 2, "auto", forbidden=[5]) == goed.place_sensors(direct(), 2, "exhaustive")


@pytest.mark.parametrize("search", ["exchange", "exhaustive"])
def test_only_the_best_after_a_loss_is_called_the_best(search):
    claims = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        criterion, definition = study("Gl", goed.Sensors(np.arange(7.0), 1.0), random, rank=3)
        design = goed.place_sensors(criterion, 3, search, survive=1, prove=1)
        if "this one is the best" in str(design):
            claims += 1
            designs = itertools.combinations(range(7), 3)
            best = min(max(map(definition, itertools.combinations(one, 2))) for one in designs)
            assert design.worst_value == pytest.approx(best, rel=1e-5)
    assert claims == (20 if search == "exhaustive" else 0)


def test_a_design_prints_on_a_console_that_lacks_its_letters(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", console)
    print(goed.place_sensors(direct(), 2, fixed=["Łąka"]), flush=True)
    lines = console.buffer.getvalue().decode().splitlines()
    assert r"\u0141\u0105ka" in lines[2] and len({len(line) for line in lines[1:4]}) == 1
