"""A prior as the rest of the package sees it: ``m = mean + apply_sqrt(ξ)``, where ξ is white noise."""

from dataclasses import dataclass

import numpy as np

from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.linalg.white import Numbers, WhiteSpace, parts_of
from goed_fd._pde.support.memo import Memo
from goed_fd._pde.support.types import BlockMap


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A `mean` column in a `layout`, and the covariance ``R M Rᵀ``, with the mass matrix M of the noise's `space`."""

    layout: Layout
    space: WhiteSpace
    mean: np.ndarray
    root: BlockMap
    whiten: BlockMap
    """``Rᵀ``, the adjoint of `apply_sqrt`: derivatives with respect to m in, whitened gradients out."""
    quick: bool
    """Whether R costs little for each column of a block, as a factorisation does."""
    approximate: bool
    """Whether it rests on the Laplace approximation of an earlier survey."""
    memo: Memo
    """What has been worked out about the covariance. It lives as long as the prior."""

    def apply_sqrt(self, whitened: np.ndarray) -> np.ndarray:
        """``R M``: whitened columns in, perturbations of m out."""
        return self.root(self.space.load(whitened))

    def points(self, whitened: np.ndarray) -> np.ndarray:
        """Whitened columns in, values of m out."""
        return self.mean[:, None] + self.apply_sqrt(whitened)

    def sample(self, seed: int, columns: range) -> np.ndarray:
        """These columns of the seed's endless samples."""
        return self.points(self.space.draw(seed, columns))

    def only(self, field: int, block: np.ndarray) -> np.ndarray:
        """A block for all the unknowns, from the rows of one field."""
        if len(self.layout.spaces) == 1:
            return block
        whole = np.zeros((self.layout.rows, block.shape[1]), order="F")
        whole[self.layout.slices[field]] = block
        return whole

    def field_space(self, field: int) -> WhiteSpace:
        """One field's own space, with its L2 inner product."""
        V = self.layout.spaces[field]

        def build() -> WhiteSpace:
            # If the noise lives on the same space, its mass matrix is not assembled again.
            for part in self.space.fields:
                if part.V == V:
                    return WhiteSpace([part])
            return WhiteSpace(parts_of(V))

        return self.memo.remember(("space", field), build)

    def direction(self) -> np.ndarray:
        """The sum of the `directions`."""
        return np.sum(list(self.directions.values()), axis=0)

    @property
    def directions(self) -> dict[str, np.ndarray]:
        """For each field by name, a perturbation of the prior's own size, along which derivatives are checked."""

        def typical() -> np.ndarray:
            noise = self.space.draw(0, range(1), ROUGH_ACCURACY)
            for part, rows in zip(self.space.parts, self.space.slices, strict=True):
                if isinstance(part, Numbers) and part.rows:  # A few numbers may all be small by chance.
                    noise[rows] /= np.sqrt(np.mean(noise[rows] ** 2))
            return self.apply_sqrt(noise)

        drawn = self.memo.remember("direction", typical)
        directions = {}
        for field, name in enumerate(self.layout.names):
            own = drawn[self.layout.slices[field]]
            directions[name] = self.only(field, own)[:, 0]
        return directions
