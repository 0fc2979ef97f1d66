"""A user's own criterion, against enumeration."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import goed_fd as goed
from studies import field, study

seeds = st.integers(0, 10**6)


pytestmark = pytest.mark.usefixtures("without_enumeration")


class WorstOf(goed.Criterion):
    def __init__(self, *criteria):
        self.criteria, self.sensors = criteria, criteria[0].sensors

    def __call__(self, indices):
        return max(one(indices) for one in self.criteria)


@settings(max_examples=10)
@given(seeds)
def test_a_users_criterion_works_with_every_constraint(seed):
    case = field(seed, "Gl")
    assume(case.designs)
    mine = WorstOf(case.criterion, study("Gl", case.criterion.sensors, np.random.default_rng(seed))[0])
    for search in ("greedy", "exchange", "auto", "exhaustive"):
        design = goed.place_sensors(mine, search=search, **case.limits)
        assert tuple(sorted(design)) in case.designs and design.bound is None
    assert design.value == pytest.approx(min(map(mine, case.designs))) and "criterion WorstOf" in str(design)
    assert mine.worth([0])[1] == pytest.approx(mine([0]) - mine([0, 1]))


def test_what_a_users_criterion_cannot_do_is_said(tmp_path):
    mine = WorstOf(field(0, "Gl").criterion)
    design = goed.place_sensors(mine, 3, survive=1)
    design.save(tmp_path / "design.json")
    assert goed.Design.load(tmp_path / "design.json") == design
    for call, words in (
        (lambda: goed.place_sensors(mine, 2, "relaxed"), "fractions of sensors"),
        (lambda: goed.place_sensors(mine, 2, prove=1), "built-in"),
        (lambda: mine.save(tmp_path / "study.npz"), "no arrays to save"),
        (lambda: goed.place_sensors(goed.Criterion(), 2), "must set self.sensors"),
        (lambda: goed.place_sensors(WorstOf(mine, lambda _: np.inf), 2), "finite number"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            call()
