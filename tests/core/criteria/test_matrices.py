"""Criteria from matrices, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import goed_fd as goed


@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from([2, 5, 30]), st.booleans())
def test_from_matrices_is_the_dense_formula(seed, readings, size, is_singular):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-6, 6, size)
    root = units[:, None] * random.standard_normal((size, size // 2 if is_singular else 2 * size))
    F, g, H = (
        random.standard_normal((4, readings, size)) / units,
        random.standard_normal((2, size)) / units,
        random.standard_normal((size, size)),
    )
    H, noise = (H + H.T) / np.outer(units, units), random.uniform(0.5, 2, 4)
    sensors, jacobian = goed.Sensors(np.arange(4.0), noise, bias_std=0.7), F[:, 0] if readings == 1 else F
    rows = [(F[i] @ root, noise[i] ** 2 * np.eye(readings) + 0.49) for i in (3, 1)]
    P = np.linalg.inv(np.eye(root.shape[1]) + sum(B.T @ np.linalg.solve(noise, B) for B, noise in rows))
    a, K = g @ root, root.T @ H @ root
    for goal, expected in (
        ({}, np.linalg.slogdet(P)[1] / 2),
        ({"gradient": g[0]}, a[0] @ P @ a[0]),
        ({"gradient": g}, sum(one @ P @ one / (one @ one) for one in a)),
        ({"gradient": g[0], "hessian": H}, a[0] @ P @ a[0] + np.trace(K @ P @ K) - np.trace(P @ K @ P @ K) / 2),
    ):
        assert goed.from_matrices(sensors, jacobian, root @ root.T, **goal)([3, 1]) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"jacobian": np.ones((2, 3))}, "jacobian must have the shape"),
        ({"jacobian": np.full((3, 2), np.nan)}, "not finite"),
        ({"covariance": np.ones(2)}, "covariance must have the shape"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"covariance": [[1e12, 2], [2, 1e-12]]}, "not positive semi-definite"),
        ({"gradient": np.ones(3)}, "gradient must have"),
        ({"gradient": np.zeros(2)}, "no variance"),
        ({"hessian": [[1, 1], [0, 1]]}, "hessian is not symmetric"),
        ({"hessian": np.eye(2), "gradient": None}, "needs the goal's gradient"),
    ],
)
def test_bad_matrices_are_refused(change, words):
    given = {"jacobian": np.ones((3, 2)), "covariance": np.eye(2), "gradient": np.ones(2)}
    with pytest.raises(ValueError, match=words):
        goed.from_matrices(goed.Sensors([0, 1, 2], 1.0), **given | change)
