"""Which candidates are too near each other, and the cheapest sensors that keep their distance and meet their quotas.

The second is decided exactly, as an integer programme.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from goed_fd._core.lazy import tree_of

_ONE_PLACE = 1e-9  # of the distance
_NODES = 20_000  # a limit that, unlike a time, gives every rank the same answer
_DEAREST = 1e6  # the solver's tolerances are absolute, near 1e-6, so this resolves 1e-12 of the dearest cost
_DROWNING = 1e3  # a point that costs so many times a whole solution hides the differences between the others
_CLIQUE_RADIUS = 0.75  # of the distance; few points farther from the middle of a pair clash with both
_FIRST_POINTS = 1000  # among which the first clashes are sought
_FIRST_CLASHES = 3000
_OPTIMAL = 0  # a status of scipy.optimize.milp
_INFEASIBLE = 2


class Undecided(ValueError):
    """The integer programme gave up."""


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
        share_a_site = self.sites[first] == self.sites[second]
        return (apart < self.distance) & ~share_a_place & ~share_a_site

    def clashes(self, among: np.ndarray) -> np.ndarray:
        """All pairs of these indices that clash."""
        if not self.distance or not len(among):
            return np.zeros((0, 2), dtype=int)
        pairs = among[tree_of(self.points[among]).query_pairs(self.distance, output_type="ndarray")]
        return pairs[self.clash(pairs[:, 0], pairs[:, 1])]

    def among(self, indices: np.ndarray) -> "Spacing":
        """The same rule for some of the points."""
        return Spacing(self.points[indices], self.distance, self.kinds[indices], self.sites[indices])


class Groups(NamedTuple):
    """Each row of `members` is a mask, of which from `least` to `most` points are to be chosen."""

    members: np.ndarray
    least: np.ndarray
    most: np.ndarray


class _Cliques:
    """Sets of points that all clash with each other. At most one of each set can be chosen."""

    def __init__(self, spacing: Spacing) -> None:
        self._spacing = spacing
        self._tree = tree_of(spacing.points)
        self._cliques: list[list[int]] = [[0]]  # so that the constraint has a row
        self._belongs: list[set[int]] = [set() for _ in spacing.points]

    def cover(self, pairs: np.ndarray) -> None:
        """Put each pair in a clique, grown from those two outwards."""
        points = self._spacing.points
        for first, second in pairs:
            if not self._belongs[first].isdisjoint(self._belongs[second]):
                continue
            middle = (points[first] + points[second]) / 2
            near = np.array(self._tree.query_ball_point(middle, _CLIQUE_RADIUS * self._spacing.distance), dtype=int)
            nearest_first = np.argsort(np.linalg.norm(points[near] - middle, axis=1), kind="stable")
            waiting = np.r_[first, second, near[nearest_first]]
            members = set()
            while len(waiting):
                member, others = waiting[0], waiting[1:]
                members.add(int(member))
                self._belongs[member].add(len(self._cliques))
                waiting = others[self._spacing.clash(member, others)]
            self._cliques.append(sorted(members))

    def matrix(self, columns: int) -> Any:
        """A sparse matrix with a row of ones for each clique."""
        from scipy.sparse import csr_array  # slow to import

        starts = np.cumsum([0, *map(len, self._cliques)])
        return csr_array((np.ones(starts[-1]), np.concatenate(self._cliques), starts), (len(self._cliques), columns))


def _programme(spacing: Spacing, unit: np.ndarray, prices: np.ndarray, groups: Groups) -> tuple[np.ndarray, list]:
    """The cost of each variable, and all constraints but the spacing.

    There is a variable for each point, and then one for each site with a price, which none of its points may exceed.
    """
    from scipy.optimize import LinearConstraint  # slow to import
    from scipy.sparse import csr_array

    priced = np.flatnonzero(prices)
    _, first_of_site, site = np.unique(spacing.sites[priced], return_index=True, return_inverse=True)
    cost = np.r_[unit, prices[priced[first_of_site]]]
    members = np.pad(groups.members, ((0, 0), (0, len(first_of_site))))
    constraints = [LinearConstraint(csr_array(members.astype(float)), groups.least, groups.most)]
    if len(priced):
        rows = np.tile(np.arange(len(priced)), 2)
        columns = np.r_[priced, len(unit) + site]
        signs = np.repeat([1.0, -1.0], len(priced))
        constraints.append(LinearConstraint(csr_array((signs, (rows, columns)), (len(priced), len(cost))), ub=0))
    return cost, constraints


def cheapest_packing(
    spacing: Spacing, unit: np.ndarray, prices: np.ndarray, groups: Groups, money: float = np.inf, gap: float = 0.0
) -> np.ndarray | None:
    """The indices of the cheapest points of which no two clash, or ``None`` if there are none.

    A point costs its `unit`, and its entry of `prices` is paid once for its site. With a `gap`, the points may cost
    that much more, relatively, than the cheapest. If the solver stops before it has proved some points the cheapest,
    they are given only if the `money` pays for them.

    The programme starts from a sample of the clashes, and gains those that a solution turns out to have.
    """
    if (groups.least > np.minimum(groups.members.sum(axis=1), groups.most)).any():
        return None
    if (groups.least <= 0).all():
        return np.zeros(0, dtype=int) if (groups.most >= 0).all() else None
    only_the_number_counts = not spacing.distance and len(groups.members) == 1 and groups.members.all()
    if only_the_number_counts and not prices.any():
        return np.argsort(unit, kind="stable")[: int(groups.least[0])]
    from scipy.optimize import LinearConstraint, milp  # slow to import

    cost, constraints = _programme(spacing, unit, prices, groups)
    random = np.random.default_rng(0)
    cliques = _Cliques(spacing)
    sample = random.permutation(len(unit))[:_FIRST_POINTS]
    cliques.cover(random.permutation(spacing.clashes(sample))[:_FIRST_CLASHES])
    useful = np.ones(len(cost), dtype=bool)
    best = None
    total = np.inf
    while True:
        dearest = cost[useful].max(initial=0.0)
        result = milp(
            np.where(useful, cost, 0.0) * (_DEAREST / (dearest or 1.0)),
            integrality=1,
            bounds=(0, useful.astype(float)),
            options={"node_limit": _NODES, "mip_rel_gap": gap},
            constraints=[LinearConstraint(cliques.matrix(len(cost)), ub=1), *constraints],
        )
        if result.x is None:
            break
        is_chosen = result.x > 0.5
        chosen = np.flatnonzero(is_chosen[: len(unit)])
        clashes = spacing.clashes(chosen)
        if len(clashes):
            cliques.cover(clashes)
            continue
        best = chosen
        total = cost[is_chosen].sum()
        if dearest <= _DROWNING * total:
            break
        useful = cost <= total

    if result.status in (_OPTIMAL, _INFEASIBLE):
        return best
    if best is None:
        raise Undecided(
            f"Found no way to keep the sensors min_distance={spacing.distance:g} apart and within any quotas, and "
            "could not prove that there is none. Lower min_distance or k a little."
        )
    if total > money:
        raise Undecided(
            "Found no design within the budget that keeps the spacing and any quotas, and could not prove that there "
            f"is none. Raise the budget by {total - money:.6g}, or loosen those a little."
        )
    return best
