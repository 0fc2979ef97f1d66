"""Convex functions of weights on the candidates, which are below a criterion wherever the weights are 0 or 1.

At any weights, each gives `gains`, one for each candidate, and a certificate: a bound on the criterion of every design
whose gains add up to at most a given sum. A certificate holds whether or not the weights are the best, and however
inexactly the linear systems were solved. "A bound on every design", in docs/explanation/method.md, derives them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from goed_fd._core.criteria.reduced import Information, Variance, regular
from goed_fd._core.errors import Indices

_NEGLIGIBLE = 1e-3  # of the criterion with every candidate
_TINY = 1e-300  # in place of a zero that is divided by
_CANCELLATION = 1e-13  # of the prior variance, which rounding may leave in a difference from it
_LEAST_GAIN = 1e-30  # of a candidate's squared length, so that one that reads anything has a gain


class Point(NamedTuple):
    """A relaxation at some weights. The `gains` are minus its gradient, and `hessian` takes some candidates."""

    value: float
    gains: np.ndarray
    hessian: Callable[[np.ndarray], np.ndarray]
    certificate: Callable[[Any], Any]


Relaxation: TypeAlias = Callable[[np.ndarray], Point]


def _rows(jacobian: np.ndarray) -> np.ndarray:
    return jacobian.reshape(jacobian.shape[0] * jacobian.shape[1], jacobian.shape[2])


def _weighted_rows(jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A matrix A with ``AᵀA = Σ wⱼ BⱼᵀBⱼ``, and no more rows than columns."""
    support = np.flatnonzero(weights)
    rows = _rows(np.sqrt(weights[support])[:, None, None] * jacobian[support])
    rows = rows[rows.any(axis=1)]
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _by_candidate(matrix: np.ndarray, count: int) -> np.ndarray:
    """The sums over the blocks of a matrix on the rows of so many candidates."""
    each = len(matrix) // count
    if each == 1:
        return matrix
    return matrix.reshape(count, each, count, each).sum(axis=(1, 3))


class Linear(NamedTuple):
    """``constant + tr(Gᵀ P G)``, for the `gradients` G."""

    jacobian: np.ndarray
    gradients: np.ndarray
    constant: float

    def residual(self, weights: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """``X = P G``, and the function that gives ``B P Bᵀ`` for some rows B."""
        A = _weighted_rows(self.jacobian, weights)
        K = np.eye(len(A)) + regular(A @ A.T)
        Y = A.T @ np.linalg.inv(np.linalg.cholesky(K)).T  # so that P = I − Y Yᵀ

        def covariance(rows: np.ndarray) -> np.ndarray:
            overlap = rows @ Y
            return rows @ rows.T - overlap @ overlap.T

        return self.gradients - Y @ (Y.T @ self.gradients), covariance


class LinearPart:
    """A `Linear` function that is below a `Variance`, for all designs among the `offered` candidates.

    With ``Π = I − P``, the curvature's part of G_q is ``½ tr H² − ½ tr(Π H Π H)``. One Π is replaced by that of all
    offered candidates, which is larger; sensors that are known to be chosen give back some of the difference.
    """

    def __init__(self, variance: Variance, offered: Indices) -> None:
        self._variance = variance
        self._columns = [variance.gradients]
        self._constant = variance.rest
        self._roots: list[np.ndarray] = []  # of what all offered candidates leave of each H P H, along its axes
        if not variance.hessians:
            return
        Y, N = variance.factors(offered)
        floor = variance.value_from(Y, N)
        for values, axes in variance.hessians:
            along = Y.T @ axes * values
            _, singular, directions = np.linalg.svd(along, full_matrices=False)
            tails = np.square(singular[::-1]).cumsum()[::-1]
            kept = tails > _NEGLIGIBLE * floor  # fewer columns only lower the bound
            self._columns.append(axes @ directions[kept].T * singular[kept] / np.sqrt(2))
            root = np.asarray(np.linalg.qr(np.vstack([axes * values - Y @ along, N @ along]), mode="r"))
            self._roots.append(root)
            self._constant += np.square(root).sum() / 2

    def given(self, chosen: Indices) -> Linear:
        """For the designs that hold these sensors."""
        variance = self._variance
        columns = list(self._columns)
        constant = self._constant
        Y = variance.factors(chosen)[0]
        for (values, axes), root in zip(variance.hessians, self._roots, strict=True):
            along = axes.T @ Y
            columns.append((axes * values) @ along / np.sqrt(2))
            constant -= np.square(root @ along).sum() / 2
        gradients = np.hstack(columns)
        if gradients.shape[1] > len(gradients):  # a square factor has the same G Gᵀ
            gradients = np.asarray(np.linalg.qr(gradients.T, mode="r")).T
        return Linear(variance.jacobian, gradients, max(constant, variance.rest))


def sum_of_powers(terms: Sequence[Linear], power: float, finish: Callable[[Any], Any]) -> Relaxation:
    """``Σ Vₜ^power``, for a power of at most 1. Its certificate is passed through the increasing function `finish`.

    For any X, by Cauchy and Schwarz, ``V ≥ (c + tr GᵀX)² / (c + |X|² + Σⱼ wⱼ |Bⱼ X|²)``. Hölder's inequality joins the
    terms, so that one sum over the candidates is left.
    """

    def at(weights: np.ndarray) -> Point:
        values = np.empty(len(terms))  # each Vₜ
        squares = np.empty(len(terms))  # each c + |X|²
        images = []  # each Bⱼ X, of the shape (candidates, rows of each, gradients)
        covariances = []
        for number, term in enumerate(terms):
            X, covariance = term.residual(weights)
            values[number] = max(term.constant + np.vdot(term.gradients, X), _TINY)
            squares[number] = term.constant + np.vdot(X, X)
            images.append((_rows(term.jacobian) @ X).reshape(*term.jacobian.shape[:2], X.shape[1]))
            covariances.append(covariance)
        slopes = np.array([np.einsum("jqc,jqc->j", image, image) for image in images])  # each −∂Vₜ/∂wⱼ
        factors = power * values ** (power - 1)  # the derivative of the sum with respect to each Vₜ
        total = float(np.sum(values**power))

        def hessian(some: np.ndarray) -> np.ndarray:
            matrix = (power - 1) * (slopes[:, some].T * (factors / values)) @ slopes[:, some]
            for term, covariance, image, factor in zip(terms, covariances, images, factors, strict=True):
                rows = _rows(image[some])
                by_row = covariance(_rows(term.jacobian[some])) * (rows @ rows.T)
                matrix += 2 * factor * _by_candidate(by_row, len(some))
            return matrix

        def certificate(gain: Any) -> Any:
            denominator = np.maximum(factors @ squares + gain, _TINY)
            return finish(total * (power * total / denominator) ** power)

        return Point(total, factors @ slopes, hessian, certificate)

    return at


def limited_rank(term: Linear, offered: Indices, rows: int) -> Relaxation | None:
    """For a variance in many directions, such as A: a relaxation that knows that a design has only so many `rows`.

    A design removes ``tr(Π G Gᵀ)``, where Π has at most that rank. So any μ may be taken from each direction that the
    `offered` candidates can remove, if ``μ rows`` is counted as removed. μ is the first that the rows cannot hold.
    """
    Y, _ = Information(term.jacobian).factors(offered)
    _, singular, axes = np.linalg.svd(Y.T @ term.gradients, full_matrices=False)
    if np.count_nonzero(singular) <= rows:
        return None
    threshold = singular[rows] ** 2  # μ
    whole = term.constant + np.square(term.gradients).sum()
    smaller = term.gradients @ (axes[:rows].T * np.sqrt(1 - threshold / singular[:rows] ** 2))
    offset = (1 - _CANCELLATION) * whole - np.square(smaller).sum() - threshold * rows
    return sum_of_powers([Linear(term.jacobian, smaller, 0.0)], 1.0, lambda variance: variance + offset)


def information(jacobian: np.ndarray, rows: int) -> Relaxation:
    """A relaxation of D for designs of at most so many `rows`: the factorisation bound of maximum-entropy sampling.

    For any symmetric Θ with eigenvalues θ in (0, 1], a design's ``log det(I + BᵀB)`` is at most
    ``tr(B Θ Bᵀ) + Σ (θ − 1 − log θ)``, over the `rows` smallest θ. The best Θ shares its axes with the weighted
    ``BᵀB``.
    """
    flat = _rows(jacobian)
    rows = min(rows, jacobian.shape[2])
    lengths = np.square(jacobian).sum(axis=(1, 2))

    def at(weights: np.ndarray) -> Point:
        _, singular, axes = np.linalg.svd(_weighted_rows(jacobian, weights), full_matrices=False)
        eigenvalues = np.r_[singular**2, np.zeros(rows)]
        # The leading eigenvalues stay, and the others are spread evenly over the remaining rows.
        tail_sums = eigenvalues[::-1].cumsum()[::-1]
        levels = tail_sums[:rows] / np.arange(rows, 0, -1)
        leading = int(np.argmax(levels >= eigenvalues[:rows]))
        thetas = 1 / (1 + np.r_[eigenvalues[:leading], np.full(rows - leading, levels[leading])])
        offset = float(np.sum(thetas - 1 - np.log(thetas)))

        # Each candidate's tr(Bⱼ Θ Bⱼᵀ), in its parts along the leading axes and across them.
        coordinates = flat @ axes[:leading].T
        along = (coordinates * np.sqrt(thetas[:leading])).reshape(*jacobian.shape[:2], leading)
        across = (flat - coordinates @ axes[:leading]).reshape(jacobian.shape)
        tails = thetas[-1] * np.square(across).sum(axis=(1, 2))
        gains = (np.square(along).sum(axis=(1, 2)) + tails + _LEAST_GAIN * lengths) / 2

        def hessian(some: np.ndarray) -> np.ndarray:
            head = _rows(along[some])
            tail = _rows(across[some])
            heads = head @ head.T
            mixed = _by_candidate(heads * (heads + 2 * thetas[-1] * tail @ tail.T), len(some))
            return (mixed + np.outer(tails[some], tails[some]) / (rows - leading)) / 2

        return Point(float(np.log(thetas).sum() / 2), gains, hessian, lambda gain: -gain - offset / 2)

    return at
