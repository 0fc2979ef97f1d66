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

from goed_fd._core import effort
from goed_fd._core.criteria.compress import compress
from goed_fd._core.criteria.objective import Objective
from goed_fd._core.errors import Indices

_NEGLIGIBLE_IN_A_GROUP = 0.3  # combinations of readings with a smaller squared signal-to-noise ratio are dropped
_PRECISE = 1e6  # a squared signal-to-noise ratio above which a difference of covariances keeps under ten digits
_ROWS_IN_A_CLASS = 3  # candidates are scored together if their numbers of rows are within this factor
_MOST_CANDIDATES = 0.8  # to score all is quicker than to pick more than this share of them
_SQUARED_ROUNDING = 1e-30  # of a product of two squares
_NO_CURVATURE = 1e-26  # of a Hessian's sum of squares; eigenvalues below it are rounding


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


def regular(covariances: np.ndarray) -> np.ndarray:
    """Keep a sensor's repeated, very precise readings from making its covariance singular in floating point."""
    size = covariances.shape[-1]
    return covariances * (1 + 1e-15 * size * np.eye(size))  # a few roundings for each row


class _Moves:
    """What scoring needs for one design: some candidates, after removing nothing or after removing each sensor.

    Arrays are stacks indexed by (removal, candidate) of matrices indexed by (reading, reading). `own` has each
    candidate's ``Bⱼ Bⱼᵀ``.

    Attributes
    ----------
    overlap
        ``Bⱼ Y``, with a row for each reading of each candidate.
    covariance
        ``K = I + Bⱼ P Bⱼᵀ``, after each removal.
    freed, pivots
        ``Zᵢᵀ``, and the triangular factor of sensor i's rows of N. Its removal gives back the directions ``Y Zᵢ``.
    regained
        ``Bⱼ Y Zᵢ``.
    """

    def __init__(self, jacobian: np.ndarray, own: np.ndarray, Y: np.ndarray, N: np.ndarray, removals: int) -> None:
        self.count, self.each, rank = jacobian.shape
        self.Y = Y
        flat = jacobian.reshape(self.count * self.each, rank)
        self.overlap = flat @ Y
        if own.max(initial=0.0) < _PRECISE:  # a difference is quicker than the root E
            explained = self.stack(self.overlap)
            unexplained = own - _outer(explained, explained)
        else:
            upper = self.stack(flat - self.overlap @ Y.T)
            lower = self.stack(self.overlap @ N.T)
            unexplained = _outer(upper, upper) + _outer(lower, lower)
        self.covariance = (np.eye(self.each) + unexplained)[None]
        if removals:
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
        self.jacobian = np.ascontiguousarray(jacobian)
        self.count, self.each, self.rank = jacobian.shape
        self.flat = self.jacobian.reshape(self.count * self.each, self.rank)
        self._latest: tuple = (None, None)

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, int]]:
        """Candidates grouped by their number of rows, to avoid padding, each group with that number."""
        is_used = self.jacobian.any(axis=2)
        rows = np.where(is_used, np.arange(1, self.each + 1), 0).max(axis=1, initial=1)
        classes = np.log(rows.max() / rows) // np.log(_ROWS_IN_A_CLASS)
        return [(np.flatnonzero(classes == one), int(rows[classes == one].max())) for one in np.unique(classes)]

    @cached_property
    def _own(self) -> np.ndarray:
        """The prior covariance of each candidate's noiseless readings."""
        return _outer(self.jacobian, self.jacobian)

    def seconds(self, size: int) -> float:
        rows = sum(len(members) * count for members, count in self._groups)
        return effort.pass_seconds(rows, self.rank, size * self.each)

    def factors(self, design: Indices, shorten: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Y and N. With `shorten`, many more rows than unknowns are first replaced by their triangular factor."""
        count = len(design) * self.each
        shorten = shorten and count > 2 * self.rank
        key = (list(design), shorten)
        if self._latest[0] == key:  # a search values a design, and then its moves
            return self._latest[1]
        rows = self.jacobian[list(design)].reshape(count, self.rank)
        if shorten:
            longest_first = np.argsort(-np.einsum("ir,ir->i", rows, rows))  # so that QR keeps the short rows' digits
            rows = np.asarray(np.linalg.qr(rows[longest_first], mode="r"))
        self._latest = key, self._factors_of(rows)
        return self._latest[1]

    def _factors_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Y and N for a design's rows, or for a stack of them."""
        *stack, count, _ = rows.shape
        augmented = np.empty((*stack, self.rank + count, count))
        augmented[..., : self.rank, :] = _t(rows)
        augmented[..., self.rank :, :] = np.eye(count)
        orthonormal = np.linalg.qr(augmented)[0]
        return orthonormal[..., : self.rank, :], orthonormal[..., self.rank :, :]

    def value_from(self, Y: np.ndarray, N: np.ndarray) -> Any:
        """The criterion of the design that has these `factors`, or of each in a stack of them."""
        raise NotImplementedError

    def value(self, design: Indices) -> float:
        return float(self.value_from(*self.factors(design)))

    def values(self, designs: np.ndarray) -> np.ndarray:
        count, size = designs.shape
        return self.value_from(*self._factors_of(self.jacobian[designs].reshape(count, size * self.each, self.rank)))

    def seconds_each(self, size: int) -> float:
        return effort.value_seconds(self.rank, size * self.each, 0, [])

    def _changes(self, moves: _Moves, pick: Pick, exchange: bool) -> np.ndarray:
        """The change of the criterion, by (removal, candidate). Without `exchange`, one row removes nothing."""
        raise NotImplementedError

    def _score(self, design: Indices, allowed: np.ndarray, exchange: bool) -> np.ndarray:
        Y, N = self.factors(design, shorten=not exchange)
        removals = len(design) if exchange else 0
        changes = np.full(allowed.shape, np.inf)
        wanted = allowed.any(axis=0)
        for members, rows in self._groups:
            chosen = members[wanted[members]]
            if not len(chosen):
                continue
            are_most = len(self._groups) == 1 and len(chosen) > _MOST_CANDIDATES * self.count
            candidates = slice(None) if are_most else chosen
            pick = (candidates, slice(rows))
            moves = _Moves(self.jacobian[pick], self._own[pick][..., :rows], Y, N, removals)
            changes[:, candidates] = self._changes(moves, pick, exchange)
        return np.where(allowed, changes, np.inf)

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._score(design, allowed[None], exchange=False)[0]

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._score(design, allowed, exchange=True)

    def _merged_jacobian(self, groups: Sequence[np.ndarray], sensors: float) -> np.ndarray:
        """Each group's candidates as one, with their precisions scaled down to those of so many `sensors`."""
        rows = [np.vstack(self.jacobian[group]) * np.sqrt(min(sensors / len(group), 1.0)) for group in groups]
        return compress(np.vstack(rows), np.array([len(own) for own in rows]), _NEGLIGIBLE_IN_A_GROUP)

    def _root(self, weights: np.ndarray) -> np.ndarray:
        """The triangular W with ``P = W Wᵀ``, for weighted precisions."""
        identity = np.eye(self.rank)
        scaled = np.repeat(np.sqrt(weights), self.each)[:, None] * self.flat
        return np.linalg.inv(np.linalg.qr(np.vstack([scaled, identity]), mode="r"))


class Information(Reduced):
    """Minus the expected information gain: ``½ log det P``."""

    def value_from(self, Y: np.ndarray, N: np.ndarray) -> Any:
        return np.log(abs(N.diagonal(0, -2, -1))).sum(axis=-1)

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Information":
        return Information(self._merged_jacobian(groups, sensors))

    def _changes(self, moves: _Moves, pick: Pick, exchange: bool) -> np.ndarray:
        if moves.each == 1:
            gains = np.log(moves.covariance[..., 0, 0]) / 2
        else:
            gains = np.linalg.slogdet(regular(moves.covariance))[1] / 2
        if not exchange:
            return -gains
        losses = -np.log(abs(moves.pivots.diagonal(0, 1, 2))).sum(axis=1)
        return losses[:, None] - gains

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
        """Diagonalise a matrix, and drop its smallest eigenvalues while their sum of squares is `negligible`.

        Those that are only rounding are always dropped.
        """
        values, axes = np.linalg.eigh(matrix)
        order = np.argsort(abs(values))
        squares = np.square(values[order])
        kept = order[squares.cumsum() > max(negligible, _NO_CURVATURE * squares.sum())]
        return cls(values[kept], axes[:, kept])


class Variance(Reduced):
    """``rest + tr(Gᵀ P G) + Σ_H [tr(H P H) − ½ tr((P H)²)]``, for the `gradients` G and each of the `hessians` H."""

    def __init__(
        self, jacobian: np.ndarray, gradients: np.ndarray, hessians: Sequence[Hessian] = (), rest: float = 0.0
    ) -> None:
        super().__init__(jacobian)
        self.gradients = gradients
        self.hessians = hessians
        self.rest = rest

    def seconds(self, size: int) -> float:
        return effort.passes_of_a_variance(self.gradients.shape[1], len(self.hessians)) * super().seconds(size)

    def seconds_each(self, size: int) -> float:
        axes = [len(hessian.values) for hessian in self.hessians]
        return effort.value_seconds(self.rank, size * self.each, self.gradients.shape[1], axes)

    @property
    def columns(self) -> int:
        """How many gradients and eigenvectors of Hessians it has."""
        return self.gradients.shape[1] + sum(len(hessian.values) for hessian in self.hessians)

    @cached_property
    def rounding(self) -> float:
        most_precise = np.square(self.flat).sum(axis=1).max(initial=0.0)
        return float(_SQUARED_ROUNDING * most_precise * (self.value([]) - self.rest))

    @cached_property
    def _products(self) -> list[np.ndarray]:
        """Each candidate's rows times the gradients, and then times each Hessian's axes."""
        shape = self.jacobian.shape[:2]
        matrices = [self.gradients, *(hessian.axes for hessian in self.hessians)]
        return [(self.flat @ matrix).reshape(*shape, matrix.shape[1]) for matrix in matrices]

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Variance":
        return Variance(self._merged_jacobian(groups, sensors), self.gradients, self.hessians, self.rest)

    def value_from(self, Y: np.ndarray, N: np.ndarray) -> Any:
        def root(matrix: np.ndarray) -> np.ndarray:
            """E times a matrix, but for the sign of its lower part."""
            inside = _t(Y) @ matrix
            return np.concatenate([matrix - Y @ inside, N @ inside], axis=-2)

        value = self.rest + np.square(root(self.gradients)).sum(axis=(-2, -1))
        for values, axes in self.hessians:
            roots = root(axes)
            covariance = _t(roots) @ roots  # P along the axes
            # The second term is at most half the first, so the difference keeps its digits.
            trace_HPH = covariance.diagonal(0, -2, -1) @ values**2
            trace_PHPH = np.square(covariance) @ values @ values
            value += trace_HPH - trace_PHPH / 2
        return value

    def _changes(self, moves: _Moves, pick: Pick, exchange: bool) -> np.ndarray:
        # A new sensor takes y yᵀ from P, and |Gᵀ y|² + Σ |Yᵀ H y|² + ½ (yᵀ H y)² from the criterion, with
        # y = P Bⱼᵀ K^-½. The factors K^-½ are put in last.
        Y = moves.Y
        overlap = moves.overlap
        with_gradients, *with_axes = (
            product[pick].reshape(len(overlap), product.shape[2]) for product in self._products
        )
        inside = [Y.T @ self.gradients]  # Yᵀ G, and then each Yᵀ H Y
        linear = [with_gradients - overlap @ inside[0]]  # Bⱼ P G, and then each Bⱼ P H Y
        quadratic = []  # each Bⱼ P H P Bⱼᵀ
        for (values, axes), product in zip(self.hessians, with_axes, strict=True):
            along = Y.T @ axes
            residual = product - overlap @ along
            inside.append((along * values) @ along.T)
            linear.append(residual @ (along * values).T)
            quadratic.append(_outer(moves.stack(residual * values), moves.stack(residual)))
        features = np.hstack(linear)
        squares = _outer(moves.stack(features), moves.stack(features))

        losses = np.zeros(1)
        if exchange:  # removing sensor i adds ``regained @ (Y Zᵢ)ᵀ`` to Bⱼ P
            regained = moves.regained
            freed = moves.freed @ np.hstack(inside)
            own = _outer(freed, freed)
            mixed = _times(moves.pairs(features, freed) + _times(regained, own[:, None] / 2), _t(regained))
            squares = squares + mixed + _t(mixed)
            losses = own.trace(0, 1, 2)
            for number, (within, across) in enumerate(zip(inside[1:], linear[1:], strict=True)):
                own = _outer(moves.freed @ within, moves.freed)
                mixed = moves.pairs(across, moves.freed)
                cross = mixed + _times(regained, own[:, None])
                squares = squares - _times(cross, _t(cross))  # as Y no longer has the freed columns
                quadratic[number] = quadratic[number] + _times(mixed, _t(regained)) + _times(regained, _t(cross))
                losses = losses - _trace(own, own) / 2

        precision = 1 / moves.covariance if moves.each == 1 else np.linalg.inv(regular(moves.covariance))
        gains = _trace(precision, squares)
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
    """For the bounds: the criterion is at least ``from_sum(Σ term ** power)``."""

    def __init__(self, terms: Sequence[Variance]) -> None:
        self.terms = terms
        self.count = terms[0].count

    def from_sum(self, total: Any) -> Any:
        """An increasing function of that sum, which the criterion is never below."""
        return total / len(self.terms)

    def from_terms(self, variances: Iterable[Any]) -> Any:
        """The criterion, from the value of each term or from an array of its values."""
        return sum(variances) / len(self.terms)

    @cached_property
    def rounding(self) -> float:
        return float(np.mean([term.rounding for term in self.terms]))

    def seconds(self, size: int) -> float:
        return sum(term.seconds(size) for term in self.terms)

    def value(self, design: Indices) -> float:
        return float(self.from_terms(term.value(design) for term in self.terms))

    def values(self, designs: np.ndarray) -> np.ndarray:
        return self.from_terms(term.values(designs) for term in self.terms)

    def seconds_each(self, size: int) -> float:
        return sum(term.seconds_each(size) for term in self.terms)

    def merged(self, groups: Sequence[np.ndarray], sensors: float) -> "Mean":
        rough = copy.copy(self)
        rough.terms = [term.merged(groups, sensors) for term in self.terms]
        rough.count = len(groups)
        return rough

    def _combined(self, design: Indices, allowed: np.ndarray, changes: Iterable[np.ndarray]) -> np.ndarray:
        """The change of the criterion, from that of each term."""
        return self.from_terms(changes)

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._combined(design, allowed, (term.additions(design, allowed) for term in self.terms))

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._combined(design, allowed, (term.exchanges(design, allowed) for term in self.terms))

    def weighted(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms, gradients = zip(*(term.weighted(weights) for term in self.terms), strict=True)
        powers = np.exp(self.power * np.array(logarithms))
        return float(np.log(powers.mean()) / self.power), powers @ np.array(gradients) / powers.sum()
