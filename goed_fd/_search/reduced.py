"""The criteria as functions of small matrices, with every candidate scored in one pass.

The unknown is a standard normal vector of r numbers, and candidate i reads ``readings[i] @ unknown`` plus
unit noise. For a design with the stacked readings B, the QR factorisation ``[Bᵀ; I] = [Y; N] R`` gives the
posterior covariance ``P = I − Y Yᵀ = Eᵀ E``, with ``E = [I − Y Yᵀ; −N Yᵀ]``. Working with these square roots,
and never with ``B Bᵀ + I``, keeps the digits when noise is tiny or candidates coincide.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from .objective import Indices, Objective


def _t(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The products of stacked matrices, which are 1 × 1 where a sensor reads one number."""
    return left * right if left.shape[-1] == 1 else left @ right


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ rightᵀ`` for stacked matrices."""
    return np.einsum("...ir,...jr->...ij", left, right) if left.shape[-2] == 1 else left @ _t(right)


def _trace(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The traces of ``left @ right``."""
    return np.einsum("...ij,...ji->...", left, right)


def _regular(covariances: np.ndarray) -> np.ndarray:
    """Keep a sensor's repeated, very precise readings from making its covariance singular in floating point."""
    return covariances * (1 + 1e-15 * covariances.shape[-1] * np.eye(covariances.shape[-1]))


class _Moves:
    """What scoring needs for one design: each candidate, after removing nothing or after removing each sensor.

    Arrays are stacks indexed by (removal, candidate) of matrices indexed by (reading, reading).
    """

    def __init__(self, model: "Reduced", design: Indices, exchange: bool) -> None:
        self.count, self.each, _ = model.readings.shape
        self.seen, self.noise = model.factors(design, compress=not exchange)
        self.overlap = model.flat @ self.seen
        self.unseen = self.stack(model.flat - self.overlap @ self.seen.T)
        noise_part = self.stack(self.overlap @ self.noise.T)
        self.covariance = (np.eye(self.each) + _outer(self.unseen, self.unseen) + _outer(noise_part, noise_part))[None]
        if exchange:  # removing sensor i gives back the directions ``seen @ freed[i].T``
            freed, self.pivots = np.linalg.qr(_t(self.noise.reshape(len(design), self.each, -1)))
            self.freed = _t(freed)
            self.regained = self.pairs(self.overlap, self.freed)
            self.covariance = self.covariance + _times(self.regained, _t(self.regained))

    def stack(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.count, self.each, rows.shape[-1])

    def pairs(self, candidates: np.ndarray, removals: np.ndarray) -> np.ndarray:
        """``candidates[j] @ removals[i].T`` for every removal i and candidate j."""
        products = removals.reshape(-1, removals.shape[-1]) @ candidates.T
        return products.reshape(len(removals), self.each, self.count, self.each).transpose(0, 2, 3, 1)


class Reduced(Objective):
    """A criterion of the `readings`, an array of shape ``(candidates, readings of each, r)``."""

    def __init__(self, readings: np.ndarray) -> None:
        self.readings, self.count = np.ascontiguousarray(readings), len(readings)
        self.flat = self.readings.reshape(self.count * readings.shape[1], readings.shape[2])
        self._passes = 1

    @property
    def guide(self) -> "Reduced":
        return self

    def seconds(self, size: int) -> float:
        rows, each = len(self.flat), self.readings.shape[1]
        rank = 2 ** np.round(np.log2(1 + self.flat.shape[1]))  # coarse, as rounding can change a numerical rank
        return float(self._passes * (1e-4 + rows * (rank * 5e-10 + size * each * (rank * 6e-11 + 1.5e-8))))

    def factors(self, design: Indices, compress: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Y and N."""
        rank = self.flat.shape[1]
        rows = self.readings[list(design)].reshape(len(design) * self.readings.shape[1], rank)
        if compress and len(rows) > 2 * rank:
            longest_first = np.argsort(-_outer(rows[:, None], rows[:, None]).ravel())
            rows = np.asarray(np.linalg.qr(rows[longest_first], mode="r"))
        orthonormal = np.linalg.qr(np.vstack([rows.T, np.eye(len(rows))]))[0]
        return orthonormal[:rank], orthonormal[rank:]

    def _changes(self, moves: _Moves, exchange: bool) -> np.ndarray:
        raise NotImplementedError

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return np.where(allowed, self._changes(_Moves(self, design, False), False)[0], np.inf)

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return np.where(allowed, self._changes(_Moves(self, design, True), True), np.inf)

    def _root(self, weights: np.ndarray) -> np.ndarray:
        """The triangular W with ``P = W Wᵀ``, for weighted precisions."""
        identity = np.eye(self.flat.shape[1])
        scaled = np.repeat(np.sqrt(weights), self.readings.shape[1])[:, None] * self.flat
        return solve_triangular(np.linalg.qr(np.vstack([scaled, identity]), mode="r"), identity)


class Information(Reduced):
    """Minus the expected information gain: ``½ log det P``."""

    def value(self, design: Indices) -> float:
        return float(np.log(abs(self.factors(design)[1].diagonal())).sum())

    def _changes(self, moves: _Moves, exchange: bool) -> np.ndarray:
        single = moves.each == 1
        gains = np.log(moves.covariance[..., 0, 0]) if single else np.linalg.slogdet(_regular(moves.covariance))[1]
        losses = -np.log(abs(moves.pivots.diagonal(0, 1, 2))).sum(axis=1)[:, None] if exchange else 0.0
        return losses - gains / 2

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        root = self._root(weights)
        slopes = np.square(self.flat @ root).reshape(self.count, -1).sum(axis=1)
        return float(np.log(abs(root.diagonal())).sum()), -slopes / 2


class Variance(Reduced):
    """``rest + tr(Gᵀ P G) + Σ_H [tr(H P H) − ½ tr((P H)²)]``, for the `gradients` G and each of the `hessians` H."""

    def __init__(
        self, readings: np.ndarray, gradients: np.ndarray, hessians: Sequence[np.ndarray] = (), rest: float = 0.0
    ) -> None:
        super().__init__(readings)
        self.gradients, self.hessians, self.rest = gradients, hessians, rest
        self._passes = 1 + len(hessians) + (gradients.shape[1] > 32)

    @cached_property
    def rounding(self) -> float:
        return float(1e-30 * np.square(self.flat).sum(axis=1).max(initial=0.0) * (self.value([]) - self.rest))

    @cached_property
    def _products(self) -> list[np.ndarray]:
        return [self.flat @ matrix for matrix in (self.gradients, *self.hessians)]

    def value(self, design: Indices) -> float:
        seen, noise = self.factors(design)

        def root(matrix: np.ndarray) -> np.ndarray:
            inside = seen.T @ matrix
            return np.vstack([matrix - seen @ inside, noise @ inside])

        value = self.rest + np.square(root(self.gradients)).sum()
        for hessian in self.hessians:
            half = root(hessian)
            value += np.square(half @ seen).sum() + np.square(root(half.T)).sum() / 2
        return float(value)

    def _changes(self, moves: _Moves, exchange: bool) -> np.ndarray:
        # A new sensor takes y yᵀ from P, and |Gᵀy|² + Σ |YᵀH y|² + ½ (yᵀH y)² from the criterion.
        seen, overlap = moves.seen, moves.overlap
        inside = [seen.T @ self.gradients]
        linear, quadratic = [self._products[0] - overlap @ inside[0]], []
        for hessian, product in zip(self.hessians, self._products[1:], strict=True):
            curved = seen.T @ hessian
            unseen = product - overlap @ curved
            inside.append(curved @ seen)
            linear.append(unseen @ seen)
            quadratic.append(_outer(moves.stack(unseen), moves.unseen))
        features = np.hstack(linear)
        first, losses = _outer(moves.stack(features), moves.stack(features)), np.zeros(1)
        if exchange:
            regained, freed = moves.regained, moves.freed @ np.hstack(inside)
            own = _outer(freed, freed)
            mixed = _times(moves.pairs(features, freed) + _times(regained, own[:, None] / 2), _t(regained))
            first, losses = first + mixed + _t(mixed), own.trace(0, 1, 2)
            for i in range(len(quadratic)):
                own, mixed = _outer(moves.freed @ inside[i + 1], moves.freed), moves.pairs(linear[i + 1], moves.freed)
                cross = mixed + _times(regained, own[:, None])
                first = first - _times(cross, _t(cross))
                quadratic[i] = quadratic[i] + _times(mixed, _t(regained)) + _times(regained, _t(cross))
                losses = losses - _trace(own, own) / 2
        precision = 1 / moves.covariance if moves.each == 1 else np.linalg.inv(_regular(moves.covariance))
        gains = _trace(precision, first)
        for term in quadratic:
            weighted = _times(precision, term)
            gains += _trace(weighted, weighted) / 2
        return losses[:, None] - gains

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        root = self._root(weights)
        covariance = root @ root.T
        value = self.rest + np.square(root.T @ self.gradients).sum()
        sensitivity = self.gradients @ self.gradients.T  # the derivative with respect to P
        for hessian in self.hessians:
            half = root.T @ hessian
            value += np.square(half).sum() - np.square(half @ root).sum() / 2
            sensitivity += hessian @ hessian - half.T @ half
        unseen = self.flat @ covariance
        slopes = ((unseen @ sensitivity) * unseen).reshape(self.count, -1).sum(axis=1)
        value = max(value, np.finfo(float).tiny)
        return float(np.log(value)), -slopes / value
