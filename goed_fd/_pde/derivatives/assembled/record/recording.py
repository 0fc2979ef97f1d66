"""Running a user's function, with a record of what it does."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from goed_fd._pde.derivatives.assembled.internals import VariationalSolver, intercepted, problem_of, read, write
from goed_fd._pde.derivatives.assembled.record.hooks import recording_in
from goed_fd._pde.derivatives.assembled.record.operations import Operation
from goed_fd._pde.derivatives.assembled.record.tape import Tape
from goed_fd._pde.derivatives.running import age_test, call_user
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.support.scratch import Store
from goed_fd._pde.support.types import Space


@contextmanager
def undoing_failed_solves() -> Iterator[None]:
    """If a solve's failure ends what runs inside, put its initial guess back."""

    def solve_or_note(solve: Callable, solver: VariationalSolver, *arguments: object, **options: object) -> object:
        state = problem_of(solver).u
        guess = read(state).copy()
        try:
            return solve(solver, *arguments, **options)
        except (fd.ConvergenceError, PETSc.Error):
            undo.callback(write, state, guess)
            raise

    with ExitStack() as undo, intercepted(fd.NonlinearVariationalSolver, "solve", solve_or_note):
        yield
        undo.pop_all()  # The function has dealt with any failure itself.


@contextmanager
def restoring_guesses(V: Space) -> Iterator[None]:
    """Afterwards, put back the guess from which each field that is older than this call was first solved for."""
    is_older = age_test(V)
    guesses: dict[fd.Function, np.ndarray] = {}

    def note_and_solve(solve: Callable, solver: VariationalSolver, *arguments: object, **options: object) -> object:
        state = problem_of(solver).u
        if is_older(state) and state not in guesses:
            guesses[state] = read(state).copy()
        return solve(solver, *arguments, **options)

    try:
        with intercepted(fd.NonlinearVariationalSolver, "solve", note_and_solve):
            yield
    finally:
        for state, guess in guesses.items():
            write(state, guess)


class Recording:
    """One call of a function at a point, whose saved states go to a `store`. Variable `i` is unknown `i`.

    Attributes
    ----------
    results, outputs
        What it returned, and the variable of each; ``None`` for one that does not depend on m.
    path
        The operations through which the results depend on m, in order.
    unused
        The names of the unknowns on which no result depends.
    carries_state
        Whether it read a field that is older than the call, and then left values in it that depend on m.
    """

    def __init__(self, function: UserFunction, point: np.ndarray, store: Store) -> None:
        layout = function.layout
        tape = Tape(layout.comm, store)
        self.what = function.what
        self.layout = layout
        self.comm = layout.comm
        self.tape = tape

        controls = layout.fields(point)
        for control in controls:
            tape.write(control, tape.new(tape.size(control)), reset=True)
        is_older = age_test(layout.spaces[0])
        with recording_in(tape), undoing_failed_solves():
            self.results = call_user(function.call, layout.pack(controls), self.what)
        self.carries_state = any(map(is_older, tape.carried()))
        store.require_room()
        # One rank alone may compare a number, as before printing it, so all take the line of any that did.
        tape.branch = max(self.comm.allgather(tape.branch))

        self.outputs = [tape.variable(result) for result in self.results]
        needed = set(self.outputs)
        self.path: list[Operation] = []
        for operation in reversed(tape.operations):
            if operation.output in needed:
                needed.update(operation.needs)
                self.path.append(operation)
        self.path.reverse()
        self.unused = [name for variable, name in enumerate(layout.names) if variable not in needed]
