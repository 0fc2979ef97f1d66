"""Deciding exactly whether sensors can keep their distance and meet their quotas, as an integer programme."""

import numpy as np

from goed_fd._core.lazy import tree_of
from goed_fd._core.search.spacing import Spacing

_NODES = 20_000  # a limit that, unlike a time, gives every rank the same answer
_DEAREST = 1e6  # the solver's tolerances are absolute, near 1e-6, so this resolves 1e-12 of the dearest cost


class Undecided(ValueError):
    """The integer programme gave up."""


class _Cliques:
    """Sets of points that all clash with each other. At most one of each set can be chosen."""

    def __init__(self, spacing: Spacing) -> None:
        self._spacing, self._tree = spacing, tree_of(spacing.points)
        self._cliques: list[list[int]] = [[0]]
        self._belongs: list[set[int]] = [set() for _ in spacing.points]

    def cover(self, pairs: np.ndarray) -> None:
        """Put each pair in a clique, grown from those two outwards."""
        points = self._spacing.points
        for first, second in pairs:
            if not self._belongs[first].isdisjoint(self._belongs[second]):
                continue
            middle = (points[first] + points[second]) / 2
            near = np.array(self._tree.query_ball_point(middle, 0.75 * self._spacing.distance), dtype=int)
            near = np.r_[first, second, near[np.argsort(np.linalg.norm(points[near] - middle, axis=1), kind="stable")]]
            members = set()
            while len(near):
                members.add(int(near[0]))
                self._belongs[near[0]].add(len(self._cliques))
                near = near[1:][self._spacing.clash(near[0], near[1:])]
            self._cliques.append(sorted(members))

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A compressed sparse matrix, with a row of ones for each clique."""
        starts = np.cumsum([0, *map(len, self._cliques)])
        return np.ones(starts[-1]), np.concatenate(self._cliques), starts


def cheapest_packing(
    spacing: Spacing,
    unit: np.ndarray,
    prices: np.ndarray,
    groups: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    gap: float = 0.0,
) -> np.ndarray | None:
    """The indices of the cheapest points of which no two clash, or ``None`` if there are none.

    A point costs its `unit`, and its entry of `prices` is paid once for its site. Each row of `groups` is a mask, of
    which from `least` to `most` points are chosen. With a `gap`, the points may cost that much more, relatively,
    than the cheapest.
    """
    count = len(unit)
    if (least > np.minimum(groups.sum(axis=1), most)).any():
        return None
    if (least <= 0).all():
        return np.zeros(0, dtype=int) if (most >= 0).all() else None
    if not spacing.distance and len(groups) == 1 and groups.all() and not prices.any():
        return np.argsort(unit, kind="stable")[: int(least[0])]
    from scipy.optimize import LinearConstraint, milp  # slow to import, and few searches need them
    from scipy.sparse import csr_array

    # The variables are one for each point, and then one for each site with a price, which none of its points may
    # exceed.
    priced = np.flatnonzero(prices)
    _, first, site = np.unique(spacing.sites[priced], return_index=True, return_inverse=True)
    cost, each = np.r_[unit, prices[priced[first]]], np.arange(len(priced))
    signs, places = np.repeat([1.0, -1.0], len(priced)), (np.r_[each, each], np.r_[priced, count + site])
    opened = [LinearConstraint(csr_array((signs, places), (len(priced), len(cost))), ub=0)] if len(priced) else []
    # Start from a sample of the clashes, and add those that a solution turns out to have.
    random, cliques = np.random.default_rng(0), _Cliques(spacing)
    cliques.cover(random.permutation(spacing.clashes(random.permutation(count)[:1000]))[:3000])
    quotas = LinearConstraint(csr_array(np.pad(groups, ((0, 0), (0, len(first)))).astype(float)), least, most)
    useful, best = np.ones(len(cost), dtype=bool), None
    while True:
        dearest, entries = cost[useful].max(initial=0.0), cliques.entries()
        apart = LinearConstraint(csr_array(entries, (len(entries[2]) - 1, len(cost))), ub=1)
        result = milp(
            np.where(useful, cost, 0.0) * (_DEAREST / (dearest or 1.0)),
            integrality=1,
            bounds=(0, useful.astype(float)),
            options={"node_limit": _NODES, "mip_rel_gap": gap},
            constraints=[apart, quotas, *opened],
        )
        if result.x is None:
            if result.status == 2 or best is not None:
                return best
            raise Undecided(
                f"Found no way to keep the sensors min_distance={spacing.distance:g} apart and within any quotas, and "
                "could not prove that there is none. Lower min_distance or k a little."
            )
        chosen, total = np.flatnonzero(result.x[:count] > 0.5), cost[result.x > 0.5].sum()
        if len(pairs := spacing.clashes(chosen)):
            cliques.cover(pairs)
        elif dearest <= 1e3 * total:
            return chosen
        else:  # points that cost more than a whole solution drown the others' differences
            useful, best = cost <= total, chosen
