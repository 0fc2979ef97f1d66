"""Criteria from matrices, against dense algebra."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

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
        ({"covariance": np.ones(3)}, "covariance must have the shape"),
        ({"covariance": [1, -1]}, "unknown 1 has a negative variance"),
        ({"covariance": [[1, 1.001], [1.001, 1]]}, "not positive semi-definite"),
        ({"covariance": [[1, 1], [1, 0]]}, "not positive semi-definite"),
        ({"covariance": sparse.csr_array([[1, 1.1], [1.1, 1]])}, "not positive semi-definite"),
        ({"covariance": sparse.csr_array([[1, 0.5], [0, 1]])}, "not symmetric"),
        ({"covariance": sparse.diags([1, np.nan])}, "not finite"),
        ({"jacobian": [np.ones((2, 2)), np.ones((1, 2))]}, "but it has 2 entries"),
        ({"jacobian": [np.ones((2, 2)), np.ones((1, 3)), np.ones(2)]}, r"jacobian\[1\] has the shape \(1, 3\)"),
        ({"jacobian": [np.ones((2, 2)), np.ones((0, 2)), np.ones(2)]}, r"jacobian\[1\] has the shape \(0, 2\)"),
        ({"gradient": {}}, "at least one goal"),
        ({"gradient": {"a": [1, 1], "b": [1]}}, r"gradient\['b'\] must have"),
        ({"gradient": {"a": [1, 1], "b": [0, 0]}}, "'b' has no variance"),
        ({"gradient": {"a": [1, 1]}, "hessian": np.eye(2)}, "hessian must be one too"),
        ({"gradient": {"a": [1, 1]}, "hessian": {"A": np.eye(2)}}, "entry for 'A'"),
        ({"gradient": np.eye(2), "hessian": np.eye(2)}, "a matrix for each of the 2 goals"),
        ({"gradient": np.eye(2), "weights": [1]}, "1 weights for 2 goals"),
        ({"gradient": {"a": [1, 1]}, "weights": {"b": 1}}, "the goals are"),
        ({"gradient": None, "weights": [1]}, "Pass their gradient"),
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


def variance(jacobian, covariance, gradient, hessian=None, noise=0.25):
    """The criterion, from the covariance that these readings take away. `noise` is a variance or a covariance."""
    shared = covariance @ jacobian.T
    learnt = shared @ np.linalg.solve(jacobian @ shared + np.eye(len(jacobian)).dot(noise), shared.T)
    value = gradient @ (covariance - learnt) @ gradient
    if hessian is None:
        return value
    return value + np.trace(hessian @ covariance @ hessian @ covariance - hessian @ learnt @ hessian @ learnt) / 2


@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 40]),
    st.sampled_from(["variances", "diagonal", "banded", "singular"]),
    st.sampled_from([np.array, sparse.csr_matrix, sparse.coo_array]),
    st.sampled_from([np.array, sparse.csc_array]),
)
def test_sparse_matrices_and_variances_give_the_dense_formula(seed, size, prior, form, hessian_form):
    random = np.random.default_rng(seed)
    root = np.diag(random.uniform(0.5, 2, size))
    if prior in ("banded", "singular"):
        root += np.diag(random.normal(size=size - 1), 1)
    if prior in ("variances", "singular"):
        root[0] = 0
    covariance = root @ root.T
    jacobian = random.normal(size=(5, size))
    gradient = random.normal(size=size)
    hessian = np.diag(random.normal(size=size - 1), 1)
    hessian += hessian.T
    stated = covariance.diagonal() if prior == "variances" else sparse.dia_matrix(covariance)
    arguments = (goed.Sensors(np.arange(5), 0.5), form(jacobian), stated)
    linear = goed.from_matrices(*arguments, gradient=gradient)
    quadratic = goed.from_matrices(*arguments, gradient=gradient, hessian=hessian_form(hessian))
    assert linear([4, 1]) == pytest.approx(variance(jacobian[[4, 1]], covariance, gradient), rel=1e-9)
    assert quadratic([4, 1]) == pytest.approx(variance(jacobian[[4, 1]], covariance, gradient, hessian), rel=1e-9)


@pytest.mark.parametrize("neighbours", [0.0, 0.4])
def test_many_unknowns_take_a_few_times_the_jacobians_memory(neighbours):
    size = 30_000
    random = np.random.default_rng(0)
    jacobian = random.normal(size=(40, size))
    gradient = jacobian[:3].sum(axis=0) + random.normal(size=size)
    covariance = sparse.diags([neighbours, 1.0, neighbours], [-1, 0, 1], (size, size))
    sensors = goed.Sensors(np.arange(40), 100.0)
    goed.from_matrices(sensors, jacobian[:, :9], covariance.tocsr()[:9, :9])  # so that SciPy's import is not counted
    tracemalloc.start()
    criterion = goed.from_matrices(sensors, jacobian, covariance, gradient=gradient)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 4 * jacobian.nbytes
    read = jacobian[[0, 2]]
    shared = read @ (covariance @ gradient)
    learnt = shared @ np.linalg.solve(read @ (covariance @ read.T) + 1e4 * np.eye(2), shared)
    assert criterion([0, 2]) == pytest.approx(gradient @ (covariance @ gradient) - learnt, rel=1e-10)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_correlation_that_was_cut_off_is_refused_even_where_no_sensor_looks(form):
    correlation = np.eye(200) + 0.6 * np.eye(200, k=1) + 0.6 * np.eye(200, k=-1)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        goed.from_matrices(goed.Sensors([0.0], 1.0), np.ones((1, 200)), form(correlation))


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda entry: float(f"{entry:.6g}"))])
@pytest.mark.parametrize("size", [12, 150])
def test_a_singular_covariance_may_have_been_rounded(rounded, size):
    random = np.random.default_rng(0)
    covariance = np.cov(random.normal(size=(size, 6)) * 10 ** random.uniform(-3, 3, (size, 1)))
    std = covariance.diagonal() ** 0.5
    jacobian = random.normal(size=(20, size)) / std
    gradient = 1 / std
    hessian = np.diag(0.1 / std**2)
    sensors = goed.Sensors(np.arange(20), 0.5)
    criterion = goed.from_matrices(sensors, jacobian, rounded(covariance), gradient=gradient, hessian=hessian)
    assert criterion([3, 9]) == pytest.approx(variance(jacobian[[3, 9]], covariance, gradient, hessian), rel=1e-4)


def test_records_of_unequal_length():
    random = np.random.default_rng(1)
    logger, twice, once = random.normal(size=(12, 9)), random.normal(size=(2, 9)), random.normal(size=9)
    gradient = random.normal(size=9)
    sensors = goed.Sensors([0, 1, 2], [0.5, [0.1, 0.2], 0.5], bias_std=[0, 1, 0])
    criterion = goed.from_matrices(sensors, [logger, sparse.csr_array(twice), once], np.ones(9), gradient=gradient)
    assert criterion([1]) == pytest.approx(variance(twice, np.eye(9), gradient, noise=np.diag([0.01, 0.04]) + 1))
    assert criterion([0, 2]) == pytest.approx(variance(np.vstack([logger, once]), np.eye(9), gradient))


@pytest.mark.parametrize("weights", [None, [2, 5], {"river loss": 5, "spring flow": 2}])
def test_named_goals_keep_their_names_weights_and_hessians(weights):
    random = np.random.default_rng(2)
    jacobian = random.normal(size=(3, 4))
    spring, river = random.normal(size=(2, 4))
    hessian = np.diag([1.0, -2, 3, 0])
    criterion = goed.from_matrices(
        goed.Sensors([0, 1, 2], 0.5),
        jacobian,
        np.ones(4),
        gradient={"spring flow": spring, "river loss": river},
        hessian={"river loss": hessian},
        weights=weights,
    )
    criterion.save("study.npz")
    design = goed.place_sensors(goed.load("study.npz"), 2, "greedy")
    before, after = (
        np.array([variance(read, np.eye(4), spring), variance(read, np.eye(4), river, hessian)])
        for read in (jacobian[:0], jacobian[design.indices])
    )
    assert design.goals == ["spring flow", "river loss"]
    assert design.goal_std_after**2 == pytest.approx(after)
    assert design.value == pytest.approx(after @ (1 / before if weights is None else [2, 5]))
