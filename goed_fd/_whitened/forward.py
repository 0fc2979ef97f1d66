"""The forward model, linearised at one point, between whitened fields and readings in units of their noise."""

from collections import Counter

import firedrake as fd
import numpy as np

from .._linalg.layout import Layout
from .._linalg.sparse import values
from .._priors.bilaplacian import BiLaplacianPrior
from .._sensors.observer import Observer
from .._support.errors import SolveError
from .._support.parallel import total
from .._tape.record import evaluate
from .._tape.taped import Taped

_WHAT = "the forward model"


def observe(observer: Observer, m: fd.Function) -> np.ndarray:
    """Run the user's model, and return its noiseless ``(candidates, readings)``."""
    return _finite(observer.gather(evaluate(observer, Layout(m.function_space()), values(m), _WHAT)))


def _finite(readings: np.ndarray) -> np.ndarray:
    if not np.isfinite(readings).all():
        raise SolveError(
            "The forward model gave readings that are not finite: a solve diverged, or an expression left its range. "
            "Check its boundary conditions, and that it is defined at this m."
        )
    return readings


class Linearisation:
    """``Σ^-½ F C^½`` and its adjoint. The rows are all readings, a candidate's next to each other."""

    def __init__(
        self,
        observer: Observer,
        prior: BiLaplacianPrior,
        noise_std: np.ndarray,
        at: fd.Function,
        counts: Counter,
        factored: bool,
    ) -> None:
        taped = Taped(
            lambda m: self._keep(observer(m)), Layout(at.function_space()), values(at), _WHAT, factored=factored
        )
        self.at, self.value, self.affine = at, _finite(observer.gather(self._fields)), taped.affine
        self._places, self.readings = observer.layout(self._fields)
        self.noise = np.repeat(noise_std, self.readings)
        self._observer, self._prior, self._counts = observer, prior, counts
        self._derivatives, self._taped = taped.derivatives, taped

    def _keep(self, fields: list) -> list:
        self._fields = fields
        return fields

    def rows(self, candidates: np.ndarray) -> np.ndarray:
        """The rows of these candidates' readings."""
        return (candidates[:, None] * self.readings + np.arange(self.readings)).ravel()

    def change(self, perturbations: np.ndarray) -> np.ndarray:
        """``F``: how every reading changes with each perturbation of m."""
        self._counts["forward"] += perturbations.shape[1]
        result = np.zeros((len(self.noise), perturbations.shape[1]))
        for place, block in zip(self._places, self._derivatives.tangent(perturbations), strict=True):
            if block is not None:
                result[place] = block
        return total(self._prior._space.comm, result)

    def apply(self, whitened: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Whitened fields in; these rows' readings out, on all ranks."""
        return self.change(self._prior._colour(whitened))[rows] / self.noise[rows, None]

    def adjoint(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Weights of these rows in, the same on all ranks; whitened fields out."""
        self._counts["adjoint"] += weights.shape[1]
        spread = np.zeros((len(self.noise), weights.shape[1]))
        spread[rows] = weights / self.noise[rows, None]
        # A sweep back in time starts at the latest field that has a weight.
        comm, used = self._prior._space.comm, np.count_nonzero(spread, axis=1)
        seeded = total(comm, np.array([float(used[place].any()) for place in self._places]))
        seeds = [np.asfortranarray(spread[place]) if seeded[i] else None for i, place in enumerate(self._places)]
        dual = self._derivatives.adjoint(seeds)
        if dual is None:
            return np.zeros((self._prior._space.rows, weights.shape[1]), order="F")
        return self._prior._whiten(dual)

    def check(self, must_be_affine: bool) -> None:
        """Compare with the user's function along a prior sample, and refuse a nonlinear model if asked to."""

        def measure(blocks: list) -> np.ndarray:
            table = np.zeros((len(self.noise), 1))
            for place, block in zip(self._places, blocks, strict=True):
                if block is not None:
                    table[place] = block
            return _finite(total(self._prior._space.comm, table))

        self._taped.check({"": self._prior._direction}, measure, must_be_affine)
        self.affine = self._taped.affine
