"""A user's function with its derivatives at one point."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .._linalg.direct import shared_factorisations
from .._linalg.layout import Layout
from .._support.errors import ModelError
from .._support.memory import collect_garbage
from .._support.parallel import total, warn
from .._support.types import Unknown
from .check import check_affinity, check_derivatives, is_plainly_affine
from .factor import factor
from .forms import Unfactorable
from .graph import Blocks, Derivatives
from .record import REWRITES, Recording, evaluate, untaped
from .replay import ReplayedTape
from .scene import owned
from .solves import inexactness


def _blocks(results: list, comm: MPI.Comm) -> list[np.ndarray]:
    return [owned(result, comm)[:, None] for result in results]


def run(function: Callable[[Unknown], list], layout: Layout, point: np.ndarray, what: str) -> list[np.ndarray]:
    """The function's results at a point, without taping, as a one-column block for each."""
    return _blocks(evaluate(function, layout, point, what), layout.comm)


class Taped:
    """Tapes ``function(m)``, a list of Functions and assembled numbers, and factors the tape if it can.

    Attributes
    ----------
    results
        What the function returned, as a one-column block for each.
    unused
        The names of the unknowns on which no result depends.
    inputs
        The Functions and Constants that it read and did not write.
    written, work
        What it wrote, and how many unknowns in all: a measure of the cost of a sweep.
    derivatives
        Its tangent, adjoint and, with `second_order`, Hessian actions.
    affine
        Whether its recorded forms are affine in `m`; ``None`` if they could not be read.
    inexactness
        The loosest relative tolerance of its solves.
    """

    @untaped()
    def __init__(
        self,
        function: Callable[[Unknown], list],
        layout: Layout,
        point: np.ndarray,
        what: str,
        *,
        second_order: bool = False,
        factored: bool = True,
    ) -> None:
        collect_garbage(layout.dim)
        self._function, self._layout, self._point, self._what = function, layout, point, what
        self._second_order = second_order
        with shared_factorisations() if factored else nullcontext():
            self._tape(Recording(function, layout, point, what), second_order, factored)

    def _tape(self, recording: Recording, second_order: bool, factored: bool) -> None:
        what = recording.what
        if recording.active.isdisjoint(recording.outputs):
            raise ModelError(
                f"As far as the tape shows, {what} does not depend on m. It must compute its result from the m that "
                f"it is given, with forms that hold that m.\n{REWRITES}"
            )
        self.results = _blocks(recording.results, recording.comm)
        self.unused, self.inputs, self.inexactness = recording.unused, recording.inputs(), inexactness(recording.blocks)
        self.written = [variable.output for block in recording.get_blocks() for variable in block.get_outputs()]
        self.work = sum(field.function_space().dim() for field in self.written if isinstance(field, fd.Function))
        self.derivatives: Derivatives
        self.affine: bool | None
        if factored:
            try:
                self.derivatives, self.affine = factor(recording, second_order)
                return
            except Unfactorable as block:
                warn(
                    recording.comm,
                    f"goed_fd cannot factor the {block} in {what}, so it uses pyadjoint's own actions, "
                    "which are about a hundred times slower and solve tangent equations by LU.",
                )
        self.derivatives, self.affine = ReplayedTape(recording), None

    def check(
        self,
        directions: Mapping[str, np.ndarray],
        measure: Callable[[Blocks], np.ndarray],
        must_be_affine: bool = False,
    ) -> None:
        """Compare the derivatives with the user's function, and refuse a nonlinear one if asked to.

        `directions` has a prior sample of each unknown, by name, with zeros for the others. `measure` turns a block
        for each result into one array on all ranks, whose entries are in comparable units.
        """
        comm, value = self._layout.comm, measure(self.results).ravel()
        for name, direction in directions.items():
            what = f"{self._what} with respect to {name}" if name else self._what

            def along(step: float, direction: np.ndarray = direction) -> np.ndarray:
                return measure(run(self._function, self._layout, self._point + step * direction, self._what)).ravel()

            recorded = [measure(self.derivatives.tangent(direction[:, None])).ravel()]
            if self._second_order:
                recorded.append(total(comm, direction @ self.derivatives.hessian(direction[:, None])))
            elif self.affine and is_plainly_affine(along, value, recorded[0], self.inexactness):
                continue
            check_derivatives(along, value, recorded, self.inexactness, what, comm)
            if must_be_affine or (self.affine and not self._second_order):
                self.affine = check_affinity(along, value, recorded[0], self.inexactness, self.affine, must_be_affine)
