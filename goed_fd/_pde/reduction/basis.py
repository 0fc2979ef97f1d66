"""The few directions that sensors can see. docs/explanation/method.md compares the ways to find them."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from goed_fd._core.progress import announce
from goed_fd._core.ranks import warn
from goed_fd._pde.linalg.eigen import leading_eigenpairs
from goed_fd._pde.linalg.white import Growing, WhiteSpace, combine, units
from goed_fd._pde.reduction import costs
from goed_fd._pde.reduction.costs import KRYLOV_BLOCK, memory_needed
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.support import memory
from goed_fd._pde.support.parallel import Communicators, first_ranks_result

LEAST_RANK = 32  # A truncated basis keeps so many directions, so that very noisy sensors are still told apart.
_VERIFYING_BLOCK = 8
_WIDE_BLOCK = 64  # From here on, a block can spare some columns for random weights, which verify the basis.
_WIDEST_BLOCK = 256  # Few problems have a higher rank.
_LEAST_KRYLOV_SWEEPS = 4  # Two steps, each with an adjoint and a tangent sweep.
_HUGE_READING = 1e4  # in units of its noise. Beyond it, even what an orthonormalisation drops can matter.
_HUGE_EIGENVALUE = 1e12  # Beside this, rounding is as large as the eigenvalues that a truncated basis should keep.
_SEARCHING = "Finding what the sensors see"


class Action(Protocol):
    """A map B from whitened unknowns to `size` whitened readings."""

    space: WhiteSpace
    size: int
    sweep_width: int
    """How many columns to take at once, if each call has to factorise the model's steps again. Otherwise zero."""

    def apply(self, whitened: np.ndarray) -> np.ndarray: ...

    def adjoint(self, weights: np.ndarray) -> np.ndarray: ...


def _width(operator: Action) -> int:
    return max(operator.space.width, operator.sweep_width)


def _tangents(operator: Action, fields: np.ndarray, comms: Communicators) -> np.ndarray:
    """B on a wide block, in shared batches."""

    def of_batch(batch: slice) -> np.ndarray:
        return operator.apply(fields[:, batch])

    shape = (operator.size, fields.shape[1])
    return comms.columns(of_batch, shape, _width(operator), "Finding how the readings respond")


def _adjoints(operator: Action, weights: np.ndarray, comms: Communicators) -> np.ndarray:
    """``B*`` on a wide block, in shared batches."""
    shape = (operator.space.rows, weights.shape[1])
    return comms.columns(lambda batch: operator.adjoint(weights[:, batch]), shape, _width(operator), _SEARCHING)


class Basis(NamedTuple):
    """A block U of orthonormal whitened `fields`, and their whitened `readings` B U, of shape (readings, rank)."""

    fields: np.ndarray
    readings: np.ndarray

    def diagonalised(self, comms: Communicators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition: left vectors, descending values, and right vectors as fields."""
        left, singular, right = comms.on_root(lambda: np.linalg.svd(self.readings, full_matrices=False))
        return left, singular, combine(self.fields, right.T)


def exact(operator: WhitenedForward, comms: Communicators) -> Basis:
    """All that the readings see: from an adjoint solve for each reading, or a tangent for each unknown if fewer."""
    space = operator.space
    model = operator.model
    if space.dim < operator.size:
        fields, _ = space.orthonormalise(units(space.comm, space.rows, np.arange(space.dim)), comms)
        return Basis(fields, _tangents(operator, fields, comms))
    # A batch's adjoint sweep starts at its latest time, so the readings are taken in the order of their times.
    order = np.argsort(model.readings.times[operator.rows], kind="stable")

    def gradients_of(batch: slice) -> np.ndarray:
        unit_weights = np.eye(batch.stop - batch.start)
        return model.gradients(unit_weights, operator.rows[order[batch]])

    def all_gradients() -> np.ndarray:
        return comms.columns(gradients_of, (space.rows, operator.size), _width(operator), _SEARCHING)

    def readings_from(coordinates: np.ndarray) -> np.ndarray:
        """A gradient's coordinates in the basis are what its reading takes from each direction."""
        in_given_order = coordinates.T[np.argsort(order)]
        return operator.noise.whiten(in_given_order)

    fields, coordinates = space.orthonormalise(all_gradients(), comms)
    readings = readings_from(coordinates)
    has_dropped_some = fields.shape[1] < operator.size
    if has_dropped_some and comms.on_root(lambda: abs(readings).max(initial=0.0) > _HUGE_READING):
        # What was dropped is a ten-millionth of a reading, which still counts beside a very diffuse unknown.
        gradients = all_gradients()  # The first ones were overwritten by the basis.
        fields = Growing(fields).add(space.extension(fields, gradients, comms))
        readings = readings_from(space.inner(fields, gradients))
    return Basis(fields, readings)


def leading(operator: WhitenedForward, comms: Communicators, count: int, threshold: float = np.inf) -> Basis:
    """The `count` leading eigenvectors of the misfit Hessian ``B* B``, and all others above `threshold`, by SLEPc.

    It works on ``B B*``, which has the same non-zero eigenvalues, vectors as short as the data, and no mass matrix.
    """
    space = operator.space
    size = min(count, operator.size, space.dim)

    def require(rank: int) -> None:
        numbers = memory_needed(space, rank, operator.size)
        memory.require(comms, numbers, f"A basis of rank {rank}", "Ask for a lower rank=.")

    def misfit(weights: np.ndarray) -> np.ndarray:
        return operator.apply(operator.adjoint(weights))

    def eigenpairs() -> tuple[np.ndarray, np.ndarray]:
        with announce(_SEARCHING):
            return leading_eigenpairs(misfit, operator.size, space.comm, size, threshold)

    require(size)
    # A Krylov sequence cannot be shared among members.
    eigenvalues, left = first_ranks_result(comms.members, eigenpairs)
    if len(eigenvalues) > size:
        require(len(eigenvalues))
    if eigenvalues.max(initial=0.0) > _HUGE_EIGENVALUE and len(eigenvalues) < min(operator.size, space.dim):
        warn(
            comms.everyone,
            f"Some sensors are so precise (the largest misfit eigenvalue is {eigenvalues[0]:.0e}) that rounding "
            'hides the small eigenvalues from SLEPc. Use method="exact".',
        )
    fields, _ = space.orthonormalise(_adjoints(operator, left, comms), comms)
    return Basis(fields, _tangents(operator, fields, comms))


def bidiagonalised(operator: Action, comms: Communicators, threshold: float) -> Basis:
    """The singular vectors of B whose squared values exceed `threshold`, by Golub and Kahan's method on blocks."""
    with announce(_SEARCHING):
        fields, readings = _krylov_space(operator, comms, threshold)
    # The Gram matrix only suggests the rotation. What is dropped is judged by its own readings.
    ascending = comms.on_root(lambda: np.linalg.eigh(readings.T @ readings).eigenvectors)
    rotation = ascending[:, ::-1]
    rotated = readings @ rotation
    kept = comms.on_root(lambda: np.einsum("ij,ij->j", rotated, rotated) > threshold)
    kept[:LEAST_RANK] = True
    return Basis(combine(fields, rotation[:, kept]), rotated[:, kept])


def _krylov_space(operator: Action, comms: Communicators, threshold: float) -> Basis:
    """A basis that grows until B has no squared singular value far above `threshold` on a new block of it.

    Each step applies ``B*`` to the new part of the latest readings, and B to the new part of the result. A Krylov
    space misses a value that is repeated more often than a block is wide, so a step from random weights ends it.
    The weights and the readings have ``operator.size`` rows, which every rank holds.
    """
    space = operator.space
    block = max(KRYLOV_BLOCK, min(operator.sweep_width, _WIDEST_BLOCK))
    is_wide = block >= _WIDE_BLOCK
    random = np.random.default_rng(0)
    fields = Growing(np.zeros((space.rows, 0)))
    readings = Growing(np.zeros((operator.size, 0)))
    used_weights = Growing(np.zeros((operator.size, 0)))
    weights = random.standard_normal((operator.size, min(block, operator.size)))
    is_verifying = False
    while True:
        rank = fields.block.shape[1] + block
        # The fields are held twice while they are rotated. The readings are not, so their number is halved.
        numbers = memory_needed(space, 2 * rank, operator.size // 2)
        hint = "Ask for a lower rank=, or use more ranks for the mesh."
        memory.require(comms, numbers, f"A basis of rank {rank}", hint)

        used = used_weights.block
        if used.shape[1] + block < operator.size:
            weights, _ = np.linalg.qr(weights - combine(used, used.T @ weights))
        fresh = space.extension(fields.block, _adjoints(operator, weights, comms), comms)
        images = _tangents(operator, fresh, comms)
        used_weights.add(weights)
        fields.add(fresh)
        readings.add(images)

        largest = np.linalg.eigvalsh(images.T @ images).max(initial=0.0)
        is_exhausted = comms.agreed(largest <= 2 * threshold)
        if is_exhausted and is_verifying:
            return Basis(fields.block, readings.block)
        is_verifying = is_exhausted or is_wide
        if is_wide and not is_exhausted:
            # Sweeps are dear, so every step has room for the random weights that may end the search.
            ascending = np.linalg.eigh(images.T @ images).eigenvectors
            strongest = images @ ascending[:, -(block - _VERIFYING_BLOCK) :]
            filling = random.standard_normal((operator.size, block - strongest.shape[1]))
            weights = comms.on_root(partial(np.hstack, [strongest, filling]))
        elif is_verifying:
            weights = random.standard_normal((operator.size, _VERIFYING_BLOCK))
        else:
            # Random weights fill in for directions that have run out.
            filling = random.standard_normal((operator.size, block - images.shape[1]))
            weights = np.hstack([images, filling])


def exact_is_cheaper(operator: WhitenedForward, comms: Communicators) -> bool:
    """Whether `exact` fits in memory, and is either quick or no dearer than `bidiagonalised`, for a whole criterion."""
    columns = min(operator.size, operator.space.dim)
    needed_bytes = 8 * memory_needed(operator.space, columns, operator.size)
    if needed_bytes > memory.allowance(comms):
        return False
    if columns <= _LEAST_KRYLOV_SWEEPS * min(operator.sweep_width, _WIDEST_BLOCK):
        return True
    return costs.exact_basis_seconds(operator) <= max(costs.NEGLIGIBLE_SECONDS, costs.krylov_basis_seconds(operator))
