"""Scoring only the promising candidates, where there are thousands."""

import numpy as np

from .objective import Indices, Objective

MANY = 2000  # candidates, beyond which a shortlist pays
_BEST, _RANDOM = 400, 200  # how many are listed for their merit, and how many so that sensors can move far
_LIFETIME = 20  # passes


class Shortlisted(Objective):
    """An objective that passes over all but a shortlist, which a full pass of exchanges renews every so often."""

    def __init__(self, objective: Objective, seed: int) -> None:
        self._objective, self.count, self._random = objective, objective.count, np.random.default_rng(seed)
        self._listed, self._age = np.ones(self.count, dtype=bool), _LIFETIME

    @property
    def rounding(self) -> float:
        return self._objective.rounding

    def seconds(self, size: int) -> float:
        return self._objective.seconds(size) * ((_BEST + _RANDOM) / self.count + 1 / _LIFETIME)

    def value(self, design: Indices) -> float:
        return self._objective.value(design)

    def _narrowed(self, allowed: np.ndarray) -> np.ndarray:
        self._age += 1
        return allowed & self._listed if (allowed & self._listed).any() else allowed

    def additions(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        return self._objective.additions(design, self._narrowed(allowed))

    def exchanges(self, design: Indices, allowed: np.ndarray) -> np.ndarray:
        if self._age < _LIFETIME:
            return self._objective.exchanges(design, self._narrowed(allowed))
        changes = self._objective.exchanges(design, allowed)
        self._listed, self._age = self._random.random(self.count) < _RANDOM / self.count, 0
        coarse = changes.astype(np.float32)  # so that rounding does not decide between mirror images
        self._listed[np.argsort(coarse, axis=1, kind="stable")[:, : -(-_BEST // len(design))]] = True
        self._listed[list(design)] = True
        return changes
