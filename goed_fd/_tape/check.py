"""Checking recorded derivatives against finite differences of the user's own function."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from .._support.errors import ModelError, SolveError
from .._support.parallel import warn
from .record import REWRITES

# In prior deviations. Small steps suit a strongly nonlinear model, and large ones a noisy one.
_STEPS = (1e-2, 1e-3, 1e-1, 1e-4, 1.0, 1e-5, 10.0, 1e-6, 100.0, 1e-7, 1e3)
_AGREEMENT = 1e-3
_ALARM = 2e-2


def _size(array: np.ndarray) -> float:
    return float(np.linalg.norm(array))


def tolerance(inexactness: float) -> float:
    """The relative mismatch that solves of this relative tolerance can explain."""
    return min(max(_AGREEMENT, 300 * inexactness), 0.1)


def check_derivatives(
    along: Callable[[float], np.ndarray],
    value: np.ndarray,
    recorded: list[np.ndarray],
    inexactness: float,
    what: str,
    comm: MPI.Comm,
) -> None:
    """Raise `ModelError` if the `recorded` first (and second) derivatives of ``along(step)`` at 0 are wrong.

    A derivative passes at the first step whose central difference agrees with it. It fails only if differences at
    neighbouring steps agree with each other far better than with it, so rounding and solver noise raise no alarm.
    """
    scale, allowed = sum(map(_size, recorded)), tolerance(inexactness)
    unproven = set(range(len(recorded)))
    differences: dict[float, list[np.ndarray]] = {}
    for step in _STEPS:
        with suppress(SolveError):  # the step may have left the model's range
            ahead, behind = along(step), along(-step)
            differences[step] = found = [(ahead - behind) / (2 * step), (ahead - 2 * value + behind) / step**2]
            unproven -= {order for order in unproven if _size(found[order] - recorded[order]) <= allowed * scale}
        if not unproven:
            return
    if _size(along(0.0) - value) > allowed * min(scale + _size(value), max(scale, 1e-3 * _size(value))):
        raise ModelError(
            f"Two calls of {what} with the same m gave different results. Reset its time and its state (such as the "
            "previous time step) at the start of every call, and seed any random numbers."
        )
    ordered = [differences[step] for step in sorted(differences)]
    for order in sorted(unproven):
        # A solver that does not react to a small step gives exact zeros, which agree and prove nothing.
        usable = [found[order] for found in ordered if 0 < _size(found[order]) < np.inf]
        pairs = [(_size(a - b), a) for a, b in zip(usable, usable[1:], strict=False)]
        spread, best = min(
            pairs, key=lambda pair: pair[0] / (scale + _size(pair[1])), default=(np.inf, recorded[order])
        )
        mismatch, name = _size(best - recorded[order]), ("first", "second")[order]
        relative = mismatch / max(scale, _size(best), np.finfo(float).tiny)
        if mismatch <= 10 * spread:
            if 0 < scale < 10 * spread and order == 0:
                warn(comm, f"The derivative of {what} could not be checked: it is too noisy for finite differences.")
        elif relative <= max(_ALARM, allowed):
            warn(
                comm,
                f"The recorded {name} derivative of {what} is off by {relative:.1%}. Tighten its solvers' tolerances, "
                "fix its quadrature with dx(degree=...), or look for a path off the tape, such as .dat.data.",
            )
        else:
            raise ModelError(
                f"The recorded {name} derivative of {what} differs from finite differences by {relative:.0%}. Most "
                "likely part of it is off the tape, as a copy through .dat.data is. A kink (abs, max_value), a loose "
                f"solver or coarse quadrature can also be the cause; check=False skips this check.\n{REWRITES}"
            )


def _bend(along: Callable[[float], np.ndarray], value: np.ndarray, slope: np.ndarray, step: float) -> float:
    try:
        return _size(along(step) - value - step * slope)
    except SolveError:
        return np.inf


def is_plainly_affine(
    along: Callable[[float], np.ndarray], value: np.ndarray, slope: np.ndarray, inexactness: float
) -> bool:
    """Whether one whole step follows the recorded slope."""
    return _bend(along, value, slope, 1.0) <= tolerance(inexactness) * _size(slope)


def check_affinity(
    along: Callable[[float], np.ndarray],
    value: np.ndarray,
    slope: np.ndarray,
    inexactness: float,
    affine: bool | None,
    required: bool,
) -> bool | None:
    """Whether a function whose forms are `affine`, or not, is so over three prior deviations."""
    # Where the forms show a nonlinearity, no loose solver excuses it.
    inexactness = 0.0 if affine is False else inexactness
    allowed = (tolerance(inexactness) if affine or inexactness else 1e-7) * 3 * _size(slope)
    allowed += max(1e-11, min(100 * inexactness, 1e-3)) * _size(value)
    straight = max(_bend(along, value, slope, step) for step in (3.0, -3.0)) <= allowed
    if required and not straight:
        raise ModelError(
            "The forward model is not affine in m. Pass at= (the prior mean, say) to linearise it there: the "
            "design is then locally optimal, and the posterior is the Laplace approximation."
        )
    return affine and straight
