"""The assembled engine: it records Firedrake's operations itself, and assembles their derivatives as sparse matrices.

It provides the functions of `Engine`.
"""

import importlib
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from goed_fd._core.errors import ModelError
from goed_fd._core.progress import announce
from goed_fd._pde.derivatives.assembled import repeats
from goed_fd._pde.derivatives.assembled.factorisations import (
    factorising_for_tape,
    offer,
    shared_factorisations,
    start_run,
)
from goed_fd._pde.derivatives.assembled.linearise.dispatch import factor
from goed_fd._pde.derivatives.assembled.linearise.forms import Calculus
from goed_fd._pde.derivatives.assembled.linearise.graph import Graph
from goed_fd._pde.derivatives.assembled.linearise.repetition import Repetition
from goed_fd._pde.derivatives.assembled.linearise.stored import Stored
from goed_fd._pde.derivatives.assembled.patching import replaced
from goed_fd._pde.derivatives.assembled.record.diagnosis import suspects
from goed_fd._pde.derivatives.assembled.record.hooks import RepeatedInterpolation, listening, recording_in
from goed_fd._pde.derivatives.assembled.record.operations import Solve
from goed_fd._pde.derivatives.assembled.record.recording import Recording, restoring_guesses, undoing_failed_solves
from goed_fd._pde.derivatives.assembled.record.tape import Tape, user_line
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.derivatives.scripts.functionals import called_functional
from goed_fd._pde.derivatives.taped import History, Taped, UserFunction
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import owned
from goed_fd._pde.support import memory
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.scratch import Store
from goed_fd._pde.support.types import Blocks, Expression

NAME = "assembled"
READS_FORMS = True

_PROCESS_BYTES = 1e9  # Firedrake itself, and the Python objects of a long tape
_SHARE_FOR_SWEEPS = 1 / 3  # of the allowance
_SHARE_FOR_STATES = 1 / 2  # of the room. Later states go to disk
_WIDEST = 512  # columns, whose solves cost about as much as the factorisation that they share
_SHARE_FOR_SOLUTIONS = 1 / 4  # of the room, for solves that later runs may repeat
_BATCH_BYTES = 2**28  # for a Hessian action, if narrower ones cost no more
_TRIAL_STEP = 1e-4  # of the central difference that tries a new Firedrake, whose error is about its square
_TRIAL_TOLERANCE = 1e-5
_calculi: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # tapes with one layout share their symbolic work

sharing = shared_factorisations
interpolation = RepeatedInterpolation


def _room(allowance: float) -> float:
    """The bytes for matrices, factorisations and states. The rest is for the sweeps, and for the layers above.

    It is half of what the process leaves, but never less than a quarter of a small allowance.
    """
    return max((allowance - _PROCESS_BYTES) / 2, allowance / 4)


def _store(comm: MPI.Comm, allowance: float) -> Store:
    return Store(comm, _SHARE_FOR_STATES * _room(allowance), allowance)


def _eights(columns: float) -> int:
    """The solvers work on eight columns at a time."""
    return max(8, int(columns) // 8 * 8)


def _widths(graph: Graph, rows: list[int], allowance: float, comm: MPI.Comm) -> tuple[int, int]:
    """The `sweep_width` and the `hessian_width` of a `Taped`.

    Where each sweep has to factorise steps again, fewer sweeps are worth far more memory.
    """
    sweep_room = _SHARE_FOR_SWEEPS * allowance
    kept_bytes = 8 * max(graph.kept_rows, 1) / comm.size
    if all(step.solver.is_kept for step in graph.steps if isinstance(step.solver, Stored)):
        return 0, _eights(min(_BATCH_BYTES, sweep_room) / kept_bytes)
    live_bytes = 8 * max(comm.allreduce(graph.most_live_rows(rows), MPI.MAX), 1)
    sweep_width = _eights(min(sweep_room / live_bytes, _WIDEST))
    return sweep_width, _eights(min(sweep_room / (live_bytes + kept_bytes), _WIDEST))


def _loosest(tolerances: list[Callable[[], float]]) -> float:
    return max((tolerance() for tolerance in tolerances), default=0.0)


def _record(function: UserFunction, point: np.ndarray, allowance: float) -> Recording:
    try:
        return Recording(function, point, _store(function.layout.comm, allowance))
    except (ModelError, SolveError):
        raise
    except (AttributeError, NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        function.results(point)  # if a plain run fails too, the user gets that error as it is
        frames = list(traceback.walk_tb(error.__traceback__))
        line = user_line(reversed(frames))
        raise ModelError(f"goed_fd cannot tape {function.what}, at {line}: {error}") from error


def tape(function: UserFunction, point: np.ndarray, weights: Blocks | None) -> Taped | None:
    """Record one call, and assemble its derivatives."""
    comm = function.layout.comm
    allowance = memory.allowance(Communicators(comm))
    room = _room(allowance)
    calculus = _calculi.setdefault(function.layout, Calculus())
    calculus.tidy()

    solutions = remember(function, point)
    with factorising_for_tape(room):
        with repeats.repeating(function.layout, point), announce(f"Recording a run of {function.what}"):
            recording = _record(function, point, allowance)
        if all(output is None for output in recording.outputs):
            return None
        recorded = recording.tape
        altered = recorded.altered()
        found = factor(recording, calculus, room, _SHARE_FOR_SWEEPS * allowance, weights)
    sweep_width, hessian_width = _widths(found.graph, recorded.rows, allowance, comm)
    repetition = Repetition.of(found.graph, comm)
    return Taped(
        point=point,
        weights=weights,
        results=[owned(result, comm)[:, None] for result in recording.results],
        derivatives=found.graph,
        series=None if repetition is None else repetition.adjoints,
        unused=recording.unused,
        work=comm.allreduce(sum(recorded.rows[step.output] for step in found.graph.steps)),
        inputs=recorded.inputs(),
        remnants=recorded.remnants(),
        altered=altered,
        carries_state=recording.carries_state,
        affine=found.affine,
        switches=found.switches,
        branch=recorded.branch,
        inexactness=max((one.tolerance for one in recording.path if isinstance(one, Solve)), default=0.0),
        absolute_tolerance=cache(partial(_loosest, found.absolute_tolerances)),
        sweep_width=sweep_width,
        hessian_width=hessian_width,
        shared=[solutions, *offer(found.solvers)],
    )


def remember(function: UserFunction, point: np.ndarray) -> object:
    """While the result lives, runs at this point share their equal solves."""
    allowance = memory.allowance(Communicators(function.layout.comm))
    return repeats.remember(function.layout, point, _SHARE_FOR_SOLUTIONS * _room(allowance))


@contextmanager
def running(function: UserFunction, point: np.ndarray) -> Iterator[None]:
    """Around a plain run."""
    start_run()
    with repeats.repeating(function.layout, point), undoing_failed_solves():
        yield


def restoring(function: UserFunction) -> AbstractContextManager:
    """Around a run whose solutions must not serve as guesses later."""
    return restoring_guesses(function.layout.spaces[0])


def diagnose(function: UserFunction, point: np.ndarray) -> str:
    """What left the tape."""
    comm = function.layout.comm
    store = _store(comm, memory.allowance(Communicators(comm)))
    with announce(f"Running {function.what} again, to find what is wrong"):
        return called_functional(function, point) or suspects(function, point, store)


@contextmanager
def history() -> Iterator[History | None]:
    """While taping, also note the time at which each UFL expression is made."""
    recorded = listening()
    initialise = ufl.classes.Operator.__init__
    if recorded is None:
        yield None
        return

    def noting(expression: Expression, *operands: object) -> None:
        recorded.note_making(expression)
        initialise(expression, *operands)

    with replaced(ufl.classes.Operator, "__init__", noting):
        yield recorded


def _small_model(m: fd.Function) -> list:
    """A solve with m in its matrix, its load and its boundary value; an interpolation; and arithmetic on a number."""
    V = m.function_space()
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    state = fd.Function(V)
    stiffness = fd.exp(m) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    fd.solve(stiffness == m * v * fd.dx, state, fd.DirichletBC(V, 2 * m, 1))
    doubled = fd.Function(V).assign(2 * state)
    read = interpolation(fd.interpolate(doubled, fd.FunctionSpace(V.mesh(), "DG", 0)))
    return [fd.assemble(read() * read() * fd.dx) ** 2]


@untaped()
def try_out(thoroughly: bool) -> None:
    """Raise unless the hooks can be set. On a release that has not been tested, differentiate a small model too."""
    with recording_in(Tape(MPI.COMM_SELF, Store(MPI.COMM_SELF))), shared_factorisations():
        pass
    if not thoroughly:
        return
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4, comm=MPI.COMM_SELF), "CG", 1)
    point = np.linspace(0.5, 1.0, V.dim())
    this_engine: Any = importlib.import_module(__name__)
    function = UserFunction(_small_model, Layout(V), "a test", this_engine, lambda: point)
    weights: Blocks = [np.ones((1, 1))]
    gradient = function.tape(point, weights).derivatives.adjoint(weights)
    (ahead,) = function.run((1 + _TRIAL_STEP) * point)
    (behind,) = function.run((1 - _TRIAL_STEP) * point)
    slope = (ahead - behind).item() / (2 * _TRIAL_STEP)
    if gradient is None or not np.isclose(point @ gradient[:, 0], slope, rtol=_TRIAL_TOLERANCE):
        raise ArithmeticError("it gets the derivative of a small model wrong")
