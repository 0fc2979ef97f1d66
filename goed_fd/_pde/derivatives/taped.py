"""What an engine provides: a user's function with its tangent, adjoint and Hessian actions at one point."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from typing import Protocol

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI

from goed_fd._core.progress import announce
from goed_fd._pde.derivatives.running import PrivateTape, call_user, untaped
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import owned
from goed_fd._pde.support import memory
from goed_fd._pde.support.errors import FlatModelError
from goed_fd._pde.support.types import Blocks, Expression, Terminal, Unknown


class Derivatives(Protocol):
    """The actions, on blocks of columns. Rank 0 owns the one row of a number."""

    has_curved_solve: bool
    """Whether the curvature is known to be partly that of an equation, which no polynomial in m solves."""

    def tangent(self, directions: np.ndarray) -> Blocks:
        """Perturbations of m in; those of the results out."""

    def adjoint(self, seeds: Blocks) -> np.ndarray | None:
        """Dual weights of the results in; dual gradients out, or ``None`` for zero."""

    def hessian(self, directions: np.ndarray) -> np.ndarray:
        """Perturbations of m in; the dual Hessian actions of the results, with the tape's `weights`, out."""

    def first_not_finite(self, comm: MPI.Comm) -> str:
        """The line at which a derivative stops being finite, or "" if that is not known."""


@dataclass(kw_only=True)
class Taped:
    """One call of a function, at the column `point`. It has Hessian actions if its results were given `weights`.

    Attributes
    ----------
    results
        What the function returned, as a one-column block for each.
    series
        If every result is the same reading after the same step: a function from weights for one result to their
        adjoint for each result in turn, at the cost of one sweep.
    unused
        The names of the unknowns on which no result depends.
    work
        How many unknowns its steps have in all: a measure of the cost of a sweep.
    inputs, remnants
        The Functions and Constants that it read and did not write; and those that it wrote only in part, each with a
        call that gives the rest.
    altered
        Those that it found in place and left with other values, which do not depend on m.
    carries_state
        Whether it read a value that an earlier call may have left, and left one that depends on m there.
    affine
        Whether its recorded forms are affine in m; ``None`` if that cannot be read from them.
    is_its_expansion
        Whether the check has found it equal to its expansion, far along a prior sample.
    switches, branch
        The first line at which m decides a "jump" or a "kink", and the first that compares or rounds a number.
    inexactness
        The loosest relative tolerance of its solves.
    absolute_tolerance
        A call that gives the loosest absolute one, as a share of its equation's terms. It may take a sweep.
    sweep_width
        If each sweep has to factorise steps again, how many columns it can carry within the memory. Otherwise zero.
    hessian_width
        How many columns a Hessian action should take at a time, so that the states which it keeps fit in memory.
    shared
        What later runs may use for as long as it lives here: solutions at this point, and factors for points nearby.
    """

    point: np.ndarray
    weights: Blocks | None
    results: Blocks
    derivatives: Derivatives
    series: Callable[[np.ndarray], Iterator[np.ndarray | None]] | None = None
    unused: list[str]
    work: int
    inputs: list[Terminal]
    remnants: list[tuple[Terminal, Callable[[], np.ndarray]]] = field(default_factory=list)
    altered: list[Terminal] = field(default_factory=list)
    carries_state: bool
    affine: bool | None = None
    is_its_expansion: bool = False
    switches: dict[str, str] = field(default_factory=dict)
    branch: str = ""
    inexactness: float = 0.0
    absolute_tolerance: Callable[[], float] = float
    sweep_width: int = 0
    hessian_width: int = 32
    shared: list = field(default_factory=list)


class History(Protocol):
    """When things happened while a function is taped, by a clock that counts the writes to fields."""

    @property
    def clock(self) -> int:
        """The time now."""

    def times(self, terminal: Terminal) -> list[int]:
        """When a terminal was given values that were computed from fields."""

    def made_at(self, expression: Expression) -> int:
        """When an expression was made, or -1 if that is not known."""


class Engine(Protocol):
    """The functions of an engine's module."""

    NAME: str
    READS_FORMS: bool
    """Whether it sees where a function is affine, and where it may have jumps and kinks."""

    def tape(self, function: "UserFunction", point: np.ndarray, weights: Blocks | None) -> Taped | None:
        """Tape one call. Gives ``None`` if no result depends on m."""

    def remember(self, function: "UserFunction", point: np.ndarray) -> object:
        """While the result lives, runs of any function of the same unknown at this point may share equal solves."""

    def running(self, function: "UserFunction", point: np.ndarray) -> AbstractContextManager:
        """Around a plain run: undo a solve that ends it, as a diverged state would spoil every later call."""

    def restoring(self, function: "UserFunction") -> AbstractContextManager:
        """Around a run far beyond the prior: put back the guesses from which its solvers start."""

    def sharing(self, rough: bool = False) -> AbstractContextManager:
        """Around many runs, which may then share their factorisations. `rough` runs need only a few digits."""

    def diagnose(self, function: "UserFunction", point: np.ndarray) -> str:
        """Sentences on what may explain a wrong or a missing derivative."""

    def interpolation(self, form: fd.Interpolate) -> Callable[[], fd.Function]:
        """A call that does ``assemble(form)``, for an interpolation that may be repeated many times."""

    def history(self) -> AbstractContextManager[History | None]:
        """Inside a function that is being taped, its history."""


@dataclass(eq=False)
class UserFunction:
    """``call(m)``, which gives a list of Functions and assembled numbers. Messages name it as `what`.

    `direction` gives a perturbation of m of the prior's own size. `source` is the function as the user wrote it, and
    `states` is for the engine's notes on it.
    """

    call: Callable[[Unknown], list]
    layout: Layout
    what: str
    engine: Engine
    direction: Callable[[], np.ndarray]
    source: object = None
    carries_state: bool = False
    states: list[Terminal] = field(default_factory=list)

    def results(self, point: np.ndarray) -> list:
        """Call it on new Functions that hold the column `point`, without taping."""
        with untaped(), pyadjoint.set_working_tape(PrivateTape()), self.engine.running(self, point):
            return call_user(self.call, self.layout.unknown(point), self.what)

    def run(self, point: np.ndarray) -> list[np.ndarray]:
        """The same, with a one-column block for each result."""
        with untaped():
            return [owned(result, self.layout.comm)[:, None] for result in self.results(point)]

    def remember(self, point: np.ndarray) -> object:
        """While the result lives, runs at this point share their equal solves, with other functions of m too."""
        return self.engine.remember(self, point)

    def _run_elsewhere(self, point: np.ndarray) -> None:
        # The first step, in prior deviations, may leave the function's range. A shorter one is then tried.
        for step in (0.5, 0.05):
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                with announce(f"Running {self.what} at another point, as it keeps a state"):
                    self.results(point + step * self.direction())
                return

    @untaped()
    def tape(self, point: np.ndarray, weights: Blocks | None = None) -> Taped:
        """Tape a call, with Hessian actions if the results are given `weights`.

        An iteration that starts from its own answer ends at once, and its tape then lacks most of the derivative. So a
        function that keeps a state is first run at another point.
        """
        if self.carries_state:
            self._run_elsewhere(point)
        memory.collect_garbage(self.layout.dim)
        taped = self.engine.tape(self, point, weights)
        if taped is None:
            raise FlatModelError(
                f"As far as the tape shows, {self.what} does not depend on m. It must compute its result from the m "
                "that it is given, with forms that hold that m, and not from a state that an earlier call has left."
                f"{self.engine.diagnose(self, point)}"
            )
        if taped.carries_state and not self.carries_state:
            self.carries_state = True
            altered = taped.altered  # Only the first call finds things as the user left them.
            taped = self.tape(point, weights)
            taped.altered = altered
        return taped
