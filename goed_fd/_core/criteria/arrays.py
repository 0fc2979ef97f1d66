"""The small arrays to which a PDE problem is reduced. They are all that the searches, the file and the page need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from goed_fd._core.criteria.objective import Evaluator, Objective, Terms
from goed_fd._core.criteria.reduced import Hessian, Information, Mean, Variance
from goed_fd._core.errors import Indices

_ROUNDING = 1e-14  # a smaller share of a variance is given as zero
_LEAST_CURVATURE = 0.005  # of a variance; a smaller share of the goal's curvature is not reported


class Projection(NamedTuple):
    """A goal or a field on an orthonormal basis of rank r, as `Variance` takes it.

    `gradients` has the shape (r, any). `rest` is the prior variance outside the basis, which no design changes.
    """

    gradients: np.ndarray
    hessians: list[Hessian]
    rest: float

    @property
    def inside(self) -> float:
        """The prior variance that lies in the basis."""
        linear = np.square(self.gradients).sum()
        quadratic = sum(np.square(hessian.values).sum() / 2 for hessian in self.hessians)
        return float(linear + quadratic)

    def scaled(self, weight: float) -> "Projection":
        """The projection whose variance is this many times as large."""
        factor = weight**0.5
        hessians = [Hessian(factor * values, np.ascontiguousarray(axes)) for values, axes in self.hessians]
        return Projection(np.ascontiguousarray(factor * self.gradients), hessians, weight * self.rest)


class ReducedModel(NamedTuple):
    """A whitened `jacobian`, of shape (candidates, rows of each, r), and a projection for each point and each goal."""

    jacobian: np.ndarray
    projections: Sequence[Sequence[Projection]]

    def summed(self, weights: np.ndarray) -> Variance:
        """The mean over the points of the weighted sum over the goals."""
        shares = weights / len(self.projections)
        parts = [part.scaled(share) for row in self.projections for share, part in zip(shares, row, strict=True)]
        hessians = [hessian for part in parts for hessian in part.hessians]
        rest = float(sum(part.rest for part in parts))
        return Variance(self.jacobian, np.hstack([part.gradients for part in parts]), hessians, rest)

    def values(self, design: Indices) -> np.ndarray:
        """A design's variance for each point (rows) and goal (columns), or else its D criterion."""
        information = Information(self.jacobian)
        if not self.projections:
            return np.array([[information.value(design)]])
        factors = information.factors(design)

        def variance(part: Projection) -> float:
            contiguous = part.scaled(1.0)  # The order in memory decides the last bit of a product.
            return Variance(self.jacobian, *contiguous).value_from(*factors)

        return np.array([[variance(part) for part in row] for row in self.projections])


class Shares(NamedTuple):
    """What tells which unknown of a joint prior is responsible for how much of the goals' linear variance.

    The whitened gradients are ``U along + outside`` for the basis U, and the error that a design leaves of them is
    ``e = U P along + outside``. Source s is responsible for ``tr(eᵀ Sₛ e)``, where the Sₛ add up to the identity.
    `grams` has each ``Uᵀ Sₛ U``, `crosses` each ``Uᵀ Sₛ outside``, and `rests` each ``tr(outsideᵀ Sₛ outside)``.
    """

    names: list[str]
    along: np.ndarray
    grams: np.ndarray
    crosses: np.ndarray
    rests: np.ndarray

    def fractions(self, jacobian: np.ndarray, design: Indices, whole: float) -> dict[str, float]:
        """Each source's share after a design. What the `whole` variance has beyond them is put down to curvature."""
        Y, N = Information(jacobian).factors(design)
        explained = Y.T @ self.along
        left = self.along - Y @ explained
        of_each_unknown = self.rests + ((self.grams @ left + 2 * self.crosses) * left).sum(axis=(1, 2))
        variances = dict(zip(self.names, np.maximum(of_each_unknown, 0.0).tolist(), strict=True))
        of_noise = float(np.square(N @ explained).sum())
        variances["sensor noise"] = variances.get("sensor noise", 0.0) + of_noise  # an earlier survey's may be there
        of_curvature = whole - sum(variances.values())
        if whole > 0 and of_curvature > _LEAST_CURVATURE * whole:
            variances["the goal's curvature"] = of_curvature
        total = sum(variances.values())
        if not total:
            return {}
        return {name: part / total if part > _ROUNDING * total else 0.0 for name, part in variances.items()}


@dataclass(frozen=True)
class Arrays(Evaluator):
    """A criterion's `models`, of which a nonlinear G_s has one for each sample, and its goals' `weights`.

    `errors` has the standard error of each goal's constant.
    """

    models: Sequence[ReducedModel]
    weights: np.ndarray
    errors: np.ndarray
    shares: Shares | None = None

    @cached_property
    def objective(self) -> Objective:
        first = self.models[0]
        if not first.projections:
            return Information(first.jacobian)
        terms = [term for model in self.models for term in self.variances(model)]
        return terms[0] if len(terms) == 1 else Mean(terms)

    def variances(self, model: ReducedModel) -> list[Variance]:
        """The criterion's terms that have this model's Jacobian. D has none."""
        return [model.summed(self.weights)] if model.projections else []

    def terms(self, design: Indices) -> Terms:
        return Terms(np.vstack([model.values(design) for model in self.models]), self.errors)

    def variance_shares(self, design: Indices) -> dict[str, tuple[float, float]] | None:
        shares = self.shares
        if shares is None:
            return None
        jacobian, projections = self.models[0]
        is_curved = any(part.hessians for part in projections[0])

        def fractions(sensors: Indices) -> dict[str, float]:
            whole = self.objective.value(sensors) if is_curved else 0.0
            return shares.fractions(jacobian, sensors, whole)

        before = fractions([])
        after = fractions(design)
        return {name: (before.get(name, 0.0), after.get(name, 0.0)) for name in after | before} or None


def prior_variances(models: Sequence[ReducedModel]) -> np.ndarray:
    """Each goal's criterion without any sensor."""
    rows = [row for model in models for row in model.projections]
    return np.mean([[part.rest + part.inside for part in row] for row in rows], axis=0)
