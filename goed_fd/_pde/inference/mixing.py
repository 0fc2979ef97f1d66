"""Whether Markov chains have mixed, by the methods of Gelman and others, Bayesian Data Analysis, chapter 11.

Each chain is split into two halves, so that a drift shows as a disagreement too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import f as fisher

_CHANCE = 1e-4  # of a false alarm, for one quantity
_USUAL_TIME = 4.0  # the autocorrelation time, in draws, that sound chains are allowed
CLOSE_ENOUGH = 1.01  # an R-hat that passes however long the chains are
_UNEVEN = 4.0  # a ratio of variances that means a tail, if chance cannot explain it


class Halves(NamedTuple):
    """The `means` and `variances` (halves, quantities) of some quantities, over halves of this `length`."""

    means: np.ndarray
    variances: np.ndarray
    length: int

    @classmethod
    def of(cls, chains: np.ndarray) -> "Halves":
        """From draws (chains, length, quantities)."""
        halves = _split(chains)
        halves = halves - halves[0, 0]  # A constant then has no variance, even by rounding.
        return cls(halves.mean(axis=1), halves.var(axis=1, ddof=1), halves.shape[1])

    @classmethod
    def joined(cls, parts: Sequence["Halves"]) -> "Halves":
        """From those of several chains."""
        means = np.vstack([part.means for part in parts])
        variances = np.vstack([part.variances for part in parts])
        return cls(means, variances, parts[0].length)

    def pooled_variances(self) -> np.ndarray:
        """Estimates of the true variances, from both the spread within the halves and that between them."""
        return (1 - 1 / self.length) * self.variances.mean(axis=0) + self.means.var(axis=0, ddof=1)

    def r_hats(self) -> np.ndarray:
        """The split R-hat of each quantity. That of a constant is 1."""
        pooled = self.pooled_variances()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(pooled > 0, np.sqrt(pooled / self.variances.mean(axis=0)), 1.0)

    def r_hat_limit(self) -> float:
        """The R-hat that sound chains of this length stay below.

        For independent draws, ``length × variance of the means / mean of the variances`` has Fisher's distribution.
        So the limit falls as the chains grow, and more draws cannot hide that they mix slowly.
        """
        count = len(self.means)
        ratio = _USUAL_TIME * fisher.isf(_CHANCE, count - 1, count * (self.length - 1))
        return max(float(np.sqrt(1 + (ratio - 1) / self.length)), CLOSE_ENOUGH)

    def unevenness(self) -> np.ndarray:
        """For each quantity, the largest variance of a half over the usual one. A rare visit to a tail raises it."""
        usual = np.median(self.variances, axis=0)
        return self.variances.max(axis=0) / np.where(usual > 0, usual, np.inf)

    def unevenness_limit(self) -> float:
        """The unevenness that sound chains of this length stay below."""
        freedom = self.length / _USUAL_TIME
        return max(float(fisher.isf(_CHANCE / len(self.means), freedom, 4 * freedom)), _UNEVEN)


class RunningHalves:
    """Sums over the two halves of one chain of `length` draws, for more quantities than are worth keeping."""

    def __init__(self, length: int, quantities: int) -> None:
        self._length = length
        self._half = length // 2
        self._drawn = 0
        self._sums = np.zeros((2, quantities))
        self._squares = np.zeros((2, quantities))

    def add(self, draw: np.ndarray) -> None:
        """Count a draw. It should have a typical value taken off, so that the squares do not cancel."""
        is_first = self._drawn < self._half
        is_second = self._drawn >= self._length - self._half
        self._drawn += 1
        if is_first or is_second:  # The middle of an odd length is in neither.
            row = 0 if is_first else 1
            self._sums[row] += draw
            self._squares[row] += draw**2

    def halves(self) -> Halves:
        """The result, once all draws have been added."""
        means = self._sums / self._half
        variances = np.maximum(self._squares - self._half * means**2, 0.0) / (self._half - 1)
        return Halves(means, variances, self._half)


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def effective_size(chains: np.ndarray) -> float:
    """How many independent draws these (chains, length) are worth, for their mean."""
    halves = _split(chains)
    if not np.ptp(halves):
        return float(chains.size)
    length = halves.shape[1]
    summary = Halves.of(chains[:, :, None])
    centred = halves - halves.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum, 2 * length)[:, :length].mean(axis=0) / (length - 1)
    correlations = 1 - (summary.variances.mean() - covariances) / summary.pooled_variances()
    # Sums of neighbouring correlations are positive for a reversible chain, so the rest is noise (Geyer, 1992).
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * pairs[np.minimum.accumulate(pairs) > 0].sum() - 1
    return float(halves.size / max(time, 1.0))
