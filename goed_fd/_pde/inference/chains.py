"""Markov chains on the posterior of a nonlinear model. See "Markov chains" in docs/explanation/method.md."""

from abc import ABC, abstractmethod

import numpy as np

from goed_fd._pde.inference.fit import Fit, Laplace, Trial
from goed_fd._pde.inference.transport import CurvedMap, LinearMap

_DRAW_ACCURACY = 1e-4  # of the covariance of a step's white noise
_WIDTHS = 3  # of the Gaussians from which a jump along one direction is drawn

_ACCEPTANCE = 0.35  # at which Crank-Nicolson steps move furthest
_JUMP_EVERY = 3  # steps
_MOST_THINNING = 6  # runs of the model, for the steps between two values of a goal
_FORGOTTEN = 5.0  # a pilot is long enough when the logarithm of its memory of the start is expected to fall by this
_MOST_RUNS = 600  # of the model, for the steps of one pilot
_TRIES = 8  # draws that show how good the Laplace approximation is
_FAR_OFF = 4.0  # a change in the log weight at which the curved map starts to pay
_CURVED_TRIES = 4  # steps that show whether the curved map works
_SLOWEST_CURVED = 10  # steps to forget, beyond which it does not


class Chain(ABC):
    """A Metropolis chain on the posterior of a `fit`, which a Laplace `model` approximates.

    Attributes
    ----------
    trial
        Where it stands.
    steps, failures
        How many steps it has made, and in how many of them a solve has failed.
    """

    def __init__(self, fit: Fit, model: Laplace, start: Trial, seed: int) -> None:
        self.fit = fit
        self.model = model
        self.trial = start
        self.steps = 0
        self.failures = 0
        self._seed = seed
        self._random = np.random.default_rng(seed)
        self._draws = 0

    @abstractmethod
    def advance(self) -> None:
        """Make as many steps as one more value of a goal is worth."""

    def unknown(self) -> np.ndarray:
        """The value of m where it stands."""
        return self.fit.unknown_at(self.trial.point)

    def _white_noise(self) -> np.ndarray:
        self._draws += 1
        return self.fit.space.draw(self._seed, [self._draws - 1], _DRAW_ACCURACY)

    def _chance(self, gain: float) -> float:
        """That of accepting a proposal, from the logarithm of Metropolis and Hastings's ratio."""
        return self.fit.agreed(np.exp(min(gain, 0.0)))

    @abstractmethod
    def _put_at(self, trial: Trial) -> None:
        """Move to a point that no step has proposed."""

    def _jump(self) -> None:
        """Try the two long moves that steps seldom make, at one run of the model each."""
        jumps = [self._prior_jump, self._tail_jump] if self.model.rank else [self._prior_jump]
        for jump in jumps:
            proposal, chance = jump()
            if self._random.random() < chance:
                self._put_at(proposal)

    def _prior_jump(self) -> tuple[Trial, float]:
        """Propose a sample of the prior, which may lie in another mode. Returns it with its chance."""
        proposal = self.fit.trial(self._white_noise())
        if proposal.has_failed:
            return proposal, 0.0
        return proposal, self._chance((self.trial.misfit @ self.trial.misfit - proposal.misfit @ proposal.misfit) / 2)

    def _tail_jump(self) -> tuple[Trial, float]:
        """Propose a new coordinate along one direction, which may lie far out in a tail. Returns it with its chance.

        It is drawn from an even mixture of Gaussians, from the Laplace approximation's to one as wide as the prior and
        the way to its mean. The wide ones find a tail, and the narrow one leads back from it.
        """
        model = self.model
        index = self._random.integers(model.rank)
        centre = model.coordinates[index]
        widths = np.geomspace(model.spread[index], np.hypot(1.0, centre), _WIDTHS)

        def log_density(coordinate: float) -> float:
            return np.logaddexp.reduce(-(((coordinate - centre) / widths) ** 2) / 2 - np.log(widths))

        old = self.fit.along(model, self.trial.point)[index]
        new = self._random.normal(centre, self._random.choice(widths))
        proposal = self.fit.trial(self.trial.point + (new - old) * model.directions[:, [index]])
        return proposal, self._chance((self.trial.cost - proposal.cost) / 2 + log_density(old) - log_density(new))


class CrankNicolsonChain(Chain):
    """Preconditioned Crank-Nicolson steps in the noise of a `transport` map (Cotter, Roberts, Stuart and White, 2013).

    A step proposes ``√(1 − size²) · noise + size · fresh noise``, and accepts it by the ratio of the weights. With a
    `size` of 1 the proposals are independent draws.

    Attributes
    ----------
    memory
        The correlation that its steps have left between its noise and that of its start.
    forgetting
        The sum over its steps of the share of the memory that each was expected to remove.
    """

    def __init__(self, transport: LinearMap, start: Trial, size: float, seed: int) -> None:
        super().__init__(transport.fit, transport.model, start, seed)
        self.size = size
        self.memory = 1.0
        self.forgetting = 0.0
        self._transport = transport
        self._state = transport.at(start)
        self._is_within_reach = True
        self._thinning = 1

    @property
    def is_curved(self) -> bool:
        return isinstance(self._transport, CurvedMap)

    @property
    def steps_to_forget(self) -> float:
        """How many steps it has needed for the memory to fall by a factor of e."""
        return self.steps / self.forgetting if self.forgetting else np.inf

    def _put_at(self, trial: Trial) -> None:
        self.trial = trial
        self._state = self._transport.at(trial)
        self._is_within_reach = self._transport.reaches(self._state)

    def step(self) -> float:
        """Make one step. Returns the chance that it had of being accepted."""
        self.steps += 1
        if self.steps % _JUMP_EVERY == 0:
            self._jump()
        if not self._is_within_reach:  # No step leads back to beyond a fold, so none may leave from there.
            self.failures += 1
            return 0.0
        kept = np.sqrt(1 - self.size**2)
        noise = kept * self._state.noise + self.size * self._white_noise()
        proposal = self._transport.at(self._transport.solve(noise))
        if proposal.weight == -np.inf:
            self.failures += 1
            return 0.0
        chance = self._chance(proposal.weight - self._state.weight)
        self.forgetting += chance * (1 - kept)
        if self._random.random() < chance:
            self.trial = proposal.trial
            self._state = proposal
            self.memory *= kept
        return chance

    def advance(self) -> None:
        for _ in range(self._thinning):
            self.step()

    def tune(self, steps: float, enough: float = _FORGOTTEN) -> None:
        """Adapt the size and the thinning, until it has made so many `steps` in all, or has forgotten `enough`."""
        while self.steps < steps and self.forgetting < enough:
            chance = self.step()
            rate = max(0.2, 2 / self.steps**0.5)  # It falls, so that the size settles.
            self.size = min(1.0, self.size * np.exp(rate * (chance - _ACCEPTANCE)))
        most = max(_MOST_THINNING // self._transport.runs, 1)
        self._thinning = int(np.clip(np.ceil(self.steps_to_forget), 1, most))

    def again_from(self, start: Trial, seed: int) -> "CrankNicolsonChain":
        """Run a chain from an exact posterior draw, with this one's steps and length, which do not depend on it."""
        chain = CrankNicolsonChain(self._transport, start, self.size, seed)
        chain._put_at(start)
        for _ in range(self.steps):
            chain.step()
        return chain


def curved_chain(fit: Fit, model: Laplace, start: Trial, seed: int) -> CrankNicolsonChain | None:
    """A chain on the curved map, if its first few steps work."""
    if not model.rank:
        return None
    chain = CrankNicolsonChain(CurvedMap(fit, model), start, 1.0, seed)
    chain.tune(_CURVED_TRIES)
    return chain if chain.steps_to_forget < _SLOWEST_CURVED else None


def pilot_chain(fit: Fit, model: Laplace, start: Trial, seeds: list[int]) -> CrankNicolsonChain:
    """A chain that finds a transport map, a step and a length from the data alone, and ends at a posterior draw."""
    linear = LinearMap(fit, model)
    noise = fit.space.draw(seeds[1], range(_TRIES), _DRAW_ACCURACY)
    weights = np.array([linear.at(linear.solve(noise[:, [i]])).weight for i in range(_TRIES)])
    if np.count_nonzero(abs(weights - linear.at(start).weight) > _FAR_OFF) > 1:
        chain = curved_chain(fit, model, start, seeds[2])
        if chain:
            chain.tune(_MOST_RUNS / CurvedMap.runs)
            return chain
    chain = CrankNicolsonChain(linear, start, 1.0, seeds[0])
    chain.tune(_MOST_RUNS)
    return chain
