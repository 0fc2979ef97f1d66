"""Turning a recorded solve into steps of the factored tape.

From its guess `w`, with the boundary values in it, a solver takes steps ``−J⁻¹ F(w)``. What it computed is

- the root of `F`, if it converged or if one step is enough;
- the root of ``F(w) + J(w) (u − w)``, if it took one step that is not enough;
- ``w − P F(w)``, if it applied a fixed linear map `P` that is not the inverse.
"""

import hashlib
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.assembled.internals import read, write
from goed_fd._pde.derivatives.assembled.linearise.assembly import assemble_matrix, assemble_vector, is_zero
from goed_fd._pde.derivatives.assembled.linearise.builder import Builder, Inputs, SecondDerivatives
from goed_fd._pde.derivatives.assembled.linearise.forms import Unfactorable
from goed_fd._pde.derivatives.assembled.linearise.solvers import Solver, null_vectors
from goed_fd._pde.derivatives.assembled.linearise.stored import Stored
from goed_fd._pde.derivatives.assembled.record.checkpoints import Checkpoint, Saved, Values, blank
from goed_fd._pde.derivatives.assembled.record.operations import Solve
from goed_fd._pde.linalg.iterative import is_algebraic
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.linalg.sparse import Diagonal, Outer, fill
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.expressions import terminals
from goed_fd._pde.support.types import Form

_SYMMETRIC_METHODS = ("cg", "minres", "cr", "symmlq", "pipecg", "fcg", "groppcg")
_NEARLY_EXACT = 1e-4  # A fixed map that leaves a smaller relative residual is differentiated as the inverse.


def _template(
    builder: Builder, form: Form, checkpoint: Checkpoint, state: fd.Function
) -> tuple[ufl.Form, Checkpoint, fd.Function | None]:
    """The template of a form's integrals, its checkpoint, and its terminal for the state."""
    integrals = builder.integrals(form)
    if integrals is None or any(state in extract_coefficients(inner) for inner in integrals.base_form_operators()):
        raise Unfactorable
    template, values, private = builder.template(integrals, checkpoint, integrals.ufl_domains()[0])
    return template, values, private.get(state)


def _solver(
    builder: Builder,
    solve: Solve,
    forms: list[ufl.Form],
    checkpoint: Checkpoint,
    options: SolverOptions,
    as_given: bool,
) -> Stored:
    """The inverse of ``forms[0]``; a second form is the one to build its preconditioner from."""
    if options.direct:
        forms = forms[:1]
    bcs = solve.bcs
    room = builder.matrices.room
    boundary = builder.tape.memo.about("digest", solve.fixed, lambda: hashlib.sha256(solve.fixed.data).digest())

    def build() -> Solver:
        own = forms
        if not options.direct and not is_algebraic(options):
            # Such a solver keeps its forms, but a template's values change from step to step.
            frozen = {one: write(blank(one), read(one)) for form in forms for one in terminals(form)}
            own = [ufl.replace(form, frozen) for form in forms]
        preconditioner = own[1] if len(own) > 1 else None
        return Solver(own[0], options, bcs, preconditioner, as_given, room)

    return builder.matrices.shared(forms, checkpoint, (boundary, bool(bcs), options.key, as_given), build)


def _twin(template: ufl.Form) -> tuple[ufl.Form, dict]:
    """The same template in new terminals, and the new one for each of its own."""
    copies = {one: blank(one) for one in terminals(template)}
    return ufl.replace(template, copies), copies


def _given_matrices(builder: Builder, solve: Solve, state: Saved) -> tuple[list[ufl.Form], Checkpoint]:
    """The templates of the user's Jacobian and of any preconditioning form, at this state."""
    given = {**solve.matrix_checkpoint, solve.state: state}
    jacobian, checkpoint, _ = _template(builder, solve.jacobian, given, solve.state)
    if solve.preconditioner is None:
        return [jacobian], checkpoint
    preconditioner, values, _ = _template(builder, solve.preconditioner, given, solve.state)
    if preconditioner is jacobian:
        # Two forms of one shape share a template, but may need other values in it at the same time.
        preconditioner, copies = builder.calculus.about("twin", jacobian, _twin, jacobian)
        values = {copies[one]: values[one] for one in copies}
    return [jacobian, preconditioner], {**checkpoint, **values}


def _free_rows(builder: Builder, solve: Solve) -> np.ndarray:
    """A column with zeros in the rows that the boundary conditions fix, and ones in the others."""
    free = np.ones((builder.tape.rows[solve.output], 1))
    free[solve.fixed] = 0.0
    return free


def _solution(solve: Solve) -> np.ndarray:
    """The owned rows of a solve's result."""
    return Saved(None, solve.solution).owned(solve.state)


def _guess(builder: Builder, solve: Solve) -> Saved:
    """The state from which the solver started."""
    old = solve.checkpoint[solve.state]
    variable = old.variable if old.variable in solve.needs else None
    if solve.keeps_guess or not solve.bcs:
        return Saved(variable, old.values)
    # The solver first put in the boundary values, which its result still has.
    start = old.owned(solve.state)
    start[solve.fixed] = _solution(solve)[solve.fixed]
    if variable is not None or solve.lifted is not None:
        free = _free_rows(builder, solve)
        variable = builder.add(builder.new(len(free)), [(variable, Diagonal(free)), (solve.lifted, Diagonal(1.0))])
    field = fill(blank(solve.state), start)
    return Saved(variable, Values(read(field), builder.tape.store))


def _is_lumping(options: SolverOptions) -> bool:
    wanted = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
    plain = "pc_jacobi_abs" not in options.parameters and options.nullspace is None
    return plain and all(options.parameters.get(key) == value for key, value in wanted.items())


def _add_lumped(builder: Builder, solve: Solve, guess: Saved, residual: int) -> None:
    """Add ``w − F(w) / d``, where the row sums `d` depend on m."""
    compiler = solve.options.form_compiler_parameters
    free = _free_rows(builder, solve)
    forms, checkpoint = _given_matrices(builder, solve, guess)

    # The row sums are the linear form that has ones in the place of the trial function.
    ones = builder.calculus.about("ones", forms[-1], fd.Function, solve.state.function_space())
    checkpoint[ones] = Saved(None, Values(read(fill(ones, free)), builder.tape.store))
    template = builder.pinned(forms[-1], compiler)
    _, trial = template.arguments()
    row_sums = builder.calculus.about("row sums", template, ufl.replace, template, {trial: ones})
    lumps = builder.new(len(free))
    builder.add(lumps, builder.first_derivatives(row_sums, checkpoint, compiler))
    builder.second_derivatives(lumps, row_sums, checkpoint, compiler)

    with builder.matrices.loaded(checkpoint, row_sums):
        d = assemble_vector(row_sums, compiler)[:, None]
    inverse = np.divide(1.0, d, out=np.zeros_like(d), where=free > 0)
    quotient = (guess.owned(solve.state) - _solution(solve))[:, None]  # This is F(w) / d.

    def second(multiplier: np.ndarray) -> SecondDerivatives:
        mixed = Diagonal(multiplier * inverse**2)
        twice_in_lumps = Diagonal(-2 * quotient * multiplier * inverse**2)
        return [(residual, lumps, mixed), (lumps, residual, mixed), (lumps, lumps, twice_in_lumps)]

    inputs = [(guess.variable, Diagonal(1.0)), (residual, Diagonal(-inverse)), (lumps, Diagonal(quotient * inverse))]
    builder.add(solve.output, inputs)
    builder.affine = False
    builder.second[solve.output] = second


def _add_fixed_map(builder: Builder, solve: Solve) -> bool:
    """Add ``w − P F(w)``, unless `P` turns out to be as good as the inverse. Returns whether it did."""
    options = solve.options
    size = builder.tape.rows[solve.output]
    guess = _guess(builder, solve)
    forms, checkpoint = _given_matrices(builder, solve, guess)
    varies = any(builder.active(form, checkpoint) for form in forms)
    inexact = (
        f"The solve at {solve.where} uses ksp_type {options.parameters.get('ksp_type')} with pc_type "
        f"{options.parameters.get('pc_type')}, which does not solve the equation"
    )

    def add_residual() -> int:
        at_guess = {**solve.checkpoint, solve.state: guess}
        variable = builder.new(size)
        builder.assemble(variable, solve.residual, at_guess, options.form_compiler_parameters)
        return variable

    if varies and _is_lumping(options):
        _add_lumped(builder, solve, guess, add_residual())
        return True
    try:
        solver = _solver(builder, solve, forms, checkpoint, options, as_given=not varies)
        shortfall = solver.get().shortfall
    except SolveError as error:
        raise ModelError(
            f"{inexact}, and PETSc cannot transpose that map. Use a Krylov method that converges, such as gmres."
        ) from error
    if varies and shortfall > _NEARLY_EXACT:
        raise ModelError(
            f"{inexact}, on a matrix that depends on m. Use a Krylov method that converges, or lump a mass matrix "
            'with "pc_jacobi_type": "rowsum".'
        )
    if varies or not shortfall:
        return False
    change = builder.add(builder.new(size), [(add_residual(), Diagonal(-1.0))], solver)
    builder.add(solve.output, [(guess.variable, Diagonal(1.0)), (change, Diagonal(1.0))])
    return True


class _Equation(NamedTuple):
    """What a solve found the root of."""

    negative: ufl.Form
    """Minus its integrals."""
    unknown: fd.Function
    matrices: list[ufl.Form]
    """Its Jacobian, and perhaps a form to precondition that with."""
    checkpoint: Checkpoint
    options: SolverOptions


def _converged(builder: Builder, solve: Solve) -> _Equation:
    """The user's own ``F == 0``."""
    options = solve.options
    solution = Saved(None, solve.solution)
    at_solution = {**solve.checkpoint, solve.state: solution}
    template, checkpoint, state = _template(builder, solve.residual, at_solution, solve.state)
    residual = builder.pinned(template, options.form_compiler_parameters)
    if state is None or is_zero(builder.calculus.derivative(residual, state)):
        raise SolveError(f"The equation at {solve.where} does not depend on its unknown.")
    matrices = [builder.calculus.derivative(residual, state)]
    if not options.direct and (solve.preconditioner is not None or not solve.own_jacobian):
        # The user's preconditioner was chosen for the user's matrix, so it is still built from that.
        given, values = _given_matrices(builder, solve, solution)
        matrices.append(given[-1])
        checkpoint = {**checkpoint, **values}
    if not solve.own_jacobian and options.parameters.get("ksp_type") in _SYMMETRIC_METHODS:
        # The true Jacobian need not be symmetric, though the user's stand-in is.
        options = replace(options, parameters={**options.parameters, "ksp_type": "gmres"})
    negative = builder.calculus.about("negative", residual, operator.neg, residual)
    return _Equation(negative, state, matrices, checkpoint, options)


def _one_step(builder: Builder, solve: Solve) -> _Equation:
    """``F(w) + J (u − w) == 0``, which for a plain ``a == L`` does not hold the guess `w` at all."""
    compiler = solve.options.form_compiler_parameters
    solution = Saved(None, solve.solution)
    start = solution if solve.settled else _guess(builder, solve)
    at_start = {**solve.checkpoint, solve.state: start}
    template, checkpoint, state = _template(builder, solve.residual, at_start, solve.state)
    matrices, values = _given_matrices(builder, solve, start)
    residual = builder.pinned(template, compiler)
    jacobian = builder.pinned(matrices[0], compiler)

    def build() -> tuple[ufl.Form, fd.Function, fd.Function]:
        _, trial = jacobian.arguments()
        unknown = blank(solve.state)
        guess = blank(solve.state) if state is None else state
        if solve.settled:
            sources = [integral for integral in residual.integrals() if guess not in extract_coefficients(integral)]
            action = ufl.replace(jacobian, {trial: unknown})
            equation = ufl.Form([*action.integrals(), *sources])
        else:
            equation = residual + ufl.replace(jacobian, {trial: unknown - guess})
        return -equation, unknown, guess

    negative, unknown, guess = builder.calculus.about(("one step", id(jacobian), solve.settled), residual, build)
    checkpoint = {**checkpoint, **values, guess: start, unknown: solution}
    return _Equation(negative, unknown, matrices, checkpoint, solve.options)


def _note_absolute_tolerance(
    builder: Builder, solve: Solve, solver: Stored, loaded: Callable, jacobian: ufl.Form
) -> None:
    """Note how to get a solve's absolute tolerances as a share of ``J u``, the size of its equation's terms."""
    options = solve.options
    newton = float(options.parameters.get("snes_atol", 0.0))
    krylov = 0.0 if options.direct else float(options.parameters.get("ksp_atol", 0.0))
    if not newton and not krylov:
        return
    solution = Saved(None, solve.solution)
    state = solve.state
    fixed = solve.fixed

    def share() -> float:
        with loaded():
            terms = assemble_matrix(jacobian, options.form_compiler_parameters) @ solution.owned(state)[:, None]
        terms[fixed] = 0.0
        size = state.comm.allreduce(float(np.square(terms).sum())) ** 0.5
        if not size:
            return 0.0
        if not krylov:
            return newton / size
        return max(newton / size, krylov / solver.get().residual_norm(terms))

    builder.absolute_tolerances.append(share)


def add_solve(builder: Builder, solve: Solve) -> None:
    """``G(u; inputs) = 0`` inside and ``u = g`` on the boundary give ``du = dg − J⁻¹ (∂G dinputs + J dg)``."""
    if solve.options.fixed and _add_fixed_map(builder, solve):
        return
    compiler = solve.options.form_compiler_parameters
    size = builder.tape.rows[solve.output]
    equation = _converged if solve.settled and not solve.linear else _one_step
    negative, unknown, matrices, checkpoint, options = equation(builder, solve)
    inputs = builder.first_derivatives(negative, checkpoint, compiler)
    for variable, weight in builder.other_terms(solve.residual, solve.checkpoint):
        inputs.append((variable, Diagonal(-weight)))
    builder.note_switches(negative, [unknown])
    jacobian = matrices[0]
    if builder.active(jacobian, checkpoint) or unknown in builder.calculus.terminals(jacobian):
        builder.affine = False

    # These terms are added to what the solver gives.
    extras: Inputs = []
    if solve.lifted is not None:
        opposite = builder.add(builder.new(size), [(solve.lifted, Diagonal(-1.0))])
        inputs.append((opposite, builder.matrices.matrix(jacobian, checkpoint, compiler)))
        extras.append((solve.lifted, Diagonal(1.0)))
    guess = solve.checkpoint[solve.state].variable
    if options.nullspace is not None and guess is not None:
        # No step changes the guess's part in the null space.
        null = null_vectors(solve.state.function_space(), options.nullspace)
        extras.append((guess, Outer(null, null, builder.comm)))
    inside = builder.new(size) if extras else solve.output
    solver = _solver(builder, solve, matrices, checkpoint, options, as_given=False)
    builder.add(inside, inputs, solver)
    builder.solvers.append((solve, solver))
    _, loaded = builder.matrices.loader(checkpoint, jacobian)
    _note_absolute_tolerance(builder, solve, solver, loaded, jacobian)
    if extras:
        builder.add(solve.output, [(inside, Diagonal(1.0)), *extras])
    # In the second derivatives, the solution is one more variable that depends on m.
    with_solution = {**checkpoint, unknown: Saved(solve.output, solve.solution)}
    builder.second_derivatives(inside, negative, with_solution, compiler)
