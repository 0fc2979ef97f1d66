"""Labelled tables give the criterion of the same arrays in one order, or are refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import goed_fd as goed

WELLS = ["W1", "W2", "W10"]
UNKNOWNS = ["rch", "hk", "ss", "sy"]
RANDOM = np.random.default_rng(0)
JACOBIAN = RANDOM.normal(size=(3, 4))
COVARIANCE = np.cov(RANDOM.normal(size=(4, 9)))
GRADIENTS = RANDOM.normal(size=(2, 4))
HESSIAN = np.cov(RANDOM.normal(size=(4, 9)))
SENSORS = goed.Sensors([0, 1, 2], [0.1, 0.5, 1.0], names=WELLS)


class Frame:
    """All that the package may assume of a DataFrame, or without `columns` of a Series."""

    def __init__(self, values, index, columns=None):
        self._values = np.array(values)
        self.index = list(index)
        if columns is not None:
            self.columns = list(columns)

    def __array__(self, dtype=None, copy=None):
        return self._values.astype(dtype or float)


def shuffled(random, values, *labels):
    orders = [random.permutation(len(axis)) for axis in labels]
    reordered = [[axis[position] for position in order] for axis, order in zip(labels, orders, strict=True)]
    return Frame(values[np.ix_(*orders)], *reordered)


def values(*arguments, sensors=SENSORS, **options):
    criterion = goed.from_matrices(sensors, *arguments, **options)
    return [criterion(design) for design in ([], [0], [1], [0, 2])]


@given(st.integers(0, 10**6), st.sampled_from([UNKNOWNS, range(4)]))
def test_the_order_of_labelled_tables_does_not_matter(seed, unknowns):
    random = np.random.default_rng(seed)
    jacobian = shuffled(random, JACOBIAN, WELLS, unknowns)
    found = values(
        jacobian,
        shuffled(random, COVARIANCE, unknowns, unknowns),
        gradient=shuffled(random, GRADIENTS, ["a", "b"], unknowns),
        hessian={"b": shuffled(random, HESSIAN, unknowns, unknowns)},
        weights=shuffled(random, np.array([1, 7]), ["a", "b"]),
    )
    right = values(JACOBIAN, COVARIANCE, gradient=GRADIENTS, hessian=[0 * HESSIAN, HESSIAN], weights=[1, 7])
    assert found == pytest.approx(right)

    found = values(
        [shuffled(random, row, unknowns) for row in JACOBIAN],
        shuffled(random, COVARIANCE.diagonal(), unknowns),
        gradient=[shuffled(random, row, unknowns) for row in GRADIENTS],
    )
    assert found == pytest.approx(values(JACOBIAN, np.diag(COVARIANCE.diagonal()), gradient=GRADIENTS))


def test_labels_that_only_count_and_names_in_lower_case():
    right = pytest.approx(values(JACOBIAN, COVARIANCE))
    assert values(Frame(JACOBIAN, range(3), range(4)), Frame(COVARIANCE, UNKNOWNS, UNKNOWNS)) == right
    assert values(Frame(JACOBIAN[::-1], ["w10", "w2", "w1"], UNKNOWNS), COVARIANCE) == right


def test_an_order_that_is_assumed_is_stated():
    right = pytest.approx(values(JACOBIAN, COVARIANCE, gradient=GRADIENTS[0]))
    reversed_covariance = Frame(COVARIANCE[::-1, ::-1], UNKNOWNS[::-1], UNKNOWNS[::-1])
    with pytest.warns(UserWarning, match="gradient has no labels.*order of jacobian"):
        assert values(Frame(JACOBIAN, WELLS, UNKNOWNS), reversed_covariance, gradient=GRADIENTS[0]) == right
    with pytest.warns(UserWarning, match="not the candidates' names"):
        assert values(Frame(JACOBIAN, "abc", UNKNOWNS), COVARIANCE, gradient=GRADIENTS[0]) == right


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"covariance": Frame(np.ones(4), ["rch", "hk", "ss", "vk"])}, "only covariance has 'vk'.*jacobian has 'sy'"),
        ({"jacobian": Frame(JACOBIAN, ["W1", "W3", "W2"], UNKNOWNS)}, "only jacobian has 'w3'"),
        ({"jacobian": JACOBIAN, "gradient": Frame(np.ones(4), UNKNOWNS[::-1])}, "jacobian has no labels"),
        ({"jacobian": Frame(JACOBIAN, WELLS, "aabb"), "covariance": Frame(np.ones(4), "abab")}, "labels repeat"),
    ],
)
def test_labels_that_disagree_are_refused(change, words):
    given = {"jacobian": Frame(JACOBIAN, WELLS, UNKNOWNS), "covariance": Frame(COVARIANCE, UNKNOWNS, UNKNOWNS)}
    with pytest.raises(ValueError, match=words):
        goed.from_matrices(SENSORS, **given | change)


def test_names_that_repeat_across_kinds_must_be_in_order():
    sensors = goed.Sensors([0, 1, 0], [0.1, 0.5, 1.0], names=["A", "B", "A"], kinds=["logger", "logger", "dip"])
    found = values(Frame(JACOBIAN, "ABA", UNKNOWNS), COVARIANCE, sensors=sensors)
    assert found == pytest.approx(values(JACOBIAN, COVARIANCE))
    with pytest.raises(ValueError, match="labels repeat"):
        goed.from_matrices(sensors, Frame(JACOBIAN, "AAB", UNKNOWNS), COVARIANCE)
