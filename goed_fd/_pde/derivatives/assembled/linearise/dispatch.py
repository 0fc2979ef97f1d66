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
from goed_fd._pde.derivatives.assembled.linearise.builder import Builder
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
    (block,), variables = operation.blocks, dict(zip(operation.inputs, operation.needs, strict=True))
    operands, formula = block.get_dependencies(), internals.formula_of(block)
    active = {i: variables[operand] for i, operand in enumerate(operands) if operand in variables}

    def partial(*indices: int) -> float:
        with np.errstate(all="ignore"):  # pyadjoint's formulas evaluate every branch
            derivative = internals.formula_derivative(formula, indices)
            return float(derivative(*(np.float64(operand.output) for operand in operands)))

    curved = [(i, j, c) for i, j in itertools.product(active, repeat=2) if (c := partial(i, j))]
    builder.affine &= not curved and all(formula.expr.is_polynomial(formula.symbols[i]) for i in active)
    if formula.expr.has(sympy.Piecewise):
        builder.switches.setdefault("kink", operation.where)
    builder.add(operation.output, [(active[i], Diagonal(partial(i))) for i in active])
    builder.second[operation.output] = lambda weight: [
        (active[i], active[j], Diagonal(c * weight.sum())) for i, j, c in curved
    ]


def _add_replay(builder: Builder, operation: Foreign) -> None:
    sizes = [builder.tape.rows[variable] for variable in operation.needs]
    replay, size = Replay(operation, sizes, builder.comm), sum(sizes)
    places = [Selection((size, own), rows, slice(None)) for own, rows in zip(sizes, replay.slices, strict=True)]
    stacked = builder.add(builder.new(size), zip(operation.needs, places, strict=True))
    builder.add(operation.output, [(stacked, replay.first)])
    builder.second[operation.output] = lambda weight: [(stacked, stacked, replay.second(weight))]


def _as_block(operation: Operation) -> Foreign | None:
    """Firedrake's own block for an operation, on private copies of its terminals, if that block would be right."""
    if not isinstance(operation, Assembly | Interpolation | Solve):
        return None
    checkpoint = dict(operation.checkpoint)
    if isinstance(operation, Solve):
        if operation.lifted is not None or not operation.settled or operation.options.fixed:
            return None
        if internals.SOLVE_BLOCK is None:
            return None
        checkpoint[operation.state] = Saved(None, operation.solution)
        form, compiler = operation.residual, operation.options.form_compiler_parameters
    elif isinstance(operation, Assembly):
        form, compiler = operation.form, operation.compiler
        if any(isinstance(operand, fd.MatrixBase) for operand in getattr(form, "ufl_operands", ())):
            return None
    else:
        form, compiler = operation.expression, operation.options
    copies = {one: checkpoint[one].frozen(one) for one in terminals(form)}
    fields = [one for one in copies if not isinstance(one, fd.Constant)]
    variables = {id(copies[one]): variable for one in fields if (variable := checkpoint[one].variable) is not None}
    if set(compiler or {}) - {"scalar_type"} or not set(operation.needs) <= set(variables.values()):
        return None
    form = ufl.replace(form, copies)
    with pyadjoint.set_working_tape():
        if isinstance(operation, Solve):
            result, options = copies[operation.state], operation.options
            bases = dict(zip(("nullspace", "transpose_nullspace", "near_nullspace"), options.bases, strict=True))
            bcs = [bc.reconstruct(g=0) for bc in operation.bcs]
            block = internals.SOLVE_BLOCK(form == 0, result, bcs, solver_parameters=options.parameters, **bases)
        else:
            form = fd.interpolate(form, operation.V) if isinstance(operation, Interpolation) else form
            result, block = pyadjoint.create_overloaded_object(fd.assemble(form)), internals.AssembleBlock(form)
        block.add_output(output := result.create_block_variable())
    inputs = [one for one in block.get_dependencies() if id(one.output) in variables]
    needs = [variables[id(one.output)] for one in inputs]
    return Foreign([block], inputs, output, needs=needs, output=operation.output, where=operation.where)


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
    rows, lines = recording.tape.rows, {one.output: one.where for one in recording.path if one.where}
    solved = {step.output for step in graph.steps if step.solver}
    multipliers, finite = graph.multipliers(weights, builder.second)
    if anywhere(builder.comm, not finite):
        raise ModelError(no_finite_derivative(recording.what, graph.first_not_finite(builder.comm)))
    for variable in progress(list(multipliers), f"Second derivatives of {recording.what}"):
        terms = list(builder.second[variable](multipliers.pop(variable).data))
        with np.errstate(all="ignore"):
            sums = [(matrix @ np.ones((rows[column], 1))).sum() for _, column, matrix in terms]
        if anywhere(builder.comm, not np.isfinite(sums).all()):
            raise ModelError(
                f"There is no second derivative of {recording.what} at this point: it is not finite"
                f"{f' at {lines[variable]}' if variable in lines else ''}. Smooth any root or fractional power that "
                "reaches zero, as in (x**2 + width**2)**0.75; or use GlOptimal, which needs only the first."
            )
        graph.curvature += terms
        graph.has_curved_solve |= bool(terms) and variable in solved
    graph.kept_rows = builder.comm.allreduce(
        sum(rows[column] for column in {column for _, column, _ in graph.curvature})
    )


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
    builder.second.clear()  # a cycle, which would keep the factorisations until the next collection
    if recording.tape.branch:
        builder.switches.setdefault("jump", recording.tape.branch)
    affine: bool | None = builder.affine
    if affine and (replayed or recording.tape.branch):
        affine = None
    return Factored(graph, affine, builder.switches, builder.solvers, builder.absolute_tolerances)
