"""Which candidates are too near each other."""

from dataclasses import dataclass

import numpy as np

from goed_fd._core.lazy import tree_of

_ONE_PLACE = 1e-9  # of the distance


@dataclass(frozen=True)
class Spacing:
    """Points nearer than `distance` clash, unless they share a site, or a place with different `kinds`."""

    points: np.ndarray
    distance: float
    kinds: np.ndarray
    sites: np.ndarray

    def clash(self, first: int | np.ndarray, second: np.ndarray | slice) -> np.ndarray:
        """Whether the points of these indices clash, pair by pair."""
        apart = np.linalg.norm(self.points[first] - self.points[second], axis=-1)
        share_a_place = (apart <= _ONE_PLACE * self.distance) & (self.kinds[first] != self.kinds[second])
        return (apart < self.distance) & ~share_a_place & (self.sites[first] != self.sites[second])

    def clashes(self, among: np.ndarray) -> np.ndarray:
        """All pairs of these indices that clash."""
        if not self.distance or not len(among):
            return np.zeros((0, 2), dtype=int)
        pairs = among[tree_of(self.points[among]).query_pairs(self.distance, output_type="ndarray")]
        return pairs[self.clash(pairs[:, 0], pairs[:, 1])]

    def among(self, indices: np.ndarray) -> "Spacing":
        """The same rule for some of the points."""
        return Spacing(self.points[indices], self.distance, self.kinds[indices], self.sites[indices])
