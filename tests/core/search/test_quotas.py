"""Quotas and kinds together with every other constraint, against brute force."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed
from goed_fd._core.candidates.costs import Costs
from goed_fd._core.criteria.reduced import Variance
from goed_fd._core.designs.request import Request
from goed_fd._core.search import iterated
from goed_fd._core.search.choose import SEARCHES, Found, choose
from goed_fd._core.search.constraints import Constraints, Infeasible

COUNT = 8


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(iterated, "_SECONDS", 0.0)


def random_case(seed, priced):
    """An objective, a request of any size, the candidates, and the criterion of every design that they allow."""
    random = np.random.default_rng(seed)
    readings, gradient = random.standard_normal((COUNT, 1, 4)), random.standard_normal((4, 1))
    points, kinds = random.random((6, 2))[random.integers(0, 6, COUNT)], random.integers(0, 2, COUNT)
    cost, budget = random.integers(0, 6, COUNT) / 10, random.integers(4, 16) / 10 if priced else None
    order, distance = random.permutation(COUNT).tolist(), random.choice([0, 0.1, 0.3])
    fixed, forbidden = order[: random.integers(2)], order[COUNT - random.integers(2) :]
    quotas = []
    for _ in range(random.integers(1, 4)):
        least = int(random.integers(0, 3))
        most = [least, least + 1, None][random.integers(3)]
        quotas.append((random.permutation(COUNT)[: random.integers(2, 7)], least, most))

    def allowed(design):
        for i, j in itertools.combinations(design, 2):
            apart = np.linalg.norm(points[i] - points[j])
            if apart < distance and not (apart == 0 and kinds[i] != kinds[j]):
                return False
        shares = all(
            low <= len({*design} & {*group}) <= (COUNT if high is None else high) for group, low, high in quotas
        )
        affordable = budget is None or cost[list(design)].sum() <= budget + 1e-9
        return shares and affordable and {*fixed} <= {*design} and not {*forbidden} & {*design}

    def variance(design):
        B = readings[list(design), 0]
        return (gradient.T @ np.linalg.solve(np.eye(4) + B.T @ B, gradient)).item()

    designs = (design for size in range(COUNT + 1) for design in itertools.combinations(range(COUNT), size))
    request = Request(budget=budget, fixed=fixed, forbidden=forbidden, min_distance=distance, quotas=quotas)
    sensors = goed.Sensors(points, 1.0, cost, kinds=kinds)
    return Variance(readings, gradient), request, sensors, {d: variance(d) for d in designs if allowed(d)}


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from([None, None, 2, 3, 4]), st.booleans())
def test_every_search_honours_quotas_with_every_other_constraint(seed, size, priced):
    objective, request, sensors, values = random_case(seed, priced or size is None)
    values = {design: value for design, value in values.items() if design and size in (None, len(design))}
    for name, search in {**SEARCHES, "iterated": lambda *given: Found(iterated.iterated(*given))}.items():
        if not values:
            with pytest.raises(Infeasible, match="quota|min_distance|budget"):
                search(objective, Constraints.of(request, sensors, size), 0)
            continue
        value = values[tuple(sorted(search(objective, Constraints.of(request, sensors, size), 0).design))]
        if name in ("auto", "exhaustive", "iterated"):
            assert value == pytest.approx(min(values.values()), rel=1e-7)


@given(st.integers(0, 10**6), st.floats(0, 1, allow_subnormal=False), st.booleans())
def test_the_fewest_sensors_for_a_target_within_quotas(seed, share, priced):
    objective, request, sensors, values = random_case(seed, priced)
    target = np.quantile(list(values.values()) or [objective.value([])], share) * (1 + 1e-6)
    find = partial(choose, objective, replace(request, target_std=target**0.5), sensors)
    if not values:
        with pytest.raises(Infeasible, match="quota"):
            find()
        return
    design = tuple(sorted(find().design))
    assert values[design] <= target and len(design) == min(len(d) for d in values if values[d] <= target)


def test_a_size_that_overlapping_quotas_rule_out_is_passed_over():
    """Each quota takes exactly one sensor: candidate 0 alone, or the three others."""
    objective = Variance(np.diag([0.1, 9, 9, 9])[:, None], np.ones((4, 1)))
    request = Request(target_std=1.1, quotas=[([0, other], 1, 1) for other in (1, 2, 3)])
    assert sorted(choose(objective, request, goed.Sensors(np.zeros(4), 1.0)).design) == [1, 2, 3]


@pytest.mark.parametrize(
    ("size", "limits", "message"),
    [
        (
            3,
            {},
            r"No 3 sensors can meet quotas\[0\] \(at least 2 of 3 candidates\) and quotas\[2\] \(exactly 2 .*\)\. ",
        ),
        (4, {"min_distance": 2.5}, r"No 4 sensors can be min_distance=2.5 apart"),
        (None, {"budget": 3}, r"cheapest sensors that can meet quotas\[0\] .* quotas\[2\] .* cost 4, more than .* 3\."),
        (4, {"fixed": [3, 4, 5]}, r"quotas\[2\] .* holds 3 fixed sensors"),
        (4, {"forbidden": [0, 1]}, r"quotas\[0\] .* only 1 candidates that are not forbidden"),
    ],
)
def test_a_conflict_names_only_the_limits_that_cause_it(size, limits, message):
    quotas = [([0, 1, 2], 2, None), ([0, 5], 0, 2), ([3, 4, 5], 2, 2)]
    with pytest.raises(Infeasible, match=message) as caught:
        _ = Constraints(
            np.arange(6.0)[:, None], size, costs=Costs.of(6, np.ones(6)), quotas=quotas, **limits
        ).feasible_design
    assert "quotas[1]" not in str(caught.value)


@pytest.mark.parametrize("dear", [1e6, 1e9, 1e18])
@pytest.mark.parametrize("seed", range(6))
def test_the_cheapest_packing_with_one_very_dear_site(seed, dear):
    random = np.random.default_rng(seed)
    points, cost = random.random((14, 2)), np.r_[dear, random.uniform(1, 2, 13)]
    apart = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(14) >= 0.25
    cheapest = min(cost[list(d)].sum() for d in itertools.combinations(range(14), 4) if apart[np.ix_(d, d)].all())
    assert cost[Constraints(points, 4, min_distance=0.25).packing(Costs.of(len(cost), cost))].sum() == pytest.approx(
        cheapest, rel=1e-12
    )


def test_a_packing_that_is_not_proved_the_cheapest_is_not_called_so(monkeypatch):
    solve = scipy.optimize.milp

    def stopped_early(cost, **options):
        """Like the solver at its limit on nodes, it gives a solution that is not the best, and the status 1."""
        result = solve(-cost, **options)
        result.status = 1
        return result

    def first_design():
        costs = Costs.of(4, [2.0, 1.0, 2.0, 3.0])
        return Constraints(np.arange(4.0)[:, None], 2, min_distance=1.5, costs=costs, budget=3.5).feasible_design

    with pytest.raises(Infeasible, match="cheapest 2 sensors .* cost 4"):
        first_design()
    monkeypatch.setattr(scipy.optimize, "milp", stopped_early)
    with pytest.raises(ValueError, match="could not prove"):
        first_design()
