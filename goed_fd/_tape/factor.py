"""Walking a recording once, to turn each block into a step of the factored tape."""

import itertools
from collections.abc import Hashable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks
from firedrake.assign import Assigner
from pyadjoint.adjfloat import AdjFloat, AdjFloatExprBlock

from .._linalg.assembly import is_real, primal, subspace_embedding
from .._linalg.sparse import Diagonal, Operator, Sparse, rows
from .._support.progress import progress
from .forms import Unfactorable
from .graph import FactoredTape
from .record import Recording
from .scene import Scene, restored
from .solves import add_solve
from .walk import Walk


def _add_assignment(walk: Walk, variable: Any, expression: Any, scene: Scene) -> None:
    V, active = variable.output.function_space(), walk.active(expression, scene)
    if isinstance(expression, ufl.BaseForm):
        walk.assemble(variable, expression, scene)
    elif any(isinstance(terminal, fd.Constant) or is_real(terminal.function_space()) for terminal in active):
        walk.interpolate(variable, expression, V, scene)
    elif any(terminal.function_space().mesh() != V.mesh() for terminal in active):
        raise Unfactorable
    else:
        with restored(scene, expression, walk.comm):
            weighted = Assigner(variable.output, expression)._weighted_coefficients
        walk.add(variable, [(active[f], Diagonal(float(weight))) for f, weight in weighted if f in active], V.dim())


def _add_arithmetic(walk: Walk, block: AdjFloatExprBlock) -> None:
    operands, formula = block.get_dependencies(), block._operator
    active = {i: walk.numbers[operand] for i, operand in enumerate(operands) if operand in walk.numbers}

    def partial(*indices: int) -> float:
        with np.errstate(all="ignore"):  # pyadjoint's formulas evaluate every branch
            return float(formula.codegen(diff=indices)(*(np.float64(operand.saved_output) for operand in operands)))

    curved = [(i, j, partial(i, j)) for i, j in itertools.product(active, repeat=2) if partial(i, j)]
    walk.affine &= not curved and all(formula.expr.is_polynomial(formula.symbols[i]) for i in active)
    number = walk.add(block.get_outputs()[0], [(active[i], Diagonal(partial(i))) for i in active], 1)
    walk.second[number] = lambda weight: [(active[i], active[j], Diagonal(c * weight.sum())) for i, j, c in curved]


def _copy_matrices(walk: Walk, block: Any) -> list[Operator]:
    """The matrix for each operand of a block that only moves numbers."""
    output = block.get_outputs()[0].output
    if isinstance(block, blocks.FunctionAssignBlock):
        return [Sparse.column(np.ones(rows(output.function_space())), walk.comm)]
    if isinstance(block, blocks.function.CofunctionAssignBlock):
        return [Diagonal(1.0)]
    if isinstance(block, blocks.ConstantAssignBlock) and not output.ufl_shape:
        return [Diagonal(1.0)]
    if not isinstance(block, blocks.SubfunctionBlock | blocks.FunctionMergeBlock):
        raise Unfactorable
    W = primal(block.get_dependencies()[-1].output.function_space())
    put = walk.calculus.remember(("part", W, block.sub_idx), lambda: subspace_embedding(W, block.sub_idx))
    if isinstance(block, blocks.SubfunctionBlock):
        return [put.T]
    return [put, Diagonal(1 - put @ np.ones((put.mat.local_size[1], 1)))]


def _add_block(walk: Walk, block: Any, recording: Recording) -> None:
    scene, operands, variable = recording.scenes[block], block.get_dependencies(), block.get_outputs()[0]
    if isinstance(block, blocks.GenericSolveBlock):
        add_solve(walk, block, recording.boundary_values[block], scene)
    elif isinstance(block, blocks.AssembleBlock):
        walk.assemble(variable, block.form, scene)
    elif isinstance(block, AdjFloatExprBlock):
        _add_arithmetic(walk, block)
    elif isinstance(block, blocks.FunctionAssignBlock) and not isinstance(operands[0].output, AdjFloat):
        _add_assignment(walk, variable, operands[0].output if block.expr is None else block.expr, scene)
    elif not isinstance(block, blocks.DirichletBCBlock):  # each solve reads its own boundary values
        pairs = zip(operands, _copy_matrices(walk, block), strict=True)
        size = 1 if isinstance(variable.output, fd.Constant) else variable.output.function_space().dim()
        walk.add(variable, [(walk.numbers[one], matrix) for one, matrix in pairs if one in walk.numbers], size)


def factor(recording: Recording, second_order: bool) -> tuple[FactoredTape, bool]:
    """The factored tape, and whether it is plain from its forms that the function is affine.

    Raises `Unfactorable`, with the name of the block, if any is of a kind that we do not know.
    """
    walk, origins = Walk(recording), [None] * len(recording.sources)
    try:
        for block in progress(recording.blocks, "Factoring the tape"):
            _add_block(walk, block, recording)
            origins += [block] * (len(walk.sizes) - len(origins))
        outputs: list[Hashable] = [walk.numbers.get(output, (i,)) for i, output in enumerate(recording.outputs)]
        tape = FactoredTape(recording.layout.slices, outputs, walk.steps)
        if second_order:
            for number, multiplier in tape.multipliers(np.ones((int(recording.comm.rank == 0), 1))).items():
                block = origins[number]
                tape.curvature += walk.second[number](multiplier) if number in walk.second else []
            columns: set = {column for _, column, _ in tape.curvature}
            tape.kept_rows = sum(walk.sizes[column] for column in columns)
    except Unfactorable:
        raise Unfactorable(type(block).__name__) from None
    return tape, walk.affine
