"""The few directions in the parameter that sensors can see."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from .._linalg.eigen import leading_eigenpairs
from .._linalg.space import FieldSpace, combine
from .._support import memory
from .._support.parallel import Team, on_root, warn
from .._support.progress import progress
from .forward import Linearisation


def footprint(space: FieldSpace, columns: int, readings: int) -> float:
    """How many numbers a rank holds for a basis of this many columns, and for a criterion built on it."""
    rank = min(columns, space.dim)
    return space.dim / space.comm.size * (columns + 12 * space.width) + 4 * columns**2 + 6 * readings * rank


class Basis(NamedTuple):
    """Orthonormal whitened `fields`, and the `readings` (rows) that each (columns) gives, in units of the noise."""

    fields: np.ndarray
    readings: np.ndarray

    @classmethod
    def exact(cls, model: Linearisation, space: FieldSpace, team: Team, rows: np.ndarray) -> "Basis":
        """All that these rows see, from an adjoint solve for each."""
        order = np.argsort(rows % model.readings, kind="stable")  # so that the rows of a batch end at the same time

        def representers(batch: slice) -> np.ndarray:
            return model.adjoint(np.eye(batch.stop - batch.start), rows[order[batch]])

        block = team.columns(representers, (space.rows, len(rows)), space.width, "Adjoint solves")
        fields, coordinates = space.orthonormalise(block, team)
        return cls(fields, coordinates.T[np.argsort(order)])

    @classmethod
    def leading(
        cls,
        model: Linearisation,
        space: FieldSpace,
        team: Team,
        rows: np.ndarray,
        count: int,
        threshold: float = np.inf,
    ) -> "Basis":
        """The `count` leading eigenvectors of these rows' misfit Hessian, and all others above `threshold`.

        With ``B = Σ^-½ F C^½``, the Hessian ``B* B`` has the non-zero eigenvalues of ``B B*``. SLEPc works on the
        latter, whose vectors have the length of the data and need no mass matrix.
        """
        size = min(count, len(rows), space.dim)

        def require(rank: int) -> None:
            memory.require(team, footprint(space, rank, len(rows)), f"A basis of rank {rank}", "Ask for a lower rank=.")

        def eigenpairs() -> tuple[np.ndarray, np.ndarray]:
            def misfit(weights: np.ndarray) -> np.ndarray:
                next(actions, None)
                return model.apply(model.adjoint(weights, rows), rows)

            expected = 2 * size if threshold == np.inf else 150 + int(5 * len(rows) ** 0.5)  # for the bar alone
            with closing(progress(range(expected), "Eigenpairs")) as actions:
                return leading_eigenpairs(misfit, len(rows), space.comm, size, threshold)

        require(size)
        eigenvalues, left = on_root(team.members, eigenpairs)  # a Krylov sequence cannot be shared among members
        if len(eigenvalues) > size:
            require(len(eigenvalues))
        if eigenvalues.max(initial=0.0) > 1e12 and len(eigenvalues) < min(len(rows), space.dim):
            warn(
                team.everyone,
                f"Some sensors are so precise (the largest misfit eigenvalue is {eigenvalues[0]:.0e}) that rounding "
                'hides the small eigenvalues from SLEPc. Use method="exact".',
            )
        shape = (space.rows, left.shape[1])
        block = team.columns(lambda batch: model.adjoint(left[:, batch], rows), shape, space.width, "Adjoint solves")
        fields, _ = space.orthonormalise(block, team)
        shape = (len(rows), fields.shape[1])
        return cls(
            fields, team.columns(lambda batch: model.apply(fields[:, batch], rows), shape, space.width, "Tangents")
        )

    def diagonalised(self, team: Team) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition: left vectors, descending values, and right vectors as fields."""
        left, singular, right = team.on_root(lambda: np.linalg.svd(self.readings, full_matrices=False))
        return left, singular, combine(self.fields, right.T)
