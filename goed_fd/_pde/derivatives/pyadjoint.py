"""The pyadjoint engine: Firedrake's own annotation, and pyadjoint's public tangent, adjoint and Hessian actions.

It provides the functions of `Engine`, and patches nothing. Each action takes one column at a time.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from mpi4py import MPI

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.running import PrivateTape, age_test, call_user, untaped
from goed_fd._pde.derivatives.scripts.functionals import called_functional
from goed_fd._pde.derivatives.scripts.steps import Terminals, conditions, places, steps_of
from goed_fd._pde.derivatives.taped import History, Taped, UserFunction
from goed_fd._pde.linalg.sparse import fill, owned, values
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.expressions import checksum, terminals
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Blocks, Expression, Terminal

NAME = "pyadjoint"
READS_FORMS = False
_TRANSPOSED = 1e-3  # the gap between an adjoint and a tangent that loose solvers can explain
_ROUNDING = 1e-9  # a smaller gap is that of direct solvers
_LOOSEST = 1e-5  # a larger gap must not widen the check's tolerances any further
# A block costs milliseconds, whatever its size. Both figures are in the unknowns that `Taped.work` counts.
_WORK_PER_UNKNOWN = 100
_WORK_PER_BLOCK = 200_000
_OTHER_ENGINE = ' Try engine="assembled", which follows more of Firedrake, and names the line of what it cannot.'


def _variables(blocks: Iterable[pyadjoint.Block]) -> list:
    return [variable for block in blocks for variable in (*block.get_dependencies(), *block.get_outputs())]


def _set(constant: fd.Constant, numbers: np.ndarray) -> None:
    if not np.array_equal(constant.values(), numbers):
        constant.assign(numbers.reshape(constant.ufl_shape))


class _Tape(PrivateTape):
    """A tape that is its own `History`, and that gives each block the Constants which it had.

    pyadjoint keeps no copy of a Constant in a form, so its own sweeps would use the last time for every step.
    `is_stale` says that a Function has entered with the checkpoint of another tape.
    """

    def __init__(self) -> None:
        super().__init__()
        self.is_stale = False
        self._seen: set = set()
        self._last: list[pyadjoint.Block] = []
        self._terminals_in = Terminals()
        self._constants: list[dict[fd.Constant, np.ndarray]] = []

    def add_block(self, block: pyadjoint.Block) -> int:
        self._seen.update(_variables(self._last))
        for variable in set(block.get_dependencies()) - self._seen:
            if isinstance(variable.output, fd.Function):
                self.is_stale |= checksum(variable.saved_output) != checksum(variable.output)
        self._last = [block]
        constants = [terminal for terminal in self._terminals_in(block) if isinstance(terminal, fd.Constant)]
        self._constants.append({constant: constant.values().copy() for constant in constants})
        return super().add_block(block)

    @cached_property
    def constants(self) -> list[fd.Constant]:
        """Those in the forms and expressions of the finished tape."""
        return list(dict.fromkeys(constant for some in self._constants for constant in some))

    def _sweep(self, action: str, options: dict, backwards: bool) -> None:
        pairs = list(zip(self.get_blocks(), self._constants, strict=True))
        if backwards:
            pairs.reverse()
        with ExitStack() as undo:
            for constant in self.constants:
                undo.callback(_set, constant, constant.values().copy())
            for block, constants in pairs:
                for constant, numbers in constants.items():
                    _set(constant, numbers)
                getattr(block, action)(**options)

    def evaluate_tlm(self, **options: object) -> None:
        self._sweep("evaluate_tlm", options, backwards=False)

    def evaluate_adj(self, **options: object) -> None:
        self._sweep("evaluate_adj", options, backwards=True)

    def evaluate_hessian(self, **options: object) -> None:
        self._sweep("evaluate_hessian", options, backwards=True)

    @property
    def clock(self) -> int:
        return len(self.get_blocks())

    def times(self, terminal: Terminal) -> list[int]:
        return [
            time
            for time, block in enumerate(self.get_blocks())
            if any(one.output is terminal for one in block.get_outputs())
            and any(isinstance(one.output, fd.Function) for one in block.get_dependencies())
        ]

    def made_at(self, expression: Expression) -> int:
        return -1


class _Stack(pyadjoint.Block):
    """Joins all results in one number, as a `ReducedFunctional` has one output. It keeps their tangents, and gives
    them the adjoint `seeds`."""

    def __init__(self, results: list) -> None:
        super().__init__()
        for result in results:
            self.add_dependency(result)
        self.seeds: list = []
        self.tangents: list = []

    def evaluate_tlm_component(self, inputs: list, tlm_inputs: list, *_: object) -> float:
        self.tangents = list(tlm_inputs)
        return 0.0

    def evaluate_adj_component(self, inputs: list, adj_inputs: list, variable: Any, index: int, *_: object) -> Any:
        return self.seeds[index]

    def evaluate_hessian_component(self, inputs: list, _: list, __: list, variable: Any, *___: object) -> Any:
        return 0.0 if isinstance(variable.output, float) else fd.Cofunction(variable.output.function_space().dual())


class _Actions:
    """`Derivatives` from a `ReducedFunctional` of the controls that are `used`.

    `indices` has each result's index in the `stack`, or ``None`` for a result that is not on the tape.
    """

    has_curved_solve = False

    def __init__(
        self,
        function: UserFunction,
        functional: pyadjoint.ReducedFunctional,
        stack: _Stack,
        used: list[int],
        indices: list[int | None],
        weights: Blocks | None,
    ) -> None:
        self._layout = function.layout
        self._what = function.what
        self._functional = functional
        self._stack = stack
        self._used = used
        self._indices = indices
        self._weights = weights
        self._has_multipliers = False
        self._largest = 0.0
        self.inexactness = 0.0
        self._direction = function.direction()
        self._tangents = self.tangent(self._direction[:, None])
        # Each result counts alike in this first comparison, which also shows how exact the solvers are.
        self.adjoint([self._normalised(tangent) for tangent in self._tangents])

    def _normalised(self, tangent: np.ndarray | None) -> np.ndarray | None:
        """The weights whose product with this tangent is 1."""
        if tangent is None:
            return None
        square = self._layout.comm.allreduce(float(np.square(tangent).sum()))
        return tangent / square if 0 < square < np.inf else None

    @contextmanager
    def _sweeping(self) -> Iterator[None]:
        """Work on this tape, and say what a failure means."""
        with untaped(), pyadjoint.set_working_tape(self._functional.tape):
            try:
                yield
            except ModelError:
                raise
            except fd.ConvergenceError as error:
                raise SolveError(
                    f'A linearised solve of {self._what} diverged, or is not finite. Try engine="assembled". {error}'
                ) from error
            except Exception as error:
                raise ModelError(f"pyadjoint cannot differentiate {self._what}: {error!r}.{_OTHER_ENGINE}") from error

    def _directions(self, column: np.ndarray) -> list[fd.Function]:
        fields = self._layout.fields(column)
        return [fields[index] for index in self._used]

    def _column(self, duals: list) -> np.ndarray:
        column = np.zeros(self._layout.rows)
        for index, dual in zip(self._used, duals, strict=True):
            column[self._layout.slices[index]] = values(dual)
        return column

    def _seed(self, result: fd.Function | float, rows: np.ndarray) -> fd.Cofunction | float:
        if isinstance(result, float):
            return self._layout.comm.allreduce(float(rows.sum()))
        return fill(fd.Cofunction(result.function_space().dual()), rows)

    def _gradient(self, seeds: Blocks, column: int) -> np.ndarray:
        results = self._stack.get_dependencies()
        columns = [None if seed is None else seed[:, column] for seed in seeds]
        self._stack.seeds = [None] * len(results)
        for index, rows in zip(self._indices, columns, strict=True):
            if index is not None and rows is not None:
                self._stack.seeds[index] = self._seed(results[index].output, rows)
        self._has_multipliers = seeds is self._weights
        gradient = self._column(self._functional.derivative())
        self._require_transpose(gradient, columns)
        return gradient

    def _require_transpose(self, gradient: np.ndarray, seeds: Blocks) -> None:
        """Hold every adjoint to one tangent. A solver's adjoint keeps matrices, which another tape may have changed."""
        pairs = zip(seeds, self._tangents, strict=True)
        forwards = sum(seed @ tangent[:, 0] for seed, tangent in pairs if seed is not None and tangent is not None)
        terms = gradient * self._direction
        gap, scale = total(self._layout.comm, np.array([terms.sum() - forwards, abs(terms).sum() + abs(forwards)]))
        if abs(gap) > _TRANSPOSED * scale + _ROUNDING * self._largest:
            raise ModelError(
                f"The recorded adjoint of {self._what} differs from its tangent by {abs(gap) / scale:.1%}. A solver "
                f"may be too loose, or have constant_jacobian=True for a matrix that depends on m.{_OTHER_ENGINE}"
            )
        self._largest = max(self._largest, scale)
        self.inexactness = max(self.inexactness, abs(gap) / (self._largest or 1.0))

    def tangent(self, directions: np.ndarray) -> Blocks:
        columns: list[list[np.ndarray]] = [[] for _ in self._stack.get_dependencies()]
        with self._sweeping():
            for direction in directions.T:
                self._stack.tangents = [None] * len(columns)
                self._functional.tlm(self._directions(direction))
                for earlier, tangent in zip(columns, self._stack.tangents, strict=True):
                    if tangent is not None:
                        earlier.append(owned(tangent, self._layout.comm))
        blocks = [np.array(some).T if some else None for some in columns]
        return [None if index is None else blocks[index] for index in self._indices]

    def adjoint(self, seeds: Blocks) -> np.ndarray | None:
        pairs = zip(self._indices, seeds, strict=True)
        given = [seed for index, seed in pairs if index is not None and seed is not None]
        if not given or not given[0].shape[1]:
            return None
        with self._sweeping():
            return np.array([self._gradient(seeds, column) for column in range(given[0].shape[1])]).T

    def hessian(self, directions: np.ndarray) -> np.ndarray:
        assert self._weights is not None
        with self._sweeping():
            if not self._has_multipliers:  # pyadjoint's Hessian action uses the latest adjoint
                self._gradient(self._weights, 0)
            return np.array([self._column(self._functional.hessian(self._directions(one))) for one in directions.T]).T

    def first_not_finite(self, comm: MPI.Comm) -> str:
        return ""


def _descendants(blocks: list[pyadjoint.Block], start: Iterable) -> set:
    """The block variables that depend on those at the `start`."""
    reached = set(start)
    for block in blocks:
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    return reached


def _ancestors(blocks: list[pyadjoint.Block], end: Iterable) -> set:
    """The block variables on which those at the `end` depend."""
    reached = set(end)
    for block in reversed(blocks):
        if not reached.isdisjoint(block.get_outputs()):
            reached.update(block.get_dependencies())
    return reached


@contextmanager
def _own_block_variables(tape: _Tape) -> Iterator[None]:
    """An object has one block variable, with one checkpoint. Keep this tape's apart from those of every other."""
    owners = {id(one.output): one.output for one in _variables(pyadjoint.get_working_tape().get_blocks())}
    theirs = [owner.block_variable for owner in owners.values()]
    for owner in owners.values():
        owner.create_block_variable()
    try:
        yield
    finally:
        for variable in _variables(tape.get_blocks()):
            variable.save_output(overwrite=False)
            if not isinstance(variable.output, float) and variable.output.block_variable is variable:
                variable.output.create_block_variable()
        for owner, variable in zip(owners.values(), theirs, strict=True):
            owner.block_variable = variable


class _Recording:
    """One call of a function, on a tape of its own."""

    def __init__(self, function: UserFunction, point: np.ndarray) -> None:
        fields = function.layout.fields(point)
        self.tape = _Tape()
        self.controls = [pyadjoint.Control(field) for field in fields]
        with (
            _own_block_variables(self.tape),
            untaped(),
            pyadjoint.set_working_tape(self.tape),
            running(function, point),
        ):
            pyadjoint.continue_annotation()
            self.results = call_user(function.call, function.layout.pack(fields), function.what)
            self.stack = _Stack([one for one in self.results if isinstance(one, pyadjoint.OverloadedType)])
            self.tape.add_block(self.stack)
            self.stack.add_output(pyadjoint.AdjFloat(0.0).create_block_variable())
        self.blocks = list(self.tape.get_blocks())
        self.sources = [control.block_variable for control in self.controls]

    def actions(self, function: UserFunction, used: list[int], weights: Blocks | None) -> _Actions:
        """The derivatives with respect to the controls that are `used`."""
        numbers = itertools.count()
        indices = [next(numbers) if isinstance(one, pyadjoint.OverloadedType) else None for one in self.results]
        controls = [self.controls[index] for index in used]
        functional = pyadjoint.ReducedFunctional(self.stack.get_outputs()[0].output, controls, tape=self.tape)
        return _Actions(function, functional, self.stack, used, indices, weights)


def _record(function: UserFunction, point: np.ndarray) -> _Recording:
    try:
        recording = _Recording(function, point)
        if anywhere(function.layout.comm, recording.tape.is_stale):  # its Functions have new block variables now
            return _Recording(function, point)
        return recording
    except (ModelError, SolveError):
        raise
    except Exception as error:
        function.results(point)  # if a plain run fails too, the user gets that error as it is
        raise ModelError(f"pyadjoint cannot tape {function.what}: {error!r}.{_OTHER_ENGINE}") from error


def tape(function: UserFunction, point: np.ndarray, weights: Blocks | None) -> Taped | None:
    """Tape one call with Firedrake's own annotation."""
    layout = function.layout
    is_older = age_test(layout.spaces[0])
    recording = _record(function, point)
    needed = _ancestors(recording.blocks, recording.stack.get_outputs())
    used = [index for index, source in enumerate(recording.sources) if source in needed]
    if not used:
        return None
    actions = recording.actions(function, used, weights)

    made = {variable for block in recording.blocks for variable in block.get_outputs()}
    dependent = [variable.output for variable in made & _descendants(recording.blocks, recording.sources)]
    written = {id(variable.output) for variable in made}
    found = [variable.output for variable in dict.fromkeys(_variables(recording.blocks)) if variable not in made]
    states = {id(output): output for output in dependent if is_older(output)}
    function.states = sorted(states.values(), key=lambda state: state.count())
    sizes = [output.function_space().dim() for output in dependent if isinstance(output, fd.Function)]
    return Taped(
        point=point,
        weights=weights,
        results=[owned(result, layout.comm)[:, None] for result in recording.results],
        derivatives=actions,
        unused=[name for index, name in enumerate(layout.names) if index not in used],
        work=sum(_WORK_PER_UNKNOWN * size + _WORK_PER_BLOCK for size in sizes),
        inputs=[one for one in (*found, *recording.tape.constants) if id(one) not in written and is_older(one)],
        inexactness=min(actions.inexactness, _LOOSEST) if actions.inexactness > _ROUNDING else 0.0,
        carries_state=any(id(one) in states for one in found),
    )


@contextmanager
def running(function: UserFunction, point: np.ndarray) -> Iterator[None]:
    """If a run fails, put back the states that the function is known to keep between calls."""
    before = [(state, values(state)) for state in function.states if isinstance(state, fd.Function)]
    try:
        yield
    except SolveError:
        for state, coefficients in before:
            fill(state, coefficients)
        raise


@contextmanager
def restoring(function: UserFunction) -> Iterator[None]:
    """Afterwards, put back the states that the function is known to keep between calls."""
    before = [(state, values(state)) for state in function.states if isinstance(state, fd.Function)]
    try:
        yield
    finally:
        for state, coefficients in before:
            fill(state, coefficients)


def remember(function: UserFunction, point: np.ndarray) -> None:
    """Every run makes its own solves."""


def sharing(rough: bool = False) -> AbstractContextManager:
    """Firedrake's solvers are left as they are."""
    return nullcontext()


def _unfollowed(recording: _Recording) -> str:
    """The first thing that depends on m, and that pyadjoint is known to take for fixed; or ""."""
    for step in steps_of(recording.blocks, recording.sources):
        if step.varying and isinstance(step.outputs[0], fd.Constant):
            return "a Constant that holds a number which depends on m"
        for condition in conditions(step.block):
            expressions = [one for one in vars(condition).values() if isinstance(one, ufl.classes.Operator)]
            if any(places(terminal) & step.varying for one in expressions for terminal in terminals(one)):
                return "a boundary value that is an expression in m"
    return ""


def diagnose(function: UserFunction, point: np.ndarray) -> str:
    """What pyadjoint has missed, from more calls of the function."""
    if called := called_functional(function, point):
        return called
    with suppress(Exception):
        if cause := _unfollowed(_Recording(function, point)):
            return f' pyadjoint does not follow {cause}. engine="assembled" does.'
    return (
        " Part of it may be off the tape, as values that pass through NumPy are, or the later passes of a loop whose "
        f"iteration started converged.{_OTHER_ENGINE}"
    )


def interpolation(form: fd.Interpolate) -> Callable[[], fd.Function]:
    """Firedrake's own."""
    return partial(fd.assemble, form)


def history() -> AbstractContextManager[History | None]:
    """The tape, while there is one."""
    working = pyadjoint.get_working_tape()
    return nullcontext(working if isinstance(working, _Tape) and pyadjoint.annotate_tape() else None)
