"""The methods that project on a basis: ``"exact"`` and ``"svd"`` once, ``"spectral"`` for each design."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._api.problem import InverseProblem
from .._linalg.traces import Estimate
from .._search.reduced import Information, Reduced, Variance
from .._support.parallel import Team
from .._whitened.basis import Basis
from .quantities import Projection, Quantity, Settings, refuse_if_flat


def _average(readings: np.ndarray, parts: Sequence[Projection]) -> Reduced:
    """The mean of the quantities' variances; without any, the information."""
    if not parts:
        return Information(readings)
    weight = len(parts) ** -0.5
    hessians = [weight * hessian for part in parts for hessian in part.hessians]
    gradients = weight * np.hstack([part.gradients for part in parts])
    return Variance(readings, gradients, hessians, float(np.mean([part.rest for part in parts])))


def reduce(problem: InverseProblem, basis: Basis, makers: Sequence[Callable[[], Quantity]]) -> tuple[Reduced, float]:
    """The criterion of every design as small matrices, and the standard error of its constant.

    Each quantity is made, projected and dropped in turn, so that many expansion points need the memory of one.
    """
    count, team = len(problem.sensors), problem._team
    readings = basis.readings.reshape(count, problem._model.readings, basis.readings.shape[1])

    def reduce_one(inner: Team, make: Callable[[], Quantity]) -> tuple[Projection, float, bool]:
        quantity = make()
        part = quantity.project(basis.fields, inner)
        floor = _average(readings, [part]).value(range(count))
        remainder = quantity.remainder(basis.fields, part, inner, 1e-5, floor)
        return part._replace(rest=part.rest + remainder.value), remainder.error, quantity.flat

    if len(makers) >= team.members.size and len(makers) > 1:
        found = [result for _, result in team.share(partial(reduce_one, team.alone), makers, "Expansion points")]
    else:
        found = [reduce_one(team, make) for make in makers]
    if not found:
        return _average(readings, []), 0.0
    parts, errors, flat = zip(*found, strict=True)
    refuse_if_flat(list(flat))
    return _average(readings, parts), float(np.mean(errors))


class Spectral:
    """Algorithm 2: the criterion from the eigenpairs of one design's misfit Hessian."""

    def __init__(self, problem: InverseProblem, quantities: Sequence[Quantity], settings: Settings) -> None:
        self._problem, self._quantities, self._rank = problem, quantities, settings.rank
        # A design's value is this prior variance less nearly all of it, so it needs every digit that can be had.
        empty, team = problem._space.empty(), problem._team
        parts = [quantity.project(empty, team) for quantity in quantities]
        rests = [q.remainder(empty, part, team, 1e-12, part.rest) for q, part in zip(quantities, parts, strict=True)]
        self._variances = [part.rest + rest.value for part, rest in zip(parts, rests, strict=True)]
        self._error = float(np.mean([rest.error for rest in rests] or 0.0))

    def __call__(self, design: np.ndarray) -> Estimate:
        problem, team = self._problem, self._problem._team
        count, threshold = (256, 1e-5) if self._rank is None else (self._rank, np.inf)
        basis = Basis.leading(problem._model, problem._space, team, problem._model.rows(design), count, threshold)
        parts = []
        for quantity, variance in zip(self._quantities, self._variances, strict=True):
            part = quantity.project(basis.fields, team)
            inside = np.square(part.gradients).sum() + sum(np.square(hessian).sum() / 2 for hessian in part.hessians)
            parts.append(part._replace(rest=max(variance - inside, part.rest)))
        return Estimate(_average(basis.readings[None], parts).value([0]), self._error)
