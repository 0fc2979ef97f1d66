"""Sites and budgets, against enumeration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.search import iterated
from studies import NAMES, field, study

seeds = st.integers(0, 10**6)


pytestmark = pytest.mark.usefixtures("without_enumeration")


@settings(max_examples=40)
@given(seeds)
def test_every_search_honours_sites_and_the_exhaustive_one_is_right(seed):
    case = field(seed)
    for search in ("auto", "greedy", "exchange", "relaxed", "exhaustive"):
        if not case.designs:
            with pytest.raises(ValueError, match="budget|min_distance|quotas"):
                goed.place_sensors(case.criterion, search=search, **case.limits)
            continue
        design = goed.place_sensors(case.criterion, search=search, **case.limits)
        assert tuple(sorted(design)) in case.designs and design.total_cost == case.price(design)
    if case.designs:
        assert design.value == pytest.approx(min(map(case.definition, case.designs)), rel=1e-7)
        assert design.bound == pytest.approx(design.value, rel=1e-8) and "this one is the best" in str(design)


@pytest.mark.parametrize("seed", range(6))
def test_the_default_search_is_within_a_hundredth_of_the_best_boreholes(seed, monkeypatch):
    monkeypatch.setattr(iterated, "_SECONDS", 0.1)
    random = np.random.default_rng(seed)
    holes = np.repeat(np.arange(6), 3)
    sensors = goed.Sensors(random.random(18), 1.0, 1.0, sites=holes, site_cost=random.integers(6, 12, 6)[holes])
    criterion, _ = study(["Gl", "Gq", "A"][seed % 3], sensors, random, rank=8)
    found, best = (goed.place_sensors(criterion, search=search, budget=30) for search in ("auto", "exhaustive"))
    assert found.value <= 1.01 * best.value


def test_a_budget_buys_no_sensor_that_reads_nothing_and_a_site_has_one_price():
    sensors = goed.Sensors(np.arange(4.0), 1.0, cost=[3, 3, 1, 1])
    criterion = goed.from_matrices(sensors, [[2, 0], [0, 1], [0, 0], [1e-14, 0]], np.eye(2), gradient=[1, 1])
    assert [list(goed.place_sensors(criterion, budget=budget)) for budget in (5, 100)] == [[0], [0, 1]]
    with pytest.raises(ValueError, match="'B1' has two prices"):
        goed.Sensors([0, 1], 1.0, sites=["B1", "B1"], site_cost=[10, 20])


@pytest.mark.parametrize("survive", [0, 1])
@pytest.mark.parametrize("search", ["auto", "greedy", "exhaustive"])
def test_of_equal_candidates_at_one_place_the_cheaper_are_bought(search, survive):
    screens = goed.Sensors([0.0, 0.0, 0.0], 1.0, cost=[9, 7, 5], sites=["B"] * 3, site_cost=10)
    criterion = goed.from_matrices(screens, np.ones((3, 1)), np.eye(1), gradient=[1.0])
    assert goed.place_sensors(criterion, 2, search, budget=30, survive=survive).total_cost == 22


@pytest.mark.parametrize("name", NAMES)
def test_a_whole_site_as_one_candidate_tells_what_its_sensors_tell(name, monkeypatch):
    monkeypatch.setattr("goed_fd._core.criteria.reduced._NEGLIGIBLE_IN_A_GROUP", 1e-12)
    criterion, definition = study(name, goed.Sensors(np.arange(6.0), 1.0), np.random.default_rng(0), rows=2)
    groups = [np.array([0, 3]), np.array([1]), np.array([2, 4, 5])]
    assert criterion._study.objective.merged(groups, 3).value([0, 2]) == pytest.approx(
        definition([0, 2, 3, 4, 5]), rel=1e-8
    )
