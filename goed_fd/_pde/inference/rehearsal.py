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
from goed_fd._pde.inference.chains import main_chain, pilot_chain
from goed_fd._pde.inference.fit import Fit, Laplace, decomposition
from goed_fd._pde.linalg.traces import Estimate, controlled_mean
from goed_fd._pde.linalg.white import WhiteSpace, combine, stream
from goed_fd._pde.reduction.forward import WhitenedForward
from goed_fd._pde.reduction.quantities import ExpandedGoal, Settings
from goed_fd._pde.reduction.whitened import WhitenedProblem
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.parallel import Communicators

_TRUTHS, _DRAWS, _NOISE, _CHAINS = range(1, 5)  # streams, so that no truth is one of a criterion's own samples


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
        if self.n < 30:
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
    std, prior_std, n = float(np.sqrt(variance.value)), float(np.sqrt(prior_variance)), len(samples)
    error, scaled = variance.error / (2 * std) if std else 0.0, samples / (samples.max() or 1.0)
    deciding = scaled.sum() ** 2 / (np.square(scaled).sum() or 1.0)
    if prior_std and deciding < min(4.0, n / 20):
        # Three in n is the most that is plausible for a chance that n tries have not shown.
        error = max(error, std / deciding**0.5) if std else prior_std * (3 / n) ** 0.5
        warn(
            comms.everyone,
            f"Only {deciding:.0f} of the {n} surveys decide the rehearsal's result, as with a threshold or a long "
            "tail, so both the deviation and its error are rough. Raise n.",
        )
    return Rehearsal(std, float(error), prior_std, n, steps, mixed)


def _widened(space: WhiteSpace, noise: np.ndarray, along: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Columns of white noise with this `variance` along a direction for each, and the weights that make up for it."""
    lengths = np.sqrt(space.dots(along, along))
    usable = np.isfinite(lengths) & (lengths > 0)
    unit, variances = np.where(usable, along, 0.0) / np.where(usable, lengths, 1.0), np.where(usable, variance, 1.0)
    coordinates = space.dots(unit, noise)
    weights = np.sqrt(variances) * np.exp(coordinates**2 * (1 - variances) / 2)
    return np.asfortranarray(noise + unit * (np.sqrt(variances) - 1) * coordinates), weights


def _affine(problem: WhitenedProblem, operator: WhitenedForward, goal: UserFunction, n: int, seed: int) -> Rehearsal:
    """From exact pairs. With the whitened posterior covariance P, they are ``centre ± half``, for the independent
    ``centre ~ N(0, I − P/2)`` and ``half ~ N(0, P/2)``.

    The goal's quadratic model, which need not be right, serves twice. It is a control variate, and its gradients say
    which tails to sample more often, so that no rare pair decides the result or its error.
    """
    prior, space, comms = problem.prior, problem.space, problem.comms
    _, singular, directions = decomposition(operator, comms)
    left_over, model = 1 / (1 + singular**2), None
    with suppress(Exception):  # a goal without derivatives at the mean is rehearsed plainly
        expansion = Expansion(goal, prior.mean, second_order=True)
        model = ExpandedGoal(problem, Settings(seed=seed), expansion)

    def root(variances: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Of the covariance with these variances along the directions, and a half beside them."""
        along = (np.sqrt(variances) - 0.5**0.5)[:, None] * space.inner(directions, block)
        return 0.5**0.5 * block + combine(directions, along)

    centre_root, half_root = partial(root, 1 - left_over / 2), partial(root, left_over / 2)

    def pairs(batch: slice) -> np.ndarray:
        """Rows of the goal at m and at m′, of its model at both, and of the weights."""
        columns = range(n)[batch]
        first, second = (space.draw(stream(seed, one), columns) for one in (_TRUTHS, _DRAWS))
        gradients = (model.gradient if model else 0.0) + np.zeros_like(first)
        first, weights = _widened(space, first, centre_root(gradients), 3.0)
        centres = centre_root(first)
        second, more_weights = _widened(
            space, second, half_root(gradients + model.hessian(centres)) if model else gradients, 3.0
        )
        both = prior.points(centres + half_root(second)), prior.points(centres - half_root(second))
        true = np.empty((2, len(columns)))
        for place, index in enumerate(columns):
            with _reported(index, seed):
                true[:, place] = [goal_value(goal, points[:, place]) for points in both]
        modelled = [expansion.models(points)[1] if model else 0 * true[0] for points in both]
        return np.vstack([true, *modelled, weights * more_weights])

    found = comms.columns(pairs, (5, n), 8, "Rehearsing the survey")
    true, modelled, weights = found[:2], found[2:4], found[4]
    before = after = Estimate(0.0)
    if model and np.isfinite(modelled).all():
        part = model.project(directions, comms)
        quadratic = Variance(np.diag(singular)[None], *part)
        rest = model.remainder(directions, part, comms, 2e-3, lambda: quadratic.value([0]))
        before, after = (Estimate(quadratic.value(design) + rest.value, rest.error) for design in ([], [0]))

    def gaps(pair: np.ndarray) -> np.ndarray:
        return weights * (pair[0] - pair[1]) ** 2 / 2

    def spreads(pair: np.ndarray) -> np.ndarray:
        return weights * np.square(pair - np.average(pair.mean(axis=0), weights=weights)).mean(axis=0)

    prior_variance = controlled_mean(spreads(true), spreads(modelled), before).value
    return _rehearsal(comms, controlled_mean(gaps(true), gaps(modelled), after), gaps(true), prior_variance)


def _nonlinear(problem: WhitenedProblem, operator: WhitenedForward, goal: UserFunction, n: int, seed: int) -> Rehearsal:
    """From three posterior draws for each survey: the truth, and the ends of the main and pilot chains."""
    prior, comms, noise = problem.prior, problem.comms, operator.noise
    factors = decomposition(operator, comms)
    at_mean = (problem.model.value + problem.model.change((prior.mean - problem.model.point)[:, None])[:, 0])[
        noise.rows
    ]

    def one(index: int) -> list[float]:
        truth = problem.space.draw(stream(seed, _TRUTHS), range(index, index + 1))
        seeds = [stream(stream(stream(seed, _CHAINS), index + 1), chain) for chain in range(1, 5)]
        with _reported(index, seed):
            readings = problem.forward.run(prior.points(truth)[:, 0])[noise.rows]
            data = readings + noise.draw(np.random.default_rng([stream(seed, _NOISE), index]))
            fit = Fit(problem, noise, data, comms.alone)
            first = Laplace(*factors, noise.whiten((data - at_mean)[:, None])[:, 0])
            model, start, _ = fit.minimise(first, 1.0, iterations=12)
            pilot = pilot_chain(fit, model, start, seeds)
            chain = main_chain(pilot, fit.trial(truth), seeds[3])
            ends = prior.points(np.hstack([truth, chain.state.trial.point, pilot.state.trial.point]))
            return [*(goal_value(goal, end) for end in ends.T), chain.memory, chain.steps]

    truths, main, pilot, memory, steps = np.transpose(
        [row for _, row in comms.share(one, range(n), "Rehearsing the survey")]
    )
    within, between = (truths - main) ** 2 / 2, ((truths - pilot) ** 2 + (main - pilot) ** 2) / 4
    # A chain that sticks at the truth spoils `within` alone. The two agree where both chains have mixed.
    variance, gap = Estimate.mean_of(between), Estimate.mean_of(between - within)
    mixed = bool(memory.mean() < 0.15 + 1 / n and abs(gap.value) <= 3 * gap.error + 0.1 * variance.value)
    if not mixed:
        warn(
            comms.everyone,
            f"The rehearsal's Markov chains have not mixed: they keep {memory.mean():.0%} of their starts, and give "
            f"{within.mean() ** 0.5:.3g} where chains from the MAP point give {between.mean() ** 0.5:.3g}. The "
            "deviation may be too small. The posterior may have several modes, or the data be very precise for so "
            "nonlinear a model: rehearse with a larger noise_std to see a safe figure.",
        )
    error = np.hypot(variance.error, memory.mean() * variance.value / 2 if mixed else gap.value)
    prior_variance = float(truths.var(ddof=1))
    return _rehearsal(comms, Estimate(variance.value, error), between, prior_variance, float(steps.mean()), mixed)


def rehearse(problem: WhitenedProblem, design: np.ndarray, goal: UserFunction, n: int, seed: int) -> Rehearsal:
    """Simulate `n` surveys of a design."""
    operator = problem.operator(np.sort(design))
    is_affine = problem.affine or not operator.size
    with problem.engine.sharing():
        if problem.check:
            mean = problem.prior.mean
            problem.guard.require_independent(goal, mean, goal_value(goal, mean), is_interleaved=not is_affine)
        rehearsal = (_affine if is_affine else _nonlinear)(problem, operator, goal, n, seed)
    if problem.check and not is_affine:
        problem.guard.require_unharmed(is_interleaved=True)
    return rehearsal
