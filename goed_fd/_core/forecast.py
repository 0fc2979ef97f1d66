"""The distribution of a goal, as samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from goed_fd._core.errors import finite_number
from goed_fd._core.tables import html_table, text_table

_LONG_TAIL = 0.3  # a Pareto shape. From 1/3 on there is no third moment, and from 1/2 on no variance.
_POWER_TAIL = 0.15  # a Pareto shape that is clearly above an exponential tail's 0
_EXPONENTIAL_SKEWNESS = 2.0
_FEWEST_IN_A_TAIL = 10  # distinct values, to which a shape can be fitted
_DRAWS_FOR_SKEWNESS = 25  # Cochran's rule: a mean is nearly normal from 25 × skewness² independent draws on
_MOST_DIGITS = 15  # that a double has


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What ``prior.forecast`` or ``posterior.forecast`` found. It prints its figures with their sampling errors.

    Attributes
    ----------
    samples
        Values of the goal.
    effective_samples
        How many independent values they are worth.
    r_hat
        How far the Markov chains disagree: the worst split R-hat, over the goal and the unknown. It is near 1 if they
        have mixed, and 1 for independent draws.
    mean, std
        The goal's mean and standard deviation.

    Examples
    --------
    >>> forecast = goed.Forecast(np.arange(101.0))
    >>> forecast.interval(0.5), round(forecast.exceedance(90.0), 3)
    ((25.0, 75.0), 0.099)
    """

    samples: np.ndarray
    _effective: float | None = None
    _chains: int = 0
    _r_hat: float = 1.0
    _is_far_from_gaussian: bool = False

    @property
    def effective_samples(self) -> float:
        return float(len(self.samples) if self._effective is None else self._effective)

    @property
    def r_hat(self) -> float:
        return float(self._r_hat)

    @property
    def mean(self) -> float:
        return float(np.mean(self.samples))

    @property
    def std(self) -> float:
        return float(np.std(self.samples, ddof=1))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The central interval that holds the goal with this probability."""
        if not 0 < finite_number(level, "level") < 1:
            raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
        low, high = np.quantile(self.samples, [(1 - level) / 2, (1 + level) / 2])
        return float(low), float(high)

    def exceedance(self, limit: float) -> float:
        """The probability p of exceeding a limit. Its standard error is ``√(p (1 − p) / effective_samples)``."""
        return float(np.mean(self.samples > finite_number(limit, "limit")))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.samples, dtype=dtype, copy=copy)

    def _quantile(self, share: float) -> tuple[float, float]:
        """With its standard error, from the quantiles one binomial error away."""
        error = np.sqrt(share * (1 - share) / self.effective_samples)
        below, value, above = np.quantile(self.samples, np.clip([share - error, share, share + error], 0, 1))
        return value, (above - below) / 2

    def _parts(self) -> tuple[dict[str, list[str]], str, str]:
        root = np.sqrt(self.effective_samples)
        variance_error = np.std(np.square(self.samples - self.mean)) / root
        std_error = variance_error / (2 * self.std) if self.std else 0.0
        figures = {
            "mean": (self.mean, self.std / root),
            "standard deviation": (self.std, std_error),
            "2.5%": self._quantile(0.025),
            "median": self._quantile(0.5),
            "97.5%": self._quantile(0.975),
        }
        columns = {name: [_with_error(*figure)] for name, figure in figures.items()}
        title = f"Forecast of the goal, from {len(self.samples)} samples"
        method = "They are independent draws."
        if self._chains:
            method = (
                f"They come from {self._chains} Markov chains (R-hat {self.r_hat:.2f}), and are worth "
                f"{self.effective_samples:.0f} independent ones."
            )
        return columns, title, f"{method} Each ± is a sampling error."

    def __repr__(self) -> str:
        return f"<Forecast: mean {self.mean:.4g}, std {self.std:.3g}, {self.effective_samples:.0f} effective samples>"

    def __str__(self) -> str:
        columns, title, method = self._parts()
        return "\n".join([title, text_table(columns), method])

    def _repr_html_(self) -> str:
        return html_table(*self._parts())


def _with_error(value: float, error: float) -> str:
    """A number down to the second digit of its error."""
    digits = 4
    if value and error:
        orders_apart = np.floor(np.log10(abs(value))) - np.floor(np.log10(error))
        digits = int(np.clip(2 + orders_apart, 2, _MOST_DIGITS))
    return f"{value:.{digits}g} ± {error:.2g}"


def pareto_shape(samples: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution, fitted to the largest samples; or 0 if too few are distinct.

    A tail that falls like ``x^(−1/shape)`` has only the moments of orders below ``1/shape``. The tail's size is that
    of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling" (2024).
    """
    from scipy.stats import genpareto  # It is slow to import.

    size = int(min(len(samples) / 5, 3 * len(samples) ** 0.5))
    largest = np.sort(samples)[-size - 1 :]
    excesses = largest[largest > largest[0]] - largest[0]
    if len(np.unique(excesses)) < _FEWEST_IN_A_TAIL:
        return 0.0
    with np.errstate(all="ignore"):
        return float(genpareto.fit(excesses / excesses.mean(), _LONG_TAIL, floc=0.0, scale=1.0)[0])


def rests_on_a_tail(forecast: Forecast) -> bool:
    """Whether the draws have a long tail, and are too few for their mean's error to be that of a normal one.

    A posterior that is far from Gaussian can have a plateau, where the readings no longer change with m. However rare
    it is, it can decide a mean. So there no number of draws excuses a tail that falls like a power.
    """
    if not forecast.std:
        return False
    standard = (forecast.samples - forecast.mean) / forecast.std
    skewness = np.mean(standard**3)
    upwards = np.sign(skewness) * standard
    if forecast._is_far_from_gaussian and abs(skewness) > _EXPONENTIAL_SKEWNESS:
        return pareto_shape(upwards) > _POWER_TAIL
    return forecast.effective_samples < _DRAWS_FOR_SKEWNESS * skewness**2 and pareto_shape(upwards) > _LONG_TAIL


def name_goals(indices: Sequence[int], count: int) -> str:
    """Some goals of a list of `count`, as a message names them."""
    if count == 1:
        return "the goal"
    noun = "goal" if len(indices) == 1 else "goals"
    return f"{noun} {', '.join(map(str, indices))} of the list"


def tail_warning(forecasts: Sequence[Forecast]) -> str | None:
    """What to say of the forecasts whose means rest on long tails, if any do."""
    doubtful = [index for index, forecast in enumerate(forecasts) if rests_on_a_tail(forecast)]
    if not doubtful:
        return None
    return (
        f"The mean and the standard deviation of {name_goals(doubtful, len(forecasts))} rest on a few draws in a long "
        "tail. They may be off by far more than their printed errors, and more draws mend that only slowly. Quote the "
        "median, interval() or exceedance() instead, or forecast the logarithm of a positive goal."
    )
