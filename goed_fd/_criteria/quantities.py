"""What a criterion wants to know: the whole field, or a goal expanded at one point."""

from typing import NamedTuple, Protocol

import firedrake as fd
import numpy as np

from .._api.problem import InverseProblem
from .._linalg.space import BlockMap
from .._linalg.traces import Estimate, traces
from .._support.errors import ModelError
from .._support.parallel import Team
from .._whitened.goal import Expansion, Goal


class Settings(NamedTuple):
    """The user's options for a method."""

    rank: int | None
    probes: int | None
    seed: int


class Projection(NamedTuple):
    """A quantity on an orthonormal basis: the arguments of `Variance`. Its `rest` lacks the `remainder`."""

    gradients: np.ndarray
    hessians: list[np.ndarray]
    rest: float


class Quantity(Protocol):
    """Something whose posterior variance is a criterion."""

    flat: bool
    """Whether it has no variance at all."""

    def project(self, basis: np.ndarray, team: Team) -> Projection:
        """Restrict it to an orthonormal basis."""

    def remainder(self, basis: np.ndarray, part: Projection, team: Team, rtol: float, beside: float) -> Estimate:
        """The prior variance that its projection leaves out, to ``rtol * (beside + itself)`` if that can be had."""


def _restrict(problem: InverseProblem, operator: BlockMap, basis: np.ndarray, team: Team) -> tuple[np.ndarray, float]:
    """A self-adjoint operator on a basis, and the squared norm of what it maps out of the basis's span."""
    space, rank = problem._space, basis.shape[1]

    def columns(batch: slice) -> np.ndarray:
        images = operator(basis[:, batch])
        return np.vstack([space.inner(basis, images), space.dots(images, images)])

    found = team.columns(columns, (rank + 1, rank), space.width, "Hessian actions")
    matrix = found[:-1]
    return (matrix + matrix.T) / 2, max(float(found[-1].sum() - np.square(matrix).sum()), 0.0)


def _squared_norm(
    problem: InverseProblem,
    operator: BlockMap,
    basis: np.ndarray,
    team: Team,
    settings: Settings,
    rtol: float,
    beside: float,
) -> Estimate:
    return traces(
        problem._space,
        problem.prior._noise,
        operator,
        team,
        lambda _, square: square.error <= rtol * (beside + square.value),
        outside=basis,
        seed=settings.seed,
        probes=settings.probes or 16,
    )[1]


class WholeField:
    """The parameter itself, in the L2 norm."""

    flat = False

    def __init__(self, problem: InverseProblem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings

    def project(self, basis: np.ndarray, team: Team) -> Projection:
        colour = self._problem.prior._colour
        covariance, _ = _restrict(self._problem, lambda block: colour(colour(block)), basis, team)
        variances, axes = team.on_root(lambda: np.linalg.eigh(covariance))
        return Projection(axes * np.sqrt(np.maximum(variances, 0.0)), [], 0.0)

    def remainder(self, basis: np.ndarray, part: Projection, team: Team, rtol: float, beside: float) -> Estimate:
        prior = self._problem.prior
        if prior._is_small:
            return Estimate(max(prior._diagonals[1] - float(np.square(part.gradients).sum()), 0.0))
        return _squared_norm(self._problem, prior._colour, basis, team, self._settings, rtol, beside)


class ExpandedGoal:
    """A goal's linear or quadratic model about one point."""

    def __init__(
        self, problem: InverseProblem, settings: Settings, goal: Goal, at: fd.Function, second_order: bool
    ) -> None:
        self._problem, self._settings = problem, settings
        expansion = Expansion(
            goal,
            problem.prior,
            at,
            second_order=second_order,
            check=problem._check,
            counts=problem._counts,
            factored=problem._factored,
        )
        self.gradient = expansion.gradient(problem.prior.mean)
        self.hessian = expansion.hessian if second_order else None
        self.flat = not problem._space.dots(self.gradient, self.gradient)[0]
        if self.flat and self.hessian:
            image = self.hessian(problem.prior._direction[:, None])
            self.flat = not problem._space.dots(image, image)[0]

    def project(self, basis: np.ndarray, team: Team) -> Projection:
        space = self._problem._space
        outside = space.without(basis, self.gradient)
        gradient, rest = space.inner(basis, self.gradient), float(space.dots(outside, outside)[0])
        if self.hessian is None:
            return Projection(gradient, [], rest)
        hessian, leaving = _restrict(self._problem, self.hessian, basis, team)
        return Projection(gradient, [hessian], rest + leaving)

    def remainder(self, basis: np.ndarray, part: Projection, team: Team, rtol: float, beside: float) -> Estimate:
        if (hessian := self.hessian) is None:
            return Estimate(0.0)
        space = self._problem._space
        square = _squared_norm(
            self._problem,
            lambda block: space.without(basis, hessian(block)),
            basis,
            team,
            self._settings,
            rtol,
            2 * beside,
        )
        return Estimate(square.value / 2, square.error / 2)


def refuse_if_flat(flat: list[bool]) -> None:
    """A goal without derivatives would make every design as good as any other."""
    if all(flat):
        raise ModelError(
            "The goal's expansion does not depend on m: its derivatives vanish at the expansion point. Check the goal "
            "and its region, choose another point with at=, or use GqOptimal if the goal is stationary there."
        )
