"""Measuring how much of a function's change, across the prior, its derivative does not account for.

A small step misses the jumps of a conditional, and so agrees with the tape. But over an interval a continuous function
changes by its length times a slope that lies between those at its ends, once the interval is short enough.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from goed_fd._pde.derivatives.differences import size

# These are shares of jumps in a value, and in a slope.
NOTICEABLE = (0.05, 0.1)
SERIOUS = (0.2, 0.4)
_ENDS = (-2.0, -1.0, 0.0, 1.0, 2.0)  # The first intervals lie between these, in prior deviations.
_REACHES = (1.0, 0.2, 0.04)  # They are shrunk by the first of these factors at which the function runs.
_HALVINGS = 10


def share_of_jumps(expand: Callable[[float], list[np.ndarray] | None], order: int, floor: float) -> float:
    """The share of jumps in the change of ``expand(step)[order]``, whose derivative is ``expand(step)[order + 1]``.

    `expand` gives ``None`` outside the function's range. A change as small as `floor` is of no interest.
    Each interval counts as much as the prior makes it likely. The one that the trapezoidal rule fits worst is halved,
    until all fit or the halvings are used up. Arrays have a row for each interval, and a column for each result.
    """
    reach = next((reach for reach in _REACHES if expand(reach) or expand(-reach)), 1.0)
    steps = [reach * end for end in _ENDS]
    for _ in range(_HALVINGS + 1):
        intervals = [(start, end) for start, end in pairwise(steps) if expand(start) and expand(end)]
        if not intervals:
            return 0.0
        at_starts = np.array([expand(start) for start, _ in intervals])
        at_ends = np.array([expand(end) for _, end in intervals])
        middles = np.mean(intervals, axis=1, keepdims=True)
        likelihood = np.exp(-(middles**2) / 2)
        lengths = likelihood * np.diff(intervals)
        change = likelihood * (at_ends[:, order] - at_starts[:, order])
        first_slopes = at_starts[:, order + 1]
        last_slopes = at_ends[:, order + 1]
        error = abs(change - lengths * (last_slopes + first_slopes) / 2)
        whole = size(abs(change).sum(axis=0)) + floor
        if size(error.sum(axis=0)) <= NOTICEABLE[order] * whole:
            return 0.0
        worst = np.linalg.norm(error, axis=1).argmax()
        steps = sorted([*steps, sum(intervals[worst]) / 2])
    # A monotone slope can explain so much of the trapezoidal rule's error. The rest is jumps.
    explained = lengths * abs(last_slopes - first_slopes) / 2
    unexplained = size(np.maximum(error - explained, 0.0).sum(axis=0))
    return min(unexplained / (whole or 1.0), 1.0)
