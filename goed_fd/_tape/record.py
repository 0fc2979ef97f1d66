"""Running a user's function, on a private tape or on none.

pyadjoint does not follow a Constant into a form, nor a boundary expression, nor data written through ``.dat``,
and its checkpoints of the user's fields can be stale. So beside each block we note the value of every
terminal at the moment the block ran.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import firedrake.adjoint  # noqa: F401  (makes NumPy's functions of assembled numbers tapeable)
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint.block_variable import BlockVariable

from .._linalg.layout import Layout
from .._linalg.sparse import values
from .._support.errors import ModelError, SolveError
from .._support.patching import replaced
from .._support.types import Unknown
from .scene import Scene, Snapshot, terminals

REWRITES = """These cannot be taped, and have an equivalent that can:
  u.dat.data[:] = v.dat.data_ro     write u.assign(v) or u.interpolate(expression)
  float(J), math.log(J)             keep J as assemble returned it: numpy.log(J), J / K
  J * u in a form, J assembled      write Function(R).assign(J) * u, with R = FunctionSpace(mesh, "R", 0)
  solve(A, u, b), LinearSolver(A)   write solve(a == L, u, bcs), or reuse a LinearVariationalSolver
  solve(a == u * v * dx, u)         copy the old state first: old.assign(u); solve(a == old * v * dx, u)
  u.sub(0) of a vector field        write u[0]
  u.at(point), PointEvaluator       integrate against a narrow bump, or interpolate to a VertexOnlyMesh
  bc.apply(u), assemble(L, bcs=bc)  pass bc to solve
  u.assign(v, subset=...)           multiply by an indicator
  b += assemble(L)                  write b = assemble(L + other_form)
  Projector(f, u).project()         write u.project(f)
  u.copy()                          write u.copy(deepcopy=True)"""


@contextmanager
def untaped() -> Iterator[None]:
    """Keep what happens inside off the user's tape. Also a decorator."""
    with pyadjoint.stop_annotating():
        yield


def evaluate(function: Callable[[Unknown], Any], layout: Layout, point: np.ndarray, what: str) -> Any:
    """Call the user's function on new Functions that hold the column `point`, without taping."""
    with untaped():
        return _call(function, layout.unknown(point), what)


def _call(function: Callable[[Unknown], Any], m: Unknown, what: str) -> Any:
    try:
        return function(m)
    except fd.ConvergenceError as error:
        raise SolveError(
            f"A solve in {what} diverged. Check its boundary conditions and solver_parameters, and that the prior "
            f"keeps m where the PDE has a solution. Firedrake said: {' '.join(str(error).split())}"
        ) from error


_assign = fd.Constant.assign


def _assign_any_number(constant: fd.Constant, value: Any, **options: Any) -> fd.Constant:
    """Under taping, Firedrake's own `Constant.assign` fails on an integer, a list or an expression."""
    if not isinstance(value, pyadjoint.AdjFloat | fd.Constant):
        value = np.array(float(value) if isinstance(value, ufl.classes.Expr) else value, dtype=float)
    return _assign(constant, value, **options)


def _boundary_values(block: blocks.GenericSolveBlock) -> list:
    return [0 if isinstance(bc._function_arg, ufl.classes.Zero) else bc._original_arg for bc in block.bcs]


def _expressions(block: Any) -> list:
    if isinstance(block, blocks.GenericSolveBlock):
        boundary = _boundary_values(block)
        return [block.lhs, block.rhs, getattr(block, "problem_J", None), block.forward_kwargs.get("Jp"), *boundary]
    return [getattr(block, "form", None), getattr(block, "expr", None)]


class Recording(pyadjoint.Tape):
    """The tape of one call of a user's function, with the `Scene` of each block."""

    def __init__(self, function: Callable[[Unknown], list], layout: Layout, point: np.ndarray, what: str) -> None:
        """Tape ``function(m)`` at the column `point`. It returns a list of Functions and assembled numbers."""
        super().__init__()
        self._eagerly_checkpoint_outputs = True  # else ``u.interpolate(u**2)`` loses its input
        self.scenes: dict[Any, Scene] = {}
        self.boundary_values: dict[Any, list] = {}
        self._terminals: dict[int, tuple[Any, list]] = {}
        self._stored: dict[bytes, np.ndarray] = {}
        with untaped():
            controls = layout.fields(point)
        self.sources = [control.block_variable for control in controls]
        for source in self.sources:
            source.save_output()
        self.what, self.layout, self.comm = what, layout, layout.comm
        try:
            with untaped(), pyadjoint.set_working_tape(self), replaced(fd.Constant, "assign", _assign_any_number):
                pyadjoint.continue_annotation()
                self.results = _call(function, layout.pack(controls), what)
                self.outputs: list[Any] = [self._variable(result) for result in self.results]
        except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
            evaluate(function, layout, point, what)  # an error that has nothing to do with taping is raised as it is
            raise ModelError(f"pyadjoint cannot tape {what}: {type(error).__name__}: {error}\n{REWRITES}") from error
        with untaped():
            self._recover_overwritten_inputs()
        self.active, self.blocks = self._between_control_and_outputs()

    @staticmethod
    def _variable(terminal: Any) -> BlockVariable | None:
        if not isinstance(terminal, pyadjoint.OverloadedType):
            return None
        holder = pyadjoint.Block()  # as a dependency, a subfunction gets the block that ties it to its parent
        holder.add_dependency(terminal)
        return holder.get_dependencies()[0]

    def add_block(self, block: Any) -> int:
        known = {id(variable.output): variable for variable in block.get_dependencies()}
        found = [v.output for v in known.values() if isinstance(v.output, fd.Function | fd.Cofunction | fd.Constant)]
        for expression in _expressions(block):
            if id(expression) not in self._terminals:
                self._terminals[id(expression)] = (expression, terminals(expression))
            found += self._terminals[id(expression)][1]
        scene: Scene = {}
        for terminal in found:
            if id(terminal) not in scene:
                variable = known.get(id(terminal)) or self._variable(terminal)
                with untaped():
                    scene[id(terminal)] = snapshot = Snapshot.of(terminal, variable)
                snapshot.data = self._stored.setdefault(snapshot.digest, snapshot.data)
        self.scenes[block] = scene
        if isinstance(block, blocks.GenericSolveBlock):
            self.boundary_values[block] = _boundary_values(block)
        return super().add_block(block)

    def _recover_overwritten_inputs(self) -> None:
        """``u.interpolate(u**2)`` and ``u *= c`` reach the tape only after they have changed ``u``."""
        made_here = set(self.sources)
        for block in self.get_blocks():
            for output in block.get_outputs():
                old = self.scenes[block].get(id(output.output))
                late = isinstance(block, blocks.AssembleBlock | blocks.FunctionAssignBlock)
                if late and old and old.variable in made_here:
                    before = fd.Function(old.terminal.function_space()).assign(old.variable.saved_output)
                    self.scenes[block][id(old.terminal)] = Snapshot.of(old.terminal, old.variable, values(before))
                made_here.add(output)

    def inputs(self) -> list:
        """The Functions and Constants that the call read, and that no block wrote."""
        written = {id(variable.output) for block in self.get_blocks() for variable in block.get_outputs()}
        written.update(id(source.output) for source in self.sources)
        read = {key: snapshot.terminal for scene in self.scenes.values() for key, snapshot in scene.items()}
        return [terminal for key, terminal in read.items() if key not in written]

    def _inputs(self, block: Any) -> list:
        return [*block.get_dependencies(), *(snapshot.variable for snapshot in self.scenes[block].values())]

    def _between_control_and_outputs(self) -> tuple[set, list]:
        """The variables that depend on the control, and the blocks through which the outputs do."""
        active = set(self.sources)
        for block in self.get_blocks():
            if not active.isdisjoint(self._inputs(block)):
                active.update(block.get_outputs())
        needed, path = active.intersection(self.outputs), []
        for block in reversed(list(self.get_blocks())):
            if not needed.isdisjoint(block.get_outputs()):
                needed.update(active.intersection(self._inputs(block)))
                path.append(block)
        self.unused = [name for name, one in zip(self.layout.names, self.sources, strict=True) if one not in needed]
        return active, path[::-1]
