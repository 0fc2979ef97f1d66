"""A user's function with its derivatives at one point."""

from collections.abc import Callable
from contextlib import nullcontext

import firedrake as fd

from .._linalg.direct import shared_factorisations
from .._support.errors import ModelError
from .._support.memory import collect_garbage
from .._support.parallel import warn
from .factor import factor
from .forms import Unfactorable
from .graph import Derivatives
from .record import REWRITES, Recording, untaped
from .replay import ReplayedTape
from .solves import inexactness


class Taped:
    """Tapes ``function(m)``, a list of Functions or of one assembled number, and factors the tape if it can.

    Attributes
    ----------
    results
        What the function returned.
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
        function: Callable[[fd.Function], list],
        m: fd.Function,
        what: str,
        *,
        second_order: bool = False,
        factored: bool = True,
    ) -> None:
        collect_garbage(m.function_space().dim())
        with shared_factorisations() if factored else nullcontext():
            self._tape(Recording(function, m, what), second_order, factored)

    def _tape(self, recording: Recording, second_order: bool, factored: bool) -> None:
        what = recording.what
        if recording.active.isdisjoint(recording.outputs):
            raise ModelError(
                f"As far as the tape shows, {what} does not depend on m. It must compute its result from the m that "
                f"it is given, with forms that hold that m.\n{REWRITES}"
            )
        self.results, self.inexactness = recording.results, inexactness(recording.blocks)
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
