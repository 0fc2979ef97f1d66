"""Recording pyadjoint blocks that we did not make: arithmetic on assembled numbers, and the user's own blocks."""

from collections.abc import Callable

import firedrake as fd
import pyadjoint

from goed_fd._pde.derivatives.assembled.internals import BlockVariable, link
from goed_fd._pde.derivatives.assembled.record.operations import Foreign
from goed_fd._pde.derivatives.assembled.record.tape import Tape
from goed_fd._pde.support.expressions import TERMINALS

_ARRAYS = (fd.Function, fd.Cofunction, float)


def _inputs(tape: Tape, block: pyadjoint.Block) -> dict[BlockVariable, int]:
    """Those of a block's dependencies that depend on m, with their variables. `add_dependency` fills it."""
    return tape.memo.about("inputs", block, dict)


def _makers(tape: Tape, result: BlockVariable) -> list[pyadjoint.Block]:
    """The blocks that lead from arrays to a result that is no array. `add_output` fills it."""
    return tape.memo.about("makers", result, list)


def add_dependency(
    tape: Tape,
    perform: Callable,
    block: pyadjoint.Block,
    dep: pyadjoint.OverloadedType,
    no_duplicates: bool = False,
) -> None:
    """Give the block a private copy, as pyadjoint's checkpoint of a user's field may be that of an earlier call."""
    if not isinstance(dep, (*TERMINALS, float)):
        # A boundary condition adds a block of its own, for which annotation must be on.
        with pyadjoint.stop_annotating():
            pyadjoint.continue_annotation()
            perform()
        return
    if no_duplicates and any(known.output is dep for known in block.get_dependencies()):
        return
    private = BlockVariable(dep)
    private.save_output()
    link(block, private, as_output=False)
    variable = tape.variable(dep) if isinstance(dep, float) else tape.need(dep)
    if variable is not None and isinstance(dep, _ARRAYS):
        _inputs(tape, block)[private] = variable


def add_output(tape: Tape, _: Callable, block: pyadjoint.Block, obj: BlockVariable) -> None:
    """Record an array that a block makes. An output of another type joins its block to those that use it."""
    link(block, obj, as_output=True)
    earlier = [maker for dependency in block.get_dependencies() for maker in _makers(tape, dependency)]
    blocks = [*dict.fromkeys(earlier), block]
    if not isinstance(obj.output, _ARRAYS):
        _makers(tape, obj).extend(blocks)
        return
    inputs: dict[BlockVariable, int] = {}
    for each in blocks:
        inputs.update(_inputs(tape, each))
    obj.save_output()
    rows = tape.rows_of_a_number if isinstance(obj.output, float) else tape.size(obj.output)
    operation = Foreign(blocks, list(inputs), obj, needs=list(inputs.values()))
    tape.write(obj.output, tape.add(operation, rows))
