"""What the prior and the posterior have in common."""

from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from .._linalg.space import combine
from .._linalg.sparse import values
from .._linalg.traces import Estimate, pointwise_variance, traces
from .._support import memory
from .._support.errors import whole_number
from .._support.parallel import Team
from .._tape.record import untaped
from .._whitened.goal import Expansion, Goal, goal_value
from .field import as_field
from .quadratic import Moments, QuadraticCheck

if TYPE_CHECKING:
    from .bilaplacian import BiLaplacianPrior


class Gaussian:
    """A Gaussian field with the covariance ``C^½ (I − Σ λ/(1+λ) v v*) C^½``, where C is the prior's.

    Attributes
    ----------
    mean
        A Function.
    """

    def __init__(
        self,
        prior: "BiLaplacianPrior",
        mean: fd.Function,
        team: Team,
        eigenpairs: tuple[np.ndarray, np.ndarray] | None = None,
        check: bool = True,
    ) -> None:
        self.mean, self._other_prior, self._team, self._check = mean, None if prior is self else prior, team, check
        self._eigenvalues: np.ndarray = eigenpairs[0] if eigenpairs else np.zeros(0)
        self._directions: np.ndarray = eigenpairs[1] if eigenpairs else prior._space.empty()

    @property
    def _prior(self) -> Any:
        return self._other_prior or self  # a prior that held itself would outlive its last use

    def _shrink(self, whitened: np.ndarray) -> np.ndarray:
        """The square root of the whitened covariance."""
        if not len(self._eigenvalues):
            return whitened
        weights = (1 - (1 + self._eigenvalues) ** -0.5)[:, None] * self._prior._space.inner(self._directions, whitened)
        return whitened - combine(self._directions, weights)

    def _root(self, whitened: np.ndarray) -> np.ndarray:
        return self._prior._colour(self._shrink(whitened))

    def _deviations(self, seed: int, columns: range) -> np.ndarray:
        return self._root(self._prior._noise.draw(seed, columns))

    @untaped()
    def std(self) -> fd.Function:
        """The standard deviation at every node: exact on small meshes, and within 5% on large ones."""
        prior = self._prior
        if prior._is_small:
            seen = np.square(prior._colour(self._directions)) @ (self._eigenvalues / (1 + self._eigenvalues))
            variance = np.maximum(prior._diagonals[0] - seen, 0.0)
        else:
            variance = pointwise_variance(
                prior._space, prior._noise, self._root, lambda block: self._shrink(prior._colour(block)), self._team
            )
        return prior._function(np.sqrt(variance), "std")

    @untaped()
    def sample(self, n: int = 1, seed: int | None = None) -> list[fd.Function]:
        """A list of `n` exact samples. A seed gives the same fields on any number of ranks, and for any `n`."""
        space, n, agreed = self._prior._space, whole_number(n, "n", 0), self._team.seed(seed)
        cure = "Draw them in several calls with different seeds, or use goal_samples, which keeps none."
        memory.require(self._team, n * (space.dim / space.comm.size + 500), f"Keeping {n:,} samples", cure)
        batches = self._team.batches(n, space.width)
        blocks = self._team.share(lambda batch: self._deviations(agreed, range(n)[batch]), batches, "Samples")
        mean = values(self.mean)
        return [self._prior._function(mean + column, "sample") for _, block in blocks for column in block.T]

    @untaped()
    def goal_samples(self, goal: Goal, n: int, seed: int | None = None) -> np.ndarray:
        """The true goal at each field of ``sample(n, seed)``."""
        return self._over_samples(goal, whole_number(n, "n", 0), self._team.seed(seed), None)[0]

    @untaped()
    def goal_moments(self, goal: Goal) -> Moments:
        """The mean and variance of the goal's quadratic expansion about this distribution's mean.

        With gradient g, Hessian H and covariance P, they are ``goal + ½ tr(P H)`` and ``gᵀ P g + ½ tr((P H)²)``.
        """
        return self._moments(Expansion(goal, self._prior, self.mean, second_order=True, check=self._check))

    @untaped()
    def check_quadratic(self, goal: Goal, n: int = 20, seed: int | None = 0, *, at: Any = None) -> QuadraticCheck:
        """Compare the goal with its expansion about `at` (by default the mean), at the cost of `n` goal evaluations."""
        n, agreed = whole_number(n, "n", 3), self._team.seed(seed)
        point = self.mean if at is None else as_field(self._prior._space.V, at, "at")
        expansion = Expansion(goal, self._prior, point, second_order=True, check=self._check)
        true, linear, quadratic = self._over_samples(goal, n, agreed, expansion)
        return QuadraticCheck(true, linear, quadratic, self._moments(expansion))

    def _over_samples(self, goal: Goal, n: int, seed: int, expansion: Expansion | None) -> np.ndarray:
        """A row of the true goal over samples and, with an expansion, rows of its linear and quadratic models."""

        def evaluate(batch: slice) -> np.ndarray:
            fields = values(self.mean)[:, None] + self._deviations(seed, range(n)[batch])
            true = [goal_value(goal, self._prior._function(field)) for field in fields.T]
            return np.array([true, *(expansion.models(fields) if expansion else [])])

        return self._team.columns(evaluate, (3 if expansion else 1, n), 32, "Goal samples")

    def _moments(self, expansion: Expansion) -> Moments:
        space = self._prior._space
        gradient = self._shrink(expansion.gradient(self.mean))
        linear = float(space.dots(gradient, gradient)[0])

        def enough(trace: Estimate, square: Estimate) -> bool:
            variance = linear + square.value / 2
            return square.error / 2 <= 1e-6 * variance and trace.error / 2 <= 2e-5 * variance**0.5

        trace, square = traces(
            space,
            self._prior._noise,
            lambda block: self._shrink(expansion.hessian(self._shrink(block))),
            self._team,
            enough,
            probes=32,
        )
        centre = expansion.models(values(self.mean)[:, None])[1][0]
        return Moments(float(centre + trace.value / 2), linear + square.value / 2)
