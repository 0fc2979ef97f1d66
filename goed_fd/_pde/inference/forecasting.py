"""The true distribution of goals after a nonlinear survey, from several Markov chains, and what may be wrong with it.

See "Markov chains" in docs/explanation/method.md.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from goed_fd._core.errors import ModelError
from goed_fd._core.forecast import Forecast, name_goals
from goed_fd._core.progress import announce
from goed_fd._pde.inference.chains import Chain, CrankNicolsonChain, curved_chain, pilot_chain
from goed_fd._pde.inference.fit import Fit, Laplace, Trial
from goed_fd._pde.inference.hamiltonian import HamiltonianChain
from goed_fd._pde.inference.mixing import CLOSE_ENOUGH, Halves, RunningHalves, effective_size
from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.linalg.white import stream
from goed_fd._pde.support.errors import SolveError

_CHAINS = 4
_SHORTEST = 4  # draws of a chain, so that each half has a variance
_ROUNDS = 25  # in which the chains take turns, so that the progress can be shown

_MODE_TOLERANCE = 0.1  # posterior deviations, to which a chain's own mode is found
_MODE_ITERATIONS = 30
_NEGLIGIBLE = 25.0  # in the cost, by which another mode has a few millionths of the density

_QUICK = 2.0  # steps to forget, beyond which Crank-Nicolson steps are apt to stick
_LINEAR_WARM_UPS = 3  # steps on the linear map are so cheap that it is tried for this many times as long
_WARM_UP = 0.2  # of a chain's length, but within the next two limits
_SHORTEST_WARM_UP = 20
_LONGEST_WARM_UP = 500

_ROUNDING = 1e-9  # of a value of m, below which its changes mean nothing
_FAILING = 0.01  # a share of failed steps that is more than chance
_FEWEST_FAILURES = 3
_FEWEST_EFFECTIVE = 20  # samples, or a tenth of n if that is less

Goals = Callable[[np.ndarray], Sequence[float]]
"""The values of all goals, at a value of m."""


def _own_mode(fit: Fit, model: Laplace, number: int, seed: int) -> tuple[Laplace, Trial]:
    """Where a chain starts. All but the first look for their own mode, from a prior sample or its opposite."""
    start = fit.trial(model.mean)
    if number == 0:
        return model, start
    sample = fit.space.draw(stream(seed, _CHAINS + 1), [(number + 1) // 2], ROUGH_ACCURACY)
    guess = fit.trial(-sample if number % 2 else sample)
    if guess.has_failed:
        return model, start
    with suppress(SolveError, ModelError):
        other, mode, distance = fit.minimise(model, _MODE_TOLERANCE, _MODE_ITERATIONS, guess)
        if not distance and mode.cost < start.cost + _NEGLIGIBLE:
            return other, mode
    return model, start


def _proves_quick(chain: CrankNicolsonChain, warm_up: int) -> bool:
    """Whether a chain forgets quickly, with no failed solve, once it has been tuned."""
    steps = warm_up if chain.is_curved else _LINEAR_WARM_UPS * warm_up
    chain.tune(steps, enough=np.inf)
    return chain.steps_to_forget <= _QUICK and not chain.failures


def tuned_chain(fit: Fit, model: Laplace, start: Trial, length: int, seed: int) -> Chain:
    """A chain for `length` draws, of the cheapest kind that mixes: on the linear or curved map, or Hamiltonian."""
    seeds = [stream(seed, use) for use in range(1, 6)]
    warm_up = int(np.clip(_WARM_UP * length, _SHORTEST_WARM_UP, _LONGEST_WARM_UP))
    chain = pilot_chain(fit, model, start, seeds)
    if _proves_quick(chain, warm_up) or not model.rank:
        return chain
    if not chain.is_curved:
        chain = curved_chain(fit, model, start, seeds[3]) or chain
        if chain.is_curved and _proves_quick(chain, warm_up):
            return chain
    hamiltonian = HamiltonianChain(fit, model, start, seeds[4])
    hamiltonian.warm_up(warm_up, may_give_up=chain.is_curved)
    # On a ridge that is too narrow for Hamiltonian steps, even a curved map that folds does better.
    return chain if chain.is_curved and not hamiltonian.goes_far else hamiltonian


class _Record(NamedTuple):
    """What is known of some chains besides the goals: the `unknown` over their halves, and their steps."""

    unknown: Halves
    steps: int
    failures: int
    is_hamiltonian: bool

    @classmethod
    def joined(cls, records: Sequence["_Record"]) -> "_Record":
        unknown = Halves.joined([record.unknown for record in records])
        steps = sum(record.steps for record in records)
        failures = sum(record.failures for record in records)
        return cls(unknown, steps, failures, any(record.is_hamiltonian for record in records))


class _Sampler:
    """Draws the `goals` from one chain, and keeps sums of the unknown.

    The sums are of the values of m, and of the coordinates along the directions of the MAP point's `model`. Few values
    of a large field would show a disagreement in the few directions that the sensors see.
    """

    def __init__(self, chain: Chain, model: Laplace, goals: Goals, length: int) -> None:
        self._chain = chain
        self._model = model
        self._goals = goals
        self._map_point = chain.fit.unknown_at(model.mean)
        self._sums = RunningHalves(length, len(self._map_point) + model.rank)
        self._warm_up_steps = chain.steps
        self._warm_up_failures = chain.failures
        self._look()

    def _look(self) -> None:
        chain = self._chain
        self._seen = chain.trial
        unknown = chain.unknown()
        self._values = self._goals(unknown)
        change = unknown - self._map_point
        change[abs(change) < _ROUNDING * abs(self._map_point)] = 0.0
        along = chain.fit.along(self._model, chain.trial.point) - self._model.coordinates
        self._offsets = np.concatenate([change, along])

    def draw(self) -> Sequence[float]:
        self._chain.advance()
        if self._chain.trial is not self._seen:
            self._look()
        self._sums.add(self._offsets)
        return self._values

    def record(self) -> _Record:
        steps = self._chain.steps - self._warm_up_steps
        failures = self._chain.failures - self._warm_up_failures
        return _Record(self._sums.halves(), steps, failures, isinstance(self._chain, HamiltonianChain))


def _run_chains(fit: Fit, model: Laplace, goals: Goals, length: int, seed: int) -> tuple[np.ndarray, _Record]:
    """The draws (chains, length, goals), and the record of all chains.

    Each chain stays with one member of an ensemble, so the result is the serial one.
    """
    comms = fit.comms
    alone = fit.alone()
    samplers: dict[int, _Sampler] = {}

    def prepare(number: int) -> None:
        with announce(f"Tuning Markov chain {number + 1} of {_CHAINS}"):
            own_model, start = _own_mode(alone, model, number, seed)
            chain = tuned_chain(alone, own_model, start, length, stream(seed, number + 1))
        samplers[number] = _Sampler(chain, model, goals, length)

    def draw(task: tuple[int, int]) -> list[Sequence[float]]:
        count, number = task
        if number >= _CHAINS:
            return []
        return [samplers[number].draw() for _ in range(count)]

    list(comms.share(prepare, range(_CHAINS), "Preparing the forecast"))
    # Idle places fill each round up to a multiple of the members, so that each is dealt its own chains again.
    places = math.ceil(_CHAINS / comms.members.size) * comms.members.size
    counts = np.diff(np.linspace(0, length, _ROUNDS + 1).round().astype(int)).tolist()
    tasks = list(itertools.product(counts, range(places)))
    drawn: list[list[Sequence[float]]] = [[] for _ in range(places)]
    for (_, number), values in comms.share(draw, tasks, "Drawing from the posterior"):
        drawn[number] += values
    records = comms.share(lambda number: samplers[number].record(), range(_CHAINS), "Comparing the chains")
    return np.array(drawn[:_CHAINS]), _Record.joined([record for _, record in records])


def _failure_warning(record: _Record) -> str | None:
    share = record.failures / record.steps
    if share < _FAILING or record.failures < _FEWEST_FAILURES:
        return None
    return (
        f"The forecast may leave out a part of the posterior, as a solve failed in {share:.0%} of its Markov chains' "
        "steps. The printed errors do not show that, and more draws will not help. If the model itself fails at some "
        "plausible m, make its solver sturdier, or choose an unknown that cannot leave its range, such as a logarithm. "
        "Otherwise the posterior has several modes, or precise data have put it on a ridge that bends too far: add "
        "readings that tell its parts apart, or forecast with a larger noise_std, which gives a cautious interval."
    )


def _mixing_warning(subject: str, r_hat: float, effective: float, n: int) -> str:
    return (
        f"The forecast's Markov chains disagree about {subject}: split R-hat is {r_hat:.2f}, and the {n} values count "
        f"as only {effective:.0f}. Any figure may be off by more than its printed error. If a larger n brings r_hat "
        f"towards 1, the chains are only slow: go on until it is {CLOSE_ENOUGH} or less. If not, the posterior has "
        "several modes or long tails, whose weights they cannot tell: add data that rule those out, or narrow the "
        "prior."
    )


def _rare_tail_warning(unevenness: float) -> str:
    return (
        "The posterior has a long tail, which the forecast's Markov chains have seldom visited: a part of the unknown "
        f"varies {unevenness**0.5:.1f} times as much in one stretch of them as in most. Means, standard deviations "
        "and small probabilities may be off by far more than their printed errors. Quote the median and "
        "interval(0.8), or narrow the prior if its far values are not plausible."
    )


def forecast_by_chains(fit: Fit, model: Laplace, goals: Goals, n: int, seed: int) -> tuple[list[Forecast], str | None]:
    """A forecast of each goal from the same `n` draws, and a warning if the chains are not to be trusted."""
    length = max(math.ceil(n / _CHAINS), _SHORTEST)
    drawn, record = _run_chains(fit, model, goals, length, seed)
    comm = fit.space.comm
    unknown_r_hat = max(comm.allgather(record.unknown.r_hats().max(initial=1.0)))
    unevenness = max(comm.allgather(record.unknown.unevenness().max(initial=1.0)))
    r_hats = np.maximum(Halves.of(drawn).r_hats(), unknown_r_hat)
    sizes = np.array([min(effective_size(chains), n) for chains in np.moveaxis(drawn, 2, 0)])
    # The chains are interleaved, so that cutting the draws to n takes from all alike.
    samples = drawn.T.reshape(len(sizes), -1)[:, :n]
    forecasts = [
        Forecast(row.copy(), size, _CHAINS, r_hat, record.is_hamiltonian)
        for row, size, r_hat in zip(samples, sizes, r_hats, strict=True)
    ]

    limit = record.unknown.r_hat_limit()
    unmixed = np.flatnonzero((r_hats > limit) | (sizes < min(_FEWEST_EFFECTIVE, n / 10)))
    warning = _failure_warning(record)
    if not warning and len(unmixed):
        subject = "the unknown" if unknown_r_hat > limit else name_goals(unmixed.tolist(), len(sizes))
        warning = _mixing_warning(subject, r_hats[unmixed].max(), sizes[unmixed].min(), n)
    if not warning and unevenness > record.unknown.unevenness_limit():
        warning = _rare_tail_warning(unevenness)
    return forecasts, warning
