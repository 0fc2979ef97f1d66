"""The searches on small random matrices, against brute force."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.candidates.costs import Costs
from goed_fd._core.criteria.reduced import Information, Variance
from goed_fd._core.designs.request import Request
from goed_fd._core.search import iterated, local
from goed_fd._core.search.choose import SEARCHES, Found, choose
from goed_fd._core.search.constraints import Constraints, Infeasible
from studies import objective_of

seeds = st.integers(0, 10**6)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(iterated, "_SECONDS", 0.0)


@pytest.mark.parametrize("seed", range(5))
def test_greedy_chooses_on_merit_across_nine_orders_of_noise(seed):
    """Against exact rational arithmetic, with coincident candidates and more sensors than unknowns."""
    random = np.random.default_rng(seed)
    readings = np.tile(random.integers(-5, 6, (5, 3)), (2, 1)) * 10 ** random.permutation(10)[:, None]
    gradient = sympy.Matrix([1, -2, 3])

    def exact(design):
        B = sympy.Matrix(readings[design].tolist())
        return Fraction(str((gradient.T * (sympy.eye(3) + B.T * B).inv() * gradient)[0]))

    objective = Variance(readings[:, None].astype(float), np.array(gradient, dtype=float))
    design = local.greedy(objective, Constraints(np.zeros((10, 1)), 8))
    for size in range(8):
        best = min(exact([*design[:size], j]) for j in range(10) if j not in design[:size])
        assert float(exact(design[: size + 1]) / best) == pytest.approx(1, abs=1e-6)
        assert objective.value(design[: size + 1]) == pytest.approx(float(best), rel=1e-5, abs=0)


@given(
    seeds, st.sampled_from([None, 1, 2, 3, 4, 5]), st.integers(0, 2), st.integers(0, 2), st.booleans(), st.booleans()
)
def test_every_search_honours_every_constraint(seed, size, fixed, forbidden, spaced, priced):
    random = np.random.default_rng(seed)
    (objective, definition), points, cost = (
        objective_of(random, 9),
        random.random((9, 2)),
        random.integers(0, 6, 9) / 10,
    )
    order, distance = random.permutation(9).tolist(), spaced * random.uniform(0.1, 0.5)
    fixed, forbidden = order[:fixed], order[9 - forbidden :]
    budget = random.integers(1, 13) / 10 if priced or size is None else None

    def allowed(design):
        apart = all(np.linalg.norm(points[i] - points[j]) >= distance for i, j in itertools.combinations(design, 2))
        affordable = budget is None or cost[list(design)].sum() <= budget + 1e-9
        return apart and affordable and {*fixed} <= {*design} and not {*forbidden} & {*design}

    sizes = range(1, 10) if size is None else [size]
    feasible = [design for n in sizes for design in itertools.combinations(range(9), n) if allowed(design)]
    values = {}
    for name, search in {**SEARCHES, "iterated": lambda *given: Found(iterated.iterated(*given))}.items():
        if not feasible:
            with pytest.raises(Infeasible, match="min_distance|budget|fixed"):
                search(objective, Constraints(points, size, fixed, forbidden, distance, Costs.of(9, cost), budget), 0)
            continue
        design, _ = search(
            objective, Constraints(points, size, fixed, forbidden, distance, Costs.of(9, cost), budget), 0
        )
        assert tuple(sorted(design)) in feasible
        values[name] = definition(design)
    if feasible:
        assert values["exhaustive"] == pytest.approx(min(map(definition, feasible)), rel=1e-7)
        assert values["auto"] <= values["greedy"] + 1e-9
        assert values["iterated"] <= values["exchange"] + 1e-9 <= values["greedy"] + 2e-9


@pytest.mark.parametrize("name", ["greedy", "exchange", "relaxed", "auto"])
def test_a_tight_packing_is_found_and_an_impossible_one_refused(name):
    """On a 13 × 13 grid, points more than two steps apart pack at best as knight's moves do: 34 of them."""
    points = np.array(list(itertools.product(range(13), repeat=2)), dtype=float)
    objective = Information(np.random.default_rng(0).standard_normal((169, 1, 5)))
    design, _ = SEARCHES[name](objective, Constraints(points, 34, min_distance=2.1), 0)
    assert len(design) == 34
    assert min(np.linalg.norm(points[i] - points[j]) for i, j in itertools.combinations(design, 2)) >= 2.1
    with pytest.raises(Infeasible, match="No 45 sensors can be min_distance=2.1 apart"):
        SEARCHES[name](objective, Constraints(points, 45, min_distance=2.1), 0)


def test_auto_leaves_a_packing_that_no_local_move_can_change():
    """Only the black and the white squares fit. Greedy starts on a black one, but the white ones are better."""
    points = np.array(list(itertools.product(range(8), repeat=2)), dtype=float)
    white = points.sum(axis=1) % 2 == 1
    objective = Information(np.diag(np.r_[5.0, 1.0 + white[1:]])[:, None])
    limits = Constraints(points, 32, min_distance=1.1)
    assert not white[local.exchange(objective, limits)].any()
    assert white[SEARCHES["auto"](objective, limits, 0).design].all()


def test_exhaustive_refuses_with_the_count():
    with pytest.raises(ValueError, match="17,310,309,456,440 subsets"):
        SEARCHES["exhaustive"](Information(np.ones((100, 1, 2))), Constraints(np.zeros((100, 1)), 10), 0)


@given(seeds, st.floats(0.01, 1.1))
def test_the_fewest_sensors_for_a_target(seed, share):
    objective, definition = objective_of(np.random.default_rng(seed), 7)
    if isinstance(objective, Variance):
        target = definition(range(7)) * (definition([]) / definition(range(7))) ** share
        design, _ = choose(objective, Request(target_std=target**0.5), goed.Sensors(np.zeros(7), 1.0))
        assert definition(design) <= target * (1 + 1e-9)
        smaller = itertools.combinations(range(7), len(design) - 1) if design else []
        assert all(definition(each) > target * (1 - 1e-9) for each in smaller)
