"""The few directions in the unknowns that sensors can see. The page on the method compares the ways to find them."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from .._linalg.eigen import leading_eigenpairs
from .._linalg.white import WhiteSpace, combine, units
from .._support import memory
from .._support.parallel import Team, on_root, warn
from .._support.progress import progress
from .forward import Survey

LEAST_RANK = 32  # of a truncated basis, so that very noisy sensors are still told apart
_BLOCK = 32  # columns of a Krylov step


def footprint(space: WhiteSpace, columns: int, readings: int) -> float:
    """How many numbers a rank holds for a basis of this many columns, and for a criterion built on it."""
    rank = min(columns, space.dim)
    return space.dim / space.comm.size * (rank + 12 * space.width) + 4 * rank**2 + 6 * readings * rank


def _tangents(survey: Survey, fields: np.ndarray, team: Team) -> np.ndarray:
    shape = (survey.size, fields.shape[1])
    return team.columns(lambda batch: survey.apply(fields[:, batch]), shape, survey.space.width, "Tangents")


def _adjoints(survey: Survey, weights: np.ndarray, team: Team) -> np.ndarray:
    shape = (survey.space.rows, weights.shape[1])
    return team.columns(lambda batch: survey.adjoint(weights[:, batch]), shape, survey.space.width, "Adjoint solves")


class Basis(NamedTuple):
    """Orthonormal whitened `fields`, and the whitened `readings` (rows) that each (columns) gives."""

    fields: np.ndarray
    readings: np.ndarray

    def diagonalised(self, team: Team) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition: left vectors, descending values, and right vectors as fields."""
        left, singular, right = team.on_root(lambda: np.linalg.svd(self.readings, full_matrices=False))
        return left, singular, combine(self.fields, right.T)


def exact(survey: Survey, team: Team) -> Basis:
    """All that a survey sees: from an adjoint solve for each reading, or a tangent for each unknown if fewer."""
    space, model = survey.space, survey.model
    if space.dim < survey.size:
        fields, _ = space.orthonormalise(units(space.comm, space.rows, np.arange(space.dim)), team)
        return Basis(fields, _tangents(survey, fields, team))
    order = np.argsort(model.readings.times[survey.rows], kind="stable")  # a batch's sweep starts at its latest time

    def representers(batch: slice) -> np.ndarray:
        return model.gradients(np.eye(batch.stop - batch.start), survey.rows[order[batch]])

    block = team.columns(representers, (space.rows, survey.size), space.width, "Adjoint solves")
    fields, coordinates = space.orthonormalise(block, team)
    return Basis(fields, survey.noise.whiten(coordinates.T[np.argsort(order)]))


def leading(survey: Survey, team: Team, count: int, threshold: float = np.inf) -> Basis:
    """The `count` leading eigenvectors of the misfit Hessian ``B* B``, and all others above `threshold`, by SLEPc.

    It works on ``B B*``, which has the same non-zero eigenvalues, vectors as short as the data, and no mass matrix.
    """
    space, size = survey.space, min(count, survey.size, survey.space.dim)

    def require(rank: int) -> None:
        memory.require(team, footprint(space, rank, survey.size), f"A basis of rank {rank}", "Ask for a lower rank=.")

    def eigenpairs() -> tuple[np.ndarray, np.ndarray]:
        def misfit(weights: np.ndarray) -> np.ndarray:
            next(actions, None)
            return survey.apply(survey.adjoint(weights))

        expected = 2 * size if threshold == np.inf else 150 + int(5 * survey.size**0.5)  # for the bar alone
        with closing(progress(range(expected), "Eigenpairs")) as actions:
            return leading_eigenpairs(misfit, survey.size, space.comm, size, threshold)

    require(size)
    eigenvalues, left = on_root(team.members, eigenpairs)  # a Krylov sequence cannot be shared among members
    if len(eigenvalues) > size:
        require(len(eigenvalues))
    if eigenvalues.max(initial=0.0) > 1e12 and len(eigenvalues) < min(survey.size, space.dim):
        warn(
            team.everyone,
            f"Some sensors are so precise (the largest misfit eigenvalue is {eigenvalues[0]:.0e}) that rounding "
            'hides the small eigenvalues from SLEPc. Use method="exact".',
        )
    fields, _ = space.orthonormalise(_adjoints(survey, left, team), team)
    return Basis(fields, _tangents(survey, fields, team))


def _orthonormal_beside(known: np.ndarray, block: np.ndarray) -> np.ndarray:
    for _ in range(2):
        block = np.linalg.qr(block - known @ (known.T @ block))[0]
    return block


def bidiagonalised(survey: Survey, team: Team, threshold: float) -> Basis:
    """The singular vectors of B whose squared values exceed `threshold`, by Golub and Kahan's method on blocks.

    Each step applies ``B*`` to the new part of the latest readings, and B to the new part of the result. A Krylov
    space misses a value that is repeated more often than a block is wide, so a step from random weights ends it.
    """
    space, random = survey.space, np.random.default_rng(0)
    fields, readings, left = space.empty(), np.zeros((survey.size, 0)), np.zeros((survey.size, 0))
    weights, verifying = random.standard_normal((survey.size, min(_BLOCK, survey.size))), False
    with closing(progress(range(int(5 + survey.size**0.5 / 12)), "Finding what the sensors see")) as steps:
        while True:
            next(steps, None)
            rank = fields.shape[1] + _BLOCK
            request, cure = f"A basis of rank {rank}", "Ask for a lower rank=, or use more ranks for the mesh."
            memory.require(team, footprint(space, 2 * rank, survey.size // 2), request, cure)
            weights = _orthonormal_beside(left, weights) if left.shape[1] + _BLOCK < survey.size else weights
            fresh = space.extension(fields, _adjoints(survey, weights, team), team)
            images = _tangents(survey, fresh, team)
            left, readings = np.hstack([left, weights]), np.hstack([readings, images])
            fields = np.concatenate([fields.T, fresh.T]).T
            largest = np.linalg.eigvalsh(images.T @ images).max(initial=0.0)
            exhausted = team.on_root(lambda: largest <= threshold)  # noqa: B023
            if exhausted and verifying:
                break
            verifying = exhausted
            width = 8 if verifying else _BLOCK
            weights = images[:, : 0 if verifying else width]
            weights = np.hstack([weights, random.standard_normal((survey.size, width - weights.shape[1]))])
    _, singular, right = team.on_root(lambda: np.linalg.svd(np.linalg.qr(readings, mode="r"), full_matrices=False))
    kept = right[: max(LEAST_RANK, np.count_nonzero(singular**2 > threshold))].T
    return Basis(combine(fields, kept), readings @ kept)


def exact_is_cheaper(survey: Survey, team: Team) -> bool:
    """Whether `exact` fits in memory, and is either quick or no dearer than `bidiagonalised`, for a whole criterion.

    The costs are rough seconds, from sizes alone. A direction of either basis later takes a Hessian action, of two
    sweeps. The rank is a guess from the paper's problems.
    """
    space, taped = survey.space, survey.model.taped
    columns = min(survey.size, space.dim)
    if 8 * footprint(space, columns, survey.size) > memory.allowance(team):
        return False
    sweep = 3e-8 * (taped.work + space.dim) * (1 if survey.model.prior.quick else 100)
    rank = min(columns, 80 + 3 * survey.size**0.5)

    def seconds(sweeps: float, directions: float) -> float:
        return sweep * (sweeps + 2 * directions) + 2e-10 * directions**2 * (space.dim + 4 * survey.size)

    return seconds(columns, columns) <= max(1.0, 1.3 * seconds(2 * (rank + 2 * _BLOCK), rank))
