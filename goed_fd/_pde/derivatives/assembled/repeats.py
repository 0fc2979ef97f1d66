"""Not solving again what has just been solved.

The model, its goal and the checks on them are often run at the same m. The user's code then runs in full, but a solve
whose equation and inputs equal those of an earlier one, bit for bit, gets the earlier solution. So whatever the code
does differently still shows. See "Sharing runs" in docs/explanation/method.md.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from goed_fd._pde.derivatives.assembled import internals
from goed_fd._pde.derivatives.assembled.internals import VariationalSolver, intercepted, read, write
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.support.expressions import TERMINALS, geometry, terminals
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.sharing import count, find, held, once
from goed_fd._pde.support.types import Form, Terminal

_KIND = "solutions"  # in the count of what is held
_METHODS = ("ksponly", "newtonls", "newtontr")
_HIDDEN_STATE = ("snes_lag", "snes_adapt", "snes_grid", "ksp_reuse")  # options that carry a solve's work over


class _Opaque(Exception):
    """A solve may depend on something that cannot be read."""


class _Solution(NamedTuple):
    """What a solve left, and what the user's code may ask its solver afterwards."""

    values: np.ndarray
    iterations: int
    reason: int
    linear_iterations: int
    linear_reason: int
    returns_state: bool


class Solutions:
    """Those of the solves at one value of m. No more are added while all such records together exceed `room` bytes."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._known: dict[Hashable, _Solution] = {}

    def solve(self, solve: Callable, solver: VariationalSolver, *arguments: object, **options: object) -> object:
        """Stand in for ``solver.solve()``."""
        has_bounds = any(given is not None for given in (*arguments, *options.values()))
        key = None if has_bounds else _key(solver)
        if key is None:
            return solve(solver, *arguments, **options)
        state = internals.problem_of(solver).u
        snes = solver.snes
        known = self._known.get(key)
        if not anywhere(state.comm, known is None):
            assert known is not None
            write(state, known.values)
            snes.its = known.iterations
            snes.reason = known.reason
            snes.ksp.its = known.linear_iterations
            snes.ksp.reason = known.linear_reason
            return state if known.returns_state else None
        result = solve(solver, *arguments, **options)
        if _has_converged(snes) and held(_KIND) < self._room:
            values = read(state).copy()
            count(values, values.nbytes, _KIND)
            self._known[key] = _Solution(values, snes.its, snes.reason, snes.ksp.its, snes.ksp.reason, result is state)
        return result


def _name(layout: Layout, point: np.ndarray) -> Hashable:
    return _KIND, layout, hashlib.sha256(np.ascontiguousarray(point).data).digest()


def remember(layout: Layout, point: np.ndarray, room: float) -> Solutions:
    """While the result lives, all runs at the column `point` share their equal solves."""
    return once(layout.comm, _name(layout, point), lambda: Solutions(room))


@contextmanager
def repeating(layout: Layout, point: np.ndarray) -> Iterator[None]:
    """Around a run at the column `point`. Nothing is spent on a point that is not remembered."""
    solutions = find(layout.comm, _name(layout, point))
    if solutions is None:
        yield
        return
    with intercepted(fd.NonlinearVariationalSolver, "solve", solutions.solve):
        yield


def _is_direct(ksp: PETSc.KSP) -> bool:
    return ksp.getType() == "preonly" and ksp.pc.getType() in ("lu", "cholesky")


def _has_converged(snes: PETSc.SNES) -> bool:
    """Whether the equation decided the result. Otherwise the preconditioner did, whose inputs may be anywhere."""
    if snes.reason != PETSc.SNES.ConvergedReason.CONVERGED_ITS:
        return snes.reason > 0
    return _is_direct(snes.ksp) or snes.ksp.reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS


@dataclass
class _Equation:
    """What stays the same from one solve of a solver to the next."""

    structure: Hashable
    """Equal for problems that have the same solution whenever their `inputs`, in order, hold the same values."""
    inputs: list[Terminal]
    needs_guess: bool
    matrix_state: int = -1
    matrix_digest: bytes = b""


_equations: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _structure(form: Form, places: dict[Terminal, int]) -> Hashable:
    """A form's integrals and sums, with each terminal replaced by its place among the inputs."""
    if isinstance(form, TERMINALS):
        return places[form]
    if isinstance(form, int | float | ufl.classes.ScalarValue):
        return repr(form)
    if isinstance(form, fd.MatrixBase):
        return "matrix"
    if isinstance(form, ufl.FormSum):
        return "sum", *(_structure(part, places) for part in (*form.components(), *form.weights()))
    if isinstance(form, ufl.Action):
        return "action", *(_structure(part, places) for part in form.ufl_operands)
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        raise _Opaque
    subsets = tuple(integral.subdomain_data() for integral in form.integrals())
    return form.signature(), tuple(places[one] for one in terminals(form)), subsets


def _is_mass_matrix(matrix: Form) -> bool:
    if not isinstance(matrix, fd.MatrixBase) or not isinstance(matrix.a, ufl.Form):
        return False
    test, trial = matrix.a.arguments()
    mass = fd.inner(trial, test) * fd.dx
    return internals.lowered(matrix.a).signature() == internals.lowered(mass).signature()


def _describe(solver: VariationalSolver) -> _Equation:
    problem = internals.problem_of(solver)
    if (
        solver.snes.getType() not in _METHODS
        or problem.restrict
        or problem.Jp is not None
        and problem.Jp is not problem.J
        or internals.has_extras(solver)
        or any(key.startswith(_HIDDEN_STATE) for key in solver.parameters)
    ):
        raise _Opaque
    forms = (problem.F, problem.J)
    found = [one for form in forms for one in (*terminals(form), *geometry(form))]
    inputs = list(dict.fromkeys([problem.u, *found]))
    places = {terminal: place for place, terminal in enumerate(inputs)}
    kinds = tuple(one.ufl_shape if isinstance(one, fd.Constant) else one.function_space() for one in inputs)
    structure = (tuple(_structure(form, places) for form in forms), kinds, repr(solver.parameters))
    # The guess changes an exact solve by rounding alone, and a projection by no more than its tolerance.
    is_exact = _is_direct(solver.snes.ksp) or _is_mass_matrix(problem.J)
    is_unique = is_exact and solver.snes.getType() == "ksponly"
    return _Equation(structure, inputs[1:], needs_guess=not (is_unique and _ignores_guess(problem)))


def _ignores_guess(problem: fd.NonlinearVariationalProblem) -> bool:
    """Whether the problem is ``a == L``, and one exact step solves it from any guess."""
    if isinstance(problem.J, fd.MatrixBase):
        return problem.is_linear and not problem.J.has_bcs  # with them, the residual is not that of the matrix
    return internals.is_linear(problem) and not internals.has_constant_jacobian(problem)


def _matrix_digest(equation: _Equation, matrix: PETSc.Mat) -> bytes:
    """Of a matrix that the solver does not assemble again, and whose form may have changed since."""
    if not matrix.getType().endswith("aij"):
        raise _Opaque
    if equation.matrix_state != matrix.stateGet():
        digest = hashlib.sha256()
        for array in matrix.getValuesCSR():
            digest.update(array.data)
        equation.matrix_state = matrix.stateGet()
        equation.matrix_digest = digest.digest()
    return equation.matrix_digest


def _condition(bc: fd.DirichletBC | fd.EquationBC) -> tuple[Hashable, list[np.ndarray]]:
    """A boundary condition's structure, and its nodes and values."""
    if type(bc) is not fd.DirichletBC:
        raise _Opaque
    value = bc.function_arg
    formula = None if isinstance(value, TERMINALS) else repr(value)
    return (internals.subspace_path(bc), formula), [bc.nodes, *map(read, terminals(value))]


def _key(solver: VariationalSolver) -> Hashable | None:
    """Equal for solves that give the same solution; ``None`` if that cannot be told."""
    problem = internals.problem_of(solver)
    snes = solver.snes
    if solver not in _equations:
        try:
            _equations[solver] = _describe(solver)
        except _Opaque:
            _equations[solver] = None
    equation = _equations[solver]
    if equation is None or anywhere(problem.u.comm, snes.getMonitor() or snes.getUpdate()):
        return None
    digest = hashlib.sha256()
    try:
        conditions = [_condition(bc) for bc in problem.bcs]
        if internals.has_constant_jacobian(problem):
            matrix = internals.kept_jacobian(solver)
            if matrix is None:  # later solves rely on this one to assemble it
                return None
            digest.update(_matrix_digest(equation, matrix))
    except _Opaque:
        return None
    arrays = [read(one) for one in equation.inputs] + [array for _, some in conditions for array in some]
    if equation.needs_guess:
        arrays.append(read(problem.u))
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    settings = repr((problem.form_compiler_parameters, dict(fd.parameters["form_compiler"])))
    return (
        equation.structure,
        tuple(structure for structure, _ in conditions),
        (settings, snes.getTolerances(), snes.ksp.getTolerances()),
        _on_all_ranks(problem.u.comm, digest.digest()),
    )


def _on_all_ranks(comm: MPI.Comm, digest: bytes) -> bytes:
    """A solution on one rank depends on the inputs on all of them."""
    return digest if comm.size == 1 else hashlib.sha256(b"".join(comm.allgather(digest))).digest()
