"""The Bayesian inverse problem."""

import hashlib
from collections import Counter
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .._design.design import Design, DesignLike
from .._inference.posterior import Posterior
from .._linalg.sparse import values
from .._priors.bilaplacian import BiLaplacianPrior
from .._priors.field import as_field
from .._sensors.observer import Observer
from .._sensors.sensors import Sensors
from .._support import memory
from .._support.errors import candidate_indices, whole_number
from .._support.parallel import Team, anywhere
from .._tape.record import untaped
from .._whitened.basis import Basis, footprint
from .._whitened.forward import Linearisation, observe

_SVD_THRESHOLD = 0.003  # a direction with a smaller misfit eigenvalue loses under 0.3% of its variance to all sensors
_SVD_LEAST_RANK = 32  # so that very noisy sensors are still told apart


def _team(prior: BiLaplacianPrior, ensemble: fd.Ensemble | None) -> Team:
    comm = prior._space.comm
    if ensemble is None:
        return Team(comm)
    if not isinstance(ensemble, fd.Ensemble):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not a {type(ensemble).__name__}.")
    if anywhere(ensemble.global_comm, MPI.Comm.Compare(comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT)):
        raise ValueError("The mesh is not on the ensemble's communicator. Create it with comm=ensemble.comm.")
    layouts = ensemble.ensemble_comm.allgather(hashlib.sha256(prior._noise.keys.data).digest())
    if anywhere(ensemble.global_comm, len(set(layouts)) > 1):
        raise ValueError("The ensemble's members have different meshes or partitions. Build the same mesh on each.")
    return Team(comm, ensemble)


class InverseProblem:
    """A forward model, a prior and candidate sensors: ``data = forward(m) at the sensors + noise``.

    Parameters
    ----------
    forward
        A function of the parameter `m`, in ordinary Firedrake code. It returns the observed field, as a Function or
        a UFL expression, or yields (or returns a list of) one for each observation time.
    prior, sensors
        What is known of `m`, and where it can be measured.
    at
        Where to linearise a nonlinear model. Without it the model must be affine.
    check
        Compare every recorded derivative, of the model and of goals, with finite differences.
    ensemble
        A `firedrake.Ensemble` whose members share the work. The mesh must be on ``ensemble.comm``.
    """

    _factored = True  # tests and benchmarks turn this off, to compare with pyadjoint's own actions

    @untaped()
    def __init__(
        self,
        forward: Callable[[fd.Function], Any],
        prior: BiLaplacianPrior,
        sensors: Sensors,
        at: Any = None,
        check: bool = True,
        ensemble: fd.Ensemble | None = None,
    ) -> None:
        if not callable(forward):
            raise TypeError(f"forward must be a function of m, not a {type(forward).__name__}.")
        if not isinstance(prior, BiLaplacianPrior) or not isinstance(sensors, Sensors):
            raise TypeError("Call InverseProblem(forward, prior, sensors) with a BiLaplacianPrior and Sensors.")
        self.forward, self.prior, self.sensors, self._check = forward, prior, sensors, bool(check)
        self._space, self._team = prior._space, _team(prior, ensemble)
        digest = np.array(list(bytes.fromhex(sensors._fingerprint)))  # a tolerance would be metres in map coordinates
        for numbers in (digest, np.log(sensors.noise_std)):
            self._team.require_same(self._team.everyone, numbers, "The list of candidates")
        self._field(prior.mean, "The prior mean")
        self._counts: Counter = Counter()  # the columns of forward, adjoint and Hessian actions so far
        self._bases: dict[str, tuple[int | None, Basis]] = {}
        self._observer = Observer(forward, sensors, self._space.V.mesh())
        self._model = self._linearise(self._field(prior.mean if at is None else at, "at"))
        if check:
            self._model.check(must_be_affine=at is None)

    @untaped()
    def simulate(
        self, m: Any, design: DesignLike | None = None, noise: bool = True, seed: int | None = None
    ) -> np.ndarray:
        """What the sensors of a design, or all candidates, would read if the parameter were `m`.

        Returns an array of shape ``(sensors,)``, or ``(sensors, readings)`` where each reads several values: by time,
        then by component. With one seed, a sensor gets the same noise in every design.
        """
        indices, seed = self._indices(design), self._team.seed(seed)
        data = observe(self._observer, self._field(m, "m"))
        if noise:
            data = data + self.sensors.noise_std[:, None] * np.random.default_rng(seed).standard_normal(data.shape)
        return data[indices, 0] if data.shape[1] == 1 else data[indices]

    @untaped()
    def misfit_eigenpairs(self, n: int, design: DesignLike | None = None) -> tuple[np.ndarray, list[fd.Function]]:
        """The `n` leading eigenpairs of ``C^½ F* Σ⁻¹ F C^½``, for a design or for all candidates.

        Returns descending eigenvalues and L2-orthonormal Functions; fewer than `n` if fewer are non-zero.
        SLEPc's options apply with the prefix ``goed_``, as in ``-goed_eps_monitor``.
        """
        rows = self._model.rows(self._indices(design))
        basis = Basis.leading(self._model, self._space, self._team, rows, whole_number(n, "n"))
        _, singular, fields = basis.diagonalised(self._team)
        return singular**2, [self.prior._function(field, "eigenvector") for field in fields.T]

    @untaped()
    def posterior(self, design: DesignLike, data: ArrayLike) -> Posterior:
        """The distribution of the parameter, given `data` in the order of the design, shaped as `simulate`'s."""
        indices, each = self._indices(design), self._model.readings
        shape = (len(indices),) if each == 1 else (len(indices), each)
        try:
            table: np.ndarray = np.ma.filled(np.ma.array(data, dtype=float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"data must be an array of numbers, of shape {shape}.") from None
        if table.shape not in (shape, (len(indices), each)) and (table.size or len(indices)):
            raise ValueError(
                f"data has the shape {table.shape}, but this design needs {shape}: a row for each of its sensors, in "
                "its order. From data for all candidates, take data[design.indices]."
            )
        if anywhere(self._team.comm, not np.isfinite(table).all()):
            which = [self.sensors._describe(indices[row[0]]) for row in np.argwhere(~np.isfinite(table))[:1]]
            raise ValueError(f"The data of {''.join(which) or 'a sensor'} is not finite. Leave it out of the design.")
        self._team.require_same(self._team.everyone, table, "data")
        return Posterior(self, self._model.rows(indices), table.ravel())

    def _field(self, value: Any, name: str) -> fd.Function:
        field = as_field(self._space.V, value, name)
        self._team.require_same(self._team.members, values(field), name)
        return field

    def _linearise(self, at: fd.Function) -> Linearisation:
        return Linearisation(self._observer, self.prior, self.sensors.noise_std, at, self._counts, self._factored)

    def _indices(self, design: DesignLike | None, name: str = "The design", distinct: bool = True) -> np.ndarray:
        if design is None:
            return np.arange(len(self.sensors))
        if isinstance(design, Design) and design._candidates != self.sensors._fingerprint:
            raise ValueError(
                "This design was made for other candidates, or for these in another order, so its indices would point "
                "to the wrong places. Use the Sensors it was made for, or build Sensors(design.points, ...)."
            )
        return candidate_indices(design, len(self.sensors), name, distinct)

    def _cheapest_method(self) -> str:
        """``"exact"`` costs 8 block solves a reading and dense algebra; ``"svd"``, hundreds of one-column solves."""
        readings = len(self._model.noise)
        fits = 8 * footprint(self._space, readings, readings) <= memory.allowance(self._team)
        few = readings <= (1500 if self.prior._solver.direct else 500)  # only factors make a block solve cheap
        return "exact" if "exact" in self._bases or (fits and few) else "svd"

    def _basis(self, method: str, rank: int | None) -> Basis:
        """The basis for all candidates, which every criterion of this problem shares."""
        rows, space = np.arange(len(self._model.noise)), self._space
        if method not in self._bases or self._bases[method][0] != rank:
            if method == "exact":
                request = f'method="exact" for {len(rows):,} readings and {space.dim:,} unknowns'
                cure = f'method="svd" would need about {8e-9 * footprint(space, 300, len(rows)):.1f} GB at rank 300.'
                memory.require(self._team, footprint(space, len(rows), len(rows)), request, cure)
                basis = Basis.exact(self._model, space, self._team, rows)
            else:
                # Eigenvalues grow with the number of candidates, of which a design holds ever less.
                threshold = _SVD_THRESHOLD * max(1.0, len(rows) / 1000) ** 0.5 if rank is None else np.inf
                basis = Basis.leading(self._model, space, self._team, rows, rank or _SVD_LEAST_RANK, threshold)
            self._bases[method] = (rank, basis)
        return self._bases[method][1]
