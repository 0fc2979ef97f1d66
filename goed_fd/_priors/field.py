"""A user's value for the parameter, as a Function."""

import numbers
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._linalg.sparse import values
from .._support.parallel import anywhere


def as_field(V: Any, value: Any, name: str) -> fd.Function:
    """A private, finite Function in `V`, from a Function, a UFL expression or a number."""
    field = fd.Function(V, name=name)
    if isinstance(value, fd.Function) and value.function_space() == V:
        field.assign(value)
    elif isinstance(value, numbers.Real):
        field.assign(float(value))
    elif not isinstance(value, ufl.classes.Expr):
        raise TypeError(f"{name} must be a Function, a UFL expression or a number, not a {type(value).__name__}.")
    elif value.ufl_shape != V.value_shape or set(ufl.domain.extract_domains(value)) - {V.mesh()}:
        raise ValueError(
            f"{name} must live on the prior's mesh and have the shape {V.value_shape}. Interpolate it into the "
            "prior's function space first."
        )
    else:
        field.interpolate(value)
    if anywhere(V.comm, not np.isfinite(values(field)).all()):
        raise ValueError(f"{name} has values that are not finite. Replace its NaN and infinite values.")
    return field
