"""What is in a form, an expression or a function space."""

import numbers
import zlib
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from goed_fd._pde.support.types import Expression, Form, Mesh, Space, Terminal

_ARITHMETIC = (ufl.classes.Terminal, ufl.classes.Sum, ufl.classes.Product, ufl.classes.Division, ufl.classes.Power)
TERMINALS = (fd.Function, fd.Cofunction, fd.Constant)


def terminals(expression: Form | Expression) -> list[Terminal]:
    """The Functions, Cofunctions and Constants in a form or an expression, in a fixed order."""
    if isinstance(expression, TERMINALS):
        return [expression]
    if isinstance(expression, ufl.FormSum):
        parts = [*expression.components(), *expression.weights()]
    elif isinstance(expression, ufl.Action | ufl.Adjoint):
        parts = list(expression.ufl_operands)
    elif isinstance(expression, ufl.Interpolate):
        parts = list(expression.argument_slots())
    elif isinstance(expression, fd.slate.TensorBase):
        parts = [*expression.coefficients(), *expression.constants()]
    elif isinstance(expression, ufl.Form | ufl.classes.Expr):
        found = extract_type(expression, (fd.Function, fd.Constant))
        return sorted(found, key=lambda terminal: (isinstance(terminal, fd.Constant), terminal.count()))
    else:
        return []
    distinct = {id(terminal): terminal for part in parts for terminal in terminals(part)}
    return list(distinct.values())


def geometry(expression: Form | Expression) -> list[fd.Function]:
    """The coordinates of the meshes in a form or an expression."""
    if isinstance(expression, ufl.FormSum):
        coordinates = [field for part in expression.components() for field in geometry(part)]
        return list(dict.fromkeys(coordinates))
    if isinstance(expression, ufl.Form | ufl.classes.Expr):
        meshes: Sequence[Mesh] = ufl.domain.extract_domains(expression)
        return [mesh.coordinates for mesh in meshes]
    return []


def varies_in_space(expression: Expression) -> bool:
    """Whether an expression holds a geometric quantity, or a Function that is not in the Real space."""
    if extract_type(expression, ufl.classes.GeometricQuantity):
        return True
    return not all(is_real(field.function_space()) for field in extract_type(expression, fd.Function))


def is_number(value: object) -> bool:
    """Whether a value is one number. An assembled one stays so when it is multiplied by a Constant or an unknown."""
    if not isinstance(value, ufl.classes.Expr):
        return isinstance(value, numbers.Real | np.bool_)
    return not varies_in_space(value) and not value.ufl_shape


def as_result(number: float | Expression, mesh: Mesh) -> float | fd.Function:
    """A number as it is, or an expression for one as a Real Function: on its own mesh, or else on this one."""
    if not isinstance(number, ufl.classes.Expr):
        return number
    mesh = next(iter(ufl.domain.extract_domains(number)), mesh)
    target = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    if all(isinstance(node, _ARITHMETIC) for node in unique_pre_traversal(number)):
        return target.assign(number)
    target.interpolate(number)  # `assign` knows no function such as exp.
    # Firedrake interpolates cell by cell, so a rank without cells is left with zero.
    own = target.dat.data_ro.item() if mesh.cell_set.size else None
    found = mesh.comm.allgather(own)
    if None in found:
        target.dat.data[:] = next(value for value in found if value is not None)
    return target


def is_real(V: Space) -> bool:
    """Whether `V` holds a single number."""
    return V.ufl_element().family() == "Real"


def is_nodal(V: Space) -> bool:
    """Whether a field's coefficients are its values at points."""
    return bool(V.finat_element.has_pointwise_dual_basis and V.ufl_element().mapping() == "identity")


def component_element(V: Space) -> ufl.AbstractFiniteElement:
    """The element of one component of a vector or tensor field, or else the space's own."""
    element = V.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def primal(V: Space) -> Space:
    """`V`, or the space of which it is the dual."""
    return V.dual() if ufl.duals.is_dual(V) else V


def checksum(held: Terminal | np.ndarray) -> int:
    """A checksum of this rank's values of a Function, a Constant or an array."""
    data = held if isinstance(held, np.ndarray) else held.dat.data_ro
    if isinstance(data, tuple):  # A mixed space has an array for each part.
        return hash(tuple(map(checksum, data)))
    as_bytes = np.ascontiguousarray(data).reshape(-1).view(np.uint8)
    return zlib.crc32(as_bytes.data)
