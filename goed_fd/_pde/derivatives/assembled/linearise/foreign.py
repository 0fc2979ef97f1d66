"""The derivatives of pyadjoint blocks that we did not make, by their own actions, a column at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.assembled.internals import BlockVariable
from goed_fd._pde.derivatives.assembled.record.checkpoints import blank
from goed_fd._pde.derivatives.assembled.record.operations import Foreign
from goed_fd._pde.linalg.layout import consecutive
from goed_fd._pde.linalg.sparse import Operator, fill, owned


class Action(NamedTuple):
    """An `Operator` from two functions of one column."""

    apply: Callable[[np.ndarray], np.ndarray]
    apply_transpose: Callable[[np.ndarray], np.ndarray]

    @property
    def T(self) -> "Action":
        return Action(self.apply_transpose, self.apply)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return np.array([self.apply(column) for column in block.T]).T


class Replay:
    """The derivatives of a foreign output with respect to all its inputs, stacked."""

    def __init__(self, operation: Foreign, sizes: list[int], comm: MPI.Comm) -> None:
        self._operation = operation
        self._comm = comm
        self.slices = consecutive(sizes)
        self._tape = pyadjoint.Tape(operation.blocks)
        outputs = [output for block in operation.blocks for output in block.get_outputs()]
        # pyadjoint differentiates only along the variables that are marked so.
        for variable in (*operation.inputs, *outputs):
            variable.is_control_dependent = True
            variable.is_functional_dependency = True
        self.first: Operator = Action(self._tangent, self._adjoint)

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(self._tape):
                yield
        except (AttributeError, NotImplementedError, TypeError) as error:
            raise ModelError(
                f"pyadjoint cannot differentiate the {type(self._operation.blocks[-1]).__name__} at "
                f"{self._operation.where}: {error!r}. A block needs tangent and adjoint actions and, in the goal of "
                "GqOptimal, Hessian actions."
            ) from error

    def _object(self, variable: BlockVariable, column: np.ndarray, dual: bool = False) -> fd.Function | float:
        """A column as pyadjoint takes a perturbation of this variable or, if `dual`, a weight."""
        if isinstance(variable.output, float):
            return pyadjoint.AdjFloat(self._comm.allreduce(column.sum()))
        if dual:
            return fill(fd.Function(variable.output.function_space().dual()), column)
        return fill(blank(variable.output), column)

    def _column(self, variable: BlockVariable, found: object) -> np.ndarray:
        """The reverse of `_object`. For a field, pyadjoint may give zero as ``None`` or as a number."""
        is_field = not isinstance(variable.output, float)
        if found is None or (is_field and isinstance(found, float)):
            return np.zeros_like(owned(variable.output, self._comm))
        return owned(found, self._comm)

    def _tangent(self, column: np.ndarray) -> np.ndarray:
        self._tape.reset_tlm_values()
        with self._working():
            for variable, rows in zip(self._operation.inputs, self.slices, strict=True):
                variable.tlm_value = self._object(variable, column[rows])
            self._tape.evaluate_tlm(markings=True)
        return self._column(self._operation.result, self._operation.result.tlm_value)

    def _adjoint(self, column: np.ndarray) -> np.ndarray:
        self._tape.reset_variables()
        with self._working():
            self._operation.result.adj_value = self._object(self._operation.result, column, dual=True)
            self._tape.evaluate_adj(markings=True)
        return np.concatenate([self._column(one, one.adj_value) for one in self._operation.inputs])

    def second(self, multiplier: np.ndarray) -> Operator:
        """The second derivative of the output, weighted by its multiplier."""
        result = self._operation.result
        weights = multiplier[:, 0]

        def apply(column: np.ndarray) -> np.ndarray:
            # The Hessian sweep reads the values that these two leave on the tape.
            self._adjoint(weights)
            self._tangent(column)
            self._tape.reset_hessian_values()
            with self._working():
                result.hessian_value = self._object(result, np.zeros_like(weights), dual=True)
                self._tape.evaluate_hessian(markings=True)
            return np.concatenate([self._column(one, one.hessian_value) for one in self._operation.inputs])

        return Action(apply, apply)
