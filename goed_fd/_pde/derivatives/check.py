"""The check of a tape against the user's function: which runs to make, and what to say of them."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from goed_fd._core.errors import ModelError
from goed_fd._core.progress import announce
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives import jumps
from goed_fd._pde.derivatives.differences import (
    ALARM,
    BEYOND_THE_PRIOR,
    SLOPE_AMPLIFICATION,
    Line,
    Mismatch,
    size,
    tolerance,
)
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.derivatives.taped import Derivatives, Taped, UserFunction
from goed_fd._pde.support.errors import FlatModelError, no_finite_derivative
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Blocks

Measurement = Callable[[Blocks], np.ndarray]
_LOOSE = " Its recorded forms are affine, so first try tighter tolerances in its solvers, the absolute ones too."
_LOOP = (
    " If a loop ends on a tolerance{}, its iteration may have started converged, and too few steps were taped: start "
    "it away from its solution, or take a fixed number of steps."
)
_SMOOTH = (
    "Smooth it: 0.5 + 0.5 * tanh(x / width) for a step and sqrt(x**2 + width**2) for abs(x), with a width not far "
    "below the prior's spread of x (for whether a goal exceeds a limit, use ExceedanceOptimal)"
)

_PARTS_SLACK = 5  # A sum of parts may miss by so many tolerances, in units of the effect of its least part.
_EXACT_SOLVES = 1e-7  # With a looser tolerance, two long steps do not settle that a goal is quadratic.
_MOST_STRAYS = 500  # So many single readings are examined.
_NEGLIGIBLE_CHANGE = (1e-9, 1e-2)  # Jumps in a value, and in a slope, that change by a smaller fraction do not matter.


def _labels(what: str, usual: int) -> Iterator[str]:
    """What to say during each run. A function that does not pass at once needs more than the `usual` number."""
    for number in itertools.count(1):
        of = f" of {usual}" if number <= usual else ""
        yield f"Checking the derivatives of {what}, run {number}{of}"


class DerivativeCheck:
    """Compares a tape with the user's function.

    `directions` has a prior sample of each unknown, by name, with zeros for the others. `measure` turns a block for
    each result into one array on all ranks, whose entries are in comparable units. While the list `remembered` lives,
    later runs at the points of the check's own runs share their solves.
    """

    def __init__(
        self,
        function: UserFunction,
        taped: Taped,
        directions: Mapping[str, np.ndarray],
        measure: Measurement,
        remembered: list | None = None,
    ) -> None:
        self.function = function
        self.here = taped
        self.directions = directions
        self.measure = measure
        self.what = function.what
        self.comm = function.layout.comm
        self.second_order = taped.weights is not None
        self.inexactness = taped.inexactness
        self.switches = taped.switches
        self.affine = taped.affine
        self.quadratic = False
        self._remembered = remembered
        self._lines: dict[tuple[int, ...], Line] = {}
        self._expansions: dict[float, list[np.ndarray] | None] = {}
        self._labels = _labels(self.what, usual=2)

    @untaped()
    def carry_out(self, must_be_affine: bool = False) -> Line:
        """Raise or warn of whatever is wrong, and tell the tape whether it is affine, or its own expansion.

        Returns the function along the sum of the directions, with the runs that have been made.
        """
        names = list(self.directions)
        reads_forms = self.function.engine.READS_FORMS
        whole = self._line(range(len(names)))
        with self.function.engine.sharing():
            if self.second_order and not self.switches and not self.here.derivatives.has_curved_solve:
                self.quadratic = whole.is_parabola()
            doubtful = self._doubtful_parts()
            for part in doubtful:
                subject = f"{self.what} with respect to {names[part]}" if names[part] else self.what
                self._confirm(self._line([part]), subject)
            # If the forms are affine, these long steps have shown already that the function is.
            has_passed_long_steps = self.quadratic if self.second_order else not doubtful
            if (self.affine and not has_passed_long_steps) or (must_be_affine and not self.affine):
                self._check_affinity([whole, *(self._line([part]) for part in doubtful)], must_be_affine)
            is_straight = not reads_forms and not self.second_order and whole.is_straight(None)
        self.here.affine = self.affine
        self.here.is_its_expansion = bool(self.affine) or self.quadratic or is_straight
        self._check_smoothness(blindly=not reads_forms and not self.here.is_its_expansion)
        return whole

    def suspects(self) -> str:
        """What the engine thinks may have gone wrong."""
        return self.function.engine.diagnose(self.function, self.here.point)

    @cached_property
    def _block(self) -> np.ndarray:
        """The directions, a column for each."""
        return np.asfortranarray(np.column_stack(list(self.directions.values())))

    @cached_property
    def _recorded(self) -> tuple[np.ndarray, np.ndarray]:
        """The tape's slopes along the directions, and its curvature between them."""
        with announce(f"Checking the derivatives of {self.what}"):
            return self._expand(self.here.derivatives, self._block)

    def _line(self, chosen: Sequence[int]) -> Line:
        """The function along the sum of some parts' directions. It remembers its runs."""
        if tuple(chosen) in self._lines:
            return self._lines[tuple(chosen)]
        parts = list(chosen)
        gradients, curvature = self._recorded
        recorded = [gradients[parts].sum(axis=0)]
        if self.second_order:
            recorded.append(curvature[np.ix_(parts, parts)].sum().reshape(1))
        # The line outlives the check, so it must not hold on to it.
        direction = self._block[:, parts].sum(axis=1)
        function = self.function
        measure = self.measure
        origin = self.here.point
        labels = self._labels
        remembered = self._remembered

        def along(step: float) -> np.ndarray:
            point = origin + step * direction
            if remembered is not None:
                remembered.append(function.remember(point))
            # A tolerance is relative to the first residual, so a far solution is a guess that spoils later runs.
            restoring = function.engine.restoring(function) if abs(step) >= BEYOND_THE_PRIOR[0] else nullcontext()
            with announce(next(labels)), restoring:
                return measure(function.run(point)).ravel()

        line = Line(along, measure(self.here.results).ravel(), recorded, self.inexactness, self.here.absolute_tolerance)
        self._lines[tuple(chosen)] = line
        return line

    def _doubtful_parts(self) -> list[int]:
        """Try the parts that act together, to the accuracy that the least of them needs; and so those that do not."""
        gradients, curvature = self._recorded
        effects = np.linalg.norm(gradients, axis=1) + abs(curvature).sum(axis=1)
        acting = np.flatnonzero(effects).tolist()
        idle = np.flatnonzero(effects == 0).tolist()
        doubtful = []
        for parts in (acting, idle):
            bound = _PARTS_SLACK * tolerance(self.inexactness) * effects[parts].min(initial=np.inf)
            if parts and not self._passes(self._line(parts), bound):
                doubtful += parts
        return doubtful

    def _expand(self, derivatives: Derivatives, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measured slopes, a row for each direction, and the second derivatives between the directions."""
        count = block.shape[1]
        tangents = derivatives.tangent(block)
        are_finite = all(tangent is None or np.isfinite(tangent).all() for tangent in tangents)
        if anywhere(self.comm, not are_finite):
            raise ModelError(no_finite_derivative(self.what, derivatives.first_not_finite(self.comm)))
        curvature = np.zeros((count, count))
        if self.second_order:
            curvature = total(self.comm, block.T @ derivatives.hessian(block))
        slopes = []
        for i in range(count):
            columns = [None if tangent is None else tangent[:, i : i + 1] for tangent in tangents]
            slopes.append(self.measure(columns).ravel())
        return np.array(slopes), curvature

    def _passes(self, line: Line, bound: float) -> bool:
        """The cheapest test that can pass."""
        has_parts = len(self.directions) > 1
        if self.quadratic and not has_parts and self.inexactness < _EXACT_SOLVES:
            return True  # The long steps have settled it.
        are_idle_parts = has_parts and bound == 0
        if (self.affine and not self.second_order) or are_idle_parts:
            return line.follows_gradient(bound)
        return line.agrees_at_once(bound)

    def _confirm(self, line: Line, what: str) -> None:
        """Raise or warn, unless some step confirms each derivative or none can tell."""
        orders, strays = line.unconfirmed()
        if not orders and not len(strays):
            return
        if not line.repeats():
            raise ModelError(
                f"Two calls of {self.what} with the same m gave different results. Reset its time and its state (such "
                f"as the previous time step) at the start of every call, and seed any random numbers.{self.suspects()}"
            )
        found = [line.mismatch(order) for order in sorted(orders)]
        found += [line.mismatch(0, int(entry)) for entry in strays[:_MOST_STRAYS]]
        mismatches = [mismatch for mismatch in found if mismatch is not None]
        explained = tolerance(self.inexactness)
        # With an engine that reads the forms, a small mismatch is only warned of.
        refused = max(ALARM, explained) if self.function.engine.READS_FORMS else explained
        for mismatch in mismatches:
            if mismatch.relative > refused:
                raise ModelError(self._mismatch_message(mismatch, what))
        if mismatches and mismatches[0].relative > explained:
            warn(self.comm, self._mismatch_message(mismatches[0], what))
        elif 0 in orders and line.is_hidden_by_solvers():
            warn(
                self.comm,
                f"The derivative of {what} could not be checked: short steps are lost in a solver's absolute "
                f"tolerance, and long ones differ from it. Lower ksp_atol and snes_atol.{self.suspects()}",
            )
        elif 0 in orders and line.is_too_noisy():
            reason = f"nearby calls fail with {line.failure!r}" if line.failure else "it is too noisy for differences"
            warn(self.comm, f"The derivative of {what} could not be checked: {reason}.")

    def _mismatch_message(self, mismatch: Mismatch, what: str) -> str:
        suspects = self.suspects()
        causes = suspects
        if self.here.branch:
            causes += _LOOP.format(f" at {self.here.branch}")
        if not suspects:
            for kind, where in self.switches.items():
                causes += (
                    f" At {where} it may have a {kind} at this very m. {_SMOOTH}; or choose another point, with at=."
                )
        if not causes:
            causes = (
                " Part of it may be off the tape, as values that pass through NumPy are, or a solver may be too loose; "
                "check=False skips this check."
            )
        ordinal = "first" if mismatch.order == 0 else "second"
        amount = f"{mismatch.relative:.0%}" if mismatch.relative > ALARM else f"{mismatch.relative:.1%}"
        place = "" if mismatch.entry is None else " in one of its readings"
        return (
            f"The recorded {ordinal} derivative of {what} differs from finite differences by {amount}{place}.{causes}"
        )

    def _check_affinity(self, lines: list[Line], required: bool) -> None:
        straight = all(line.is_straight(self.affine) for line in lines)
        if required and not straight:
            unseen = f"{_LOOSE}{self.suspects()}" if self.affine else ""
            raise ModelError(
                "The forward model is not affine in m. Pass at= (the prior mean, say) to linearise it there: the "
                f"design is then locally optimal, and the posterior is the Laplace approximation.{unseen}"
            )
        if self.affine and not straight:
            # The slope is right here, so something that the tape lacks takes over further out.
            share = self._share_of_jumps(0)
            message = (
                f"The tape of {self.what} is affine, but misses {share:.0%} of its change across the prior. It has a "
                "jump, or a part that is off the tape."
            )
            self._report(share, 0, message)
        self.affine = self.affine and straight

    def _expansion(self, step: float) -> list[np.ndarray] | None:
        """The value and its derivatives, so far along the sum of the directions."""
        if step not in self._expansions:
            try:
                with warnings.catch_warnings(action="ignore"), announce(f"Looking for jumps in {self.what}"):
                    found = self._expansion_at(step)
                self._expansions[step] = found if np.isfinite(found).all() else None
            except Exception:  # The step has left the model's range.
                self._expansions[step] = None
        return self._expansions[step]

    def _expansion_at(self, step: float) -> list[np.ndarray]:
        direction = self._block.sum(axis=1)
        point = self.here.point + step * direction
        try:
            there = self.here if step == 0 else self.function.tape(point, self.here.weights)
        except FlatModelError:
            # On this side of a branch it gives plain numbers.
            value = self.measure(self.function.run(point)).ravel()
            slope = np.zeros_like(value)
            curvature = np.zeros_like(value)
        else:
            slopes, curvatures = self._expand(there.derivatives, direction[:, None])
            value = self.measure(there.results).ravel()
            slope = slopes[0]
            curvature = curvatures[0]
        return [value, slope, curvature] if self.second_order else [value, slope]

    def _share_of_jumps(self, order: int) -> float:
        """The share of jumps in the change of the value (order 0) or of the slope (order 1), across the prior."""
        here = self._expansion(0.0)
        size_here = 0.0 if here is None else size(here[order])
        floor = size_here * max(_NEGLIGIBLE_CHANGE[order], SLOPE_AMPLIFICATION * self.inexactness)
        return jumps.share_of_jumps(self._expansion, order, floor)

    def _report(self, share: float, order: int, message: str) -> None:
        if share > jumps.SERIOUS[order]:
            raise ModelError(message + self.suspects())
        if share > jumps.NOTICEABLE[order]:
            warn(self.comm, message + self.suspects())

    def _check_smoothness(self, blindly: bool) -> None:
        """Refuse jumps and, for second derivatives, kinks. They are sought if the tape shows any, or `blindly`."""
        where = " or ".join(dict.fromkeys(self.switches.values())) or "some line"
        if blindly or "jump" in self.switches:
            share = self._share_of_jumps(0)
            message = (
                f"There is a jump in {self.what}, at {where}: jumps make {share:.0%} of its change across the prior, "
                f"and no derivative sees a discontinuity. {_SMOOTH}."
            )
            self._report(share, 0, message)
        if self.second_order and (blindly or self.switches):
            share = self._share_of_jumps(1)  # A kink is a jump in the slope.
            message = (
                f"There is no second derivative of {self.what}: it has a kink at {where}, and kinks make {share:.0%} "
                f"of the change of its slope across the prior. {_SMOOTH}; or use GlOptimal, which needs no curvature."
            )
            self._report(share, 1, message)
