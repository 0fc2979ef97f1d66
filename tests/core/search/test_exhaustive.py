"""Trying every design, against the criterion's definition."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.enumeration import Enumeration
from studies import study

seeds = st.integers(0, 10**6)


pytestmark = pytest.mark.usefixtures("without_enumeration")


@settings(max_examples=25)
@given(seeds, st.sampled_from(["A", "D", "Gl", "Gq", "goals"]), st.integers(2, 6), st.integers(0, 2))
def test_enumeration_by_schur_complements_finds_the_best_design(seed, name, missing, fixed):
    random = np.random.default_rng(seed)
    criterion, definition = study(name, goed.Sensors(random.random(11), 1.0), random, strength=3.0)
    limits = Constraints(criterion.sensors.points, missing + fixed, range(fixed), [5])
    shortlist, _ = Enumeration.of(criterion._study.objective, limits).shortlist()
    designs = [(*range(fixed), *rest) for rest in itertools.combinations({*range(fixed, 11)} - {5}, missing)]
    assert list(map(definition, shortlist)) == pytest.approx([min(map(definition, designs))] * len(shortlist), rel=1e-7)
