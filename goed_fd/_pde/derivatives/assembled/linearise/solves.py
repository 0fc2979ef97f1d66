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
from goed_fd._pde.derivatives.assembled.linearise.builder import Builder, Inputs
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
_NEARLY_EXACT = 1e-4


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
    forms, bcs = forms[:1] if options.direct else forms, solve.bcs
    boundary = builder.tape.memo.about("digest", solve.fixed, lambda: hashlib.sha256(solve.fixed.data).digest())

    room = builder.matrices.room

    def build() -> Solver:
        mine = forms
        if not options.direct and not is_algebraic(options):
            frozen = {one: write(blank(one), read(one)) for form in forms for one in terminals(form)}
            mine = [ufl.replace(form, frozen) for form in forms]
        return Solver(mine[0], options, bcs, mine[1] if len(mine) > 1 else None, as_given, room)

    return builder.matrices.shared(forms, checkpoint, (boundary, bool(bcs), options.key, as_given), build)


def _twin(template: ufl.Form) -> tuple[ufl.Form, dict]:
    copies = {one: blank(one) for one in terminals(template)}
    return ufl.replace(template, copies), copies


def _given_matrices(builder: Builder, solve: Solve, state: Saved) -> tuple[list[ufl.Form], Checkpoint]:
    """The templates of the user's Jacobian and of any preconditioning form, at this state."""
    given = {**solve.matrix_checkpoint, solve.state: state}
    jacobian, checkpoint, _ = _template(builder, solve.jacobian, given, solve.state)
    if solve.preconditioner is None:
        return [jacobian], checkpoint
    preconditioner, values, _ = _template(builder, solve.preconditioner, given, solve.state)
    if preconditioner is jacobian:  # the same shape, but perhaps with other values
        preconditioner, copies = builder.calculus.about("twin", jacobian, _twin, jacobian)
        values = {copies[one]: values[one] for one in copies}
    return [jacobian, preconditioner], {**checkpoint, **values}


def _guess(builder: Builder, solve: Solve) -> Saved:
    """The state from which the solver started."""
    old, size = solve.checkpoint[solve.state], builder.tape.rows[solve.output]
    variable = old.variable if old.variable in solve.needs else None
    if solve.keeps_guess or not solve.bcs:
        return Saved(variable, old.values)
    free, start = np.ones((size, 1)), old.owned(solve.state)
    free[solve.fixed], start[solve.fixed] = 0.0, Saved(None, solve.solution).owned(solve.state)[solve.fixed]
    if variable is not None or solve.lifted is not None:
        variable = builder.add(builder.new(size), [(variable, Diagonal(free)), (solve.lifted, Diagonal(1.0))])
    return Saved(variable, Values(read(fill(blank(solve.state), start)), builder.tape.store))


def _is_lumping(options: SolverOptions) -> bool:
    wanted = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
    plain = "pc_jacobi_abs" not in options.parameters and options.nullspace is None
    return plain and all(options.parameters.get(key) == value for key, value in wanted.items())


def _add_lumped(builder: Builder, solve: Solve, guess: Saved, residual: int) -> None:
    """Add ``w − F(w) / d``, where the row sums `d` depend on m."""
    size, compiler = builder.tape.rows[solve.output], solve.options.form_compiler_parameters
    free = np.ones((size, 1))
    free[solve.fixed] = 0.0
    forms, checkpoint = _given_matrices(builder, solve, guess)
    ones = builder.calculus.about("ones", forms[-1], fd.Function, solve.state.function_space())
    template = builder.pinned(forms[-1], compiler)
    sums = builder.calculus.about("row sums", template, ufl.replace, template, {template.arguments()[1]: ones})
    checkpoint[ones] = Saved(None, Values(read(fill(ones, free)), builder.tape.store))
    builder.add(lumps := builder.new(size), builder.first_derivatives(sums, checkpoint, compiler))
    builder.second_derivatives(lumps, sums, checkpoint, compiler)
    with builder.matrices.loader(checkpoint, sums)[1]():
        inverse = free / np.where(free, assemble_vector(sums, compiler)[:, None], 1.0)
    quotient = (guess.owned(solve.state) - Saved(None, solve.solution).owned(solve.state))[:, None]
    inputs = [(guess.variable, Diagonal(1.0)), (residual, Diagonal(-inverse)), (lumps, Diagonal(quotient * inverse))]
    builder.add(solve.output, inputs)
    builder.affine = False
    builder.second[solve.output] = lambda multiplier: [
        (residual, lumps, mixed := Diagonal(multiplier * inverse**2)),
        (lumps, residual, mixed),
        (lumps, lumps, Diagonal(-2 * quotient * multiplier * inverse**2)),
    ]


def _add_fixed_map(builder: Builder, solve: Solve) -> bool:
    """Add ``w − P F(w)``, unless `P` turns out to be as good as the inverse."""
    guess, size, options = _guess(builder, solve), builder.tape.rows[solve.output], solve.options
    forms, checkpoint = _given_matrices(builder, solve, guess)
    varies = any(builder.active(form, checkpoint) for form in forms)
    inexact = (
        f"The solve at {solve.where} uses ksp_type {options.parameters.get('ksp_type')} with pc_type "
        f"{options.parameters.get('pc_type')}, which does not solve the equation"
    )

    def residual() -> int:
        at_guess = {**solve.checkpoint, solve.state: guess}
        builder.assemble(variable := builder.new(size), solve.residual, at_guess, options.form_compiler_parameters)
        return variable

    if varies and _is_lumping(options):
        _add_lumped(builder, solve, guess, residual())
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
    change = builder.add(builder.new(size), [(residual(), Diagonal(-1.0))], solver)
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
    calculus, options, solution = builder.calculus, solve.options, Saved(None, solve.solution)
    template, checkpoint, state = _template(
        builder, solve.residual, {**solve.checkpoint, solve.state: solution}, solve.state
    )
    residual = builder.pinned(template, options.form_compiler_parameters)
    if state is None or is_zero(jacobian := calculus.derivative(residual, state)):
        raise SolveError(f"The equation at {solve.where} does not depend on its unknown.")
    matrices = [jacobian]
    if not options.direct and (solve.preconditioner is not None or not solve.own_jacobian):
        given, values = _given_matrices(builder, solve, solution)
        matrices, checkpoint = [jacobian, given[-1]], {**checkpoint, **values}
    if not solve.own_jacobian and options.parameters.get("ksp_type") in _SYMMETRIC_METHODS:
        options = replace(options, parameters={**options.parameters, "ksp_type": "gmres"})
    return _Equation(calculus.about("negative", residual, operator.neg, residual), state, matrices, checkpoint, options)


def _one_step(builder: Builder, solve: Solve) -> _Equation:
    """``F(w) + J (u − w) == 0``, which for a plain ``a == L`` does not hold the guess `w` at all."""
    compiler, solution = solve.options.form_compiler_parameters, Saved(None, solve.solution)
    start = solution if solve.settled else _guess(builder, solve)
    template, checkpoint, state = _template(
        builder, solve.residual, {**solve.checkpoint, solve.state: start}, solve.state
    )
    matrices, values = _given_matrices(builder, solve, start)
    residual, jacobian = builder.pinned(template, compiler), builder.pinned(matrices[0], compiler)

    def build() -> tuple[ufl.Form, fd.Function, fd.Function]:
        trial, unknown = jacobian.arguments()[1], blank(solve.state)
        guess = blank(solve.state) if state is None else state
        if not solve.settled:
            return -(residual + ufl.replace(jacobian, {trial: unknown - guess})), unknown, guess
        sources = [one for one in residual.integrals() if guess not in extract_coefficients(one)]
        return -ufl.Form([*ufl.replace(jacobian, {trial: unknown}).integrals(), *sources]), unknown, guess

    negative, unknown, guess = builder.calculus.about(("one step", id(jacobian), solve.settled), residual, build)
    return _Equation(
        negative, unknown, matrices, {**checkpoint, **values, guess: start, unknown: solution}, solve.options
    )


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
        return max(newton / size, krylov / solver.get().residual_norm(terms) if krylov else 0.0)

    builder.absolute_tolerances.append(share)


def add_solve(builder: Builder, solve: Solve) -> None:
    """``G(u; inputs) = 0`` inside and ``u = g`` on the boundary give ``du = dg − J⁻¹ (∂G dinputs + J dg)``."""
    if solve.options.fixed and _add_fixed_map(builder, solve):
        return
    compiler, size = solve.options.form_compiler_parameters, builder.tape.rows[solve.output]
    equation = _converged if solve.settled and not solve.linear else _one_step
    negative, unknown, matrices, checkpoint, options = equation(builder, solve)
    inputs = builder.first_derivatives(negative, checkpoint, compiler)
    inputs += [
        (variable, Diagonal(-weight)) for variable, weight in builder.other_terms(solve.residual, solve.checkpoint)
    ]
    builder.note_switches(negative, [unknown])
    builder.affine &= not builder.active(matrices[0], checkpoint) and unknown not in builder.calculus.terminals(
        matrices[0]
    )

    extras: Inputs = []
    if solve.lifted is not None:
        opposite = builder.add(builder.new(size), [(solve.lifted, Diagonal(-1.0))])
        inputs.append((opposite, builder.matrices.matrix(matrices[0], checkpoint, compiler)))
        extras.append((solve.lifted, Diagonal(1.0)))
    if options.nullspace is not None and (guess := solve.checkpoint[solve.state].variable) is not None:
        null = null_vectors(solve.state.function_space(), options.nullspace)  # no step changes this part of the guess
        extras.append((guess, Outer(null, null, builder.comm)))
    inside = builder.new(size) if extras else solve.output
    solver = _solver(builder, solve, matrices, checkpoint, options, as_given=False)
    builder.add(inside, inputs, solver)
    builder.solvers.append((solve, solver))
    _note_absolute_tolerance(builder, solve, solver, builder.matrices.loader(checkpoint, matrices[0])[1], matrices[0])
    if extras:
        builder.add(solve.output, [(inside, Diagonal(1.0)), *extras])
    builder.second_derivatives(inside, negative, {**checkpoint, unknown: Saved(solve.output, solve.solution)}, compiler)
