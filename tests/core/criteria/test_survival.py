"""Designs that survive the loss of a sensor, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.criteria.objective import Objective
from goed_fd._core.criteria.survival import WorstCase
from studies import NAMES, field, study

seeds = st.integers(0, 10**6)


pytestmark = pytest.mark.usefixtures("without_enumeration")


@settings(max_examples=25)
@given(seeds, st.sampled_from([1, 1, 2]))
def test_survive_minimises_the_worst_loss(seed, lost):
    case = field(seed, count=8)

    def worst(design):
        return max(map(case.definition, itertools.combinations(design, len(design) - lost)))

    if not (designs := [design for design in case.designs if len(design) > lost]):
        with pytest.raises(ValueError, match="survive|budget|min_distance|quotas"):
            goed.place_sensors(case.criterion, survive=lost, **case.limits)
        return
    greedy, auto, best = (
        goed.place_sensors(case.criterion, search=one, survive=lost, **case.limits)
        for one in ("greedy", "auto", "exhaustive")
    )
    assert best.worst_value == pytest.approx(min(map(worst, designs)), rel=1e-5)
    for design in (greedy, auto, best):
        assert tuple(sorted(design)) in designs and design.bound <= min(map(case.definition, case.designs)) + 1e-9
        assert (design.value, design.worst_value) == pytest.approx((case.definition(design), worst(design)), rel=1e-6)
    assert auto.worst_value <= greedy.worst_value + 1e-5 * abs(greedy.worst_value)


@given(seeds, st.sampled_from([1, 2]))
def test_the_moves_of_the_worst_case_follow_its_value(seed, lost):
    random = np.random.default_rng(seed)
    objective = WorstCase(
        study(random.choice(NAMES), goed.Sensors(random.random(8), 1.0), random)[0]._study.objective, lost
    )
    design, allowed = [6, 1, 3, 4], np.isin(np.arange(8), [0, 2, 5, 7])
    assert objective.additions(design, allowed)[allowed] == pytest.approx(
        Objective.additions(objective, design, allowed)[allowed], abs=1e-9
    )
    found, expected = (kind.exchanges(objective, design, np.tile(allowed, (4, 1))) for kind in (WorstCase, Objective))
    assert np.minimum(found, 0) == pytest.approx(np.minimum(expected, 0), abs=1e-9)
