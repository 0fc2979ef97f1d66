"""No bound is above the optimum that enumeration finds."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.bounds.relaxation import LinearPart
from studies import NAMES, field, study

seeds = st.integers(0, 10**6)


pytestmark = pytest.mark.usefixtures("without_enumeration")


@settings(max_examples=150)
@given(seeds)
def test_no_bound_is_above_the_optimum_and_branching_closes_the_gap(seed):
    case = field(seed)
    assume(case.designs)
    best = min(map(case.criterion, case.designs))
    first = goed.place_sensors(case.criterion, search="greedy", **case.limits)
    assert first.full_value - 1e-12 * abs(best) <= first.bound <= best + 1e-12 * abs(best)
    proved = goed.place_sensors(case.criterion, search="greedy", prove=60, **case.limits)
    assert tuple(sorted(proved)) in case.designs and proved.bound <= best + 1e-12 * abs(best)
    assert (proved.value, proved.bound) == pytest.approx((best, best), rel=1e-6)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "places"])
def test_the_default_bound_says_much_more_than_every_candidate_does(name):
    random = np.random.default_rng(0)
    criterion, _ = study(name, goed.Sensors(random.random(60), 1.0), random, rank=12, strength=0.3)
    design = goed.place_sensors(criterion, 4)
    assert design.value - design.bound < 0.5 * (design.value - design.full_value)


@pytest.mark.parametrize("name", ["Gl", "Gq", "D"])
def test_no_bound_is_above_the_optimum_where_sensors_share_a_dear_site(name):
    """The budget buys one whole site, or two sites with six sensors. A site's price must not count for each sensor."""
    sensors = goed.Sensors(np.arange(12.0), 1.0, cost=1, sites=np.repeat([*"ABC"], 4), site_cost=10)
    for seed in range(10):
        criterion, _ = study(name, sensors, np.random.default_rng(seed))
        best = min(
            criterion(design)
            for closed in range(3)
            for design in itertools.combinations([index for index in range(12) if index // 4 != closed], 6)
        )
        assert goed.place_sensors(criterion, search="greedy", budget=26).bound <= best + 1e-12 * abs(best)
        assert goed.place_sensors(criterion, search="exhaustive", budget=26).value == pytest.approx(best, rel=1e-8)


@given(seeds, st.integers(0, 3))
def test_the_linear_part_of_gq_is_below_it_and_meets_it_with_every_candidate(seed, size):
    random = np.random.default_rng(seed)
    criterion, definition = study("Gq", goed.Sensors(np.arange(6.0), 1.0), random)
    chosen = list(range(size))
    part = LinearPart(criterion._study.objective, range(6)).given(chosen)

    def linear(design):
        B = part.jacobian[design].reshape(-1, 6)
        return part.constant + np.trace(part.gradients.T @ np.linalg.solve(np.eye(6) + B.T @ B, part.gradients))

    for design in (chosen, [*chosen, 4], [*chosen, 3, 5], list(range(6))):
        assert linear(design) <= definition(design) * (1 + 1e-9)
    assert linear(list(range(6))) == pytest.approx(definition(range(6)), rel=2e-3)
