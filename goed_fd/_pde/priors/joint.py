"""Several independent unknowns."""

import keyword

import numpy as np
from mpi4py import MPI

from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.linalg.layout import Layout, consecutive
from goed_fd._pde.linalg.white import stack
from goed_fd._pde.priors.base import Prior, gaussian_of
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import BlockMap


class JointPrior(Prior):
    """Independent unknowns, each with its own prior, space, mesh and units.

    The model's ``m``, `mean`, ``std()`` and samples are named tuples with these names. Wherever a value of ``m`` is
    asked for, a dict will do too.

    Parameters
    ----------
    **priors
        A `Prior` for each name. Its mean is copied.

    Raises
    ------
    ValueError
        If there is no part, a name cannot be an attribute, or the meshes are on different communicators.

    Examples
    --------
    >>> both = goed.JointPrior(source=prior, inflow=goed.ScalarPrior(mesh, 5.0, 0.5))
    >>> float(both.mean.inflow)
    5.0
    """

    @untaped()
    def __init__(self, /, **priors: Prior) -> None:
        if not priors:
            raise ValueError("A joint prior needs its parts by name, as in JointPrior(source=..., flux=...).")
        for name, prior in priors.items():
            if not isinstance(prior, Prior):
                raise TypeError(f"{name} must be a Prior, such as a ScalarPrior, not a {type(prior).__name__}.")
            if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
                raise ValueError(f"{name!r} cannot name an unknown. Use a Python name that starts with a letter.")
        self._priors = priors
        self._gaussians = [gaussian_of(prior) for prior in priors.values()]
        self._comm = self._gaussians[0].layout.comm
        for name, part in zip(priors, self._gaussians, strict=True):
            if MPI.Comm.Compare(part.layout.comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ValueError(f"The mesh of {name} is on another communicator. Give all meshes the same comm=.")
        layout = Layout({name: part.layout for name, part in zip(priors, self._gaussians, strict=True)})
        self._noise_rows = consecutive([part.space.rows for part in self._gaussians])
        self._field_rows = consecutive([part.layout.rows for part in self._gaussians])
        mean = layout.unknown(np.concatenate([part.mean for part in self._gaussians]), "mean")
        super().__init__(mean, list(priors.values()), quick=all(part.quick for part in self._gaussians))

    def _by_part(self, maps: list[BlockMap], block: np.ndarray, given: list[slice], made: list[slice]) -> np.ndarray:
        """Apply each part's map to its `given` rows of a block, for its `made` rows of the result."""
        results = []
        for apply, given_rows, made_rows in zip(maps, given, made, strict=True):
            own = block[given_rows]
            # A solve with zeros is skipped. The first column usually shows that there are others, and sooner.
            is_needed = own[:, :1].any() or own.any()
            if anywhere(self._comm, is_needed):
                results.append(apply(own))
            else:
                results.append(np.zeros((made_rows.stop - made_rows.start, block.shape[1])))
        return stack(results)

    def root(self, noise: np.ndarray) -> np.ndarray:
        return self._by_part([part.root for part in self._gaussians], noise, self._noise_rows, self._field_rows)

    def root_transpose(self, duals: np.ndarray) -> np.ndarray:
        return self._by_part([part.whiten for part in self._gaussians], duals, self._field_rows, self._noise_rows)

    def _facts(self) -> dict[str, str]:
        return {name: repr(prior) for name, prior in self._priors.items()}

    def _sources(self, left: np.ndarray, right: np.ndarray) -> dict[str, np.ndarray]:
        each = zip(self._priors, self._gaussians, self._noise_rows, strict=True)
        return {name: part.space.inner(left[rows], right[rows]) for name, part, rows in each}
