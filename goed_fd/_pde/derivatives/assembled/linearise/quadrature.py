"""Giving a form's derivatives the quadrature rule with which the form itself was integrated.

The compiler chooses a rule from each form's estimated degree. Unless the rule is exact, another one for the derivative
would make it the derivative of something else.
"""

import itertools

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.corealg.traversal import unique_pre_traversal

from goed_fd._pde.derivatives.assembled.internals import lowered, measure_degree
from goed_fd._pde.derivatives.assembled.linearise.assembly import is_zero
from goed_fd._pde.support.types import Expression

_NOT_POLYNOMIAL = (
    classes.MathFunction,
    classes.Atan2,
    classes.BesselFunction,
    classes.Abs,
    classes.Conditional,
    classes.MinValue,
    classes.MaxValue,
)


def _varies(expression: classes.Expr) -> bool:
    return not ufl.checks.is_cellwise_constant(expression)


def _keeps_polynomials(node: classes.Expr) -> bool:
    """Whether an operator gives a polynomial on each cell, if its operands are polynomials."""
    if isinstance(node, classes.Power):
        _, exponent = node.ufl_operands
        is_natural = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
        return is_natural or not _varies(node)
    if isinstance(node, classes.Division):
        _, divisor = node.ufl_operands
        return not _varies(divisor)
    if isinstance(node, _NOT_POLYNOMIAL):
        return not _varies(node)
    return True


def _is_exact(integral: ufl.Integral) -> bool:
    """Whether the rule is given, or integrates exactly."""
    metadata = integral.metadata()
    has_own_points = not isinstance(metadata.get("quadrature_rule", ""), str)
    if "quadrature_degree" in metadata or has_own_points:
        return True
    return all(map(_keeps_polynomials, unique_pre_traversal(integral.integrand())))


def _parts(argument: Expression) -> list[classes.Expr]:
    """For each space of a mixed one, the argument with zeros in the components of the others."""
    sizes = [V.value_size for V in argument.function_space()]
    if len(sizes) == 1:
        return [argument]
    owners = np.repeat(range(len(sizes)), sizes)
    parts = []
    for part in range(len(sizes)):
        entries = [argument[i] if owner == part else 0 for i, owner in enumerate(owners)]
        parts.append(ufl.as_vector(entries))
    return parts


def _blocks(form: ufl.Form) -> list[ufl.Form]:
    """A form on mixed spaces as the sum that is compiled piece by piece."""
    arguments = form.arguments()
    choices = itertools.product(*map(_parts, arguments))
    return [ufl.replace(form, dict(zip(arguments, choice, strict=True))) for choice in choices]


def _is_compiled_with(other: ufl.Integral, integral: ufl.Integral) -> bool:
    return (
        other.integral_type() == integral.integral_type()
        and other.ufl_domain() == integral.ufl_domain()
        and other.metadata() == integral.metadata()
        and other.subdomain_id() in (integral.subdomain_id(), "everywhere")
    )


def _degree(integral: ufl.Integral, peers: tuple[ufl.Integral, ...], limit: float) -> int | tuple:
    """The compiler adds up the integrands over one domain, and estimates the degree of the sum."""
    integrand = sum(other.integrand() for other in peers if _is_compiled_with(other, integral))
    estimate = np.add(estimate_total_polynomial_degree(integrand), measure_degree(integral))
    degree = np.minimum(estimate, limit)
    if degree.ndim:  # An extruded cell has a degree for each of its factors.
        return tuple(map(int, degree))
    return int(degree)


def _has_quadrature_element(form: ufl.Form) -> bool:
    """Whether a field lives at quadrature points, which then are the rule."""
    spaces = [V for field in (*form.arguments(), *form.coefficients()) for V in field.function_space()]
    return any("Quadrature" in V.ufl_element().family() for V in spaces)


def pinned(form: ufl.Form, compiler: dict | None) -> ufl.Form:
    """The same form, with the estimated degrees written in."""
    parameters = {**fd.parameters["form_compiler"], **(compiler or {})}
    has_given_degree = parameters.get("quadrature_degree", "auto") != "auto"
    if has_given_degree or _has_quadrature_element(form) or all(map(_is_exact, form.integrals())):
        return form
    integrals = []
    for block in map(lowered, _blocks(form)):
        if is_zero(block):
            continue
        for integral in block.integrals():
            metadata = integral.metadata()
            limit = {**parameters, **metadata}.get("max_quadrature_degree", np.inf)
            degree = _degree(integral, block.integrals(), limit)
            integrals.append(integral.reconstruct(metadata={"quadrature_degree": degree, **metadata}))
    return ufl.Form(integrals)
