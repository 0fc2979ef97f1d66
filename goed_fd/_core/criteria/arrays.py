"""The small arrays to which a PDE problem is reduced. They are all that the searches, the file and the page need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from goed_fd._core.criteria.averages import Exceedance, Mean
from goed_fd._core.criteria.objective import Objective
from goed_fd._core.criteria.reduced import Hessian, Information, Variance
from goed_fd._core.errors import Indices
from goed_fd._core.measures import Measure, measure_of

_ROUNDING = 1e-14  # a smaller share of a variance is given as zero


class Projection(NamedTuple):
    """A goal or a field on an orthonormal basis: the arguments of `Variance`. `rest` is what lies outside the basis."""

    gradients: np.ndarray
    hessians: list[Hessian]
    rest: float

    @property
    def inside(self) -> float:
        """The prior variance that lies in the basis."""
        return float(np.square(self.gradients).sum() + sum(np.square(one.values).sum() / 2 for one in self.hessians))

    def scaled(self, weight: float) -> "Projection":
        """The projection whose variance is this many times as large."""
        hessians = [Hessian(weight**0.5 * values, np.ascontiguousarray(axes)) for values, axes in self.hessians]
        return Projection(np.ascontiguousarray(weight**0.5 * self.gradients), hessians, weight * self.rest)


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
        return np.array(
            [
                [Variance(self.jacobian, *part.scaled(1.0)).value_from(*factors) for part in row]
                for row in self.projections
            ]
        )


class Terms(NamedTuple):
    """A design's criterion for each point (rows) and goal (columns), and the standard error of each goal's mean."""

    values: np.ndarray
    errors: np.ndarray


class Shares(NamedTuple):
    """What tells which unknown of a joint prior is responsible for how much of the goals' linear variance.

    The whitened gradients are ``V along + outside`` for the basis V, and the error that a design leaves of them is
    ``V P along + outside``. Each source has a quadratic form, which is given as ``VᵀV`` in `grams`, as ``Vᵀ outside``
    in `crosses`, and as the trace of ``outsideᵀ outside`` in `rests`.
    """

    names: list[str]
    along: np.ndarray
    grams: np.ndarray
    crosses: np.ndarray
    rests: np.ndarray

    def fractions(self, jacobian: np.ndarray, design: Indices, whole: float) -> dict[str, float]:
        """Each source's share after a design. What the `whole` variance has beyond them is put down to curvature."""
        Y, N = Information(jacobian).factors(design)
        left = self.along - Y @ (Y.T @ self.along)
        each = self.rests + ((self.grams @ left + 2 * self.crosses) * left).sum(axis=(1, 2))
        variances = dict(zip(self.names, np.maximum(each, 0.0).tolist(), strict=True))
        noise = float(np.square(N @ (Y.T @ self.along)).sum())
        variances["sensor noise"] = variances.get("sensor noise", 0.0) + noise
        if (curved := whole - sum(variances.values())) > 0.005 * whole > 0:
            variances["the goal's curvature"] = curved
        total = sum(variances.values())
        if not total:
            return {}
        return {name: part / total if part > _ROUNDING * total else 0.0 for name, part in variances.items()}


@dataclass(frozen=True)
class Arrays:
    """A criterion's `models`, of which a nonlinear G_s has one for each sample, and its goals' `weights`.

    `errors` has the standard error of each goal's constant. With a prior `probability` the criterion is `Exceedance`,
    and `errors` has the relative standard error of that probability, or of its complement if that is smaller.
    """

    models: Sequence[ReducedModel]
    weights: np.ndarray
    errors: np.ndarray
    shares: Shares | None = None
    probability: float | None = None

    @cached_property
    def objective(self) -> Objective:
        """The criterion, for the searches."""
        first = self.models[0]
        if not first.projections:
            return Information(first.jacobian)
        terms = [term for model in self.models for term in self.variances(model)]
        if self.probability is not None:
            return Exceedance(terms, self.probability)
        return terms[0] if len(terms) == 1 else Mean(terms)

    def variances(self, model: ReducedModel) -> list[Variance]:
        """The criterion's terms that have this model's Jacobian: none for D, one for each line of an exceedance."""
        if self.probability is not None:
            return [ReducedModel(model.jacobian, [row]).summed(self.weights) for row in model.projections]
        return [model.summed(self.weights)] if model.projections else []

    def terms(self, design: Indices) -> Terms:
        """The criterion's parts."""
        return Terms(np.vstack([model.values(design) for model in self.models]), self.errors)

    def variance_shares(self, design: Indices) -> dict[str, tuple[float, float]] | None:
        """Each source's share of the variance, before and after a design."""
        if self.shares is None:
            return None
        jacobian, projections = self.models[0]
        is_curved = any(part.hessians for part in projections[0])
        before, after = (
            self.shares.fractions(jacobian, some, self.objective.value(some) * is_curved) for some in ([], design)
        )
        return {name: (before.get(name, 0.0), after.get(name, 0.0)) for name in {**after, **before}} or None


def prior_variances(models: Sequence[ReducedModel]) -> np.ndarray:
    """Each goal's criterion without any sensor."""
    return np.mean([[part.rest + part.inside for part in row] for model in models for row in model.projections], axis=0)


@dataclass(frozen=True)
class Description:
    """What a criterion is, apart from its numbers. The fields that a `Design` has too mean the same there.

    `sampled` says that the points are random samples, and `kinds_matter` that the model or the noise tells the
    candidates' kinds apart: a sheet's column of kinds may describe anything.
    """

    name: str
    method: str | None = None
    rests_on: str | None = None
    of: str | None = None
    goals: list[str] | None = None
    limit: float | None = None
    sampled: bool = False
    kinds_matter: bool = False

    @property
    def measure(self) -> Measure:
        """How the criterion's values are shown."""
        return measure_of(self.name, self.of, self.goals)
