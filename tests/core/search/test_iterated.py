"""The default search's effort, which is counted in passes and never timed."""

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.criteria.reduced import Variance
from goed_fd._core.search import iterated, local
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.exhaustive import Exhaustive
from studies import study


class Counted(Variance):
    passes = 0

    def _score(self, *arguments, **options):
        self.passes += 1
        return super()._score(*arguments, **options)


def precise_readings(seed, count=40):
    """Four of them must nearly span the gradient, so single exchanges seldom find the best."""
    random = np.random.default_rng(seed)
    return Counted(10 * random.standard_normal((count, 1, 7)), random.standard_normal((7, 1)))


def test_the_search_stops_early_with_the_optimum_that_exchanges_miss():
    limits, missed = Constraints(np.arange(40.0)[:, None], 4), 0
    for seed in range(5):
        objective = precise_readings(seed)
        design = iterated.iterated(objective, limits, 0)
        assert objective.passes < iterated._SECONDS / objective.seconds(4) / 2
        best = objective.value(Exhaustive(objective, limits).optimum()[0])
        assert objective.value(design) == pytest.approx(best, rel=0.01)
        missed += objective.value(local.exchange(objective, limits)) > 1.01 * best
    assert missed >= 3


def test_a_seed_repeats_the_search():
    limits, (first, second) = Constraints(np.arange(40.0)[:, None], 12), (precise_readings(0) for _ in range(2))
    assert iterated.iterated(first, limits, 3) == iterated.iterated(second, limits, 3)
    assert first.passes == second.passes


@pytest.mark.parametrize("survive", [0, 1])
def test_every_design_of_a_few_boreholes_is_tried(survive):
    sensors = goed.Sensors(np.arange(18.0), 1.0, cost=1, sites=np.arange(18) // 3, site_cost=3)
    criterion, _ = study("Gq", sensors, np.random.default_rng(0), rank=12)
    assert "this one is the best" in str(goed.place_sensors(criterion, budget=16, survive=survive))
