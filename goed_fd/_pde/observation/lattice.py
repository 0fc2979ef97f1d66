"""Evenly spaced points all over a mesh."""

import numpy as np
from numpy.typing import ArrayLike

from goed_fd._core.candidates.attributes import real_numbers
from goed_fd._core.lazy import tree_of
from goed_fd._pde.observation.locate import Locator
from goed_fd._pde.support.types import Mesh

_MOST_POINTS = 10_000_000
_APART_ON_A_MANIFOLD = 0.7  # spacings, which leaves about one point to each square of the spacing
_ROUNDING = 1e-6  # in spacings


def lattice_on(mesh: Mesh, spacing: ArrayLike) -> np.ndarray:
    """The points of a lattice, centred on the mesh's bounding box, that are in the mesh.

    Where the mesh passes between them, as a narrow channel or a surface does, the nearest are moved onto it.
    """
    locator = Locator(mesh)
    steps = real_numbers(spacing, "spacing")
    if steps.shape not in ((), locator.low.shape) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"spacing must be a positive number, or one for each of the mesh's axes, not {spacing!r}.")
    steps = np.broadcast_to(steps, locator.low.shape)
    counts = np.maximum(np.ceil((locator.high - locator.low) / steps - _ROUNDING), 1)
    if counts.prod() > _MOST_POINTS:
        raise ValueError(
            f"A spacing of {spacing!r} puts {counts.prod():.3g} points in the mesh's bounding box, of size "
            f"{(locator.high - locator.low).tolist()}. Give a larger spacing, in the mesh's units."
        )
    offsets = np.indices(counts.astype(int)).reshape(len(counts), -1).T - (counts - 1) / 2
    reach = np.linalg.norm(steps) / 2
    points, distance, _ = locator.place((locator.low + locator.high) / 2 + offsets * steps, reach)

    near = distance <= reach * (1 + _ROUNDING)
    points = points[near]
    distance = distance[near]

    # A point that was moved is kept unless it crowds one that is kept already. The nearest go first, and rounding
    # leaves ties in the lattice's order on any number of ranks.
    apart = _APART_ON_A_MANIFOLD if locator.is_manifold else 1 - _ROUNDING
    scaled = (points - locator.low) / steps
    tree = tree_of(scaled)
    kept = distance == 0
    moved = np.flatnonzero(~kept)
    order = np.argsort((distance[moved] / reach).round(6), kind="stable")
    for index in moved[order]:
        kept[index] = not kept[tree.query_ball_point(scaled[index], apart)].any()
    return points[kept]
