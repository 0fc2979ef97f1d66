"""Criteria as small arrays, on one basis for all candidates."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from goed_fd._core.criteria.arrays import Arrays, Projection, ReducedModel, Shares, prior_variances
from goed_fd._core.criteria.reduced import Variance
from goed_fd._pde.priors.base import sources_of
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.goals import Goals
from goed_fd._pde.reduction.quantities import Maker
from goed_fd._pde.reduction.whitened import Reduction, WhitenedProblem, reduction
from goed_fd._pde.support import memory
from goed_fd._pde.support.parallel import Communicators

_RTOL = 1e-5  # of the criterion with every candidate: how much of a quantity may be estimated, not computed


def project(reduction: Reduction, comms: Communicators, make: Maker, roughly: bool = False) -> tuple[Projection, float]:
    """Make a quantity, and project it with its whole constant. Returns that constant's standard error too."""
    quantity, fields = make(), reduction.basis.fields

    def with_every_candidate(part: Projection) -> float:
        return Variance(reduction.by_candidate, *part).value_from(*reduction.of_all)

    if roughly and (rough := quantity.project_roughly(fields, comms, _RTOL, with_every_candidate)):
        return rough
    part = quantity.project(fields, comms)
    remainder = quantity.remainder(fields, part, comms, _RTOL, partial(with_every_candidate, part))
    return part._replace(rest=part.rest + remainder.value), remainder.error


def _shares(problem: WhitenedProblem, basis: np.ndarray, gradients: np.ndarray) -> Shares:
    along = problem.space.inner(basis, gradients)
    outside, prior = np.asfortranarray(gradients - basis @ along), problem.given_prior
    grams, crosses, rests = (
        sources_of(prior, *pair) for pair in ((basis, basis), (basis, outside), (outside, outside))
    )
    return Shares(
        list(grams),
        along,
        np.array([*grams.values()]),
        np.array([*crosses.values()]),
        np.array([one.trace() for one in rests.values()]),
    )


def projected(
    problem: WhitenedProblem, makers: Sequence[Sequence[Maker]], goals: Goals | None, method: str, rank: int | None
) -> tuple[Arrays, Reduction]:
    """The arrays of a quantity for each point and goal. Without any quantity, they are those of D."""
    reduction, comms = problem.reduction(method, rank), problem.comms
    roughly = method == "auto" and problem.is_costly(reduction)

    def project_row(inner: Communicators, row: Sequence[Maker]) -> list[tuple[Projection, float]]:
        return [project(reduction, inner, make, roughly) for make in row]

    if len(makers) >= comms.members.size and len(makers) > 1:
        found = [
            row for _, row in comms.share(partial(project_row, comms.alone), makers, "Expanding the goal at each point")
        ]
    else:
        found = [project_row(comms, row) for row in makers]
    model = ReducedModel(reduction.by_candidate, [[part for part, _ in row] for row in found])
    errors = np.mean([[error for _, error in row] for row in found], axis=0) if found else np.zeros(1)
    weights, shares = np.ones(1) if goals is None else goals.weigh(lambda: prior_variances([model])), None
    if goals is not None and goals.has_shares:
        shares = _shares(problem, reduction.basis.fields, goals.gradients(weights))
    return Arrays([model], weights, errors, shares), reduction


def relinearised(
    problem: WhitenedProblem,
    linearise: Callable[[int], WhitenedForward],
    makers: Sequence[Sequence[Maker]],
    goals: Goals,
    method: str,
    rank: int | None,
) -> tuple[Arrays, str]:
    """The arrays of a nonlinear model, which `linearise` gives anew for each point; and the method that was used."""
    comms, method, models = problem.comms, problem.resolve(method, rank), []

    def at_sample(index: int) -> ReducedModel:
        reduced = reduction(linearise(index), comms.alone, method, rank)  # the model's tape goes before a goal's comes
        return ReducedModel(reduced.by_candidate, [[project(reduced, comms.alone, make)[0] for make in makers[index]]])

    for index, model in comms.share(at_sample, range(len(makers)), "Expanding the goal at prior samples"):
        if index == 0:
            request, hint = f"Keeping the readings of {len(makers)} samples", "Use fewer samples, or a lower rank=."
            memory.require(comms, 1.5 * len(makers) * model.jacobian.size, request, hint)
        models.append(model)
    if problem.check:
        problem.guard.require_unharmed(is_interleaved=True)
    weights = goals.weigh(lambda: prior_variances(models))
    return Arrays(models, weights, np.zeros(len(weights))), "exact" if method == "exact" else "svd"
