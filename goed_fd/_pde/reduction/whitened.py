"""The whitened problem: what every criterion and every inference works on."""

from functools import cached_property
from typing import Any

import numpy as np

from goed_fd._core.candidates.noise import Noise
from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.criteria.compress import compress
from goed_fd._core.criteria.reduced import Information
from goed_fd._pde.derivatives.goal import goal_function
from goed_fd._pde.derivatives.taped import Engine, UserFunction
from goed_fd._pde.priors.base import Prior, gaussian_of
from goed_fd._pde.reduction import basis, costs
from goed_fd._pde.reduction.basis import Basis
from goed_fd._pde.reduction.costs import memory_needed
from goed_fd._pde.reduction.forward import ForwardModel, Linearisation, WhitenedForward
from goed_fd._pde.reduction.guard import Guard
from goed_fd._pde.reduction.series import CompressedSeries
from goed_fd._pde.support import memory
from goed_fd._pde.support.parallel import Communicators
from goed_fd._pde.support.types import Goal

# A direction with a smaller misfit eigenvalue loses under 0.3% of its variance to all sensors.
_SVD_THRESHOLD = 0.003
_MANY_CANDIDATES = 1000
# In the same terms, a combination of one sensor's readings is dropped under the first, or with "exact" the second.
_NEGLIGIBLE_ROW = 1e-5
_ROUNDING_ROW = 1e-12
_USUAL_RANK = 300


class Reduction:
    """A `basis` for all candidates, and the name of the `method` that it amounts to."""

    def __init__(self, found: Basis, operator: WhitenedForward, method: str, counts: np.ndarray | None = None) -> None:
        self.basis = found
        self.method = method
        self._counts = operator.model.readings.counts if counts is None else counts
        self.is_truncated = method != "exact" and found.fields.shape[1] < min(operator.size, operator.space.dim)

    @cached_property
    def by_candidate(self) -> np.ndarray:
        """The readings as the search takes them."""
        negligible = _ROUNDING_ROW if self.method == "exact" else _NEGLIGIBLE_ROW
        return compress(self.basis.readings, self._counts, negligible)

    @cached_property
    def of_all(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors of the design of every candidate."""
        return Information(self.by_candidate).factors(range(len(self._counts)))


def reduction(operator: WhitenedForward, comms: Communicators, method: str, rank: int | None) -> Reduction:
    """The basis for all candidates, by ``"exact"``, ``"svd"`` or ``"auto"``."""
    space = operator.space
    if method == "exact":
        request = f'method="exact" for {operator.size:,} readings and {space.dim:,} unknowns'
        gigabytes = 8e-9 * memory_needed(space, _USUAL_RANK, operator.size)
        hint = f'method="svd" would need about {gigabytes:.1f} GB at rank {_USUAL_RANK}.'
        memory.require(comms, memory_needed(space, operator.size, operator.size), request, hint)
        return Reduction(basis.exact(operator, comms), operator, "exact")
    threshold = np.inf
    if rank is None:
        # Eigenvalues grow with the number of candidates, of which a design holds ever less.
        candidates = len(operator.model.readings.counts)
        threshold = _SVD_THRESHOLD * max(1.0, candidates / _MANY_CANDIDATES) ** 0.5
    if method == "auto" and CompressedSeries.suits(operator):
        series = CompressedSeries(operator, comms, _NEGLIGIBLE_ROW)
        return Reduction(basis.bidiagonalised(series, comms, threshold), operator, "svd", series.counts)
    if method == "auto":
        return Reduction(basis.bidiagonalised(operator, comms, threshold), operator, "svd")
    return Reduction(basis.leading(operator, comms, rank or basis.LEAST_RANK, threshold), operator, "svd")


class WhitenedProblem:
    """A prior, a model linearised at one point, and the noise of all candidates. Nothing in it changes once made.

    Attributes
    ----------
    given_prior
        The user's object, of which `prior` is the distribution at the time.
    affine
        Whether the linearisation is the model.
    centres
        The values of m near which a recorded script should have been run.
    guard
        What notices that the model has changed, or that it remembers its calls.
    """

    def __init__(
        self,
        forward: Any,
        prior: Prior,
        sensors: Sensors,
        at: np.ndarray | None,
        comms: Communicators,
        check: bool,
        engine: Engine,
    ) -> None:
        self.given_prior = prior
        self.prior = gaussian_of(prior)
        self.space = self.prior.space
        self.sensors = sensors
        self.comms = comms
        self.check = check
        self.engine = engine
        self.centres = [self.prior.mean] if at is None else [at, self.prior.mean]
        self.forward = ForwardModel(forward, sensors, self.prior, engine, self.centres)
        self._must_be_affine = check and at is None
        self._reductions: dict[str, tuple[int | None, Reduction]] = {}
        with engine.sharing():
            self.model = Linearisation(self.forward, self.prior.mean if at is None else at)
            self.readings = self.model.readings
            self.counts = self.forward.counts
            self.noise = Noise(sensors, self.readings.counts)
            if comms.members.size > 1:
                slopes = self.model.change(self.prior.direction()[:, None])[:, 0]
                for numbers in (self.model.value, slopes):
                    comms.require_same(comms.members, numbers / self.noise.std, "The forward model")
            line = self.model.check(self.noise, self._must_be_affine) if check else None
            self.guard = Guard(self.forward, self.model, self.noise, line)
        self.forward.observer.warn_of_motion()

    @property
    def affine(self) -> bool:
        return self._must_be_affine or bool(self.model.taped.affine)

    @property
    def directions(self) -> dict[str, np.ndarray] | None:
        """The directions along which a goal's derivatives are checked, if they are."""
        return self.prior.directions if self.check else None

    @property
    def unread_unknowns(self) -> list[str]:
        """The parts of a joint prior on which no reading depends."""
        return list(self.model.taped.unused)

    @property
    def meshes(self) -> list[Any]:
        """Those that the sensors read on, and then those of the unknown."""
        of_unknown = [V.mesh().unique() for V in self.prior.layout.spaces]
        return list(dict.fromkeys([*self.forward.observer.meshes, *of_unknown]))

    def goal(self, goal: Goal) -> UserFunction:
        """A user's goal, on this problem's engine."""
        return goal_function(goal, self.prior.layout, self.engine, self.prior.direction, self.centres)

    def linearise(self, point: np.ndarray) -> Linearisation:
        """The model, taped again at another value of m."""
        return Linearisation(self.forward, point)

    def operator(self, design: np.ndarray) -> WhitenedForward:
        """All readings of these candidates."""
        return WhitenedForward(self.model, self.noise.of(self.readings.rows(design)))

    def _of_all_candidates(self) -> WhitenedForward:
        return WhitenedForward(self.model, self.noise)

    def resolve(self, method: str, rank: int | None) -> str:
        """What ``"auto"`` stands for here. It stays ``"auto"`` where the basis is best found in blocks."""
        if method != "auto":
            return method
        if rank is not None:
            return "svd"
        if "exact" in self._reductions or basis.exact_is_cheaper(self._of_all_candidates(), self.comms):
            return "exact"
        return "auto"

    def reduction(self, method: str, rank: int | None = None) -> Reduction:
        """The basis for all candidates, which every criterion of this problem shares."""
        method = self.resolve(method, rank)
        # Each method keeps its latest basis only.
        if method in self._reductions:
            known_rank, known = self._reductions[method]
            if known_rank == rank:
                return known
        found = reduction(self._of_all_candidates(), self.comms, method, rank)
        self._reductions[method] = (rank, found)
        return found

    def is_costly(self, found: Reduction) -> bool:
        """Whether a Hessian action for each direction of a basis would take long."""
        return costs.whole_hessian_is_costly(self._of_all_candidates(), found.basis.fields.shape[1])
