"""Lending the package's factorisations to the user's own LU solves, wherever that makes them quicker.

In this order, a solve gets the living factors of an equal matrix; or an iteration with the factors that a tape holds
for the same step; or its own preconditioner, as outside the package. A run that is being taped never iterates.
"""

import weakref
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from goed_fd._pde.derivatives.assembled import internals
from goed_fd._pde.derivatives.assembled.internals import VariationalSolver, intercepted, problem_of
from goed_fd._pde.derivatives.assembled.linearise.stored import Stored
from goed_fd._pde.derivatives.assembled.patching import replaced
from goed_fd._pde.derivatives.assembled.record.operations import Solve
from goed_fd._pde.linalg.direct import Factors, factorise, fingerprint
from goed_fd._pde.linalg.layout import consecutive
from goed_fd._pde.linalg.nearby import solve_nearby
from goed_fd._pde.linalg.sparse import rows
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.sharing import find, held, once
from goed_fd._pde.support.types import Form, Space

_RECENT = 6  # solvers whose preconditioners are kept, and matrices that are recognised
_RECURRING = 2  # earlier sights of a matrix. The model and its goal may each solve with it, and then never again
_FEWEST_TO_ITERATE = 2000  # unknowns. With fewer, Python's overhead costs more than a factorisation
_EXACT = 1e-12  # the relative error of an iteration that stands in for a direct solve
_NEWTON_STEP = 1e-6  # and of one of Newton's steps, which the next step corrects
_ROUGH = 1e-4  # and in a run that is only compared roughly
_TIGHT_NEWTON = 1e-8  # Firedrake's default snes_rtol. A looser one may stop before that correction
_SPARE_NEWTON_STEPS = 10  # a lower snes_max_it may leave no step for it
_SPECIAL_OPTIONS = ("pc_factor", "mat_mumps", "mat_superlu", "snes_lag", "ksp_reuse", "pmat_", "npc_")
_USUAL_OPTIONS = ("pc_factor_mat_solver_type", "pc_factor_mat_mumps_icntl_14", "mat_mumps_icntl_14")


class NearbyFactors:
    """The factors that a tape holds for the successive solves of one equation."""

    def __init__(self, factors: list[Factors]) -> None:
        self._factors = factors

    def for_solve(self, number: int, is_linear: bool) -> list[Factors]:
        """Those for the successive matrices of a run's solve of this number. The last serve for all that follow.

        Newton's method usually starts from the solution of the solve before, whose Jacobian is then the closer one.
        """
        numbers = [number] if is_linear else [max(number - 1, 0), number]
        return [self._factors[min(one, len(self._factors) - 1)] for one in numbers]


def _equation(V: Space, jacobian: Form) -> Hashable:
    return "nearby factors", V, jacobian.signature() if isinstance(jacobian, ufl.Form) else None


def offer(solvers: Iterable[tuple[Solve, Stored]]) -> list[NearbyFactors]:
    """Lend a tape's factors to later runs, while the result lives, unless an earlier tape is lending its own."""
    by_equation = defaultdict(list)
    for solve, stored in solvers:
        V = solve.state.function_space()
        if stored.is_kept and stored.get().direct and V.dim() >= _FEWEST_TO_ITERATE:
            by_equation[V, _equation(V, solve.jacobian)].append(stored.get().factors)
    offered = []
    for (V, equation), factors in by_equation.items():
        nearby = NearbyFactors(factors)
        once(V.comm, equation, lambda nearby=nearby: nearby)  # type: ignore[misc]
        offered.append(nearby)
    return offered


class _Lent:
    """A PETSc preconditioner that solves as the user's own LU, `theirs`, would."""

    def __init__(self, sharing: "_Sharing", V: Space, theirs: PETSc.PC, is_linear: bool) -> None:
        self._sharing = sharing
        self._V = V
        self._theirs = theirs
        self._is_linear = is_linear
        self._is_their_turn = False
        self.exact: Factors | None = None
        self.nearby: list[Factors] = []
        self.rtol = _EXACT
        self.is_new = False
        self.solves_saved = 0  # against factorising, in the user's present solve

    @cached_property
    def _fields(self) -> list[slice]:
        return consecutive([rows(part) for part in self._V])

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this for each new matrix."""
        self._is_their_turn = False
        self.exact = None
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        if self._is_linear:
            self.exact = self._sharing.factors_of(self._V, pc.getOperators()[1])

    def _their_own(self, pc: PETSc.PC) -> PETSc.PC:
        if not self._is_their_turn:
            self._is_their_turn = True
            self._theirs.setOperators(*pc.getOperators())
            self._theirs.setUp()
        pc.setFailedReason(self._theirs.getFailedReason())
        return self._theirs

    def _iterate(self, matrix: PETSc.Mat, right: np.ndarray) -> np.ndarray | None:
        if not self.nearby or self._is_their_turn:
            return None
        factors = self.nearby.pop(0) if len(self.nearby) > 1 else self.nearby[0]
        # The user's factorisation gains about this much from more ranks, and a solve for one column nothing.
        most = int(factors.SOLVES_PER_FACTORISATION / self._V.comm.size**0.5)
        if self.is_new:
            most *= 2  # a solver's first factorisation has to analyse the pattern too
        solution, iterations = solve_nearby(matrix, factors, right, self._fields, self.rtol, most)
        self.solves_saved -= iterations
        if solution is not None:
            self.solves_saved += most
        return solution

    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        if self.exact is not None:
            target.array_w[:] = self.exact.solve(source.array_r[:, None])[:, 0]
        elif (solution := self._iterate(pc.getOperators()[1], source.array_r)) is not None:
            target.array_w[:] = solution
        else:
            self._their_own(pc).apply(source, target)

    def applyTranspose(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self._their_own(pc).applyTranspose(source, target)


def _is_plain_lu(solver: VariationalSolver) -> bool:
    """Whether a solver asks for the LU factors of its assembled Jacobian, and for nothing special about them."""
    given = solver.parameters
    if solver.snes.ksp.pc.getType() != "lu" or given.get("mat_type") != "aij" or problem_of(solver).Jp is not None:
        return False
    if solver.snes.getType() not in ("ksponly", "newtonls", "newtontr"):
        return False
    return not any(key.startswith(_SPECIAL_OPTIONS) and key not in _USUAL_OPTIONS for key in given)


def _corrects_its_steps(solver: VariationalSolver) -> bool:
    """Whether Newton's method goes on to a tight tolerance, so that its steps need not be exact."""
    snes = solver.snes
    tests_convergence = "snes_convergence_test" not in solver.parameters
    is_tight = snes.rtol <= _TIGHT_NEWTON and snes.stol <= _TIGHT_NEWTON and "snes_atol" not in solver.parameters
    return snes.getType() != "ksponly" and tests_convergence and is_tight and snes.max_it >= _SPARE_NEWTON_STEPS


class _Sharing:
    """Lends a preconditioner to each solver for the length of a solve.

    Attributes
    ----------
    room
        While a run is being taped, the bytes up to which the factors of its linear solves are made and `kept` for its
        derivatives. Otherwise ``None``.
    is_rough
        Whether the runs are only compared roughly.
    solves
        How many times this run has solved each equation.
    """

    def __init__(self) -> None:
        self.room: float | None = None
        self.is_rough = False
        self.kept: set[Factors] = set()
        self.solves: Counter = Counter()
        self._failures: Counter = Counter()
        self._resume_at: Counter = Counter()
        self._seen: deque = deque(maxlen=_RECURRING * _RECENT)
        self._lent: dict[VariationalSolver, PETSc.PC] = {}
        self._lent_for_good: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # with constant Jacobians

    def start_run(self) -> None:
        """Count the solves from the first again."""
        self.solves.clear()
        self._resume_at.clear()

    def factors_of(self, V: Space, matrix: PETSc.Mat) -> Factors | None:
        """Our factors of a linear solve's matrix, if they exist, or if they will be used again."""
        singular = bool(matrix.getNullSpace().handle)
        is_for_tape = self.room is not None and not anywhere(V.comm, held() > self.room)
        if not is_for_tape and not singular:
            key = fingerprint(matrix, singular)
            if (found := find(V.comm, key)) is not None:
                return found
            sights = self._seen.count(key)
            self._seen.append(key)
            if anywhere(V.comm, sights < _RECURRING):
                return None
        try:
            factors = factorise(V, matrix, singular)
        except SolveError:
            return None  # the user's own solver will say what is wrong
        if is_for_tape:
            self.kept.add(factors)
        return factors

    def _nearby(self, solver: VariationalSolver, V: Space, equation: Hashable) -> list[Factors]:
        """A tape's factors for this solve, if they may pay."""
        number = self.solves[equation]
        self.solves[equation] += 1
        is_factorised_once = internals.has_constant_jacobian(problem_of(solver))
        if self.room is not None or is_factorised_once or number < self._resume_at[equation]:
            return []
        if V.dim() < _FEWEST_TO_ITERATE or solver.snes.ksp.getType() != "preonly" or internals.has_extras(solver):
            return []
        found = find(V.comm, equation)
        return [] if found is None else found.for_solve(number, solver.snes.getType() == "ksponly")

    def _accuracy(self, solver: VariationalSolver, equation: Hashable) -> float:
        if _corrects_its_steps(solver):
            return _NEWTON_STEP
        # Rough solves could keep an iteration from its tolerance, be it Newton's or a loop of the user's own.
        is_single = solver.snes.getType() == "ksponly" and self.solves[equation] == 1
        return _ROUGH if self.is_rough and is_single else _EXACT

    def _preconditioner(self, solver: VariationalSolver, V: Space, is_linear: bool) -> PETSc.PC:
        """The one that is lent to a solver. It is kept, as PETSc sets it up again only for a new matrix."""
        ksp = solver.snes.ksp
        kept = self._lent_for_good if internals.has_constant_jacobian(problem_of(solver)) else self._lent
        ours = kept.pop(solver, None) or PETSc.PC().createPython(_Lent(self, V, ksp.pc, is_linear), ksp.comm)
        kept[solver] = ours  # which makes it the latest
        return ours

    def solve(self, solve: Callable, solver: VariationalSolver, *arguments: object, **options: object) -> object:
        """Stand in for ``solver.solve()``."""
        if not _is_plain_lu(solver):
            return solve(solver, *arguments, **options)
        try:
            return self._solve_by_lu(solve, solver, *arguments, **options)
        except (fd.ConvergenceError, PETSc.Error):
            self._renew_lu(solver)
            raise

    def _renew_lu(self, solver: VariationalSolver) -> None:
        """After a zero pivot MUMPS fails on every later matrix, so a failed solver gets a new PC like its old one."""
        old = solver.snes.ksp.pc
        new = PETSc.PC().create(old.comm)
        new.setOptionsPrefix(old.getOptionsPrefix())
        new.setType(PETSc.PC.Type.LU)
        if old.getFactorSolverType():
            new.setFactorSolverType(old.getFactorSolverType())
        new.setOperators(*old.getOperators())
        with solver.inserted_options():
            new.setFromOptions()
        solver.snes.ksp.setPC(new)
        self._lent.pop(solver, None)
        self._lent_for_good.pop(solver, None)

    def _solve_by_lu(self, solve: Callable, solver: VariationalSolver, *arguments: object, **options: object) -> object:
        problem = problem_of(solver)
        V = problem.u_restrict.function_space()
        equation = _equation(V, problem.J)
        nearby = self._nearby(solver, V, equation)
        # Newton's matrices never recur, and its last is not quite the Jacobian at the solution.
        is_linear = solver.snes.getType() == "ksponly"
        if not nearby and not is_linear:
            return solve(solver, *arguments, **options)
        ksp = solver.snes.ksp
        theirs = ksp.pc
        ours = self._preconditioner(solver, V, is_linear)
        lent = ours.getPythonContext()
        lent.nearby = nearby
        lent.rtol = self._accuracy(solver, equation)
        lent.is_new = is_linear and not internals.has_solved(solver)
        lent.solves_saved = 0
        ksp.setPC(ours)
        try:
            return solve(solver, *arguments, **options)
        finally:
            ksp.setPC(theirs)
            self._release(keep=_RECENT)
            if lent.solves_saved < 0:  # each loss in a row doubles the pause, so that few iterations are wasted
                self._resume_at[equation] = self.solves[equation] + 2 ** self._failures[equation] - 1
                self._failures[equation] += 1
            elif nearby:
                self._failures[equation] = 0

    def close(self) -> None:
        """Forget all solvers."""
        self._release(keep=0)
        self._lent_for_good.clear()

    def _release(self, keep: int) -> None:
        """Forget all but the solvers that were used last."""
        while len(self._lent) > keep:
            self._lent.pop(next(iter(self._lent))).destroy()


_open: list[_Sharing] = []


@contextmanager
def shared_factorisations(rough: bool = False) -> Iterator[None]:
    """Lend factors to Firedrake's LU solves, until the end. `rough` runs need only a few digits."""
    with ExitStack() as stack:
        if not _open:
            _open.append(_Sharing())
            stack.callback(lambda: _open.pop().close())
            stack.enter_context(intercepted(fd.NonlinearVariationalSolver, "solve", _open[0].solve))
        stack.enter_context(replaced(_open[0], "is_rough", rough))
        yield


@contextmanager
def factorising_for_tape(room: float) -> Iterator[None]:
    """While there is `room`, factorise each linear solve's matrix once for the solve and for its derivatives."""
    with shared_factorisations():
        sharing = _open[0]
        with replaced(sharing, "room", room), replaced(sharing, "kept", set()):
            yield


def start_run() -> None:
    """Call before each run of a user's function, whose solves then meet the tape's in their order."""
    for sharing in _open:
        sharing.start_run()
