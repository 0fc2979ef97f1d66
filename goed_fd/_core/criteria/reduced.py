"""The criteria as functions of small matrices, with every candidate scored in one pass.

The unknown is a standard normal vector of r numbers, and candidate i reads ``jacobian[i] @ unknown`` plus
unit noise. For a design with the stacked readings B, the QR factorisation ``[Bᵀ; I] = [Y; N] R`` gives the
posterior covariance ``P = I − Y Yᵀ = Eᵀ E``, with ``E = [I − Y Yᵀ; −N Yᵀ]``. Working with these square roots,
and never with ``B Bᵀ + I``, keeps the digits when noise is tiny or candidates coincide.

"Scoring every move", in docs/explanation/method.md, derives the updates.
"""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core.criteria.compress import compress
from goed_fd._core.criteria.objective import Objective
from goed_fd._core.errors import Indices

_NEGLIGIBLE_IN_A_GROUP = 0.3  # combinations of readings with a smaller squared signal-to-noise ratio are dropped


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
    """What scoring needs for one design: some candidates, after removing nothing or after removing each sensor.

    Arrays are stacks indexed by (removal, candidate) of matrices indexed by (reading, reading).
    """

    def __init__(self, jacobian: np.ndarray, own: np.ndarray, Y: np.ndarray, N: np.ndarray, removals: int) -> None:
        self.count, self.each, rank = jacobian.shape
        flat, self.Y = jacobian.reshape(self.count * self.each, rank), Y
        self.overlap = flat @ Y
        if own.max(initial=0.0) < 1e6:  # a difference is quicker, and keeps ten digits
            left = own - _outer(self.stack(self.overlap), self.stack(self.overlap))
        else:
            upper, lower = self.stack(flat - self.overlap @ Y.T), self.stack(self.overlap @ N.T)
            left = _outer(upper, upper) + _outer(lower, lower)
        self.covariance = (np.eye(self.each) + left)[None]
        if removals:  # removing sensor i gives back the directions ``Y @ freed[i].T``
            freed, self.pivots = np.linalg.qr(_t(N.reshape(removals, -1, len(N))))
            self.freed = _t(freed)
            self.regained = self.pairs(self.overlap, self.freed)
            self.covariance = self.covariance + _times(self.regained, _t(self.regained))

    def stack(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.count, self.each, rows.shape[-1])

    def pairs(self, candidates: np.ndarray, removals: np.ndarray) -> np.ndarray:
        """``candidates[j] @ removals[i].T`` for every removal i and candidate j."""
        products = removals.reshape(-1, removals.shape[-1]) @ candidates.T
        return products.reshape(*removals.shape[:2], self.count, self.each).transpose(0, 2, 3, 1)


Pick = tuple[np.ndarray | slice, slice]
"""Some candidates, and the rows of theirs that are not zero."""


class Reduced(Objective):
    """A criterion of the whitened `jacobian`, an array of shape ``(candidates, readings of each, r)``."""

    def __init__(self, jacobian: np.ndarray) -> None:
        self.jacobian, self.count = np.ascontiguousarray(jacobian), len(jacobian)
        self.flat = self.jacobian.reshape(self.count * jacobian.shape[1], jacobian.shape[2])
        self._passes = 1
        self._latest: tuple = (None, None)

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, int]]:
        """Candidates grouped by their number of rows, to avoid padding, each group with that number."""
        rows = (self.jacobian.any(axis=2) * np.arange(1, self.jacobian.shape[1] + 1)).max(axis=1, initial=1)
        classes = np.log(rows.max() / rows) // np.log(3)
        return [(np.flatnonzero(classes == one), int(rows[classes == one].max())) for one in np.unique(classes)]

    @cached_property
    def _own(self) -> np.ndarray:
        """The prior covariance of each candidate's noiseless readings."""
        return _outer(self.jacobian, self.jacobian)

    def seconds(self, size: int) -> float:
        rows, each = sum(len(members) * count for members, count in self._groups), self.jacobian.shape[1]
        rank = 2 ** np.round(np.log2(1 + self.flat.shape[1]))  # coarse, as rounding can change a numerical rank
        return float(self._passes * (1e-4 + rows * (rank * 5e-10 + size * each * (rank * 6e-11 + 1.5e-8))))

    def factors(self, design: Indices, shorten: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Y and N."""
        rank = self.flat.shape[1]
        shorten = shorten and len(design) * self.jacobian.shape[1] > 2 * rank
        if self._latest[0] == (list(design), shorten):  # a search values a design, and then its moves
            return self._latest[1]
        rows = self.jacobian[list(design)].reshape(len(design) * self.jacobian.shape[1], rank)
        if shorten:
            longest_first = np.argsort(-_outer(rows[:, None], rows[:, None]).ravel())
            rows = np.asarray(np.linalg.qr(rows[longest_first], mode="r"))
        orthonormal = np.linalg.qr(np.vstack([rows.T, np.eye(len(rows))]))[0]
        self._latest = (list(design), shorten), (orthonormal[:rank], orthonormal[rank:])
        return self._latest[1]

    def _changes(self, moves: _Moves, pick: Pick, exchange: bool) -> np.ndarray:
        raise NotImplementedError

    def _score(self, design: Indices, allowed: np.ndarray, exchange: bool) -> np.ndarray:
        Y, N = self.factors(design, shorten=not exchange)
        changes, wanted = np.full(allowed.shape, np.inf), allowed.sum(axis=0) > 0
        for members, rows in self._groups:
            chosen = members[wanted[members]]
            if len(chosen):
                pick = (
                    slice(None) if len(chosen) > 0.8 * self.count and len(self._groups) == 1 else chosen,
                    slice(rows),
                )
                moves = _Moves(self.jacobian[pick], self._own[pick][..., :rows], Y, N, len(design) * exchange)
                changes[:, pick[0]] = self._changes(moves, pick, exchange)
        return np.where(allowed, changes, np.inf)

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._score(design, allowed[None], False)[0]

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._score(design, allowed, True)

    def _merged_jacobian(self, groups: Sequence[np.ndarray], sensors: float) -> np.ndarray:
        """Each group's candidates as one, with their precisions scaled down to those of so many `sensors`."""
        rows = [np.vstack(self.jacobian[group]) * np.sqrt(min(sensors / len(group), 1.0)) for group in groups]
        return compress(np.vstack(rows), np.array([len(own) for own in rows]), _NEGLIGIBLE_IN_A_GROUP)

    def _root(self, weights: np.ndarray) -> np.ndarray:
        """The triangular W with ``P = W Wᵀ``, for weighted precisions."""
        identity = np.eye(self.flat.shape[1])
        scaled = np.repeat(np.sqrt(weights), self.jacobian.shape[1])[:, None] * self.flat
        return np.linalg.inv(np.linalg.qr(np.vstack([scaled, identity]), mode="r"))


class Information(Reduced):
    """Minus the expected information gain: ``½ log det P``."""

    def value(self, design: Indices) -> float:
        return float(np.log(abs(self.factors(design)[1].diagonal())).sum())

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Information":
        return Information(self._merged_jacobian(groups, sensors))

    def _changes(self, moves: _Moves, pick: Pick, exchange: bool) -> np.ndarray:
        single = moves.each == 1
        gains = np.log(moves.covariance[..., 0, 0]) if single else np.linalg.slogdet(_regular(moves.covariance))[1]
        losses = -np.log(abs(moves.pivots.diagonal(0, 1, 2))).sum(axis=1)[:, None] if exchange else 0.0
        return losses - gains / 2

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        root = self._root(weights)
        gains = np.square(self.flat @ root).reshape(self.count, -1).sum(axis=1)
        return float(np.log(abs(root.diagonal())).sum()), -gains / 2


class Hessian(NamedTuple):
    """A symmetric matrix, as its eigenvalues and their orthonormal axes. A goal's has few that count."""

    values: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, negligible: float = 0.0) -> "Hessian":
        """Without the smallest eigenvalues, as far as their squares add up to what is `negligible`, or to rounding."""
        values, axes = np.linalg.eigh(matrix)
        order = np.argsort(abs(values))
        squares = np.square(values[order])
        kept = order[squares.cumsum() > max(negligible, 1e-26 * squares.sum())]
        return cls(values[kept], axes[:, kept])


class Variance(Reduced):
    """``rest + tr(Gᵀ P G) + Σ_H [tr(H P H) − ½ tr((P H)²)]``, for the `gradients` G and each of the `hessians` H."""

    def __init__(
        self, jacobian: np.ndarray, gradients: np.ndarray, hessians: Sequence[Hessian] = (), rest: float = 0.0
    ) -> None:
        super().__init__(jacobian)
        self.gradients, self.hessians, self.rest = gradients, hessians, rest
        self._passes = 1 + len(hessians) + (gradients.shape[1] > 32)

    @property
    def columns(self) -> int:
        """How many gradients and eigenvectors of Hessians it has."""
        return self.gradients.shape[1] + sum(len(hessian.values) for hessian in self.hessians)

    @cached_property
    def rounding(self) -> float:
        return float(1e-30 * np.square(self.flat).sum(axis=1).max(initial=0.0) * (self.value([]) - self.rest))

    @cached_property
    def _products(self) -> list[np.ndarray]:
        shape = self.jacobian.shape[:2]
        matrices = [self.gradients, *(hessian.axes for hessian in self.hessians)]
        return [(self.flat @ matrix).reshape(*shape, matrix.shape[1]) for matrix in matrices]

    def value(self, design: Indices) -> float:
        return self.value_from(*self.factors(design))

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Variance":
        return Variance(self._merged_jacobian(groups, sensors), self.gradients, self.hessians, self.rest)

    def value_from(self, Y: np.ndarray, N: np.ndarray) -> float:
        """The criterion of the design that has these `factors`."""

        def root(matrix: np.ndarray) -> np.ndarray:
            inside = Y.T @ matrix
            return np.vstack([matrix - Y @ inside, N @ inside])

        value = self.rest + np.square(root(self.gradients)).sum()
        for values, axes in self.hessians:
            roots = root(axes)
            covariance = roots.T @ roots  # along the axes; the second term is at most half the first
            value += values**2 @ covariance.diagonal() - values @ np.square(covariance) @ values / 2
        return float(value)

    def _changes(self, moves: _Moves, pick: Pick, exchange: bool) -> np.ndarray:
        # A new sensor takes y yᵀ from P, and |Gᵀy|² + Σ |YᵀH y|² + ½ (yᵀH y)² from the criterion.
        Y, overlap = moves.Y, moves.overlap
        products = [product[pick].reshape(len(overlap), product.shape[2]) for product in self._products]
        inside = [Y.T @ self.gradients]
        linear, quadratic = [products[0] - overlap @ inside[0]], []
        for (values, axes), product in zip(self.hessians, products[1:], strict=True):
            along = Y.T @ axes
            residual = product - overlap @ along
            inside.append((along * values) @ along.T)
            linear.append(residual @ (along * values).T)
            quadratic.append(_outer(moves.stack(residual * values), moves.stack(residual)))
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
        for values, axes in self.hessians:
            hessian = (axes * values) @ axes.T
            half = root.T @ hessian
            value += np.square(half).sum() - np.square(half @ root).sum() / 2
            sensitivity += hessian @ hessian - half.T @ half
        residual = self.flat @ covariance
        gains = ((residual @ sensitivity) * residual).reshape(self.count, -1).sum(axis=1)
        value = max(value, np.finfo(float).tiny)
        return float(np.log(value)), -gains / value


class Mean(Objective):
    """The mean of the `terms`, each of which has its own Jacobian."""

    power = 1.0
    """The criterion is an increasing function of the sum of the terms, each to this power."""

    def __init__(self, terms: Sequence[Variance]) -> None:
        self.terms = terms
        self.count = terms[0].count

    def from_sum(self, total: Any) -> Any:
        """The criterion, from the sum of the terms to the `power`."""
        return total / len(self.terms)

    @cached_property
    def rounding(self) -> float:
        return float(np.mean([term.rounding for term in self.terms]))

    def seconds(self, size: int) -> float:
        return sum(term.seconds(size) for term in self.terms)

    def value(self, design: Indices) -> float:
        return float(self.from_sum(np.sum([term.value(design) ** self.power for term in self.terms])))

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Mean":
        rough = copy.copy(self)
        rough.terms = [term.merged(groups, sensors) for term in self.terms]
        rough.count = len(groups)
        return rough

    def _combined(self, design: Indices, allowed: np.ndarray, changes: Iterable[np.ndarray]) -> np.ndarray:
        """The change of the criterion, from that of each term."""
        return self.from_sum(sum(changes))

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._combined(design, allowed, (term.additions(design, allowed) for term in self.terms))

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._combined(design, allowed, (term.exchanges(design, allowed) for term in self.terms))

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms, gradients = zip(*(term.weighted(weights) for term in self.terms), strict=True)
        powers = np.exp(self.power * np.array(logarithms))
        return float(np.log(powers.mean()) / self.power), powers @ np.array(gradients) / powers.sum()
