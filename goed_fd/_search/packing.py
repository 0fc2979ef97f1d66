"""Deciding exactly whether enough sensors can keep their distance, as an integer programme."""

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csr_array
from scipy.spatial import KDTree

_NODES = 20_000  # a limit that, unlike a time, gives every rank the same answer


class Undecided(ValueError):
    """The integer programme gave up."""


def cheapest_packing(
    points: np.ndarray, distance: float, cost: np.ndarray, size: int, gap: float = 0.0
) -> np.ndarray | None:
    """The indices of the cheapest `size` points with no two nearer than `distance`, or ``None`` if there are none.

    With a `gap`, the points may cost that much more, relatively, than the cheapest.
    """
    if size > len(points):
        return None
    if distance == 0:
        return np.argsort(cost, kind="stable")[:size]
    tree = KDTree(points)

    def clique(first: int, second: int) -> tuple:
        """Points that are all too near each other, from these two outwards. At most one of them can be chosen."""
        middle = (points[first] + points[second]) / 2
        near = np.array(tree.query_ball_point(middle, 0.75 * distance), dtype=int)
        near = np.r_[first, second, near[np.argsort(np.linalg.norm(points[near] - middle, axis=1), kind="stable")]]
        members = set()
        while len(near):
            members.add(int(near[0]))
            near = near[1:][np.linalg.norm(points[near[1:]] - points[near[0]], axis=1) < distance]
        return tuple(sorted(members))

    def conflicts(among: np.ndarray) -> np.ndarray:
        pairs = among[KDTree(points[among]).query_pairs(distance, output_type="ndarray")]
        return pairs[np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) < distance]

    # Start from a sample of the conflicts, and add those that a solution turns out to have.
    random = np.random.default_rng(0)
    pairs = random.permutation(conflicts(random.permutation(len(points))[:1000]))[:3000]
    cliques: list[tuple] = [(0,)]
    belongs: list[set] = [set() for _ in points]
    while True:
        for first, second in pairs:
            if belongs[first].isdisjoint(belongs[second]):
                cliques.append(clique(first, second))
                for member in cliques[-1]:
                    belongs[member].add(len(cliques))
        starts = np.cumsum([0, *map(len, cliques)])
        members = csr_array((np.ones(starts[-1]), np.concatenate(cliques), starts), (len(cliques), len(points)))
        result = milp(
            cost / (cost.max() or 1.0),
            integrality=1,
            bounds=(0, 1),
            options={"node_limit": _NODES, "mip_rel_gap": gap},
            constraints=[LinearConstraint(members, ub=1), LinearConstraint(np.ones(len(points)), size, size)],
        )
        if result.status == 2:
            return None
        if result.x is None:
            raise Undecided(
                f"Found no way to keep {size} more sensors min_distance={distance:g} apart, and could not prove that "
                "there is none. Lower min_distance or k a little."
            )
        chosen = np.flatnonzero(result.x > 0.5)
        if not len(pairs := conflicts(chosen)):
            return chosen
