"""A criterion from the arrays of any other code."""

from __future__ import annotations  # so that help() shows short signatures

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from goed_fd._core.candidates.noise import Noise
from goed_fd._core.candidates.sensors import Sensors, subset
from goed_fd._core.criteria.arrays import Arrays, Projection, ReducedModel, prior_variances
from goed_fd._core.criteria.compress import compress
from goed_fd._core.criteria.covariance import Covariance, require_symmetric, scaled
from goed_fd._core.criteria.criterion import BuiltIn, Criterion
from goed_fd._core.criteria.labelled import (
    Labelled,
    Matrix,
    are_positions,
    by_goal,
    dense,
    order_of_unknowns,
    rows_by_candidate,
)
from goed_fd._core.criteria.reduced import Hessian
from goed_fd._core.criteria.study import Description, Study
from goed_fd._core.errors import goal_weights

_NEGLIGIBLE_ROW = 1e-12  # A combination of a sensor's readings that changes no variance by this share is dropped.
_ROUNDING = 1e-14  # A difference of two squared norms is zero if it is below this share of them.


class _Goal(NamedTuple):
    """A goal's `gradient`, of shape (n,), and its `hessian`, of shape (n, n), unless it is linear."""

    name: str
    gradient: Labelled
    hessian: Labelled | None


def from_matrices(
    sensors: Sensors,
    jacobian: ArrayLike | Sequence[ArrayLike],
    covariance: ArrayLike,
    *,
    gradient: ArrayLike | Mapping[str, ArrayLike] | None = None,
    hessian: ArrayLike | Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | Mapping[str, float] | None = None,
) -> Criterion:
    """A criterion from the arrays of any code: D without a gradient, G_l with one, and G_q with a Hessian too.

    Any matrix may be sparse. Labelled tables, such as pandas's, are aligned by their labels: the unknowns with each
    other, and the Jacobian's rows with the candidates' names.

    Parameters
    ----------
    sensors
        The candidates, whose noise, bias and correlation are used.
    jacobian
        The derivatives of the readings with respect to the n unknowns, in their own units: of shape ``(candidates, n)``
        or ``(candidates, readings, n)``, or a list with an array of shape ``(readings, n)`` for each candidate.
    covariance
        The prior covariance of the unknowns, of shape ``(n, n)``, or the n variances of independent ones. It may be
        singular.
    gradient, hessian
        The goal's derivatives at the prior mean, of shapes ``(n,)`` and ``(n, n)``. For several goals each is a dict
        by the goals' names, or has a first axis more. A goal that is left out of a dict of Hessians is linear.
    weights
        The weight of each goal's variance in their sum, as a list or a dict. By default each is divided by its prior
        variance.

    Returns
    -------
    Criterion

    Raises
    ------
    ValueError
        If the shapes or the labels do not fit, a matrix is not symmetric, the covariance is not positive semi-definite,
        or a goal has no variance.

    Examples
    --------
    >>> wells = goed.Sensors([0.0, 1.0], noise_std=1.0)
    >>> total = goed.from_matrices(wells, jacobian=np.eye(2), covariance=np.eye(2), gradient=[1.0, 1.0])
    >>> round(total([]), 9), round(total([0]), 9)
    (2.0, 1.5)
    """
    if not isinstance(sensors, Sensors):
        raise TypeError(f"sensors must be Sensors, not a {type(sensors).__name__}.")
    if gradient is None and hessian is not None:
        raise ValueError("A hessian needs the goal's gradient too. Pass zeros if the goal is stationary.")
    if gradient is None and weights is not None:
        raise ValueError("weights are those of goals. Pass their gradient too, or leave the weights out.")
    measured = subset(sensors)
    blocks, counts = _jacobian_blocks(jacobian, measured)
    size = blocks[0].shape[1]
    prior = _covariance(covariance, size)
    goals = [] if gradient is None else _goals(gradient, hessian, size)
    names = [goal.name for goal in goals]
    is_a_sum = len(goals) > 1 or isinstance(gradient, Mapping) or weights is not None
    checked_weights = np.ones(1)
    if weights is not None:
        checked_weights = goal_weights(by_goal(weights, "weights", names), len(goals))

    model = _reduce(blocks, prior, goals, Noise(measured, counts), counts)
    if goals:
        variances = prior_variances([model])
        if not variances.all():
            called = names[variances.argmin()]
            raise ValueError(f"The goal {called!r} has no variance under this covariance. Check its gradient.")
        if is_a_sum and weights is None:
            checked_weights = 1 / variances

    if gradient is None:
        name = "D"
    elif hessian is None:
        name = "Gl"
    else:
        name = "Gq"
    description = Description(
        name, "exact", "matrices", goals=names if is_a_sum else None, kinds_matter=measured.kinds is not None
    )
    return BuiltIn(Study(description, sensors, Arrays([model], checked_weights, np.zeros(len(checked_weights)))))


def _jacobian_blocks(jacobian: Any, sensors: Sensors) -> tuple[list[Labelled], np.ndarray]:
    """Matrices that, one below the other, have a row for each reading; and each candidate's number of readings."""
    count = len(sensors)
    wanted = (
        f"jacobian must have the shape ({count}, n) or ({count}, readings, n), with a row for each candidate, or be a "
        "list with an array of shape (readings, n) for each"
    )
    is_array_of_arrays = isinstance(jacobian, np.ndarray) and jacobian.dtype == object and jacobian.ndim > 0
    if isinstance(jacobian, list | tuple) or is_array_of_arrays:
        if len(jacobian) != count:
            raise ValueError(f"{wanted}, but it has {len(jacobian)} entries.")
        blocks = [_as_rows(Labelled.of(record, f"jacobian[{index}]")) for index, record in enumerate(jacobian)]
        for block in blocks:
            if len(block.shape) != 2 or 0 in block.shape or block.shape[1:] != blocks[0].shape[1:]:
                raise ValueError(f"{wanted}, with one n for all, but {block.name} has the shape {block.shape}.")
        return blocks, np.array([block.shape[0] for block in blocks])

    whole = Labelled.of(jacobian, "jacobian")
    if len(whole.shape) not in (2, 3) or whole.shape[0] != count or 0 in whole.shape:
        raise ValueError(f"{wanted}, but it has the shape {whole.shape}.")
    if len(whole.shape) == 2:
        return [rows_by_candidate(whole, sensors.names)], np.ones(count, dtype=int)
    _, readings, size = whole.shape
    return [Labelled("jacobian", whole.values.reshape(-1, size), (None, None))], np.full(count, readings)


def _as_rows(record: Labelled) -> Labelled:
    """A vector as a matrix of one row."""
    if len(record.shape) != 1:
        return record
    return Labelled(record.name, record.values[None, :], (None, *record.labels))


def _covariance(covariance: Any, size: int) -> Labelled:
    prior = Labelled.of(covariance, "covariance").as_vector(size)
    if prior.shape not in ((size,), (size, size)):
        raise ValueError(
            f"covariance must have the shape {(size, size)}, or {(size,)} for variances, as jacobian has {size} "
            f"unknowns, not {prior.shape}."
        )
    return prior


def _goals(gradient: Any, hessian: Any, size: int) -> list[_Goal]:
    gradients = _gradients(gradient, size)
    hessians = _hessians(hessian, list(gradients), isinstance(gradient, Mapping))
    for given in hessians.values():
        if given.shape != (size, size):
            raise ValueError(
                f"{given.name} must have the shape {(size, size)}, to go with the gradient, not {given.shape}."
            )
    return [_Goal(name, given, hessians.get(name)) for name, given in gradients.items()]


def _gradients(gradient: Any, size: int) -> dict[str, Labelled]:
    """A vector for each goal, by its name."""
    if isinstance(gradient, Mapping):
        names = [str(name) for name in gradient]
        rows = [Labelled.of(row, f"gradient[{name!r}]").as_vector(size) for name, row in gradient.items()]
    elif isinstance(gradient, list | tuple) and any(np.ndim(row) for row in gradient):
        names = [f"goal {index}" for index in range(len(gradient))]
        rows = [Labelled.of(row, f"gradient[{index}]").as_vector(size) for index, row in enumerate(gradient)]
    else:
        whole = _as_rows(Labelled.of(gradient, "gradient"))
        if whole.shape[1:] != (size,):
            raise ValueError(f"gradient must have the shape ({size},), or (goals, {size}), not {np.shape(gradient)}.")
        row_labels, column_labels = whole.labels
        rows = [Labelled("gradient", row, (column_labels,)) for row in dense(whole.values)]
        names = [f"goal {index}" for index in range(len(rows))]
        if row_labels is not None and not are_positions(row_labels) and len(set(row_labels)) == len(rows):
            names = row_labels
    if not rows or len(set(names)) < len(names):
        raise ValueError(f"gradient must have at least one goal, and a different name for each, but it has {names}.")
    for row in rows:
        if row.shape != (size,):
            raise ValueError(
                f"{row.name} must have the shape ({size},), with an entry for each unknown, not {row.shape}."
            )
    return dict(zip(names, rows, strict=True))


def _hessians(hessian: Any, names: list[str], must_be_named: bool) -> dict[str, Labelled]:
    """A matrix for each goal that has one, by its name."""
    if hessian is None:
        return {}
    if isinstance(hessian, Mapping):
        for name in hessian:
            if str(name) not in names:
                raise ValueError(f"hessian has an entry for {name!r}, but the goals are {names}. Correct the name.")
        given = {name: matrix for name, matrix in hessian.items() if matrix is not None}
        return {str(name): Labelled.of(matrix, f"hessian[{name!r}]") for name, matrix in given.items()}
    if must_be_named:
        raise ValueError(f"gradient is a dict, so hessian must be one too, as in hessian={{{names[0]!r}: matrix}}.")
    is_a_list = isinstance(hessian, list | tuple) and any(np.ndim(entry) == 2 for entry in hessian)
    if is_a_list or getattr(hessian, "ndim", None) == 3:
        matrices = [Labelled.of(matrix, f"hessian[{index}]") for index, matrix in enumerate(hessian)]
    else:
        matrices = [Labelled.of(hessian, "hessian")]
    if len(matrices) != len(names):
        raise ValueError(f"hessian must have a matrix for each of the {len(names)} goals, but it has {len(matrices)}.")
    return dict(zip(names, matrices, strict=True))


def _reduce(
    blocks: list[Labelled], prior: Labelled, goals: list[_Goal], noise: Noise, counts: np.ndarray
) -> ReducedModel:
    """The Jacobian and the goals, for white noise and a white prior, on an orthonormal basis of what is read."""
    axes = [(block.name, block.labels[1]) for block in blocks]
    for given in (prior, *(goal.gradient for goal in goals), *(goal.hessian for goal in goals if goal.hessian)):
        axes += [(given.name, labels) for labels in given.labels]
    order = order_of_unknowns(axes)

    covariance = Covariance(prior.in_order(order))
    rows = [block.in_order(order, first_axis=1) for block in blocks]
    rows += [goal.gradient.in_order(order)[None, :] for goal in goals]
    whitened = covariance.whiten(rows, with_directions=any(goal.hessian for goal in goals))
    readings, gradients = np.split(whitened.rows, [counts.sum()])
    readings = noise.whiten(readings)
    basis = np.linalg.qr(readings.T)[0] if len(readings) < readings.shape[1] else np.eye(readings.shape[1])
    directions = None if whitened.directions is None else whitened.directions @ basis

    # A goal's prior variance is |g|² + ½ |H|², and no design changes the part of it that is outside the basis.
    projections = []
    for goal, gradient in zip(goals, gradients, strict=True):
        along = basis.T @ gradient
        rest = float(np.square(gradient - basis @ along).sum())
        hessians = []
        if goal.hessian is not None and directions is not None:
            hessian = scaled(goal.hessian.in_order(order), covariance.std)
            require_symmetric(hessian, goal.hessian.name)
            inside, outside = _split(hessian, covariance, directions)
            hessians.append(inside)
            rest += outside / 2
        projections.append(Projection(along[:, None], hessians, rest))
    jacobian = compress(readings @ basis, counts, _NEGLIGIBLE_ROW)
    return ReducedModel(jacobian, [projections] if projections else [])


def _split(hessian: Matrix, covariance: Covariance, directions: np.ndarray) -> tuple[Hessian, float]:
    """The whitened Hessian on the basis that has these `directions`, and the squared norm of the rest of it."""
    symmetric = (hessian + hessian.T) / 2
    inside = directions.T @ (symmetric @ directions)
    whole = covariance.squared_norm(symmetric)
    outside = whole - float(np.square(inside).sum())
    if outside < _ROUNDING * whole:
        outside = 0.0
    return Hessian.of((inside + inside.T) / 2), outside
