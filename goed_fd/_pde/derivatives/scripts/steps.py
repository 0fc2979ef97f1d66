"""What each block of a pyadjoint tape reads and writes.

A block's own dependencies leave out its Constants and the fields in its boundary values. They also take a component of
a field for an unrelated Function. So values are told apart here by the memory that holds them.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import pyadjoint

from goed_fd._pde.support.expressions import TERMINALS, terminals
from goed_fd._pde.support.types import Terminal

# These blocks compute nothing. They tell pyadjoint that two objects share their values.
_ALIASES = ("SubfunctionBlock", "FunctionMergeBlock", "MeshInputBlock", "MeshOutputBlock", "DirichletBCBlock")


@dataclass(eq=False)
class Step:
    """A block that computes something, with the `places` that it `reads` and `writes`.

    `varying` has those of its reads that depend on the control.
    """

    block: pyadjoint.Block
    reads: set[Hashable]
    writes: set[Hashable]
    varying: set[Hashable]

    @property
    def outputs(self) -> list:
        """The script's own objects that it writes."""
        return [variable.output for variable in self.block.get_outputs()]

    @property
    def is_solve(self) -> bool:
        """Whether it solves an equation, as a projection does too."""
        return hasattr(self.block, "lhs") and hasattr(self.block, "rhs")

    @property
    def overwrites(self) -> set[Hashable]:
        """The places of which nothing older is left. To write one component of a field leaves the others."""
        return set() if any(map(_is_component, self.outputs)) else self.writes


def _is_component(held: object) -> bool:
    return isinstance(held, fd.Function) and hasattr(held.dat, "_parent")


def places(terminal: Terminal) -> set[Hashable]:
    """A key for each array that holds some of a terminal's values."""
    return {id(getattr(array, "_parent", array)) for array in terminal.dat}


def places_of(variable: Any) -> set[Hashable]:
    """The same for a block variable. A number is a place of its own, as it is never overwritten."""
    if isinstance(variable.output, TERMINALS):
        return places(variable.output)
    if isinstance(variable.output, fd.MeshGeometry):
        return places(variable.output.coordinates)
    if isinstance(variable.output, fd.DirichletBC):  # its value is among the attributes
        return set()
    return {variable}


def conditions(block: pyadjoint.Block) -> list[fd.DirichletBC]:
    """The boundary conditions of a solve."""
    return [one.output for one in block.get_dependencies() if isinstance(one.output, fd.DirichletBC)]


def attributes(block: pyadjoint.Block) -> Iterator[object]:
    """All that a block and its boundary conditions keep, which includes their forms and expressions."""
    for holder in (block, *conditions(block)):
        yield from getattr(holder, "__dict__", {}).values()


class Terminals:
    """Finds the Functions and Constants in blocks. A time loop repeats its forms, so each is searched only once."""

    def __init__(self) -> None:
        # The attribute is kept beside its terminals, so that no other object gets its id.
        self._known: dict[int, tuple[object, list[Terminal]]] = {}

    def __call__(self, block: pyadjoint.Block) -> list[Terminal]:
        found = []
        for attribute in attributes(block):
            if id(attribute) not in self._known:
                self._known[id(attribute)] = (attribute, terminals(attribute))
            found += self._known[id(attribute)][1]
        return found


def steps_of(blocks: Iterable[pyadjoint.Block], controls: list) -> list[Step]:
    """The steps of a tape, in order. `controls` are block variables."""
    terminals_in = Terminals()
    varying = {place for control in controls for place in places_of(control)}
    steps = []
    for block in blocks:
        if type(block).__name__ in _ALIASES:
            continue
        reads = {place for variable in block.get_dependencies() for place in places_of(variable)}
        writes = {place for variable in block.get_outputs() for place in places_of(variable)}
        # A solve keeps its solution among its attributes, whether or not it reads it.
        reads |= {place for terminal in terminals_in(block) for place in places(terminal)} - writes
        step = Step(block, reads, writes, reads & varying)
        if step.varying or any(variable in controls for variable in block.get_outputs()):
            varying |= writes
        else:
            varying -= step.overwrites
        steps.append(step)
    return steps


def leading_to(result: set[Hashable], steps: list[Step]) -> list[Step]:
    """The steps on which the last values in these places depend, in order."""
    needed = set(result)
    path = []
    for step in reversed(steps):
        if step.writes & needed:
            needed -= step.overwrites
            needed |= step.reads
            path.append(step)
    return path[::-1]
