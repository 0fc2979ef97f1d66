"""A user's value for an unknown, as a Function or a column."""

import numbers
from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl

from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.linalg.sparse import as_function, rows, values
from goed_fd._pde.support.expressions import is_nodal, is_real, varies_in_space
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.types import Expression, Field, Space


def _uniform(V: Space, number: float) -> np.ndarray:
    """The coefficients of a field whose every component is this number."""
    if len(V) > 1:
        return np.concatenate([_uniform(W.collapse(), number) for W in V])
    if number == 0 or is_real(V) or is_nodal(V):
        return np.full(rows(V), number)
    return values(fd.Function(V).project(fd.Constant(np.full(V.value_shape, number))))


def _coefficients(V: Space, expression: Expression, name: str) -> np.ndarray:
    """The coefficients of an expression's interpolant."""
    other_meshes = set(ufl.domain.extract_domains(expression)) - {W.mesh() for W in V}
    if expression.ufl_shape != V.value_shape or other_meshes:
        raise ValueError(
            f"{name} must live on the prior's mesh and have the shape {V.value_shape}. Interpolate it into the "
            "prior's function space first."
        )
    if len(V) > 1 or not is_real(V):
        return values(fd.Function(V).interpolate(expression))
    if varies_in_space(expression):
        raise ValueError(f"{name} must be one number, but it varies in space.")
    return _uniform(V, float(expression))


def as_field(V: Space, value: Field, name: str) -> fd.Function:
    """A private, finite Function in `V`, from a Function, a UFL expression or a number."""
    if isinstance(value, fd.Function) and value.function_space() == V:
        coefficients = values(value)
    elif isinstance(value, numbers.Real):
        coefficients = _uniform(V, float(value))
    elif isinstance(value, ufl.classes.Expr):
        coefficients = _coefficients(V, value, name)
    else:
        raise TypeError(f"{name} must be a Function, a UFL expression or a number, not a {type(value).__name__}.")
    if anywhere(V.comm, not np.isfinite(coefficients).all()):
        raise ValueError(f"{name} has values that are not finite. Replace its NaN and infinite values.")
    return as_function(V, coefficients, name)


def as_column(layout: Layout, value: Field, name: str) -> np.ndarray:
    """The column of a field or, for several unknowns, of a named tuple or a dict of fields."""
    if not layout.parts:
        return values(as_field(layout.spaces[0], value, name))
    given = value._asdict() if hasattr(value, "_asdict") else value
    wanted = ", ".join(layout.parts)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} must have a value for each of {wanted}: a dict, or a named tuple such as prior.mean, not a "
            f"{type(value).__name__}."
        )
    lacking = [part for part in layout.parts if part not in given]
    if lacking:
        raise ValueError(f"{name} lacks {', '.join(lacking)}. Give a value for each of {wanted}.")
    unknown = [repr(part) for part in given if part not in layout.parts]
    if unknown:
        raise ValueError(f"{name} has {', '.join(unknown)}, but the prior's unknowns are {wanted}.")
    return np.concatenate([as_column(part, given[own], f"{own} of {name}") for own, part in layout.parts.items()])
