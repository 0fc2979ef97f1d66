"""The true optimum, by trying every design in the quickest of three ways.

- `_Passes` goes through all but the last sensor, and scores the last in one pass. It serves any criterion.
- `_Listing` lists the designs among a few dozen candidates, under any constraints, and values them in batches.
- `_Schur` scores millions of designs of single readings, where only their size is limited.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from goed_fd._core import effort
from goed_fd._core.criteria.objective import ROUNDING, BlackBox, Objective, better, first_best
from goed_fd._core.criteria.reduced import Reduced, Variance
from goed_fd._core.criteria.survival import TIE_BREAK, WorstCase
from goed_fd._core.progress import progress
from goed_fd._core.search.constraints import Constraints
from goed_fd._core.search.local import best_of, gains, greedy

MAX_SECONDS = 120.0
_LABEL = "Trying every design"
_INSTANT = 0.02  # seconds, within which no other way is worth setting up
_CHANGE_ERROR = 1e-12  # of a change, where a sensor removes nearly all of a value

_MOST_LISTED_CANDIDATES = 62  # as a design is the bits of one integer
_LISTED_IN_A_SECOND = 500_000  # designs, with or without room for more, that are worth listing for a second's work
_MOST_LISTED_DESIGNS = 5_000_000
_BATCH_SECONDS = 2e-3  # so that a batch's arrays stay in the processor's cache
_LEAST_BATCH = 32  # so that each call of NumPy has enough to do

_MOST_SCHUR_DESIGNS = 1e12
_MOST_SCHUR_CANDIDATES = 3000
_MOST_SCHUR_SENSORS = 50
_MOST_SCHUR_ERROR = 1e-2  # of the value with every candidate; beyond it the ranking means little
_ENTRIES = 1_000_000  # of the matrices that are held at each depth
_PAIRS = 12_000  # that are scored at once, so that the arrays stay in the processor's cache
_SHORTLIST = 200


class _Way(Protocol):
    @property
    def seconds(self) -> float:
        """Roughly how long it takes."""

    def shortlist(self) -> tuple[list[list[int]], float]:
        """The best designs, and how much better than all of them another could be, through rounding."""


class Exhaustive:
    """The quickest way to try every design. Nothing is spent on setting up a way of more than `most_seconds`."""

    def __init__(self, objective: Objective, limits: Constraints, most_seconds: float = MAX_SECONDS) -> None:
        self._objective = objective
        self._limits = limits
        free = np.flatnonzero(limits.addable(limits.fixed))
        passes = _Passes(objective, limits, free)
        self._designs = passes.designs
        self._way: _Way = passes
        if self.seconds > _INSTANT and self._designs < _MOST_SCHUR_DESIGNS:
            self._consider(_Schur.of(objective, limits, free))
        if self.seconds > _INSTANT:
            self._consider(_Listing.of(objective, limits, free, min(self.seconds, most_seconds)))

    def _consider(self, way: _Way | None) -> None:
        if way is not None and way.seconds < self.seconds:
            self._way = way

    @property
    def seconds(self) -> float:
        """Roughly how long it takes."""
        return self._way.seconds

    def optimum(self) -> tuple[list[int], float]:
        """The best design, and a value that no design is below. Refuses at once if that takes too long."""
        if self.seconds > MAX_SECONDS:
            count = f"{self._designs:,}" if self._designs < 10**30 else f"about 1e{math.log10(self._designs):.0f}"
            raise ValueError(
                f'search="exhaustive" would have to try {count} subsets, which is too many. Use search="auto", or '
                "fewer sensors or candidates."
            )
        first = greedy(self._objective, self._limits)  # which says why, if there is no design
        shortlist, slack = self._way.shortlist()
        best = best_of(self._objective, [first, *shortlist])
        value = self._objective.value(best)
        return best, value - slack - 2 * ROUNDING * abs(value)  # `better` ignores smaller improvements


class _Passes:
    """A depth-first walk through the designs that the `free` candidates allow, of which there are at most `designs`."""

    def __init__(self, objective: Objective, limits: Constraints, free: np.ndarray) -> None:
        self._objective = objective
        self._limits = limits
        self._free = free
        most = limits.most_sensors(limits.fixed, free)
        least = 0 if limits.size is None else most
        self.designs = self._subsets(range(least, most + 1))
        passes = self._subsets(range(max(least - 1, 0), max(most, 1)))
        self.seconds = min(passes, 10**18) * objective.seconds(len(limits.fixed) + most)  # which must fit a float
        self._best: list[int] = []
        self._best_value = np.inf

    def _subsets(self, sizes: range) -> int:
        """At most how many choices of these sizes there are. A budget may pay for only a few sites."""
        limits = self._limits
        unlimited = sum(math.comb(len(self._free), size) for size in sizes)
        prices = limits.costs.opening(limits.fixed)[self._free]
        is_priced = prices > 0
        if not is_priced.any():
            return unlimited
        _, first, at_site = np.unique(limits.costs.site[self._free[is_priced]], return_index=True, return_counts=True)
        cheapest_first = np.sort(prices[is_priced][first])
        affordable = int(np.count_nonzero(cheapest_first.cumsum() <= limits.left(limits.fixed)))
        reached = int(np.sort(at_site)[::-1][:affordable].sum() + np.count_nonzero(~is_priced))
        return min(unlimited, math.comb(len(first), affordable) * sum(math.comb(reached, size) for size in sizes))

    def shortlist(self) -> tuple[list[list[int]], float]:
        self._best = greedy(self._objective, self._limits)
        self._best_value = self._objective.value(self._best)
        self._visit(self._limits.fixed, 0)
        return [self._best], 0.0

    def _visit(self, design: list[int], start: int) -> None:
        """Try the designs that add candidates from the index `start` on."""
        limits = self._limits
        allowed = limits.addable(design)
        allowed[:start] = False
        missing = None if limits.size is None else limits.size - len(design)
        if missing in (None, 1):
            self._finish(design, allowed & limits.quotas.finishing(design))
        if missing == 1:
            return
        choices = np.flatnonzero(allowed).tolist()
        if missing:  # enough candidates must follow the choice
            choices = choices[: len(choices) + 1 - missing]
        for choice in progress(choices, _LABEL):
            self._visit([*design, choice], choice + 1)

    def _finish(self, design: list[int], last: np.ndarray) -> None:
        """Complete a design with the best candidate in the mask `last`, and keep it if it is the best so far."""
        if not last.any():
            return
        objective = self._objective
        change = objective.additions(design, last).min()
        if not better(objective.value(design) + change - _CHANGE_ERROR * abs(change), self._best_value):
            return
        trial = [*design, first_best(gains(objective, design, last))]
        value = objective.value(trial)
        if better(value, self._best_value):
            self._best = trial
            self._best_value = value


class _Bits:
    """The constraints on many designs at once. Bit j of a design says whether it holds the candidate ``offered[j]``.

    The fixed sensors come first among those.
    """

    def __init__(self, limits: Constraints, offered: np.ndarray) -> None:
        self._limits = limits
        self._offered = offered
        self.bits = 1 << np.arange(len(offered), dtype=np.int64)
        site = limits.costs.site[offered]
        self._blocked = limits.blocked(offered.tolist())[:, offered] @ self.bits
        self._same_site = (site[:, None] == site) @ self.bits
        quotas = limits.quotas
        self._quotas = list(zip(quotas.members[:, offered] @ self.bits, quotas.least, quotas.most, strict=True))
        if limits.size is not None:
            self._quotas.append((self.bits.sum(), limits.size, limits.size))

    def _with_one_more(self, designs: np.ndarray, costs: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Which designs have room for the candidate at this place, and what each would then cost."""
        candidate = self._offered[place]
        prices = self._limits.costs
        site_is_new = (designs & self._same_site[place]) == 0
        costs = costs + prices.unit[candidate] + np.where(site_is_new, prices.price[candidate], 0.0)
        fits = ((designs & self._blocked[place]) == 0) & (costs <= self._limits.budget)
        for group, _, most in self._quotas:
            if group & self.bits[place]:
                fits &= np.bitwise_count(designs & group) < most
        return fits, costs

    def full_designs(self, most: float) -> np.ndarray | None:
        """Every design that meets the constraints and has room for no more, unless the `most` are passed on the way."""
        fixed = self._limits.fixed
        designs = np.array([self.bits[: len(fixed)].sum()])
        costs = np.array([self._limits.costs.total(fixed)])
        for place in range(len(fixed), len(self.bits)):
            fits, new_costs = self._with_one_more(designs, costs, place)
            designs = np.r_[designs, designs[fits] | self.bits[place]]
            costs = np.r_[costs, new_costs[fits]]
            with_all_later = designs | self.bits[place + 1 :].sum()
            can_be_whole = np.ones(len(designs), dtype=bool)
            for group, least, _ in self._quotas:
                can_be_whole &= np.bitwise_count(with_all_later & group) >= least
            designs = designs[can_be_whole]
            costs = costs[can_be_whole]
            if len(designs) > most:
                return None
        for place in range(len(fixed), len(self.bits)):
            fits, _ = self._with_one_more(designs, costs, place)
            designs = designs[~fits]
            costs = costs[~fits]
        return np.sort(designs)


class _Listing:
    """The designs that have room for no more. A built-in criterion falls with every sensor, so the best is among them.

    `layers` has those designs as `_Bits`, then all that one loss can leave of them, and so on for each loss. Each
    layer is sorted, and holds the one before it. Only the last one's designs have to be evaluated.
    """

    def __init__(self, intact: Objective, offered: np.ndarray, bits: np.ndarray, layers: list[np.ndarray]) -> None:
        self._intact = intact
        self._offered = offered
        self._bits = bits
        self._layers = layers

    @classmethod
    def of(cls, objective: Objective, limits: Constraints, free: np.ndarray, most_seconds: float) -> "_Listing | None":
        """The listing, unless there are too many candidates or it would take more than `most_seconds`."""
        intact = objective.intact if isinstance(objective, WorstCase) else objective
        offered = np.array([*limits.fixed, *free], dtype=int)
        if isinstance(intact, BlackBox) or len(offered) > _MOST_LISTED_CANDIDATES:
            return None
        rules = _Bits(limits, offered)
        most = min(_LISTED_IN_A_SECOND * max(most_seconds, 1.0), _MOST_LISTED_DESIGNS)
        designs = rules.full_designs(most)
        if designs is None or not len(designs):
            return None
        listing = cls(intact, offered, rules.bits, [designs])
        for _ in range(objective.lost if isinstance(objective, WorstCase) else 0):
            if listing.seconds > most_seconds or len(designs) > _LISTED_IN_A_SECOND:
                return None
            designs = np.unique(np.concatenate([designs, *(designs[(designs & bit) > 0] ^ bit for bit in rules.bits)]))
            listing._layers.append(designs)
        return listing

    @property
    def seconds(self) -> float:
        of_each_size = np.bincount(np.bitwise_count(self._layers[-1]))
        return sum(count * self._intact.seconds_each(size) for size, count in enumerate(of_each_size.tolist()))

    def _as_indices(self, designs: np.ndarray, size: int) -> np.ndarray:
        _, places = np.nonzero(designs[:, None] & self._bits)
        return self._offered[places].reshape(len(designs), size)

    def _values(self, designs: np.ndarray) -> np.ndarray:
        sizes = np.bitwise_count(designs)
        batches = []
        for size in np.unique(sizes).tolist():
            alike = np.flatnonzero(sizes == size)
            width = max(int(_BATCH_SECONDS / self._intact.seconds_each(size)), _LEAST_BATCH)
            batches += [(size, alike[start : start + width]) for start in range(0, len(alike), width)]
        values = np.empty(len(designs))
        for size, batch in progress(batches, _LABEL):
            values[batch] = self._intact.values(self._as_indices(designs[batch], size))
        return values

    def shortlist(self) -> tuple[list[list[int]], float]:
        full = self._layers[0]
        evaluated = self._layers[-1]
        intact_values = self._values(evaluated)
        values = intact_values
        # Going back one loss at a time, a design takes the worst value of those that the loss can leave of it.
        for depth in range(len(self._layers) - 1, 0, -1):
            before, after = self._layers[depth - 1 : depth + 1]
            worst = np.full(len(before), -np.inf)
            for bit in self._bits:
                worst = np.maximum(worst, values[np.searchsorted(after, before & ~bit)])
            values = worst
        if len(self._layers) > 1:
            values = values + TIE_BREAK * intact_values[np.searchsorted(evaluated, full)]
        least = values.min()
        ties = values <= least + ROUNDING / 2 * abs(least)
        best = full[np.argmax(ties)]
        return [self._offered[(best & self._bits) > 0].tolist()], 0.0


class _Batch(NamedTuple):
    """Partial designs of `_Schur` that may all go on with the same last candidates.

    The first axis of each array counts the designs. `chosen` has their sensors so far, each numbered from the end of
    the free candidates, and `removed` is how much those have lowered the criterion.
    """

    chosen: np.ndarray
    removed: np.ndarray
    matrices: list[np.ndarray]
    """K, and for a variance L and each Q."""

    @property
    def remaining(self) -> int:
        return self.matrices[0].shape[1]

    def choose(self, remaining: int) -> "_Batch":
        """Add to each design the candidate after which so many remain, and eliminate it from the matrices."""
        pivot = self.remaining - remaining - 1
        rest = slice(pivot + 1, None)
        columns = [matrix[:, pivot, rest] for matrix in self.matrices]
        pivots = [matrix[:, pivot, pivot, None] for matrix in self.matrices]
        ratio = columns[0] / pivots[0]
        # Each matrix loses a sum of outer products, of one vector from the left and one from the right.
        lefts = [[ratio]]
        rights = [[columns[0]]]
        for column, own in zip(columns[1:], pivots[1:], strict=True):
            lefts.append([ratio, column - ratio * own])
            rights.append([column, ratio])
        for _, coupling in lefts[2:]:  # L gains a term from each Q
            lefts[1].append(coupling)
            rights[1].append(-coupling / pivots[0])
        updated = []
        for matrix, left, right in zip(self.matrices, lefts, rights, strict=True):
            if len(left) == 1:
                change = left[0][..., None] * right[0][:, None]
            else:
                change = np.stack(left, axis=2) @ np.stack(right, axis=1)
            updated.append(np.subtract(matrix[:, rest, rest], change, out=change))
        chosen = np.column_stack([self.chosen, np.full(len(ratio), remaining)])
        return _Batch(chosen, self.removed + _gain(*pivots)[:, 0], updated)

    def last_two(self, some: slice, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What some of the designs (rows) remove with each pair of a `first` and a `second` candidate (columns)."""
        matrices = [matrix[some] for matrix in self.matrices]
        diagonals = [np.einsum("bii->bi", matrix).copy() for matrix in matrices]
        places = first * self.remaining + second
        cross = [matrix.reshape(len(matrix), -1).take(places, axis=1) for matrix in matrices]
        own = [diagonal.take(first, axis=1) for diagonal in diagonals]
        after = [diagonal.take(second, axis=1) for diagonal in diagonals]
        ratio = cross[0] / own[0]
        after[0] -= ratio * cross[0]
        for place in range(1, len(matrices)):
            coupling = cross[place] - ratio * own[place]
            after[place] -= ratio * (cross[place] + coupling)
            if place > 1:
                after[1] += coupling * coupling / own[0]
        with_first = self.removed[some, None] + _gain(*diagonals)
        return with_first.take(first, axis=1) + _gain(*after)


def _gain(K: np.ndarray, L: np.ndarray | None = None, *Qs: np.ndarray) -> np.ndarray:
    """What candidates remove, from their entries on the diagonals."""
    if L is None:
        return np.log(K) / 2
    for Q in Qs:
        L = L + np.square(Q) / (2 * K)
    return L / K


def _joined(batches: list[_Batch]) -> _Batch:
    if len(batches) == 1:
        return batches[0]
    chosen, removed, matrices = zip(*batches, strict=True)
    return _Batch(np.vstack(chosen), np.hstack(removed), [np.vstack(parts) for parts in zip(*matrices, strict=True)])


def _in_groups(batches: Iterator[_Batch]) -> Iterator[_Batch]:
    """Small batches joined, so that each call of NumPy has enough to do."""
    group: list[_Batch] = []
    for batch in batches:
        group.append(batch)
        if sum(one.matrices[0].size for one in group) > _PAIRS:
            yield _joined(group)
            group = []
    if group:
        yield _joined(group)


class _Schur:
    """All designs that add `missing` of the `free` candidates to the `fixed` ones.

    For the posterior covariance P of the sensors chosen so far, and the rows B of the remaining candidates, keep
    ``K = I + B P Bᵀ``, ``Q = B P H P Bᵀ`` for each Hessian H, and ``L = B P (G Gᵀ + Σ H (I − P) H) P Bᵀ``. Candidate j
    then removes ``Lⱼⱼ / Kⱼⱼ + ½ Σ (Qⱼⱼ / Kⱼⱼ)²`` from a variance, or ``½ log Kⱼⱼ`` from D. Choosing it updates the
    three in place of P. "Enumeration", in docs/explanation/method.md, has the derivation.

    These differences lose digits, so they only rank the designs, and the best few are evaluated again. `rounding` is
    a generous estimate of the error in what a design is found to remove.
    """

    def __init__(self, objective: Reduced, fixed: list[int], free: np.ndarray, missing: int) -> None:
        self._objective = objective
        self._fixed = fixed
        self._free = free
        self._missing = missing
        precision = 1 + np.square(objective.flat[[*fixed, *free]]).sum(axis=1).max()
        scale = objective.value(fixed) if isinstance(objective, Variance) else 1.0
        self.rounding = float(1e-15 * precision * scale)  # a few roundings of the largest entry
        self._removed = np.zeros(0)  # by each design of the shortlist, in descending order
        self._designs = np.zeros((0, missing), dtype=int)

    @classmethod
    def of(cls, objective: Objective, limits: Constraints, free: np.ndarray) -> "_Schur | None":
        """The enumeration, if these formulas apply and keep enough digits."""
        if not (isinstance(objective, Reduced) and objective.each == 1 and limits.is_plain):
            return None
        missing = (limits.size or 0) - len(limits.fixed)
        if not 2 <= missing <= _MOST_SCHUR_SENSORS or len(free) > _MOST_SCHUR_CANDIDATES:
            return None
        found = cls(objective, limits.fixed, free, missing)
        floor = objective.value([*limits.fixed, *free])
        return found if found.rounding < _MOST_SCHUR_ERROR * abs(floor) else None

    @property
    def seconds(self) -> float:
        hessians = len(self._objective.hessians) if isinstance(self._objective, Variance) else 0
        return effort.schur_seconds(len(self._free), self._missing, hessians)

    @cached_property
    def _pairs(self) -> np.ndarray:
        """All pairs of candidates. Those among the last few come last."""
        return np.array(np.triu_indices(len(self._free), 1))

    def _start(self) -> _Batch:
        objective = self._objective
        B = objective.flat[self._free]
        Y, _ = objective.factors(self._fixed)
        residual = B - (B @ Y) @ Y.T
        matrices = [np.eye(len(B)) + residual @ B.T]
        if isinstance(objective, Variance):
            curved = [(residual @ axes * values) @ axes.T for values, axes in objective.hessians]
            linear = np.hstack([residual @ objective.gradients, *(product @ Y for product in curved)])
            matrices += [linear @ linear.T, *(product @ residual.T for product in curved)]
        return _Batch(np.zeros((1, 0), dtype=int), np.zeros(1), [matrix[None] for matrix in matrices])

    def _finish(self, batch: _Batch) -> None:
        """Score the last two sensors, and keep the best designs so far."""
        count = batch.remaining
        passed = len(self._free) - count
        first, second = self._pairs[:, -math.comb(count, 2) :] - passed
        step = max(1, _PAIRS // len(first))
        for start in range(0, len(batch.removed), step):
            removed = batch.last_two(slice(start, start + step), first, second)
            threshold = self._removed[-1] if len(self._removed) == _SHORTLIST else -np.inf
            if not removed.max() > threshold:
                continue
            which, pair = np.nonzero(removed > threshold)
            designs = np.column_stack([batch.chosen[start + which], count - 1 - first[pair], count - 1 - second[pair]])
            scores = np.r_[self._removed, removed[which, pair]]
            best = np.argsort(-scores, kind="stable")[:_SHORTLIST]
            self._removed = scores[best]
            self._designs = np.vstack([self._designs, designs])[best]

    def _extend(self, batches: list[_Batch], missing: int) -> None:
        """Choose the next sensor. Designs with the same remaining candidates are joined, until they are numerous."""
        held: list[_Batch] = []
        entries = 0
        most = max(batch.remaining for batch in batches)
        for remaining in progress(range(most - 1, missing - 2, -1), _LABEL):
            children = (batch.choose(remaining) for batch in batches if batch.remaining > remaining)
            for batch in _in_groups(children):
                if missing == 3:
                    self._finish(batch)
                    continue
                held.append(batch)
                entries += batch.matrices[0].size
                if entries > _ENTRIES:
                    self._extend(held, missing - 1)
                    held = []
                    entries = 0
        if held:
            self._extend(held, missing - 1)

    def shortlist(self) -> tuple[list[list[int]], float]:
        self._removed = np.zeros(0)
        self._designs = np.zeros((0, self._missing), dtype=int)
        if self._missing == 2:
            self._finish(self._start())
        else:
            self._extend([self._start()], self._missing)
        contenders = self._removed >= self._removed[0] - 2 * self.rounding
        from_the_end = self._free[::-1]
        designs = sorted(from_the_end[self._designs[contenders]].tolist())
        # If the whole shortlist is within rounding of the best, a design that it has no room for may be better.
        slack = 2 * self.rounding if len(designs) == _SHORTLIST else 0.0
        return [self._fixed + design for design in designs], slack
