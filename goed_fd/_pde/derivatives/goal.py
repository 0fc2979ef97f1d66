"""A user's goal: its value anywhere, and its derivatives at one point."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.check import DerivativeCheck
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.derivatives.scripts.functionals import plain_function
from goed_fd._pde.derivatives.taped import Engine, UserFunction
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import owned
from goed_fd._pde.support.errors import SolveError, no_finite_derivative
from goed_fd._pde.support.expressions import as_result, is_number
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Blocks, Goal, Unknown

_WHAT = "the goal"


def require_goal(goal: object) -> None:
    """Refuse what cannot be a goal."""
    if isinstance(goal, list | tuple):
        raise TypeError("This takes one goal, a function of m, not a list. Call it once for each goal.")
    if not callable(goal):
        raise TypeError(f"The goal must be a function of m that returns assemble(...), not a {type(goal).__name__}.")


def goal_function(
    goal: Goal, layout: Layout, engine: Engine, direction: Callable[[], np.ndarray], centres: Sequence[np.ndarray] = ()
) -> UserFunction:
    """A goal, as a function with one finite number for its result. A script should be recorded near the `centres`."""
    require_goal(goal)
    plain = plain_function(goal, layout, _WHAT, centres, direction)

    def checked(m: Unknown) -> list:
        result = plain(m)
        if not is_number(result):
            raise ModelError(
                f"The goal must return one scalar, not a {type(result).__name__}. End it with a line such as "
                "`return assemble(u * dx)`."
            )
        result = as_result(result, layout.spaces[0].mesh().unique())
        with untaped():
            value = float(result)
        if not np.isfinite(value):
            raise SolveError(
                f"The goal is {value}, not finite: a solve diverged, or an expression left its range. "
                "Check that it is defined at this m."
            )
        return [result]

    return UserFunction(checked, layout, _WHAT, engine, direction, source=goal)


def goal_value(goal: UserFunction, point: np.ndarray) -> float:
    """Run the user's goal. All ranks get the same number, as they branch on it."""
    with untaped():
        return goal.layout.comm.bcast(float(goal.results(point)[0]))


class Expansion:
    """The `value`, dual `gradient` and, with `second_order`, Hessian actions of a goal at the column `point`.

    They are checked along the `directions`, if any are given. With `weights` the goal is that weighted sum of the
    function's results. What the `corrections` have beyond their own tangents is taken away from the goal.
    """

    def __init__(
        self,
        function: UserFunction,
        point: np.ndarray,
        *,
        second_order: bool,
        directions: Mapping[str, np.ndarray] | None = None,
        weights: Blocks | None = None,
    ) -> None:
        self.function = function
        self.point = point
        self.second_order = second_order
        self._comm = function.layout.comm
        if weights is None:
            weights = [owned(1.0, self._comm)[:, None]]
        self._weights = weights
        taped = function.tape(point, weights if second_order else None)
        self.taped = taped
        self.value = float(self._number(taped.results)[0])
        self.corrections: list[Expansion] = []
        dual = taped.derivatives.adjoint(self._weights)
        self.gradient = np.zeros((function.layout.rows, 1)) if dual is None else dual
        if anywhere(self._comm, not np.isfinite(self.gradient).all()):
            raise ModelError(no_finite_derivative(function.what, taped.derivatives.first_not_finite(self._comm)))
        if directions is not None:
            DerivativeCheck(function, taped, directions, self._number).carry_out()

    @property
    def is_the_goal(self) -> bool:
        """Whether the expansion is known to be exact."""
        return (bool(self.taped.affine) or self.taped.is_its_expansion) and not self.corrections

    @property
    def width(self) -> int:
        """How many columns to give `curvature` at a time, if each call factorises steps again. Otherwise zero."""
        return self.taped.hessian_width if self.taped.sweep_width else 0

    def _number(self, blocks: Blocks) -> np.ndarray:
        """The weighted sum of a one-column block for each result, as an array of one entry."""
        own = np.zeros(1)
        for weight, block in zip(self._weights, blocks, strict=True):
            if weight is not None and block is not None:
                own = own + weight[:, 0] @ block
        return total(self._comm, own)

    def _linear(self, points: np.ndarray) -> np.ndarray:
        """The linear model, at each column of values of m."""
        offsets = points - self.point[:, None]
        return self.value + total(self._comm, self.gradient[:, 0] @ offsets)

    def correction(self, point: np.ndarray) -> float:
        """What is taken away from the goal at a value of m."""
        return sum(one.true(point) - float(one._linear(point[:, None])[0]) for one in self.corrections)

    def true(self, point: np.ndarray) -> float:
        """Run the function that is expanded."""
        return float(self._number(self.function.run(point))[0]) - self.correction(point)

    def curvature(self, perturbations: np.ndarray) -> np.ndarray:
        """``H``: perturbations of m in, dual fields out."""
        derivatives = self.taped.derivatives
        count = perturbations.shape[1]
        width = self.taped.hessian_width
        if 0 < count <= width:
            result = derivatives.hessian(perturbations)
        else:
            result = np.empty(perturbations.shape, order="F")
            for first in range(0, count, width):
                result[:, first : first + width] = derivatives.hessian(perturbations[:, first : first + width])
        for correction in self.corrections:
            result = result - correction.curvature(perturbations)
        return result

    def gradient_at(self, point: np.ndarray) -> np.ndarray:
        """The expansion's dual gradient at another point, as one column."""
        offset = point - self.point
        if self.second_order and anywhere(self._comm, offset.any()):
            return self.gradient + self.curvature(offset[:, None])
        return self.gradient

    def models(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linear model and the whole expansion of the goal, at each column of values of m."""
        linear = self._linear(points)
        if not self.second_order:
            return linear, linear
        offsets = np.asfortranarray(points - self.point[:, None])
        curved = total(self._comm, np.einsum("ij,ij->j", offsets, self.curvature(offsets)))
        return linear, linear + curved / 2
