"""A user's function with its derivatives at one point."""

import traceback
import warnings
import weakref
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cache

import numpy as np
from mpi4py import MPI

from .._linalg.direct import Factors, shared_factorisations
from .._linalg.layout import Layout
from .._support import memory
from .._support.errors import ModelError
from .._support.parallel import Team, anywhere, total, warn
from .._support.sharing import held
from .._support.types import Unknown
from . import jumps
from .blame import suspects
from .check import ALARM, Line, Mismatch, size, tolerance
from .factor import factor
from .forms import Calculus
from .graph import Blocks
from .ledger import user_line
from .operations import Solve
from .record import Recording, evaluate, untaped
from .scene import owned

Measure = Callable[[Blocks], np.ndarray]
_SHARE_OF_MEMORY = 0.5  # the rest is for the sweeps, and for the layers above
_SMOOTH = "Smooth it: 0.5 + 0.5 * tanh(x / width) for a step, sqrt(x**2 + width**2) for abs(x)"
_calculi: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _blocks(results: list, comm: MPI.Comm) -> list[np.ndarray]:
    return [owned(result, comm)[:, None] for result in results]


def run(function: Callable[[Unknown], list], layout: Layout, point: np.ndarray, what: str) -> list[np.ndarray]:
    """The function's results at a point, without taping, as a one-column block for each."""
    return _blocks(evaluate(function, layout, point, what), layout.comm)


class Taped:
    """Tapes ``function(m)``, a list of Functions and assembled numbers, and factors the tape.

    Tapes with the same `layout` object share their symbolic work. Without `factored`, solves and assemblies go
    through pyadjoint's own actions wherever those are right.

    Attributes
    ----------
    results
        What the function returned, as a one-column block for each.
    unused
        The names of the unknowns on which no result depends.
    inputs
        The Functions and Constants that it read and did not write.
    written, work
        What it wrote, and how many unknowns its steps have in all: a measure of the cost of a sweep.
    derivatives
        Its tangent, adjoint and, with `second_order`, Hessian actions.
    affine
        Whether its recorded forms are affine in `m`; ``None`` if some could not be read.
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
        memory.collect_garbage(layout.dim)
        self._function, self._layout, self._point, self._what = function, layout, point, what
        self._second_order = second_order
        allowance = memory.allowance(Team(layout.comm))
        room, kept = _SHARE_OF_MEMORY * allowance, set()
        calculus = _calculi.setdefault(layout, Calculus())
        calculus.tidy()

        def keep(factors: Factors) -> None:
            if not anywhere(layout.comm, held() > room):
                kept.add(factors)

        with shared_factorisations(keep) if factored else nullcontext():
            recording = self._record(allowance)
            found = factor(recording, calculus, room, second_order, factored)
        self.derivatives, self.affine, self._switches = found.derivatives, found.affine, found.switches
        self.results = _blocks(recording.results, layout.comm)
        self.unused, self.inputs = recording.unused, recording.ledger.inputs()
        self.written = recording.ledger.written()
        self.work = layout.comm.allreduce(sum(recording.ledger.rows[step.output] for step in self.derivatives.steps))
        self.inexactness = max((one.tolerance for one in recording.path if isinstance(one, Solve)), default=0.0)

    def _record(self, allowance: float) -> Recording:
        try:
            recording = Recording(self._function, self._layout, self._point, self._what, allowance)
        except (AttributeError, NotImplementedError, RuntimeError, TypeError, ValueError) as error:
            evaluate(self._function, self._layout, self._point, self._what)  # not the tape's fault? Then as it is
            line = user_line([*traceback.walk_tb(error.__traceback__)][::-1])
            raise ModelError(f"goed_fd cannot tape {self._what}, at {line}: {error}") from error
        if all(output is None for output in recording.outputs):
            raise ModelError(
                f"As far as the tape shows, {self._what} does not depend on m. It must compute its result from the m "
                f"that it is given, with forms that hold that m.{self._suspects()}"
            )
        return recording

    def _suspects(self) -> str:
        return suspects(self._function, self._layout, self._point, self._what)

    @untaped()
    def check(self, directions: Mapping[str, np.ndarray], measure: Measure, must_be_affine: bool = False) -> None:
        """Compare the derivatives with the user's function, and refuse a nonlinear one if asked to.

        `directions` has a prior sample of each unknown, by name, with zeros for the others. `measure` turns a block
        for each result into one array on all ranks, whose entries are in comparable units.
        """
        block = np.asfortranarray(np.column_stack(list(directions.values())))
        slopes, curvature = self._expand(block, measure)
        value = measure(self.results).ravel()

        def line(parts: list[int]) -> Line:
            direction, recorded = block[:, parts].sum(axis=1), [slopes[parts].sum(axis=0)]
            if self._second_order:
                recorded.append(curvature[np.ix_(parts, parts)].sum().reshape(1))

            def along(step: float) -> np.ndarray:
                return measure(run(self._function, self._layout, self._point + step * direction, self._what)).ravel()

            return Line(along, value, recorded, self.inexactness)

        names, effects = list(directions), np.linalg.norm(slopes, axis=1) + abs(curvature).sum(axis=1)
        with shared_factorisations():
            doubtful = []
            # The parts that act are tried together, to the accuracy that the least needs; and so are those that do not.
            for parts in (np.flatnonzero(effects).tolist(), np.flatnonzero(effects == 0).tolist()):
                bound = 5 * tolerance(self.inexactness) * effects[parts].min(initial=np.inf)
                if parts and not self._passes(together := line(parts), bound, len(names) > 1):
                    doubtful += [(parts[0], together)] if len(parts) == 1 else [(i, line([i])) for i in parts]
            for part, one in doubtful:
                self._confirm(one, f"{self._what} with respect to {names[part]}" if names[part] else self._what)
            lines = [one for _, one in doubtful]
            if must_be_affine and not self.affine or (lines and self.affine and not self._second_order):
                whole = [] if len(names) == 1 and lines else [line(list(range(len(names))))]
                self._check_affinity(lines + whole, must_be_affine)
        self._check_smoothness(block.sum(axis=1), measure)

    def _expand(self, block: np.ndarray, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
        """The measured slopes, a row for each direction, and the second derivatives between the directions."""
        tangents, count = self.derivatives.tangent(block), block.shape[1]
        if anywhere(self._layout.comm, any(one is not None and not np.isfinite(one).all() for one in tangents)):
            raise ModelError(f"There is no finite derivative of {self._what} at this point. Choose another, with at=.")
        columns = [[one if one is None else one[:, i : i + 1] for one in tangents] for i in range(count)]
        curvature = np.zeros((count, count))
        if self._second_order:
            curvature = total(self._layout.comm, block.T @ self.derivatives.hessian(block))
        return np.array([measure(column).ravel() for column in columns]), curvature

    def _passes(self, line: Line, bound: float, has_parts: bool) -> bool:
        """The cheapest test that can pass."""
        if (self.affine and not self._second_order) or (has_parts and not bound):
            return line.follows_slope(bound)
        return line.agrees_at_once(bound)

    def _confirm(self, line: Line, what: str) -> None:
        """Raise or warn, unless some step confirms each derivative or none can tell."""
        orders, strays = line.unconfirmed()
        if not orders and not len(strays):
            return
        if not line.repeats():
            raise ModelError(
                f"Two calls of {self._what} with the same m gave different results. Reset its time and its state (such "
                f"as the previous time step) at the start of every call, and seed any random numbers.{self._suspects()}"
            )
        found = [line.mismatch(order) for order in sorted(orders)] + [line.mismatch(0, int(i)) for i in strays[:500]]
        mismatches, comm = [one for one in found if one], self._layout.comm
        for mismatch in mismatches:
            if mismatch.relative > max(ALARM, tolerance(self.inexactness)):
                raise ModelError(self._accusation(mismatch, what))
        if mismatches and mismatches[0].relative > tolerance(self.inexactness):
            warn(comm, self._accusation(mismatches[0], what))
        elif 0 in orders and line.is_too_noisy():
            reason = f"nearby calls fail with {line.failure!r}" if line.failure else "it is too noisy for differences"
            warn(comm, f"The derivative of {what} could not be checked: {reason}.")

    def _accusation(self, mismatch: Mismatch, what: str) -> str:
        causes = self._suspects()
        for kind, where in self._switches.items() if not causes else ():
            causes += f" At {where} it may have a {kind} at this very m. {_SMOOTH}; or choose another point, with at=."
        causes = causes or (
            " Part of it may be off the tape, as values that pass through NumPy are, or a solver may be too loose; "
            "check=False skips this check."
        )
        return (
            f"The recorded {('first', 'second')[mismatch.order]} derivative of {what} differs from finite differences "
            f"by {mismatch.relative:.{0 if mismatch.relative > ALARM else 1}%}"
            f"{'' if mismatch.entry is None else ' in one of its readings'}.{causes}"
        )

    def _check_affinity(self, lines: list[Line], required: bool) -> None:
        straight = all(line.is_straight(self.affine) for line in lines)
        if required and not straight:
            raise ModelError(
                "The forward model is not affine in m. Pass at= (the prior mean, say) to linearise it there: the "
                "design is then locally optimal, and the posterior is the Laplace approximation."
            )
        self.affine = self.affine and straight

    def _check_smoothness(self, direction: np.ndarray, measure: Measure) -> None:
        """Refuse jumps that the prior crosses and, for second derivatives, kinks."""

        @cache
        def expand(step: float) -> list[np.ndarray] | None:
            try:
                with warnings.catch_warnings(action="ignore"):
                    point = self._point + step * direction
                    there = (
                        Taped(self._function, self._layout, point, self._what, second_order=self._second_order)
                        if step
                        else self
                    )
                    slopes, curvature = there._expand(direction[:, None], measure)
                    found = [measure(there.results).ravel(), slopes[0], *curvature[: self._second_order]]
            except Exception:  # the step has left the model's range
                return None
            return found if np.isfinite(found).all() else None

        orders = [0] * ("jump" in self._switches) + [1] * (self._second_order and bool(self._switches))
        for order in orders:
            floor = size((expand(0.0) or [0.0, 0.0])[order]) * max(1e-2 * order, 1e-9, 300 * self.inexactness)
            share, where = (
                jumps.share_of_jumps(expand, order, floor),
                " or ".join(dict.fromkeys(self._switches.values())),
            )
            message = (
                f"There is a jump in {self._what}, at {where}: jumps make {share:.0%} of its change across the prior, "
                f"and no derivative sees a discontinuity. {_SMOOTH}.",
                f"There is no second derivative of {self._what}: it has a kink at {where}, and kinks make {share:.0%} "
                f"of the change of its slope across the prior. {_SMOOTH}; or use GlOptimal, which needs no curvature.",
            )[order]
            if share > jumps.SERIOUS:
                raise ModelError(message)
            if share > jumps.NOTICEABLE:
                warn(self._layout.comm, message)
