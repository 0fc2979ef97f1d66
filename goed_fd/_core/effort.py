"""The cost models of the searches, the bounds and the page.

A search decides how much to try from these estimates, and never from a clock, so that a seed gives the same design
on every machine. Each coefficient is a rough time in seconds on one core with one BLAS thread. Only their ratios and
orders of magnitude matter. ``benchmarks/effort.py`` prints the models beside measured times, which
are up to three times as long.
"""

import math

import numpy as np

# One pass, which scores every candidate as the next sensor.
_PASS_OVERHEAD = 1e-4  # the calls of NumPy
_READ_ENTRY = 5e-10  # for each entry of the Jacobian
_MULTIPLY_ENTRY = 6e-11  # for each product of such an entry with a row of the design
_SCORE_PAIR = 1.5e-8  # for each pair of a candidate's row and a design's row
_GRADIENTS_IN_A_PASS = 32  # more gradients than this take as long as a second pass

# Enumeration by Schur complements.
_SCHUR_ENTRY = 4e-8  # for each entry of a matrix that is updated
_SCHUR_BATCH = 3e-5  # the calls of NumPy for one batch of partial designs

# The value of one design among many, which are factorised as a stack.
_VALUE_OVERHEAD = 2e-6  # the calls of LAPACK
_VALUE_ENTRY = 1e-8  # for each entry of a matrix that is made
_VALUE_PRODUCT = 2e-10

# One Newton step of a bound.
_NEWTON_OVERHEAD = 4e-4
_NEWTON_PRODUCT = 1e-10

USERS_CRITERION_SECONDS = 1e-4
"""A guess at one call of a user's own criterion."""


def _coarse(rank: int) -> float:
    """The nearest power of 2. Rounding can change a numerical rank, and that should not change a search."""
    return float(2 ** np.round(np.log2(1 + rank)))


def pass_seconds(rows: int, rank: int, design_rows: int) -> float:
    """One pass over a Jacobian of so many `rows` and columns, for one gradient and a design of `design_rows`."""
    coarse_rank = _coarse(rank)
    each_row = coarse_rank * _READ_ENTRY + design_rows * (coarse_rank * _MULTIPLY_ENTRY + _SCORE_PAIR)
    return float(_PASS_OVERHEAD + rows * each_row)


def passes_of_a_variance(gradients: int, hessians: int) -> int:
    """How many such passes a variance takes."""
    for_gradients = 2 if gradients > _GRADIENTS_IN_A_PASS else 1
    return for_gradients + hessians


def passes_of_a_worst_case(size: int, lost: int) -> float:
    """How many passes of the intact criterion the worst loss takes. Most moves are ruled out after a few losses."""
    return (2 + size / 4) ** lost


def value_seconds(rank: int, design_rows: int, gradients: int, axes: list[int]) -> float:
    """One design's value, for so many `gradients` and for Hessians with so many `axes`."""
    height = _coarse(rank) + design_rows
    columns = design_rows + _coarse(gradients + sum(axes))
    products = 2 * design_rows * columns + sum(_coarse(count) ** 2 for count in axes) / 2
    return _VALUE_OVERHEAD + height * (_VALUE_ENTRY * columns + _VALUE_PRODUCT * products)


def schur_seconds(candidates: int, sensors: int, hessians: int) -> float:
    """Enumerating every choice of so many `sensors` by Schur complements."""
    entries = min(math.comb(candidates + 2, sensors), 10**30)  # of all the matrices that are made; it must fit a float
    batches = sensors * (candidates - sensors) * candidates if sensors > 3 else 0
    return _SCHUR_ENTRY * (1 + hessians / 2) * entries + _SCHUR_BATCH * batches


def newton_step_seconds(jacobian_shape: tuple[int, ...], columns: int, size: int) -> float:
    """One Newton step of a bound, for a goal of so many `columns` and designs of this `size`."""
    count, rows_of_each, rank = jacobian_shape
    weighted_candidates = min(count, 3 * size + 8)  # about so many weights are not zero
    gradient = count * rows_of_each * min(columns, rank)
    hessian = 6 * (weighted_candidates * rows_of_each) ** 2
    return _NEWTON_OVERHEAD + _NEWTON_PRODUCT * rank * (gradient + hessian)
