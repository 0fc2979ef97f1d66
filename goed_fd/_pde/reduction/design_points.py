"""The ways in which a goal can reach its limit, each as the plane that touches the limit's surface.

A smooth goal usually has one. The worst of several places has one for each place. Points here are whitened columns.
See "Deciding a limit" in docs/explanation/method.md.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.goal import goal_value
from goed_fd._pde.linalg.white import stream
from goed_fd._pde.reduction.goals import Goals
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import first_ranks_result

FARTHEST = 7.0
"""In prior standard deviations. The probability beyond is 1e-12."""

_MOST_STEPS = 20  # towards the most probable point
_MOST_FLAT_POINTS = 20  # that are tried for a first gradient
_WIDEST_START = 3.0  # times a prior sample
_LONGEST_STEP = 3.0
_SHORTEST_STEP = 0.03
_STEP_HALVINGS = 4
_ROUGH_NOISE = 1e-2  # the accuracy of a sample that only serves as a start
_ALIKE = 0.9  # lines in one direction serve another whose cosine with it is larger
_UNLIKE = 0.5  # and hardly ever cross a plane with a smaller one
_RELEVANT = 2.5  # a plane that is so much farther away than the nearest has at most about 1% of its probability
_MOST_FALSE_STARTS = 4  # in a row, that lead to a known plane


class Plane(NamedTuple):
    """A goal's linearisation exceeds the limit beyond the `distance` along the unit vector `axis`.

    `slope` is the length of its gradient, and `is_the_goal` says that the goal is affine.
    """

    axis: np.ndarray
    distance: float
    slope: float
    is_the_goal: bool


class LimitSurface:
    """The points at which a problem's one goal equals the `limit`."""

    def __init__(self, problem: WhitenedProblem, goals: Goals, limit: float) -> None:
        self._problem = problem
        self._goals = goals
        self._limit = limit

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        """The inner product of two points."""
        return float(self._problem.space.dots(left, right)[0])

    def excess(self, m: np.ndarray) -> float:
        """How far the goal is above the limit, at a column of values of m."""
        return goal_value(self._goals.functions[0], m) - self._limit

    def _unknown(self, point: np.ndarray) -> np.ndarray:
        return self._problem.prior.points(point)[:, 0]

    def plane_at(self, point: np.ndarray) -> Plane | None:
        """From the goal's gradient at a point, unless the goal is flat or stationary there."""
        expansion = self._goals.expansion(0, self._unknown(point))
        if expansion is None:
            return None
        gradient = self._problem.prior.whiten(expansion.gradient)
        slope = np.sqrt(self.dot(gradient, gradient))
        if not slope:
            return None
        axis = gradient / slope
        distance = self.dot(axis, point) + (self._limit - expansion.value) / slope
        return Plane(axis, distance, slope, bool(expansion.taped.affine))

    def _stepped(self, point: np.ndarray, plane: Plane) -> np.ndarray | None:
        """Step towards the plane's point nearest the origin, with a line search on ``|point|² / 2 + weight |excess|``.

        Returns ``None`` if the step is negligible, or no part of it lowers that merit.
        """
        step = np.clip(plane.distance, -FARTHEST, FARTHEST) * plane.axis - point
        length = np.sqrt(self.dot(step, step))
        if length < _SHORTEST_STEP:
            return None
        # The merit of Zhang and Der Kiureghian (1995), whose weight makes the step a direction of descent.
        radius = np.sqrt(self.dot(point, point))
        weight = (2 * radius + 2 * min(abs(plane.distance), FARTHEST) + 1) / plane.slope
        excess = plane.slope * (self.dot(plane.axis, point) - plane.distance)
        merit = radius**2 / 2 + weight * abs(excess)
        for halvings in range(_STEP_HALVINGS):
            trial = point + min(1.0, _LONGEST_STEP / length) * 0.5**halvings * step
            with suppress(SolveError):
                if self.dot(trial, trial) / 2 + weight * abs(self.excess(self._unknown(trial))) < merit:
                    return trial
        return None

    def _cosine(self, plane: Plane, other: Plane) -> float:
        return self.dot(plane.axis, other.axis)

    def _likeness(self, plane: Plane, known: list[Plane]) -> float:
        """The cosine with the most similar of the `known` planes."""
        return max((self._cosine(plane, other) for other in known), default=-1.0)

    def _followed(self, point: np.ndarray, plane: Plane, known: list[Plane]) -> Plane:
        """Seek a most probable point on the surface, by the damped iteration of Hasofer and Lind.

        It need not converge: any direction gives the right probability, and a good one needs fewer lines.
        """
        for _ in range(_MOST_STEPS):
            if plane.is_the_goal or self._likeness(plane, known) > _ALIKE:
                break
            nearer = self._stepped(point, plane)
            there = None if nearer is None else self.plane_at(nearer)
            if nearer is None or there is None:
                break
            point = nearer
            plane = there
        return plane

    def _across_the_edge(self, plane: Plane, known: Plane) -> Plane:
        """For a face of the surface that has no most probable point of its own, as a `known` face cuts it off.

        Lines in the direction between the two cross both. The result passes through the edge where they meet.
        """
        cosine = self._cosine(plane, known)
        if cosine < -_ALIKE:  # the faces lie opposite each other
            return plane
        length = np.sqrt(2 + 2 * cosine)
        return plane._replace(
            axis=(plane.axis + known.axis) / length, distance=(plane.distance + known.distance) / length
        )

    def first_plane(self) -> Plane:
        """The plane that the iteration reaches from the prior mean, or from a sample if the goal is flat there."""
        space = self._problem.space
        # A goal's first gradient is compared with finite differences. This call has that done away from the mean, where
        # the places of a maximum often tie.
        with suppress(SolveError):
            self.plane_at(space.draw(stream(0, 1), [0], _ROUGH_NOISE) / 2)
        point = np.zeros((space.rows, 1))
        for attempt in range(_MOST_FLAT_POINTS):
            plane = self.plane_at(point)
            if plane is not None:
                return self._followed(point, plane, [])
            point = space.draw(0, [attempt], _ROUGH_NOISE)
        raise ModelError(
            "The goal has no gradient at the prior mean, or at samples of the prior. Give the quantity itself, such as "
            "a concentration, and not its comparison with the limit."
        )

    def _starts(self, first: Plane, seed: int, count: int) -> list[tuple[np.ndarray, Plane]]:
        """Prior samples, widened to the distance of the limit, with their planes."""
        width = np.clip(abs(first.distance), 1.0, _WIDEST_START)

        def start(sample: int) -> tuple[np.ndarray, Plane | None]:
            point = width * self._problem.space.draw(stream(seed, 2), [sample], _ROUGH_NOISE)
            for scale in (1.0, 1 / width):  # the model may fail so far out
                with suppress(SolveError, ModelError):
                    return scale * point, self.plane_at(scale * point)
            return point, None

        found = self._problem.comms.share(start, range(count), "Looking for other ways to exceed the limit")
        return [(point, plane) for _, (point, plane) in found if plane is not None]

    def planes(self, first: Plane, seed: int, samples: int) -> list[Plane]:
        """The `first`, and those that are reached from so many `samples` and differ from it. The nearest come first.

        The iteration starts from the samples whose gradients are least like the known ones.
        """
        known = [first]
        starts = self._starts(first, seed, samples)
        false_starts = 0
        while starts and false_starts < _MOST_FALSE_STARTS:
            likeness = [self._likeness(plane, known) for _, plane in starts]
            if min(likeness) > _ALIKE:
                break
            point, own = starts.pop(int(np.argmin(likeness)))
            found = own
            with suppress(SolveError, ModelError):
                found = self._followed(point, own, known)
            # The start was on quite another face of the surface, and yet the iteration has slid off it to a known one.
            if self._likeness(found, known) > _ALIKE and min(likeness) < _UNLIKE:
                found = self._across_the_edge(own, max(known, key=partial(self._cosine, found)))
            # A start that leads to nothing new counts as false only if it was near enough to matter.
            reach = min(abs(plane.distance) for plane in known) + _RELEVANT
            if self._likeness(found, known) <= _ALIKE and abs(found.distance) < min(reach, FARTHEST):
                known.append(found)
                false_starts = 0
            elif abs(own.distance) < reach or abs(found.distance) < reach:
                false_starts += 1
        # Members of an ensemble must have the same planes, to the last bit.
        return first_ranks_result(self._problem.comms.members, lambda: sorted(known, key=lambda one: abs(one.distance)))
