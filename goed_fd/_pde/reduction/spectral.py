"""Algorithm 2: the criterion from the eigenpairs of one design's misfit Hessian."""

from collections.abc import Sequence

import numpy as np

from goed_fd._core.criteria.arrays import Projection, ReducedModel
from goed_fd._core.criteria.objective import Terms
from goed_fd._core.criteria.reduced import Information
from goed_fd._pde.reduction.basis import leading
from goed_fd._pde.reduction.quantities import Quantity, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem


class Spectral:
    """The `Terms` of any design, for a quantity at each point (rows) and goal (columns)."""

    def __init__(self, problem: WhitenedProblem, quantities: Sequence[Sequence[Quantity]], settings: Settings) -> None:
        self._problem, self._quantities, self._rank = problem, quantities, settings.rank
        self.solves = 2 + sum(map(len, quantities))
        """How many sweeps each reading of a design costs."""
        self._prior = np.array([[self._prior_variance(quantity) for quantity in row] for row in quantities])

    def _prior_variance(self, quantity: Quantity) -> tuple[float, float]:
        """With its error. A design's value is this less nearly all of it, so it needs every digit that can be had."""
        empty, comms = self._problem.space.empty(), self._problem.comms
        part = quantity.project(empty, comms)
        rest = quantity.remainder(empty, part, comms, 1e-12, lambda: part.rest)
        return part.rest + rest.value, rest.error

    def __call__(self, design: np.ndarray) -> Terms:
        comms = self._problem.comms
        count, threshold = (256, 1e-5) if self._rank is None else (self._rank, np.inf)
        basis = leading(self._problem.operator(design), comms, count, threshold)
        if not self._quantities:
            return Terms(np.array([[Information(basis.readings[None]).value([0])]]), np.zeros(1))

        def project(quantity: Quantity, variance: float) -> Projection:
            part = quantity.project(basis.fields, comms)
            return part._replace(rest=max(variance - part.inside, part.rest))

        variances, errors = self._prior[..., 0], self._prior[..., 1]
        parts = [list(map(project, *row)) for row in zip(self._quantities, variances, strict=True)]
        return Terms(ReducedModel(basis.readings[None], parts).values([0]), errors.mean(axis=0))
