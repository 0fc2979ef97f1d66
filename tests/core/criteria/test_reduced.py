"""The criteria's values, moves and gradients, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from goed_fd._core.criteria.reduced import Information
from studies import objective_of

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(0, 7))
def test_values_and_all_moves_follow_the_definition(seed, size):
    random = np.random.default_rng(seed)
    (objective, definition), design = objective_of(random, 8), random.permutation(8)[:size].tolist()
    value, others = definition(design), sorted({*range(8)} - {*design})
    assert objective.value(design) == pytest.approx(value, rel=1e-8, abs=1e-12)
    added = objective.additions(design, np.ones(8, bool))[others]
    assert value + added == pytest.approx([definition([*design, j]) for j in others], rel=1e-8)
    assert (added <= 0).all()
    for i in range(size):
        exchanged = objective.exchanges(design, np.ones((size, 8), bool))[i, others]
        assert value + exchanged == pytest.approx(
            [definition([*design[:i], j, *design[i + 1 :]]) for j in others], rel=1e-7
        )


@given(seeds)
def test_the_relaxations_gradient_and_its_value_at_a_binary_design(seed):
    random = np.random.default_rng(seed)
    (objective, definition), weights, step = (
        objective_of(random, 6),
        random.uniform(0.1, 1, 6),
        random.normal(0, 1e-6, 6),
    )
    difference = (objective.weighted(weights + step)[0] - objective.weighted(weights - step)[0]) / 2
    assert objective.weighted(weights)[1] @ step == pytest.approx(difference, rel=1e-5, abs=1e-13)
    binary = objective.weighted(np.array([1.0, 0, 0, 1, 0, 0]))[0]
    assert (binary if isinstance(objective, Information) else np.exp(binary)) == pytest.approx(definition([0, 3]))
