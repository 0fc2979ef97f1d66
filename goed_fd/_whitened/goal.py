"""The goal's quadratic expansion at one point, in whitened fields."""

import numbers
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from .._linalg.layout import Layout
from .._linalg.sparse import values
from .._support.errors import ModelError, SolveError
from .._support.parallel import anywhere, total
from .._tape.record import evaluate
from .._tape.taped import Taped

if TYPE_CHECKING:
    from .._priors.bilaplacian import BiLaplacianPrior

Goal = Callable[[fd.Function], Any]
_WHAT = "the goal"
_KEPT_NUMBERS = 2**25  # a time-dependent goal takes narrower batches, so that its stored states fit in this


def _scalar(goal: Goal) -> Callable[[fd.Function], list]:
    if not callable(goal):
        raise TypeError(f"The goal must be a function of m that returns assemble(...), not a {type(goal).__name__}.")

    def checked(m: fd.Function) -> list:
        result = goal(m)
        if not isinstance(result, numbers.Real):
            raise ModelError(
                f"The goal must return one scalar, not a {type(result).__name__}. End it with a line such as "
                "`return assemble(u * dx)`."
            )
        if not np.isfinite(float(result)):
            raise SolveError(
                f"The goal is {float(result)}, not finite: a solve diverged, or an expression left its range. "
                "Check that it is defined at this m."
            )
        return [result]

    return checked


def goal_value(goal: Goal, m: fd.Function) -> float:
    """Run the user's goal."""
    return float(evaluate(_scalar(goal), Layout(m.function_space()), values(m), _WHAT)[0])


class Expansion:
    """The goal's `value`, whitened `gradient` and, with `second_order`, Hessian actions at the point `at`."""

    def __init__(
        self,
        goal: Goal,
        prior: "BiLaplacianPrior",
        at: fd.Function,
        *,
        second_order: bool,
        check: bool,
        counts: Counter | None = None,
        factored: bool = True,
    ) -> None:
        taped = Taped(
            _scalar(goal), Layout(at.function_space()), values(at), _WHAT, second_order=second_order, factored=factored
        )
        self._prior, self._derivatives, self._counts = prior, taped.derivatives, Counter() if counts is None else counts
        self.value, self.origin, self.second_order = at.comm.allreduce(taped.results[0].sum()), values(at), second_order
        comm = prior._space.comm
        dual = self._derivatives.adjoint([np.ones((int(comm.rank == 0), 1))])
        self.dual_gradient = np.zeros((len(self.origin), 1)) if dual is None else dual
        if anywhere(comm, not np.isfinite(self.dual_gradient).all()):
            raise ModelError("The goal has no finite derivative at this point. Expand it elsewhere, with at=.")
        if check:
            taped.check(
                {"": prior._direction},
                lambda blocks: total(comm, np.array([0.0 if blocks[0] is None else blocks[0].sum()])),
            )

    def curvature(self, perturbations: np.ndarray) -> np.ndarray:
        """``H``: perturbations of m in, dual fields out."""
        count = perturbations.shape[1]
        self._counts["hessian"] += count
        width = max(8, _KEPT_NUMBERS * self._prior._space.comm.size // max(self._derivatives.kept_rows, 1) // 8 * 8)
        if 0 < count <= width:
            return self._derivatives.hessian(perturbations)
        result = np.empty(perturbations.shape, order="F")
        for first in range(0, count, width):
            result[:, first : first + width] = self._derivatives.hessian(perturbations[:, first : first + width])
        return result

    def hessian(self, whitened: np.ndarray) -> np.ndarray:
        """``C^½ H C^½``, which is self-adjoint on whitened fields."""
        return self._prior._whiten(self.curvature(self._prior._colour(whitened)))

    def gradient(self, m: fd.Function) -> np.ndarray:
        """The expansion's whitened gradient at `m`, as one column."""
        dual, offset = self.dual_gradient, values(m) - self.origin
        if self.second_order and anywhere(m.comm, offset.any()):
            dual = dual + self.curvature(offset[:, None])
        return self._prior._whiten(dual)

    def models(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linear and the quadratic model of the goal at each column of values of m."""
        offsets, comm = np.asfortranarray(fields - self.origin[:, None]), self._prior._space.comm
        linear = self.value + total(comm, self.dual_gradient[:, 0] @ offsets)
        return linear, linear + total(comm, np.einsum("ij,ij->j", offsets, self.curvature(offsets))) / 2
