"""Rehearsing a survey: the true goal's posterior variance, averaged over data simulated from the prior.

It is ``½ E (goal(m) − goal(m′))²``, where m is a prior sample and m′ a draw from the posterior of m's own data.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from goed_fd._core.criteria.reduced import Variance
from goed_fd._core.ranks import warn
from goed_fd._core.tables import html_table, text_table
from goed_fd._pde.derivatives.goal import Expansion, goal_value
from goed_fd._pde.derivatives.taped import UserFunction
from goed_fd._pde.inference.chains import pilot_chain
from goed_fd._pde.inference.fit import Fit, Laplace, decomposition
from goed_fd._pde.linalg.traces import Estimate, controlled_mean
from goed_fd._pde.linalg.white import WhiteSpace, combine, stream
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.quantities import ExpandedGoal, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import Communicators

_TRUTHS, _DRAWS, _NOISE, _CHAINS = range(1, 5)  # streams, so that no truth is one of a criterion's own samples
_FEW_SURVEYS = 30  # below which a standard error is itself rough
_FEWEST_DECIDING = 4.0  # surveys, or a twentieth of them if that is less

_WIDENING = 3.0  # of the variance along a goal's gradient
_BATCH = 8  # surveys of an affine model at a time
_REMAINDER_ERROR = 2e-3  # relative, of the part of the quadratic model's variance that no sensor sees

_START_TOLERANCE = 1.0  # posterior deviations, as a chain's start need not be the MAP point itself
_START_ITERATIONS = 12
_MOST_MEMORY = 0.15  # the correlation with their starts that mixed chains may keep
_MOST_GAP = 0.1  # of the variance, by which two estimates of it may differ beyond three standard errors


@dataclass(frozen=True)
class Rehearsal:
    """What `InverseProblem.rehearse` found.

    Attributes
    ----------
    std, std_error
        The root of the goal's expected posterior variance, and the standard error of that.
    prior_std
        The goal's deviation before any data, from the same samples.
    n
        The number of simulated surveys.
    steps
        The mean length of the Markov chains, or ``None`` for an affine model, which needs none.
    mixed
        Whether the chains have forgotten their starts. If not, `std` may be too small.

    Examples
    --------
    >>> rehearsal = problem.rehearse([2], goal, n=20)
    >>> rehearsal.std < rehearsal.prior_std
    True
    """

    std: float
    std_error: float
    prior_std: float
    n: int
    steps: float | None = None
    mixed: bool = True

    def _parts(self) -> tuple[dict[str, list[str]], str, str]:
        left = f"{self.std / self.prior_std:.1%}" if self.prior_std else "-"
        columns = {
            "prior deviation": [f"{self.prior_std:.3g}"],
            "expected posterior deviation": [f"{self.std:.3g} ± {self.std_error:.2g}"],
            "left": [left],
        }
        method = "The posterior draws are exact."
        if self.steps is not None:
            verdict = "mixed" if self.mixed else "have not mixed, so the deviation may be larger"
            method = f"The Markov chains, of {self.steps:.0f} steps on average, {verdict}."
        if self.n < _FEW_SURVEYS:
            method += " So few surveys make the error itself rough."
        return columns, f"Rehearsal of {self.n} surveys, with the true model and goal", method

    def __str__(self) -> str:
        columns, title, method = self._parts()
        return "\n".join([title, text_table(columns), method])

    def _repr_html_(self) -> str:
        return html_table(*self._parts())


@contextmanager
def _reported(index: int, seed: int) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        raise SolveError(
            f"Survey {index} of the rehearsal (seed={seed}) failed at a sample of the prior, and leaving it out would "
            f"bias the result. Narrow the prior, or make the model sturdier. {error}"
        ) from error


def _rehearsal(
    comms: Communicators,
    variance: Estimate,
    samples: np.ndarray,
    prior_variance: float,
    steps: float | None = None,
    mixed: bool = True,
) -> Rehearsal:
    """The result, from the `variance` that is the mean of the surveys' `samples`. It warns if few of them decide it."""
    std = float(np.sqrt(variance.value))
    prior_std = float(np.sqrt(prior_variance))
    n = len(samples)
    error = variance.error / (2 * std) if std else 0.0
    deciding = 0.0
    if samples.any():
        scaled = samples / samples.max()  # Their squares could underflow.
        deciding = scaled.sum() ** 2 / np.square(scaled).sum()
    if prior_std and deciding < min(_FEWEST_DECIDING, n / 20):
        # Three in n is the most that is plausible for a chance that n tries have not shown.
        error = max(error, std / deciding**0.5) if std else prior_std * (3 / n) ** 0.5
        warn(
            comms.everyone,
            f"Only {deciding:.0f} of the {n} surveys decide the rehearsal's result, as with a threshold or a long "
            "tail, so both the deviation and its error are rough. Raise n.",
        )
    return Rehearsal(std, float(error), prior_std, n, steps, mixed)


def _widened(space: WhiteSpace, noise: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of white noise, each widened `along` a direction of its own, and the weights that make up for it."""
    lengths = np.sqrt(space.dots(along, along))
    usable = np.isfinite(lengths) & (lengths > 0)
    unit = np.where(usable, along, 0.0) / np.where(usable, lengths, 1.0)
    variances = np.where(usable, _WIDENING, 1.0)
    coordinates = space.dots(unit, noise)
    weights = np.sqrt(variances) * np.exp(coordinates**2 * (1 - variances) / 2)
    return np.asfortranarray(noise + unit * (np.sqrt(variances) - 1) * coordinates), weights


def _affine(problem: WhitenedProblem, operator: WhitenedForward, goal: UserFunction, n: int, seed: int) -> Rehearsal:
    """From exact pairs m and m′. See "Rehearsals" in docs/explanation/method.md.

    With the whitened posterior covariance P, they are ``centre ± half``, for the independent ``centre ~ N(0, I − P/2)``
    and ``half ~ N(0, P/2)``.

    The goal's quadratic model, which need not be right, serves twice. It is a control variate, and its gradients say
    which tails to sample more often, so that no rare pair decides the result or its error.
    """
    prior = problem.prior
    space = problem.space
    comms = problem.comms
    _, singular, directions = decomposition(operator, comms)
    left_over = 1 / (1 + singular**2)
    model = None
    with suppress(Exception):  # A goal without derivatives at the mean is rehearsed plainly.
        expansion = Expansion(goal, prior.mean, second_order=True)
        model = ExpandedGoal(problem, Settings(seed=seed), expansion)

    def root(variances: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Of the covariance with these variances along the directions, and a half beside them."""
        along = (np.sqrt(variances) - 0.5**0.5)[:, None] * space.inner(directions, block)
        return 0.5**0.5 * block + combine(directions, along)

    centre_root = partial(root, 1 - left_over / 2)
    half_root = partial(root, left_over / 2)

    def pairs(batch: slice) -> np.ndarray:
        """Rows of the goal at m and at m′, of its model at both, and of the weights."""
        columns = range(n)[batch]
        centre_noise = space.draw(stream(seed, _TRUTHS), columns)
        half_noise = space.draw(stream(seed, _DRAWS), columns)
        gradients = np.zeros_like(centre_noise)
        if model:
            gradients += model.gradient
        centre_noise, centre_weights = _widened(space, centre_noise, centre_root(gradients))
        centres = centre_root(centre_noise)
        if model:
            gradients += model.hessian(centres)
        half_noise, half_weights = _widened(space, half_noise, half_root(gradients))
        halves = half_root(half_noise)
        both = [prior.points(centres + halves), prior.points(centres - halves)]
        true = np.empty((2, len(columns)))
        for place, index in enumerate(columns):
            with _reported(index, seed):
                true[:, place] = [goal_value(goal, points[:, place]) for points in both]
        modelled = np.zeros_like(true)
        if model:
            modelled[:] = [expansion.models(points)[1] for points in both]
        return np.vstack([true, modelled, centre_weights * half_weights])

    found = comms.columns(pairs, (5, n), _BATCH, "Rehearsing the survey")
    true = found[:2]
    modelled = found[2:4]
    weights = found[4]
    before = Estimate(0.0)
    after = Estimate(0.0)
    if model and np.isfinite(modelled).all():
        part = model.project(directions, comms)
        quadratic = Variance(np.diag(singular)[None], *part)
        rest = model.remainder(directions, part, comms, _REMAINDER_ERROR, lambda: quadratic.value([0]))
        before = Estimate(quadratic.value([]) + rest.value, rest.error)
        after = Estimate(quadratic.value([0]) + rest.value, rest.error)

    def gaps(pair: np.ndarray) -> np.ndarray:
        return weights * (pair[0] - pair[1]) ** 2 / 2

    def spreads(pair: np.ndarray) -> np.ndarray:
        mean = np.average(pair.mean(axis=0), weights=weights)
        return weights * np.square(pair - mean).mean(axis=0)

    prior_variance = controlled_mean(spreads(true), spreads(modelled), before).value
    return _rehearsal(comms, controlled_mean(gaps(true), gaps(modelled), after), gaps(true), prior_variance)


def _nonlinear(problem: WhitenedProblem, operator: WhitenedForward, goal: UserFunction, n: int, seed: int) -> Rehearsal:
    """From three posterior draws for each survey: the truth, and the ends of the main and pilot chains."""
    comms = problem.comms
    noise = operator.noise
    factors = decomposition(operator, comms)
    to_mean = (problem.prior.mean - problem.model.point)[:, None]
    linearised_at_mean = problem.model.value + problem.model.change(to_mean)[:, 0]

    def survey(index: int) -> list[float]:
        truth = problem.space.draw(stream(seed, _TRUTHS), [index])
        own_seed = stream(stream(seed, _CHAINS), index + 1)
        *pilot_seeds, main_seed = [stream(own_seed, use) for use in range(1, 5)]
        with _reported(index, seed):
            readings = problem.forward.run(problem.prior.points(truth)[:, 0])[noise.rows]
            data = readings + noise.draw(np.random.default_rng([stream(seed, _NOISE), index]))
            fit = Fit(problem, noise, data, comms.alone)
            first = Laplace(*factors, fit.misfit_of(linearised_at_mean))
            model, start, _ = fit.minimise(first, _START_TOLERANCE, _START_ITERATIONS)
            pilot = pilot_chain(fit, model, start, pilot_seeds)
            main = pilot.again_from(fit.trial(truth), main_seed)
            ends = [fit.unknown_at(truth), main.unknown(), pilot.unknown()]
            return [*(goal_value(goal, end) for end in ends), main.memory, main.steps]

    rows = [row for _, row in comms.share(survey, range(n), "Rehearsing the survey")]
    truths, main, pilot, memories, steps = np.transpose(rows)
    memory = memories.mean()
    within = (truths - main) ** 2 / 2
    between = ((truths - pilot) ** 2 + (main - pilot) ** 2) / 4
    variance = Estimate.mean_of(between)
    # A chain that sticks at the truth spoils `within` alone. The two agree where both chains have mixed.
    gap = Estimate.mean_of(between - within)
    has_forgotten = memory < _MOST_MEMORY + 1 / n
    agrees = abs(gap.value) <= 3 * gap.error + _MOST_GAP * variance.value
    mixed = bool(has_forgotten and agrees)
    if not mixed:
        warn(
            comms.everyone,
            f"The rehearsal's Markov chains have not mixed: they keep {memory:.0%} of their starts, and give "
            f"{within.mean() ** 0.5:.3g} where chains from the MAP point give {between.mean() ** 0.5:.3g}. The "
            "deviation may be too small. The posterior may have several modes, or the data be very precise for so "
            "nonlinear a model: rehearse with a larger noise_std to see a safe figure.",
        )
    bias = memory * variance.value / 2 if mixed else gap.value
    estimate = Estimate(variance.value, np.hypot(variance.error, bias))
    return _rehearsal(comms, estimate, between, float(truths.var(ddof=1)), float(steps.mean()), mixed)


def rehearse(problem: WhitenedProblem, design: np.ndarray, goal: UserFunction, n: int, seed: int) -> Rehearsal:
    """Simulate `n` surveys of a design."""
    operator = problem.operator(np.sort(design))
    is_affine = problem.affine or not operator.size
    with problem.engine.sharing():
        if problem.check:
            mean = problem.prior.mean
            problem.guard.require_independent(goal, mean, goal_value(goal, mean), is_interleaved=not is_affine)
        method = _affine if is_affine else _nonlinear
        rehearsal = method(problem, operator, goal, n, seed)
    if problem.check and not is_affine:
        problem.guard.require_unharmed(is_interleaved=True)
    return rehearsal
