"""The few directions that sensors can see. docs/explanation/method.md compares the ways to find them."""

from contextlib import closing
from typing import NamedTuple, Protocol

import numpy as np

from goed_fd._core.progress import progress
from goed_fd._core.ranks import warn
from goed_fd._pde.linalg.eigen import leading_eigenpairs
from goed_fd._pde.linalg.white import Growing, WhiteSpace, combine, units
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.support import memory
from goed_fd._pde.support.parallel import Communicators, first_ranks_result

LEAST_RANK = 32  # of a truncated basis, so that very noisy sensors are still told apart
_BLOCK = 32  # columns of a Krylov step


class Action(Protocol):
    """A map B from whitened unknowns to `size` whitened readings."""

    space: WhiteSpace
    size: int

    def apply(self, whitened: np.ndarray) -> np.ndarray: ...

    def adjoint(self, weights: np.ndarray) -> np.ndarray: ...


def expected_rank(operator: Action) -> float:
    """How many columns `bidiagonalised` takes. It is a guess from the paper's problems."""
    return min(operator.size, operator.space.dim, 80 + 3 * operator.size**0.5) + 2 * _BLOCK


def memory_needed(space: WhiteSpace, columns: int, readings: int) -> float:
    """How many numbers a rank holds for a basis of this many columns, and for a criterion built on it."""
    rank = min(columns, space.dim)
    return space.dim / space.comm.size * (rank + 12 * space.width) + 4 * rank**2 + 6 * readings * rank


def _tangents(operator: Action, fields: np.ndarray, comms: Communicators) -> np.ndarray:
    shape = (operator.size, fields.shape[1])
    return comms.columns(
        lambda batch: operator.apply(fields[:, batch]), shape, operator.space.width, "Finding how the readings respond"
    )


def _adjoints(operator: Action, weights: np.ndarray, comms: Communicators) -> np.ndarray:
    shape = (operator.space.rows, weights.shape[1])
    return comms.columns(
        lambda batch: operator.adjoint(weights[:, batch]), shape, operator.space.width, "Finding what the sensors see"
    )


class Basis(NamedTuple):
    """Orthonormal whitened `fields`, and the whitened `readings` (rows) that each (columns) gives."""

    fields: np.ndarray
    readings: np.ndarray

    def diagonalised(self, comms: Communicators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition: left vectors, descending values, and right vectors as fields."""
        left, singular, right = comms.on_root(lambda: np.linalg.svd(self.readings, full_matrices=False))
        return left, singular, combine(self.fields, right.T)


def exact(operator: WhitenedForward, comms: Communicators) -> Basis:
    """All that the readings see: from an adjoint solve for each reading, or a tangent for each unknown if fewer."""
    space, model = operator.space, operator.model
    if space.dim < operator.size:
        fields, _ = space.orthonormalise(units(space.comm, space.rows, np.arange(space.dim)), comms)
        return Basis(fields, _tangents(operator, fields, comms))
    order = np.argsort(model.readings.times[operator.rows], kind="stable")  # a batch's sweep starts at its latest time

    def representers(batch: slice) -> np.ndarray:
        return model.gradients(np.eye(batch.stop - batch.start), operator.rows[order[batch]])

    def gradients() -> np.ndarray:
        return comms.columns(representers, (space.rows, operator.size), space.width, "Finding what the sensors see")

    fields, coordinates = space.orthonormalise(gradients(), comms)
    readings = operator.noise.whiten(coordinates.T[np.argsort(order)])
    if fields.shape[1] < operator.size and comms.on_root(lambda: abs(readings).max(initial=0.0) > 1e4):
        # What was dropped is a ten-millionth of a reading, which still counts beside a very diffuse unknown.
        block = gradients()
        fields = Growing(fields).add(space.extension(fields, block, comms))
        readings = operator.noise.whiten(space.inner(fields, block).T[np.argsort(order)])
    return Basis(fields, readings)


def leading(operator: WhitenedForward, comms: Communicators, count: int, threshold: float = np.inf) -> Basis:
    """The `count` leading eigenvectors of the misfit Hessian ``B* B``, and all others above `threshold`, by SLEPc.

    It works on ``B B*``, which has the same non-zero eigenvalues, vectors as short as the data, and no mass matrix.
    """
    space, size = operator.space, min(count, operator.size, operator.space.dim)

    def require(rank: int) -> None:
        memory.require(
            comms, memory_needed(space, rank, operator.size), f"A basis of rank {rank}", "Ask for a lower rank=."
        )

    def eigenpairs() -> tuple[np.ndarray, np.ndarray]:
        def misfit(weights: np.ndarray) -> np.ndarray:
            next(actions, None)
            return operator.apply(operator.adjoint(weights))

        expected = 2 * size if threshold == np.inf else 150 + int(5 * operator.size**0.5)  # for the bar alone
        with closing(progress(range(expected), "Finding what the sensors see")) as actions:
            return leading_eigenpairs(misfit, operator.size, space.comm, size, threshold)

    require(size)
    # A Krylov sequence cannot be shared among members.
    eigenvalues, left = first_ranks_result(comms.members, eigenpairs)
    if len(eigenvalues) > size:
        require(len(eigenvalues))
    if eigenvalues.max(initial=0.0) > 1e12 and len(eigenvalues) < min(operator.size, space.dim):
        warn(
            comms.everyone,
            f"Some sensors are so precise (the largest misfit eigenvalue is {eigenvalues[0]:.0e}) that rounding "
            'hides the small eigenvalues from SLEPc. Use method="exact".',
        )
    fields, _ = space.orthonormalise(_adjoints(operator, left, comms), comms)
    return Basis(fields, _tangents(operator, fields, comms))


def bidiagonalised(operator: Action, comms: Communicators, threshold: float) -> Basis:
    """The singular vectors of B whose squared values exceed `threshold`, by Golub and Kahan's method on blocks.

    Each step applies ``B*`` to the new part of the latest readings, and B to the new part of the result. A Krylov
    space misses a value that is repeated more often than a block is wide, so a step from random weights ends it.
    """
    space, random = operator.space, np.random.default_rng(0)
    fields, read, left = (Growing(np.zeros((rows, 0))) for rows in (space.rows, operator.size, operator.size))
    weights, verifying = random.standard_normal((operator.size, min(_BLOCK, operator.size))), False
    with closing(progress(range(int(5 + operator.size**0.5 / 12)), "Finding what the sensors see")) as steps:
        while True:
            next(steps, None)
            rank = fields.block.shape[1] + _BLOCK
            request, hint = f"A basis of rank {rank}", "Ask for a lower rank=, or use more ranks for the mesh."
            memory.require(comms, memory_needed(space, 2 * rank, operator.size // 2), request, hint)
            if left.block.shape[1] + _BLOCK < operator.size:
                weights = np.linalg.qr(weights - combine(left.block, left.block.T @ weights))[0]
            fresh = space.extension(fields.block, _adjoints(operator, weights, comms), comms)
            images = _tangents(operator, fresh, comms)
            for block, columns in ((left, weights), (fields, fresh), (read, images)):
                block.add(columns)
            largest = np.linalg.eigvalsh(images.T @ images).max(initial=0.0)
            exhausted = comms.on_root(lambda: largest <= 2 * threshold)  # noqa: B023
            if exhausted and verifying:
                break
            verifying = exhausted
            width = 8 if verifying else _BLOCK
            weights = images[:, : 0 if verifying else width]
            weights = np.hstack([weights, random.standard_normal((operator.size, width - weights.shape[1]))])
    # The Gram matrix only suggests the rotation. What is dropped is judged by its own readings.
    rotation = comms.on_root(lambda: np.linalg.eigh(read.block.T @ read.block)[1])[:, ::-1]
    readings = read.block @ rotation
    kept = comms.on_root(lambda: np.einsum("ij,ij->j", readings, readings) > threshold)
    kept[:LEAST_RANK] = True
    return Basis(combine(fields.block, rotation[:, kept]), readings[:, kept])


def sweep_seconds(operator: WhitenedForward) -> float:
    """Roughly what one column takes through the prior and the model. It comes from sizes, so choices repeat."""
    return 2e-8 * (operator.model.taped.work + operator.space.dim) * (1 if operator.model.prior.quick else 100)


def exact_is_cheaper(operator: WhitenedForward, comms: Communicators) -> bool:
    """Whether `exact` fits in memory, and is either quick or no dearer than `bidiagonalised`, for a whole criterion."""
    space, sweep = operator.space, sweep_seconds(operator)
    columns = min(operator.size, space.dim)
    if 8 * memory_needed(space, columns, operator.size) > memory.allowance(comms):
        return False
    found = expected_rank(operator)

    def seconds(sweeps: float, directions: float) -> float:
        return sweep * sweeps + 2e-10 * directions**2 * (space.dim + 4 * operator.size)

    return seconds(columns, columns) <= max(1.0, seconds(2 * found, 1.5 * found))
