"""A criterion from the arrays of any other code."""

from __future__ import annotations  # so that help() shows short signatures

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from goed_fd._core.candidates.attributes import real_numbers
from goed_fd._core.candidates.noise import Noise
from goed_fd._core.candidates.sensors import Sensors, subset
from goed_fd._core.criteria.arrays import Arrays, Projection, ReducedModel, prior_variances
from goed_fd._core.criteria.compress import compress
from goed_fd._core.criteria.criterion import BuiltIn, Criterion
from goed_fd._core.criteria.reduced import Hessian
from goed_fd._core.criteria.study import Description, Study

_ASYMMETRY = 1e-6  # of an entry's scale; single precision and printed files stay within it
_NEGATIVE = 1e-8  # of a correlation matrix's largest eigenvalue


def _array(given: Any, name: str) -> np.ndarray:
    array = real_numbers(given.toarray() if hasattr(given, "toarray") else given, name)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has values that are not finite. Replace its NaN and infinite values.")
    return array


def _require_symmetric(matrix: np.ndarray, name: str) -> None:
    if abs(matrix - matrix.swapaxes(-1, -2)).max() > _ASYMMETRY * abs(matrix).max():
        raise ValueError(f"{name} is not symmetric. If that is only from rounding or differences, pass (A + A.T) / 2.")


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """R, with ``R Rᵀ = covariance``. It comes from the correlations, as the unknowns may differ in their units."""
    variances = covariance.diagonal()
    if (variances < 0).any():
        raise ValueError(
            f"covariance is not positive semi-definite: unknown {variances.argmin()} has a negative variance."
        )
    if not variances.any():
        raise ValueError("covariance has only zeros on its diagonal, so the prior has no variance.")
    scale = np.sqrt(np.where(variances > 0, variances, variances[variances > 0].min()))
    correlation = covariance / np.outer(scale, scale)
    _require_symmetric(correlation, "covariance")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_NEGATIVE * values[-1]:
        raise ValueError(
            f"covariance is not positive semi-definite: its correlation matrix has the eigenvalue {values[0]:.3g}. "
            "Check how it was made, or set its negative eigenvalues to zero."
        )
    kept = values > 1e-15 * values[-1]
    return (scale * (variances > 0))[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def _projection(gradient: np.ndarray, hessian: np.ndarray | None, basis: np.ndarray) -> Projection:
    """Of a whitened goal. Its prior variance is ``|g|² + ½ |H|²``, and no design changes what is outside the basis."""
    along = basis.T @ gradient
    rest = float(np.square(gradient - basis @ along).sum())
    if hessian is None:
        return Projection(along[:, None], [], rest)
    inside = basis.T @ hessian @ basis
    rest += float(np.square(hessian - basis @ inside @ basis.T).sum()) / 2
    return Projection(along[:, None], [Hessian.of((inside + inside.T) / 2)], rest)


def _goals(gradient: Any, hessian: Any, root: np.ndarray, basis: np.ndarray) -> list[Projection]:
    size, gradients = len(root), _array(gradient, "gradient")
    if gradients.ndim not in (1, 2) or gradients.shape[-1] != size or not gradients.size:
        raise ValueError(f"gradient must have the shape ({size},), or (goals, {size}), not {gradients.shape}.")
    hessians: list = [None] * (gradients.size // size)
    if hessian is not None:
        given = _array(hessian, "hessian")
        if given.shape != (*gradients.shape, size) and (given.shape, len(hessians)) != ((size, size), 1):
            raise ValueError(
                f"hessian must have the shape {(*gradients.shape, size)}, to go with the gradient, not {given.shape}."
            )
        hessians = list(root.T @ given.reshape(-1, size, size) @ root)
        for matrix in hessians:
            _require_symmetric(matrix, "hessian")
    whitened = np.atleast_2d(gradients) @ root
    return [_projection(*goal, basis) for goal in zip(whitened, hessians, strict=True)]


def from_matrices(
    sensors: Sensors,
    jacobian: ArrayLike,
    covariance: ArrayLike,
    *,
    gradient: ArrayLike | None = None,
    hessian: ArrayLike | None = None,
) -> Criterion:
    """A criterion from the arrays of any code: D without a gradient, G_l with one, and G_q with a Hessian too.

    Parameters
    ----------
    sensors
        The candidates, whose noise, bias and correlation are used.
    jacobian
        The derivatives of the readings with respect to the n unknowns, in their own units: of shape ``(candidates, n)``
        or ``(candidates, readings, n)``.
    covariance
        The prior covariance of the unknowns, of shape ``(n, n)``. It may be singular.
    gradient, hessian
        The goal's derivatives at the prior mean, of shapes ``(n,)`` and ``(n, n)``. For several goals each has a first
        axis more, and each goal's variance is divided by its prior variance.

    Returns
    -------
    Criterion

    Raises
    ------
    ValueError
        If the shapes do not fit, a matrix is not symmetric, the covariance is not positive semi-definite, or a goal has
        no variance.

    Examples
    --------
    >>> wells = goed.Sensors([0.0, 1.0], noise_std=1.0)
    >>> total = goed.from_matrices(wells, jacobian=np.eye(2), covariance=np.eye(2), gradient=[1.0, 1.0])
    >>> round(total([]), 9), round(total([0]), 9)
    (2.0, 1.5)
    """
    if not isinstance(sensors, Sensors):
        raise TypeError(f"sensors must be Sensors, not a {type(sensors).__name__}.")
    measured, rows, prior = subset(sensors), _array(jacobian, "jacobian"), _array(covariance, "covariance")
    if rows.ndim not in (2, 3) or len(rows) != len(sensors) or not rows.size:
        raise ValueError(
            f"jacobian must have the shape ({len(sensors)}, n) or ({len(sensors)}, readings, n), with a row for each "
            f"candidate, not {rows.shape}."
        )
    size = rows.shape[-1]
    if prior.shape != (size, size):
        raise ValueError(
            f"covariance must have the shape {(size, size)}, as jacobian has {size} unknowns, not {prior.shape}."
        )
    if hessian is not None and gradient is None:
        raise ValueError("A hessian needs the goal's gradient too. Pass zeros if the goal is stationary.")
    root, counts = _square_root(prior), np.full(len(rows), rows[0].size // size)
    whitened = Noise(measured, counts).whiten(rows.reshape(-1, size) @ root)
    basis = np.linalg.qr(whitened.T)[0] if len(whitened) < root.shape[1] else np.eye(root.shape[1])
    goals = [] if gradient is None else _goals(gradient, hessian, root, basis)
    model = ReducedModel(compress(whitened @ basis, counts, 1e-12), [goals] if goals else [])

    weights, names = np.ones(1), None
    if goals and not (variances := prior_variances([model])).all():
        raise ValueError(f"Goal {variances.argmin()} has no variance under this covariance. Check its gradient.")
    if goals and len(goals) > 1:
        weights, names = 1 / variances, [f"goal {index}" for index in range(len(goals))]
    name = "D" if gradient is None else "Gl" if hessian is None else "Gq"
    description = Description(name, "exact", "matrices", goals=names, kinds_matter=measured.kinds is not None)
    return BuiltIn(Study(description, sensors, Arrays([model], weights, np.zeros(len(weights)))))
