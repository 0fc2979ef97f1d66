"""The models of time and memory by which the PDE half chooses among its methods.

Each is a formula in the problem's sizes and never reads a clock, so a choice repeats on any machine and on every rank.
A wrong time can only pick a slower method, or a truncated basis in place of an exact one.

The coefficients are rough estimates, and no record was kept of timings behind them. The one for the rank was guessed
from the paper's two problems. A sweep is one column's way through the prior and the linearised model, in either
direction. The work of a sweep is each engine's own count, `Taped.work`.
"""

from goed_fd._pde.linalg.white import WhiteSpace
from goed_fd._pde.reduction.forward import WhitenedForward

NEGLIGIBLE_SECONDS = 1.0  # No accuracy is given up to save less.
KRYLOV_BLOCK = 32  # The bidiagonalisation takes so many columns in a step.

_SWEEP_SECONDS_FOR_AN_UNKNOWN = 2e-8
_SLOWDOWN_OF_AN_ITERATIVE_PRIOR = 100
_DENSE_SECONDS_FOR_A_PRODUCT = 2e-10
_WEIGHT_OF_A_READING = 4  # In the dense algebra on a basis, a reading counts as so many unknowns.

# The rank that the sensors see is taken to grow with the square root of their readings.
_RANK_OF_FEW_READINGS = 80
_RANK_FOR_A_ROOT_OF_READINGS = 3
_CLOSING_BLOCKS = 2  # One step finds that nothing is left, and one more verifies it.
_KRYLOV_DENSE_FACTOR = 1.5  # A Krylov basis costs the dense algebra of an exact one that is so much wider.

_SWEEPS_FOR_A_SERIES = 3  # A sensor's compressed series counts as so many sweeps.
_FEW_DIRECTIONS = 150  # On a smaller basis, a Hessian is never approximated.

_OVERHEAD_SECONDS_OF_AN_ITERATION = 2e-3
_MOST_ITERATIONS = 300

# A basis is held with so many batches of columns, square matrices, and matrices of its readings.
_BATCHES_HELD = 12
_SQUARE_MATRICES_HELD = 4
_READING_MATRICES_HELD = 6
_BATCHES_HELD_BY_CONJUGATE_GRADIENTS = 16


# Time


def sweep_seconds(operator: WhitenedForward) -> float:
    """What one column takes through the prior and the model."""
    seconds = _SWEEP_SECONDS_FOR_AN_UNKNOWN * (operator.model.taped.work + operator.space.dim)
    if operator.model.prior.quick:
        return seconds
    return seconds * _SLOWDOWN_OF_AN_ITERATIVE_PRIOR


def _dense_seconds(operator: WhitenedForward, columns: float) -> float:
    """What it takes to make so many columns orthonormal, and to build a criterion on them."""
    rows = operator.space.dim + _WEIGHT_OF_A_READING * operator.size
    return _DENSE_SECONDS_FOR_A_PRODUCT * columns**2 * rows


def _krylov_columns(operator: WhitenedForward) -> float:
    """How many columns the bidiagonalisation is likely to take."""
    seen = _RANK_OF_FEW_READINGS + _RANK_FOR_A_ROOT_OF_READINGS * operator.size**0.5
    return min(operator.size, operator.space.dim, seen) + _CLOSING_BLOCKS * KRYLOV_BLOCK


def exact_basis_seconds(operator: WhitenedForward) -> float:
    """A basis from one sweep for each reading, or for each unknown if those are fewer."""
    columns = min(operator.size, operator.space.dim)
    return sweep_seconds(operator) * columns + _dense_seconds(operator, columns)


def krylov_basis_seconds(operator: WhitenedForward) -> float:
    """A basis by bidiagonalisation, which takes an adjoint and a tangent sweep for each column."""
    columns = _krylov_columns(operator)
    return sweep_seconds(operator) * 2 * columns + _dense_seconds(operator, _KRYLOV_DENSE_FACTOR * columns)


def series_beats_krylov(operator: WhitenedForward, times: int) -> bool:
    """Whether sweeping once for each series of so many `times` is cheaper than bidiagonalising the model itself."""
    return _SWEEPS_FOR_A_SERIES * operator.size / times <= 2 * _krylov_columns(operator)


def whole_hessian_is_costly(operator: WhitenedForward, directions: int) -> bool:
    """Whether a Hessian action, which is two sweeps, would take long for each of a basis's directions."""
    return directions > _FEW_DIRECTIONS and 2 * directions * sweep_seconds(operator) > NEGLIGIBLE_SECONDS


def design_seconds(operator: WhitenedForward, readings: float, solves: int) -> float:
    """One design of so many readings, by a method that iterates on `solves` columns, with two sweeps for each."""
    iterations = min(2 + readings, _MOST_ITERATIONS)  # A Krylov space is exhausted after about one for each reading.
    return float(iterations * (_OVERHEAD_SECONDS_OF_AN_ITERATION + 2 * sweep_seconds(operator) * solves))


# Memory, in numbers of eight bytes on each rank


def memory_needed(space: WhiteSpace, columns: int, readings: int) -> float:
    """For a basis of this many columns, and for a criterion built on it."""
    rank = min(columns, space.dim)
    fields = space.dim / space.comm.size * (rank + _BATCHES_HELD * space.width)
    return fields + _SQUARE_MATRICES_HELD * rank**2 + _READING_MATRICES_HELD * readings * rank


def memory_for_probes(space: WhiteSpace, probes: int, quantities: int) -> float:
    """For so many probes, their images under each quantity's Hessian, and the solves with them."""
    columns = probes * (1 + quantities) + _BATCHES_HELD_BY_CONJUGATE_GRADIENTS * space.width
    return space.dim / space.comm.size * columns
