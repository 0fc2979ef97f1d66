"""The package's exceptions, and checks of plain arguments."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Indices: TypeAlias = Sequence[int]
"""A design as the package works with it: the checked indices of its candidates."""


class ModelError(ValueError):
    """A forward model or a goal cannot be used as it is written.

    Examples
    --------
    >>> try:
    ...     goed.GlOptimal(problem, lambda m: 1.0)
    ... except goed.ModelError as error:
    ...     print(str(error).partition(".")[0])
    As far as the tape shows, the goal does not depend on m
    """


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an ``int`` of at least `least`, or say why it is not one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _as_float(value: Any) -> float:
    """A number as a ``float``, and anything else, text included, as NaN."""
    try:
        return math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        return math.nan


def finite_number(value: Any, name: str) -> float:
    """Return `value` as a finite ``float``, or say why it is not one."""
    number = _as_float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return number


def positive_number(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a finite, positive ``float``, or say why it is not one."""
    number = _as_float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be one finite number, {kind}, not {value!r}.")
    return number


def goal_weights(weights: Any, count: int) -> np.ndarray:
    """Return `weights` as an array with one for each of `count` goals."""
    try:
        array = np.atleast_1d(np.array(weights, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"weights must be numbers, one for each goal, not {weights!r}.") from None
    if array.shape != (count,):
        goals = "goal" if count == 1 else "goals"
        raise ValueError(f"There are {array.size} weights for {count} {goals}. Give one for each.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError(f"weights must be finite, not negative, and not all zero, but they are {array.tolist()}.")
    return array


def candidate_indices(indices: Any, count: int, name: str, distinct: bool = True) -> np.ndarray:
    """Return `indices` as an array of integers below `count`, in the order given."""
    try:
        array = np.array(list(indices))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a sequence of candidate indices, such as [3, 17], not {indices!r}.") from None
    if array.size == 0:
        return np.zeros(0, dtype=int)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must hold integer candidate indices, not {array.dtype} values of shape {array.shape}. "
            "For a name, pass sensors.names.index(name). For a mask, such as numpy.array(sensors.sites) == site, pass "
            "numpy.flatnonzero(mask)."
        )
    outside = array[(array < 0) | (array >= count)]
    if outside.size:
        raise ValueError(f"{name} has index {outside[0]}, out of range: the candidates are 0 to {count - 1}.")
    values, times = np.unique(array, return_counts=True)
    is_repeated = times > 1
    if len(array) == count and array.max() <= 1 and is_repeated.any():
        raise ValueError(
            f"{name} has a 0 or a 1 for each of the {count} candidates, so it looks like a mask and not like their "
            "indices. Pass numpy.flatnonzero(mask)."
        )
    if distinct and is_repeated.any():
        raise ValueError(
            f"{name} has the repeated index {values[is_repeated][0]}. Give each candidate once; "
            "to allow two sensors in one place, list that point twice among the candidates."
        )
    return array.astype(int)
