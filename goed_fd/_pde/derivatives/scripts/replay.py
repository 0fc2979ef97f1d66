"""Running a recorded script again, as a plain function of m which either engine can tape.

pyadjoint's own replay works on copies of the script's fields. It therefore misses whatever a block reads from the
script's own objects: the time in a Constant, a solver's boundary values, or a component of a field. This replay writes
each result into the script's own object, as the script did, and puts everything back afterwards.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import pyadjoint

from goed_fd._core.errors import ModelError
from goed_fd._pde.derivatives.running import MISTAKES, untaped
from goed_fd._pde.derivatives.scripts.steps import Step, Terminals, leading_to, places, places_of, steps_of
from goed_fd._pde.support.expressions import TERMINALS, checksum
from goed_fd._pde.support.types import Terminal

_SCRIPTS_OWN = (*TERMINALS, fd.MeshGeometry, fd.DirichletBC)


def duplicate(terminal: Terminal) -> Terminal:
    """A new Function, Cofunction or Constant with the same values."""
    if isinstance(terminal, fd.Constant):
        return fd.Constant(terminal.values().reshape(terminal.ufl_shape))
    return fd.Function(terminal.function_space()).assign(terminal)


def _run_opaque(block: pyadjoint.Block) -> None:
    """Run a block that computes off the tape, and put a copy of it on the tape in its place."""
    twin = copy.copy(block)
    pyadjoint.Block.__init__(twin)
    if pyadjoint.annotate_tape():
        for variable in block.get_dependencies():
            twin.add_dependency(pyadjoint.create_overloaded_object(variable.saved_output))
        pyadjoint.get_working_tape().add_block(twin)
    with untaped():
        for variable in block.get_outputs():
            if isinstance(variable.output, TERMINALS):  # the block may write into its checkpoint
                variable.checkpoint = duplicate(variable.output)
        block.recompute()
    if pyadjoint.annotate_tape():
        for variable in block.get_outputs():
            variable.checkpoint = pyadjoint.create_overloaded_object(variable.saved_output)
            twin.add_output(variable.checkpoint.create_block_variable())


def _run(step: Step) -> None:
    """Compute a step's outputs from the script's own objects, and write them there."""
    block = step.block
    block.reset()
    # A user's own block may compute in any way, and pyadjoint's own apply NumPy's functions to plain floats.
    if type(block).__module__.partition(".")[0] != "firedrake":
        _run_opaque(block)
    elif isinstance(step.outputs[0], fd.Constant) and not block.assigned_list:
        # Firedrake's block would take the number off the tape, and cannot copy another Constant.
        step.outputs[0].assign(block.get_dependencies()[0].saved_output)
    else:
        try:
            block.recompute()
        except (*MISTAKES, NotImplementedError) as error:
            raise ModelError(
                f"Firedrake cannot replay the {type(block).__name__} of the script's {block}: {error!r}. Write that "
                "step in another way, or pass the model itself, as a plain function of m."
            ) from error
    for variable in block.get_outputs():
        if isinstance(variable.output, TERMINALS) and variable.checkpoint is not None:
            variable.output.assign(variable.saved_output)
            variable.checkpoint = None


class Replay:
    """The output of a `ReducedFunctional` with one control, as a function of that control.

    Attributes
    ----------
    control, output
        Their block variables.
    tape_steps, path
        All steps of the tape; and those on which the output depends.
    inputs
        The script's Functions and Constants that the tape found in place, each with the value that it had then.
    """

    @untaped()
    def __init__(self, functional: pyadjoint.ReducedFunctional) -> None:
        self.functional = functional
        self.control = functional.controls[0].block_variable
        self.output = functional.functional.block_variable
        blocks = list(functional.tape.get_blocks())
        self.tape_steps = steps_of(blocks, [self.control])
        self.path = leading_to(places_of(self.output), self.tape_steps)
        count = self.tape_steps.index(self.path[-1]) + 1 if self.path else 0
        self._steps = self.tape_steps[:count]

        variables = [one for block in blocks for one in (*block.get_dependencies(), *block.get_outputs())]
        self._variables = list(dict.fromkeys([*variables, self.control, self.output]))
        self._solvers = _linear_solvers(blocks)
        self._made = {variable for block in blocks for variable in block.get_outputs()}
        self.inputs: list[tuple[Terminal, Terminal]] = []
        self._later_inputs: dict[Any, Terminal] = {}
        self._find_inputs()

        written = [one for step in self._steps for one in step.outputs if isinstance(one, TERMINALS)]
        written += [terminal for terminal, _ in self.inputs]
        written += [variable.output for variable in (self.control, *self._later_inputs)]
        self._written = list({id(terminal): terminal for terminal in written}.values())

    def _find_inputs(self) -> None:
        """An object enters the tape once as a rule, but again if the script has cleared its block variable."""
        written = {place for step in self._steps for place in step.writes}
        seen: set[int] = set()
        with self.checkpoints_kept():
            for timestep in reversed(self.functional.tape.timesteps):  # where a schedule has moved the checkpoints
                timestep.restore_from_checkpoint(None)
            for variable in self._variables:
                held = variable.output
                is_first = id(held) not in seen
                seen.add(id(held))
                if variable in self._made or variable is self.control or variable.checkpoint is None:
                    continue
                if isinstance(held, fd.MeshGeometry) and places(held.coordinates) & written:
                    self.inputs.append((held.coordinates, duplicate(variable.checkpoint)))
                elif isinstance(held, TERMINALS) and is_first:
                    self.inputs.append((held, duplicate(variable.saved_output)))
                elif isinstance(held, TERMINALS):
                    self._later_inputs[variable] = duplicate(variable.saved_output)

    @contextmanager
    def checkpoints_kept(self) -> Iterator[None]:
        """Put back every checkpoint of the user's tape afterwards."""
        checkpoints = [variable.checkpoint for variable in self._variables]
        try:
            yield
        finally:
            for variable, checkpoint in zip(self._variables, checkpoints, strict=True):
                variable.checkpoint = checkpoint

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Put back the values and the block variables of the script's own objects afterwards."""
        with untaped():
            values = [duplicate(terminal) for terminal in self._written]
        owners = {id(one.output): one.output for one in self._variables if isinstance(one.output, _SCRIPTS_OWN)}
        theirs = [owner.block_variable for owner in owners.values()]
        for owner in owners.values():
            owner.create_block_variable()
        try:
            yield
        finally:
            for terminal, value in zip(self._written, values, strict=True):
                terminal.assign(value)
            for owner, variable in zip(owners.values(), theirs, strict=True):
                owner.block_variable = variable

    def fingerprint(self, m: fd.Function) -> list[int]:
        """Checksums of m and of all else that a call reads, on this rank."""
        terminals_in = Terminals()
        read = [m, *(terminal for step in self._steps for terminal in terminals_in(step.block))]
        for variable in self._variables:
            if variable not in self._made and isinstance(variable.output, TERMINALS):
                read.append(variable.saved_output)
        return [checksum(terminal) for terminal in read]

    def __call__(self, m: fd.Function, after_step: Callable[[Step], None] = lambda step: None) -> Any:
        with self.checkpoints_kept(), self.borrowed():
            self._start(m)
            waiting = {**self._later_inputs, self.control: m}
            for step in self._steps:
                for variable in step.block.get_dependencies():
                    if variable in waiting:
                        variable.output.assign(waiting.pop(variable))
                if self.control in step.block.get_outputs():
                    self.control.output.assign(waiting.pop(self.control))
                else:
                    _run(step)
                after_step(step)
            result = self.output.saved_output
            if isinstance(result, TERMINALS):
                result = duplicate(result)
        scale = self.functional.scale
        return result if scale == 1 else scale * result

    def _start(self, m: fd.Function) -> None:
        """Set the script's objects as they were when the recording began."""
        for variable in self._variables:
            if isinstance(variable.output, _SCRIPTS_OWN):
                variable.checkpoint = None  # without one, a block reads the object itself
        # A field and its component may both be inputs. The one that entered the tape first has the older values.
        for terminal, value in reversed(self.inputs):
            terminal.assign(value)
        if all(terminal is not self.control.output for terminal, _ in self.inputs):  # or else m comes in later
            self.control.output.assign(m)
        for solver in self._solvers:  # as in pyadjoint's own replay, a constant matrix is assembled once for each m
            solver.invalidate_jacobian()


def _linear_solvers(blocks: list[pyadjoint.Block]) -> list[fd.LinearVariationalSolver]:
    """The solvers that Firedrake's blocks keep, in dicts, for their replays."""
    solvers = []
    for block in blocks:
        for attribute in getattr(block, "__dict__", {}).values():
            if isinstance(attribute, dict):
                solvers += [one for one in attribute.values() if isinstance(one, fd.LinearVariationalSolver)]
    return list(dict.fromkeys(solvers))
