"""Algorithm 2: the criterion from the eigenpairs of one design's misfit Hessian."""

from collections.abc import Sequence

import numpy as np

from goed_fd._core.criteria.arrays import Projection, ReducedModel
from goed_fd._core.criteria.objective import Terms
from goed_fd._core.criteria.reduced import Information
from goed_fd._pde.linalg.traces import Estimate
from goed_fd._pde.reduction.basis import leading
from goed_fd._pde.reduction.quantities import Quantity, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem

# Without a rank, a design keeps so many eigenpairs, and all others whose eigenvalues are above the threshold.
_LEAST_RANK = 256
_THRESHOLD = 1e-5
# A design's value is the prior variance less nearly all of it, so that needs every digit that can be had.
_PRIOR_RTOL = 1e-12


class Spectral:
    """The `Terms` of any design, for a quantity at each point (rows) and goal (columns)."""

    def __init__(self, problem: WhitenedProblem, quantities: Sequence[Sequence[Quantity]], settings: Settings) -> None:
        self._problem = problem
        self._quantities = quantities
        self._rank = settings.rank
        self.solves = 2 + sum(map(len, quantities))
        """How many sweeps each reading of a design costs."""
        self._prior_variances = [[self._prior_variance(quantity) for quantity in row] for row in quantities]

    def _prior_variance(self, quantity: Quantity) -> Estimate:
        """A quantity's whole prior variance, which is what its projection on no directions leaves out."""
        comms = self._problem.comms
        empty = self._problem.space.empty()
        part = quantity.project(empty, comms)
        rest = quantity.remainder(empty, part, comms, _PRIOR_RTOL, lambda: part.rest)
        return Estimate(part.rest + rest.value, rest.error)

    def __call__(self, design: np.ndarray) -> Terms:
        comms = self._problem.comms
        operator = self._problem.operator(design)
        if self._rank is None:
            basis = leading(operator, comms, _LEAST_RANK, _THRESHOLD)
        else:
            basis = leading(operator, comms, self._rank)
        # The design's readings are taken as those of one candidate, which is then chosen.
        readings = basis.readings[None]
        if not self._quantities:
            return Terms(np.array([[Information(readings).value([0])]]), np.zeros(1))

        def project(quantity: Quantity, variance: Estimate) -> Projection:
            part = quantity.project(basis.fields, comms)
            return part._replace(rest=max(variance.value - part.inside, part.rest))

        parts = []
        for quantities, variances in zip(self._quantities, self._prior_variances, strict=True):
            parts.append(list(map(project, quantities, variances)))
        errors = np.array([[variance.error for variance in row] for row in self._prior_variances])
        return Terms(ReducedModel(readings, parts).values([0]), errors.mean(axis=0))
