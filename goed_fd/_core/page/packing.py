"""A criterion's arrays, in the form that criterion.js reads."""

import base64

import numpy as np

from goed_fd._core.criteria.arrays import Arrays, ReducedModel
from goed_fd._core.criteria.exceedance import ExceedanceArrays
from goed_fd._core.criteria.reduced import Variance

MOST_CANDIDATES = 20_000
MOST_NUMBERS = 5_000_000
_MOST_PRODUCTS = 2e9  # for one click, which then takes a few seconds
_PRODUCTS_FOR_THE_DESIGN = 40  # for each entry of a Jacobian: Gram-Schmidt twice, against a design of ten readings


def _packed(array: np.ndarray) -> str:
    """Its entries row by row, as little-endian doubles in base 64."""
    return base64.b64encode(np.ascontiguousarray(array, dtype="<f8").tobytes()).decode()


def _packed_term(variance: Variance) -> dict:
    hessians = [{"values": values.tolist(), "axes": _packed(axes.T)} for values, axes in variance.hessians]
    return {"rest": variance.rest, "gradients": _packed(variance.gradients.T), "hessians": hessians}


def _variance_of_each_goal(model: ReducedModel) -> list[Variance]:
    """Without their weights, so that the page can show each goal in its own units. D has none."""
    variances = []
    for at_each_point in zip(*model.projections, strict=True):
        of_one_goal = ReducedModel(model.jacobian, [[projection] for projection in at_each_point])
        variances.append(of_one_goal.summed(np.ones(1)))
    return variances


def _require_small(jacobians: list[np.ndarray], terms: list[list[Variance]]) -> None:
    count = len(jacobians[0])
    numbers = 0
    products = 0
    for jacobian, variances in zip(jacobians, terms, strict=True):
        columns = sum(variance.columns for variance in variances)
        numbers += jacobian.size + jacobian.shape[2] * columns
        products += jacobian.size * (columns + _PRODUCTS_FOR_THE_DESIGN)
    if count > MOST_CANDIDATES or numbers > MOST_NUMBERS or products > _MOST_PRODUCTS:
        raise ValueError(
            f"This criterion is too large for a page: it has {count:,} candidates and {numbers:,} numbers, and a click "
            f"would take {products:.0e} products. The limits are {MOST_CANDIDATES:,}, {MOST_NUMBERS:,} and "
            f"{_MOST_PRODUCTS:.0e}. Use goed design with --fix and --forbid, or build the criterion with fewer "
            "candidates or samples, or a lower rank=."
        )


def packed_criterion(arrays: Arrays) -> dict:
    """The argument of the script's class Criterion. Each model has a term for each goal, or an exceedance's terms."""
    if isinstance(arrays, ExceedanceArrays):
        terms = [arrays.variances(model) for model in arrays.models]
        limit = arrays.objective.ways._asdict() | {"shares": arrays.objective.shares.tolist()}
    else:
        terms = [_variance_of_each_goal(model) for model in arrays.models]
        limit = None
    jacobians = [model.jacobian for model in arrays.models]
    _require_small(jacobians, terms)

    models = []
    for jacobian, variances in zip(jacobians, terms, strict=True):
        _, rows, rank = jacobian.shape
        packed_terms = [_packed_term(variance) for variance in variances]
        models.append({"rows": rows, "rank": rank, "jacobian": _packed(jacobian), "terms": packed_terms})
    is_information = not terms[0]
    weights = [1.0] if is_information else arrays.weights.tolist()
    return {"models": models, "weights": weights, "limit": limit}
