"""Going through a recording once, to turn each operation into steps of the factored tape."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pyadjoint
import sympy
import ufl

from goed_fd._core.errors import ModelError
from goed_fd._core.progress import progress
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.assembled import internals
from goed_fd._pde.derivatives.assembled.linearise.builder import Builder, SecondDerivatives
from goed_fd._pde.derivatives.assembled.linearise.foreign import Replay
from goed_fd._pde.derivatives.assembled.linearise.forms import Calculus, Unfactorable
from goed_fd._pde.derivatives.assembled.linearise.graph import Graph, Step
from goed_fd._pde.derivatives.assembled.linearise.solves import add_solve
from goed_fd._pde.derivatives.assembled.linearise.stored import Stored
from goed_fd._pde.derivatives.assembled.record.checkpoints import Saved
from goed_fd._pde.derivatives.assembled.record.operations import (
    Assembly,
    Combination,
    Foreign,
    Interpolation,
    Number,
    Operation,
    Product,
    Refusal,
    Solve,
)
from goed_fd._pde.derivatives.assembled.record.recording import Recording
from goed_fd._pde.linalg.sparse import Diagonal, Selection
from goed_fd._pde.support.errors import no_finite_derivative
from goed_fd._pde.support.expressions import terminals
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Blocks


@dataclass
class Factored:
    """A tape's derivatives, and what its forms tell."""

    graph: Graph
    affine: bool | None
    switches: dict[str, str]
    solvers: list[tuple[Solve, Stored]]
    """Each solve, with the inverse of its Jacobian."""
    absolute_tolerances: list[Callable[[], float]]


def _add_arithmetic(builder: Builder, operation: Foreign) -> None:
    """Add one of pyadjoint's operations on numbers, by the derivatives of its formula."""
    (block,) = operation.blocks
    formula = internals.formula_of(block)
    operands = block.get_dependencies()
    variables = dict(zip(operation.inputs, operation.needs, strict=True))
    active = {i: variables[operand] for i, operand in enumerate(operands) if operand in variables}

    def partial(*indices: int) -> float:
        with np.errstate(all="ignore"):  # pyadjoint's formulas evaluate every branch.
            derivative = internals.formula_derivative(formula, indices)
            return float(derivative(*(np.float64(operand.output) for operand in operands)))

    curved = []
    for i, j in itertools.product(active, repeat=2):
        curvature = partial(i, j)
        if curvature != 0:
            curved.append((active[i], active[j], curvature))

    def second(multiplier: np.ndarray) -> SecondDerivatives:
        return [(row, column, Diagonal(curvature * multiplier.sum())) for row, column, curvature in curved]

    if curved or not all(formula.expr.is_polynomial(formula.symbols[i]) for i in active):
        builder.affine = False
    if formula.expr.has(sympy.Piecewise):
        builder.switches.setdefault("kink", operation.where)
    builder.add(operation.output, [(active[i], Diagonal(partial(i))) for i in active])
    builder.second[operation.output] = second


def _add_replay(builder: Builder, operation: Foreign) -> None:
    """Add a step that stacks an operation's inputs, and one that applies pyadjoint's own actions to that."""
    sizes = [builder.tape.rows[variable] for variable in operation.needs]
    size = sum(sizes)
    replay = Replay(operation, sizes, builder.comm)
    places = [Selection((size, own), rows, slice(None)) for own, rows in zip(sizes, replay.slices, strict=True)]
    stacked = builder.add(builder.new(size), zip(operation.needs, places, strict=True))
    builder.add(operation.output, [(stacked, replay.first)])
    builder.second[operation.output] = lambda multiplier: [(stacked, stacked, replay.second(multiplier))]


def _as_block(operation: Operation) -> Foreign | None:
    """Firedrake's own block for an operation, on private copies of its terminals, if that block would be right."""
    if not isinstance(operation, Assembly | Interpolation | Solve):
        return None
    checkpoint = dict(operation.checkpoint)
    if isinstance(operation, Solve):
        is_plain_root = operation.lifted is None and operation.settled and not operation.options.fixed
        if not is_plain_root or internals.SOLVE_BLOCK is None:
            return None
        checkpoint[operation.state] = Saved(None, operation.solution)
        form = operation.residual
        settings = operation.options.form_compiler_parameters
    elif isinstance(operation, Assembly):
        form = operation.form
        settings = operation.compiler
        if any(isinstance(operand, fd.MatrixBase) for operand in getattr(form, "ufl_operands", ())):
            return None
    else:
        form = operation.expression
        settings = operation.options

    copies = {terminal: checkpoint[terminal].frozen(terminal) for terminal in terminals(form)}
    variables = {}
    for terminal, copy in copies.items():
        variable = checkpoint[terminal].variable
        if variable is not None and not isinstance(terminal, fd.Constant):
            variables[id(copy)] = variable
    # Firedrake's blocks drop any settings, and follow m only through fields.
    has_settings = bool(set(settings or {}) - {"scalar_type"})
    if has_settings or not set(operation.needs) <= set(variables.values()):
        return None

    form = ufl.replace(form, copies)
    with pyadjoint.set_working_tape():
        if isinstance(operation, Solve):
            result = copies[operation.state]
            block = _solve_block(operation, form, result)
        else:
            if isinstance(operation, Interpolation):
                form = fd.interpolate(form, operation.V)
            result = pyadjoint.create_overloaded_object(fd.assemble(form))
            block = internals.AssembleBlock(form)
        output = result.create_block_variable()
        block.add_output(output)
    inputs = [one for one in block.get_dependencies() if id(one.output) in variables]
    needs = [variables[id(one.output)] for one in inputs]
    return Foreign([block], inputs, output, needs=needs, output=operation.output, where=operation.where)


def _solve_block(solve: Solve, residual: ufl.Form, state: fd.Function) -> pyadjoint.Block:
    """Firedrake's block for a solve. It is never run again, so it needs only the places of the boundary conditions."""
    assert internals.SOLVE_BLOCK is not None
    return internals.SOLVE_BLOCK(
        residual == 0,
        state,
        [bc.reconstruct(g=0) for bc in solve.bcs],
        solver_parameters=solve.options.parameters,
        nullspace=solve.options.nullspace,
        transpose_nullspace=solve.options.transpose_nullspace,
        near_nullspace=solve.options.near_nullspace,
    )


def _add(builder: Builder, operation: Operation) -> None:
    if isinstance(operation, Solve):
        add_solve(builder, operation)
    elif isinstance(operation, Assembly):
        builder.assemble(operation.output, operation.form, operation.checkpoint, operation.compiler)
    elif isinstance(operation, Interpolation):
        builder.interpolate(
            operation.output, operation.expression, operation.V, operation.checkpoint, operation.options
        )
    elif isinstance(operation, Number):
        builder.evaluate(operation.output, operation.expression, operation.checkpoint)
    elif isinstance(operation, Product):
        builder.multiply(operation.output, operation.number, operation.factor, operation.field, operation.entries)
    elif isinstance(operation, Foreign) and internals.formula_of(operation.blocks[-1]):
        _add_arithmetic(builder, operation)
    else:
        raise Unfactorable


def _add_curvature(builder: Builder, graph: Graph, recording: Recording, weights: Blocks) -> None:
    """Give a graph the second derivatives of the Lagrangian of its outputs, with these weights."""
    rows = recording.tape.rows
    lines = {operation.output: operation.where for operation in recording.path if operation.where}
    solved = {step.output for step in graph.steps if step.solver}
    multipliers, finite = graph.multipliers(weights, builder.second)
    if anywhere(builder.comm, not finite):
        raise ModelError(no_finite_derivative(recording.what, graph.first_not_finite(builder.comm)))
    for variable in progress(list(multipliers), f"Second derivatives of {recording.what}"):
        terms = list(builder.second[variable](multipliers.pop(variable).data))
        # An entry that is not finite shows in the sum of a matrix's entries.
        with np.errstate(all="ignore"):
            sums = [(matrix @ np.ones((rows[column], 1))).sum() for _, column, matrix in terms]
        if anywhere(builder.comm, not np.isfinite(sums).all()):
            place = f" at {lines[variable]}" if variable in lines else ""
            raise ModelError(
                f"There is no second derivative of {recording.what} at this point: it is not finite{place}. Smooth "
                "any root or fractional power that reaches zero, as in (x**2 + width**2)**0.75; or use GlOptimal, "
                "which needs only the first."
            )
        graph.curvature += terms
        if terms and variable in solved:
            graph.has_curved_solve = True
    kept = {column for _, column, _ in graph.curvature}
    graph.kept_rows = builder.comm.allreduce(sum(rows[column] for column in kept))


def factor(
    recording: Recording, calculus: Calculus, room: float, sweep_room: float, weights: Blocks | None
) -> Factored:
    """The factored tape. What cannot be factored goes through pyadjoint's own actions.

    Matrices are kept while fewer than `room` bytes are held. A sweep may keep `sweep_room` bytes for the next one.
    """
    for operation in recording.path:
        if isinstance(operation, Refusal):
            raise ModelError(
                f"goed_fd cannot tape {operation.what}, which {recording.what} uses at {operation.where}. "
                f"{operation.hint}"
            )
    builder = Builder(recording, calculus, room, weights is not None)
    replayed: dict[str, str] = {}
    for operation in progress(recording.path, f"Differentiating {recording.what}"):
        if isinstance(operation, Combination):
            builder.steps.append(Step(operation.output, operation.terms))
            continue
        builder.where = operation.where
        try:
            _add(builder, operation)
        except Unfactorable:
            foreign = operation if isinstance(operation, Foreign) else _as_block(operation)
            if foreign is None:
                raise ModelError(
                    f"goed_fd cannot differentiate the {type(operation).__name__.lower()} at {operation.where}, in "
                    f"{recording.what}. Evaluate its nested operators and sums into Functions first, and write an "
                    "assembled matrix as its form."
                ) from None
            _add_replay(builder, foreign)
            replayed.setdefault(type(foreign.blocks[-1]).__name__, operation.where)
    for name, where in replayed.items():
        warn(
            recording.comm,
            f"goed_fd cannot factor the {name} in {recording.what}, at {where}, so it uses pyadjoint's own actions "
            "for that step, a column at a time.",
        )
    graph = Graph(recording.layout.slices, recording.outputs, builder.steps)
    store = recording.tape.store
    if weights is not None:
        graph.new_store = functools.partial(store.another, sweep_room, "sweeps")
        _add_curvature(builder, graph, recording, weights)
    store.require_room()
    # These refer back to the builder, and that cycle would keep the factorisations until the next collection.
    builder.second.clear()
    if recording.tape.branch:
        builder.switches.setdefault("jump", recording.tape.branch)
    affine: bool | None = builder.affine
    if affine and (replayed or recording.tape.branch):
        affine = None
    return Factored(graph, affine, builder.switches, builder.solvers, builder.absolute_tolerances)
