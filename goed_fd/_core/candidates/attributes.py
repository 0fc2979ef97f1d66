"""Checking what a user says of the candidates, as far as that needs no model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

NoiseStd: TypeAlias = Any
"""An array with a number or a row for each sensor, or a list of them if their lengths differ."""
Correlation: TypeAlias = np.ndarray | dict[str, np.ndarray] | None
Describe: TypeAlias = Callable[[int], str]
"""From a candidate's index to its description in a message."""

_ROUNDING = 1e-10  # A correlation matrix may be this far from symmetric, and its diagonal this far from 1.
_SINGULAR = 1e-14  # An eigenvalue below this share of the largest is lost in rounding.


def real_numbers(given: ArrayLike, name: str) -> np.ndarray:
    """A new array of floats, in which a masked entry is NaN."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers, in rows of equal length if there are several.") from None


def transformed(points: np.ndarray, transform: Callable) -> np.ndarray:
    """Map x and y, and keep any z. The transform may add a coordinate, as for points on a sphere."""
    if not callable(transform):
        raise TypeError(
            f"transform must be a function of the arrays x and y, not a {type(transform).__name__}. For a "
            "pyproj.Transformer, pass its method: transform=transformer.transform."
        )
    horizontal = points.T[:2].copy()
    vertical = points.T[2:]
    result = np.atleast_2d(real_numbers(transform(*horizontal), "What transform returns"))
    if result.ndim > 2 or result.shape[1] != len(points) or len(result) + len(vertical) > 3:
        raise ValueError(
            f"transform must return the new x and y, each an array of {len(points)} numbers, not shape {result.shape}."
        )
    not_finite = np.flatnonzero(~np.isfinite(result).all(axis=0))
    if not_finite.size:
        first = tuple(points[not_finite[0]].tolist())
        raise ValueError(
            f"transform gives no finite coordinates for {first}. It gets x, the longitude, first: make a "
            "pyproj.Transformer with always_xy=True."
        )
    return np.vstack([result, vertical]).T


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock an array, as problems keep work that depends on it."""
    array.flags.writeable = False
    return array


def labels(given: Iterable[str] | None, name: str, count: int) -> list[str] | None:
    """A text for each candidate."""
    if given is None:
        return None
    if not isinstance(given, Iterable):
        raise ValueError(f"{name} must be a list with a text for each candidate, not {given!r}.")
    texts = [given] if isinstance(given, str) else [str(label) for label in given]
    if len(texts) != count:
        raise ValueError(f"There are {len(texts)} {name} for {count} candidates. Give one for each.")
    return texts


def _require_sign(table: np.ndarray, name: str, describe: Describe, zero_allowed: bool) -> None:
    """Check a `table` that has a number or a row for each candidate."""
    has_sign = table >= 0 if zero_allowed else table > 0
    invalid = np.argwhere(~(np.isfinite(table) & has_sign))
    if len(invalid):
        place = tuple(invalid[0])
        sign = "zero or positive" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {sign}, but it is {table[place]} for {describe(place[0])}.")


def one_each(given: ArrayLike, name: str, count: int, describe: Describe) -> np.ndarray:
    """A number that is zero or positive for each candidate."""
    array = real_numbers(given, name)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or one for each of {count} candidates, not {array.shape}.")
    array = np.broadcast_to(array, count).copy()
    _require_sign(array, name, describe, zero_allowed=True)
    return array


def noise_rows(given: NoiseStd, count: int, describe: Describe) -> NoiseStd:
    """A positive number or a row of them for each candidate."""
    wanted = f"noise_std must be one number, or a number or a row of numbers for each of {count} candidates"
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        given = [real_numbers(row, "noise_std") for row in given]
        shapes = {row.shape for row in given}
        if len(shapes) > 1:
            if len(given) != count or any(row.ndim > 1 or not row.size for row in given):
                raise ValueError(f"{wanted}, not {len(given)} of the shapes {sorted(shapes)}.")
            extremes = np.array([(row.min(), row.max()) for row in given])
            _require_sign(extremes, "noise_std", describe, zero_allowed=False)
            return [read_only(row) if row.ndim else np.float64(row) for row in given]
    array = real_numbers(given, "noise_std")
    if array.ndim == 0:
        array = np.full(count, array)
    if array.ndim > 2 or len(array) != count or not array.size:
        raise ValueError(f"{wanted}, not {array.shape}.")
    _require_sign(array, "noise_std", describe, zero_allowed=False)
    return read_only(array)


def _correlation_matrix(given: ArrayLike, name: str) -> np.ndarray:
    matrix = real_numbers(given, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"{name} must be a square matrix with a row for each reading of one sensor, not of shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all() or abs(matrix - matrix.T).max() > _ROUNDING:
        raise ValueError(f"{name} must be finite and symmetric.")
    if abs(matrix.diagonal() - 1).max() > _ROUNDING:
        raise ValueError(f"{name} must have ones on its diagonal. Give the size of the noise as noise_std.")
    matrix = (matrix + matrix.T) / 2
    smallest, largest = np.linalg.eigvalsh(matrix)[[0, -1]]
    if smallest <= _SINGULAR * largest:
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is {smallest:.3g}. Mix in some independent "
            "noise, as in 0.99 * correlation + 0.01 * identity, and give an offset common to all readings as bias_std."
        )
    return read_only(matrix)


def correlations(given: ArrayLike | Mapping[str, ArrayLike] | None, kinds: list[str] | None) -> Correlation:
    """A correlation matrix, or one for each of some of the `kinds`."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        return _correlation_matrix(given, "correlation")
    known = sorted(set(kinds or ()))
    for kind in given:
        if str(kind) not in known:
            hint = f"Their kinds are {known}." if known else "Pass kinds= too, or give one matrix."
            raise ValueError(f"correlation has an entry for {kind!r}, but no candidate is of that kind. {hint}")
    return {str(kind): _correlation_matrix(matrix, f"The correlation of {kind!r}") for kind, matrix in given.items()}


def site_names(given: Iterable[str | None] | None, count: int) -> list[str] | None:
    """The name of each candidate's site. It is empty for a candidate that has a site to itself."""
    if isinstance(given, str):
        given = [given] * count
    if isinstance(given, Iterable):
        # NaN, which alone differs from itself, is pandas's blank.
        given = ["" if name is None or name != name else name for name in given]
    return labels(given, "sites", count)  # type: ignore[arg-type]


def site_prices(given: ArrayLike, sites: list[str] | None, describe: Describe) -> np.ndarray:
    """The price of each candidate's site."""
    if sites is None:
        raise ValueError("site_cost is paid once for each site, so it needs sites=, with each candidate's site.")
    prices = one_each(given, "site_cost", len(sites), describe)
    first_at: dict[str, int] = {}
    for index, site in enumerate(sites):
        first = first_at.setdefault(site, index)
        if site and prices[first] != prices[index]:
            raise ValueError(
                f"The site {site!r} has two prices: a site_cost of {prices[first]:.12g} for {describe(first)}, and of "
                f"{prices[index]:.12g} for {describe(index)}. Give a site one price, and put what differs in cost."
            )
    return prices
