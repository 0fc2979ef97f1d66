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

# What is estimated of a quantity, and not computed, may be off by this fraction of its value with every candidate.
_RTOL = 1e-5
_COPIES_OF_A_SAMPLE = 1.5  # A sample's projections are allowed half as much memory as its readings.


def project(reduction: Reduction, comms: Communicators, make: Maker, roughly: bool = False) -> tuple[Projection, float]:
    """Make a quantity, and project it on the basis. Returns the standard error of the projection's `rest` too.

    That `rest` is all the prior variance outside the basis: a constant, which no design changes. With `roughly`, a
    goal's Hessian is replaced by its leading eigenvalues, if few of them are enough.
    """
    quantity = make()
    fields = reduction.basis.fields

    def with_every_candidate(part: Projection) -> float:
        """The least variance that any design leaves, against which errors are measured."""
        return Variance(reduction.by_candidate, *part).value_from(*reduction.of_all)

    if roughly:
        rough = quantity.project_roughly(fields, comms, _RTOL, with_every_candidate)
        if rough is not None:
            return rough
    part = quantity.project(fields, comms)
    remainder = quantity.remainder(fields, part, comms, _RTOL, partial(with_every_candidate, part))
    return part._replace(rest=part.rest + remainder.value), remainder.error


def _shares(problem: WhitenedProblem, basis: np.ndarray, gradients: np.ndarray) -> Shares:
    """What splits the variance of the goals' linear parts among the independent unknowns, for any design."""
    prior = problem.given_prior
    along = problem.space.inner(basis, gradients)
    outside = np.asfortranarray(gradients - basis @ along)
    grams = sources_of(prior, basis, basis)
    crosses = sources_of(prior, basis, outside)
    rests = sources_of(prior, outside, outside)
    return Shares(
        list(grams),
        along,
        np.array(list(grams.values())),
        np.array(list(crosses.values())),
        np.array([rest.trace() for rest in rests.values()]),
    )


def projected(
    problem: WhitenedProblem, makers: Sequence[Sequence[Maker]], goals: Goals | None, method: str, rank: int | None
) -> tuple[Arrays, Reduction]:
    """A criterion's arrays, and the basis on which they are. The model has one linearisation.

    ``makers[i][j]`` makes the quantity of goal j at expansion point i. A has one quantity and no `goals`; D, neither.
    """
    comms = problem.comms
    reduced = problem.reduction(method, rank)
    roughly = method == "auto" and problem.is_costly(reduced)

    def project_row(inner: Communicators, row: Sequence[Maker]) -> list[tuple[Projection, float]]:
        return [project(reduced, inner, make, roughly) for make in row]

    # With enough points, each member takes whole ones. Otherwise the members share the columns of each.
    if len(makers) >= comms.members.size and len(makers) > 1:
        shared = comms.share(partial(project_row, comms.alone), makers, "Expanding the goal at each point")
        found = [row for _, row in shared]
    else:
        found = [project_row(comms, row) for row in makers]
    projections = [[part for part, _ in row] for row in found]
    model = ReducedModel(reduced.by_candidate, projections)
    errors = np.zeros(1)
    if found:
        errors = np.mean([[error for _, error in row] for row in found], axis=0)
    weights = np.ones(1)
    shares = None
    if goals is not None:
        weights = goals.weigh(lambda: prior_variances([model]))
        if goals.has_shares:
            shares = _shares(problem, reduced.basis.fields, goals.gradients(weights))
    return Arrays([model], weights, errors, shares), reduced


def relinearised(
    problem: WhitenedProblem,
    linearise: Callable[[int], WhitenedForward],
    makers: Sequence[Sequence[Maker]],
    goals: Goals,
    method: str,
    rank: int | None,
) -> tuple[Arrays, str]:
    """The arrays of a nonlinear model, which `linearise` gives anew for each point; and the method that was used."""
    comms = problem.comms
    method = problem.resolve(method, rank)

    def at_sample(index: int) -> ReducedModel:
        # No name holds the model's tape, so it is freed before a goal's is made.
        reduced = reduction(linearise(index), comms.alone, method, rank)
        parts = [project(reduced, comms.alone, make)[0] for make in makers[index]]
        return ReducedModel(reduced.by_candidate, [parts])

    models = []
    for index, model in comms.share(at_sample, range(len(makers)), "Expanding the goal at prior samples"):
        if index == 0:
            numbers = _COPIES_OF_A_SAMPLE * len(makers) * model.jacobian.size
            request = f"Keeping the readings of {len(makers)} samples"
            memory.require(comms, numbers, request, "Use fewer samples, or a lower rank=.")
        models.append(model)
    if problem.check:
        problem.guard.require_unharmed(is_interleaved=True)
    weights = goals.weigh(lambda: prior_variances(models))
    errors = np.zeros(len(weights))  # The goals are linearised, so no part of their constants is estimated.
    method_used = "exact" if method == "exact" else "svd"
    return Arrays(models, weights, errors), method_used
