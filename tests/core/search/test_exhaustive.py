"""Trying every design, against the criterion's definition."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.criteria.survival import WorstCase
from goed_fd._core.designs.request import Request
from goed_fd._core.search import exhaustive
from goed_fd._core.search.constraints import Constraints
from studies import field, study

seeds = st.integers(0, 10**6)


pytestmark = pytest.mark.usefixtures("without_enumeration")


def free_of(limits):
    return np.flatnonzero(limits.addable(limits.fixed))


@settings(max_examples=25)
@given(seeds, st.sampled_from(["A", "D", "Gl", "Gq", "goals"]), st.integers(2, 6), st.integers(0, 2))
def test_enumeration_by_schur_complements_finds_the_best_design(seed, name, missing, fixed):
    random = np.random.default_rng(seed)
    criterion, definition = study(name, goed.Sensors(random.random(11), 1.0), random, strength=3.0)
    limits = Constraints(criterion.sensors.points, missing + fixed, range(fixed), [5])
    shortlist, _ = exhaustive._Schur.of(criterion._study.objective, limits, free_of(limits)).shortlist()
    designs = [(*range(fixed), *rest) for rest in itertools.combinations({*range(fixed, 11)} - {5}, missing)]
    assert list(map(definition, shortlist)) == pytest.approx([min(map(definition, designs))] * len(shortlist), rel=1e-7)


@settings(max_examples=40)
@given(seeds, st.sampled_from([0, 0, 1, 2]))
def test_listing_and_passes_find_the_best_design_under_every_constraint(seed, lost):
    case = field(seed, count=8)
    assume(case.designs and min(map(len, case.designs)) > lost)
    size = case.limits.pop("k")
    limits = Constraints.of(Request(**case.limits), case.criterion.sensors, size)
    intact = case.criterion._study.objective
    objective = WorstCase(intact, lost) if lost else intact
    definition = functools.cache(case.definition)

    def worst(design):
        return max(map(definition, itertools.combinations(sorted(design), len(design) - lost)))

    free = free_of(limits)
    for way in (exhaustive._Listing.of(objective, limits, free, np.inf), exhaustive._Passes(objective, limits, free)):
        (design,), _ = way.shortlist()
        assert tuple(sorted(design)) in case.designs
        assert worst(design) == pytest.approx(min(map(worst, case.designs)), rel=1e-5 if lost else 1e-7)
