"""How well the quadratic model stands for the goal."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goed_fd._pde.linalg.traces import Estimate, controlled_mean

_TRUSTED = 0.1  # shares of the goal's deviation that the quadratic model may miss
_ROUGH_GUIDE = 0.5


class Moments(NamedTuple):
    """The mean and variance of a goal's quadratic expansion."""

    mean: float
    variance: float


@dataclass(frozen=True, eq=False)
class QuadraticCheck:
    """The `true` goal and its `linear` and `quadratic` models at the same samples, and the last one's `moments`.

    After a nonlinear survey the samples miss the data to second order, and `true` is the goal less the effect of that.

    Examples
    --------
    >>> check = prior.check_quadratic(lambda m: assemble(m**2 * dx))
    >>> check.error < 1e-9 < check.linear_error
    True
    """

    true: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    moments: Moments

    def _missed(self, model: np.ndarray) -> float:
        return float(np.std(self.true - model) / max(np.std(self.true), np.finfo(float).tiny))

    @property
    def error(self) -> float:
        """The deviation of what the quadratic model misses, over the goal's."""
        return self._missed(self.quadratic)

    @property
    def linear_error(self) -> float:
        """The same for the linear model, on which G_l rests."""
        return self._missed(self.linear)

    @property
    def mean(self) -> float:
        """The true goal's mean, with the quadratic model as a control variate."""
        return self.moments.mean + float(np.mean(self.true - self.quadratic))

    @property
    def _variance(self) -> Estimate:
        """The true goal's variance, with the quadratic model as a control variate."""
        scale = len(self.true) / (len(self.true) - 1)
        true = scale * np.square(self.true - self.true.mean())
        model = scale * np.square(self.quadratic - self.quadratic.mean())
        return controlled_mean(true, model, Estimate(self.moments.variance))

    @property
    def std(self) -> float:
        """The true goal's standard deviation, with the quadratic model as a control variate."""
        return float(np.sqrt(self._variance.value))

    @property
    def std_error(self) -> float:
        """The sampling error of `std`."""
        return self._variance.error / (2 * self.std) if self.std else 0.0

    def __str__(self) -> str:
        if self.error < _TRUSTED:
            verdict = "with an affine forward model, G_q can be trusted"
        elif self.error < _ROUGH_GUIDE:
            verdict = "G_q is a rough guide"
        else:
            verdict = "do not trust G_q"
        return (
            f"Over {len(self.true)} samples the quadratic model misses {self.error:.1%} of the goal's deviation, and "
            f"the linear model {self.linear_error:.1%}: {verdict} here.\n"
            f"The goal's mean is {self.mean:.4g}, and its deviation {self.std:.3g} ± {self.std_error:.1g}."
        )
