"""Convex functions of weights on the candidates, which are below a criterion wherever the weights are 0 or 1.

At any weights, each gives `gains`, one for each candidate, and a certificate: a bound on the criterion of every design
whose gains add up to at most a given sum. A certificate holds whether or not the weights are the best, and however
inexactly the linear systems were solved.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from goed_fd._core.criteria.reduced import Information, Variance
from goed_fd._core.errors import Indices

_NEGLIGIBLE = 1e-3  # of the criterion with every candidate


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
    return matrix if each == 1 else matrix.reshape(count, each, count, each).sum(axis=(1, 3))


class Linear(NamedTuple):
    """``constant + tr(Gᵀ P G)``, for the `gradients` G."""

    jacobian: np.ndarray
    gradients: np.ndarray
    constant: float

    def residual(self, weights: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """``X = P G``, and the function that gives ``B P Bᵀ`` for some rows B."""
        A = _weighted_rows(self.jacobian, weights)
        K = np.eye(len(A)) + (1 + 1e-15 * len(A) * np.eye(len(A))) * (A @ A.T)
        Y = A.T @ np.linalg.inv(np.linalg.cholesky(K)).T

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
        self._variance, self._columns, self._constant = variance, [variance.gradients], variance.rest
        self._roots = []  # of the covariance that all offered candidates leave, along each Hessian's axes
        Y, N = variance.factors(offered) if variance.hessians else (np.zeros(0), np.zeros(0))
        floor = variance.value_from(Y, N) if variance.hessians else 0.0
        for values, axes in variance.hessians:
            along = Y.T @ axes * values
            _, singular, directions = np.linalg.svd(along, full_matrices=False)
            kept = np.square(singular[::-1]).cumsum()[::-1] > _NEGLIGIBLE * floor  # fewer columns only lower the bound
            self._columns.append(axes @ directions[kept].T * singular[kept] / np.sqrt(2))
            self._roots.append(np.linalg.qr(np.vstack([axes * values - Y @ along, N @ along]), mode="r"))
            self._constant += np.square(self._roots[-1]).sum() / 2

    def given(self, chosen: Indices) -> Linear:
        """For the designs that hold these sensors."""
        variance, columns, constant = self._variance, list(self._columns), self._constant
        Y = variance.factors(chosen)[0]
        for (values, axes), root in zip(variance.hessians, self._roots, strict=True):
            along = axes.T @ Y
            columns.append((axes * values) @ along / np.sqrt(2))
            constant -= np.square(root @ along).sum() / 2
        gradients = np.hstack(columns)
        if gradients.shape[1] > len(gradients):
            gradients = np.asarray(np.linalg.qr(gradients.T, mode="r")).T
        return Linear(variance.jacobian, gradients, max(constant, variance.rest))


def sum_of_powers(terms: Sequence[Linear], power: float, finish: Callable[[Any], Any]) -> Relaxation:
    """``Σ Vₜ^power``, for a power of at most 1. Its certificate is passed through the increasing function `finish`.

    For any X, by Cauchy and Schwarz, ``V ≥ (c + tr GᵀX)² / (c + |X|² + Σⱼ wⱼ |Bⱼ X|²)``. Hölder's inequality joins the
    terms, so that one sum over the candidates is left.
    """

    def at(weights: np.ndarray) -> Point:
        residuals, covariances = zip(*(term.residual(weights) for term in terms), strict=True)
        pairs = list(zip(terms, residuals, strict=True))
        values = np.array([max(term.constant + np.vdot(term.gradients, X), 1e-300) for term, X in pairs])
        squares = np.array([term.constant + np.vdot(X, X) for term, X in pairs])
        images = [(_rows(term.jacobian) @ X).reshape(*term.jacobian.shape[:2], X.shape[1]) for term, X in pairs]
        slopes = np.array([np.einsum("jqc,jqc->j", image, image) for image in images])
        factors, total = power * values ** (power - 1), float(np.sum(values**power))

        def hessian(some: np.ndarray) -> np.ndarray:
            matrix = (power - 1) * (slopes[:, some].T * (factors / values)) @ slopes[:, some]
            for term, covariance, image, factor in zip(terms, covariances, images, factors, strict=True):
                rows = _rows(image[some])
                matrix += (
                    2 * factor * _by_candidate(covariance(_rows(term.jacobian[some])) * (rows @ rows.T), len(some))
                )
            return matrix

        def certificate(gain: Any) -> Any:
            return finish(total * (power * total / np.maximum(factors @ squares + gain, 1e-300)) ** power)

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
    threshold, whole = singular[rows] ** 2, term.constant + np.square(term.gradients).sum()
    smaller = term.gradients @ (axes[:rows].T * np.sqrt(1 - threshold / singular[:rows] ** 2))
    offset = (1 - 1e-13) * whole - np.square(smaller).sum() - threshold * rows
    return sum_of_powers([Linear(term.jacobian, smaller, 0.0)], 1.0, lambda variance: variance + offset)


def information(jacobian: np.ndarray, rows: int) -> Relaxation:
    """A relaxation of D for designs of at most so many `rows`: the factorisation bound of maximum-entropy sampling.

    For any symmetric Θ with eigenvalues θ in (0, 1], a design's ``log det(I + BᵀB)`` is at most
    ``tr(B Θ Bᵀ) + Σ (θ − 1 − log θ)``, over the `rows` smallest θ. The best Θ shares its axes with the weighted
    ``BᵀB``.
    """
    flat, rows = _rows(jacobian), min(rows, jacobian.shape[2])
    lengths = np.square(jacobian).sum(axis=(1, 2))

    def at(weights: np.ndarray) -> Point:
        _, singular, axes = np.linalg.svd(_weighted_rows(jacobian, weights), full_matrices=False)
        eigenvalues = np.r_[singular**2, np.zeros(rows)]
        # The leading eigenvalues stay, and the others are spread evenly over the remaining rows.
        levels = eigenvalues[::-1].cumsum()[::-1][:rows] / np.arange(rows, 0, -1)
        leading = int(np.argmax(levels >= eigenvalues[:rows]))
        thetas = 1 / (1 + np.r_[eigenvalues[:leading], np.full(rows - leading, levels[leading])])
        along = flat @ axes[:leading].T
        across = (flat - along @ axes[:leading]).reshape(jacobian.shape)
        along = (along * np.sqrt(thetas[:leading])).reshape(*jacobian.shape[:2], leading)
        tails = thetas[-1] * np.square(across).sum(axis=(1, 2))
        offset = float(np.sum(thetas - 1 - np.log(thetas)))

        def hessian(some: np.ndarray) -> np.ndarray:
            head, tail = _rows(along[some]), _rows(across[some])
            heads = head @ head.T
            mixed = _by_candidate(heads * (heads + 2 * thetas[-1] * tail @ tail.T), len(some))
            return (mixed + np.outer(tails[some], tails[some]) / (rows - leading)) / 2

        gains = (np.square(along).sum(axis=(1, 2)) + tails + 1e-30 * lengths) / 2
        return Point(float(np.log(thetas).sum() / 2), gains, hessian, lambda gain: -gain - offset / 2)

    return at
