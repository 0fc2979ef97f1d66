"""Recording assignments: to Functions, to Constants and through boundary conditions."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from goed_fd._pde.derivatives.assembled.internals import boundary_value, layout_vector, number, subspace_path
from goed_fd._pde.derivatives.assembled.numbering import boundary_rows
from goed_fd._pde.derivatives.assembled.record.operations import Interpolation, Number, Product
from goed_fd._pde.derivatives.assembled.record.tape import Tape
from goed_fd._pde.linalg.sparse import Diagonal, Operator, Selection, Sparse, as_function, rows, values
from goed_fd._pde.support.expressions import is_real, primal, terminals
from goed_fd._pde.support.types import Expression, Field, Form, Space, Terminal

Term = tuple[fd.Function | tuple, Expression | float]
"""A field, or the index of the components that are one (all for an empty index), and its weight."""


def _is_field(terminal: Terminal) -> bool:
    return not isinstance(terminal, fd.Constant) and not is_real(terminal.function_space())


def _is_scalar(expression: Expression) -> bool:
    """Whether an expression is one number, which is the same everywhere."""
    if expression.ufl_shape or expression.ufl_free_indices:
        return False
    return not any(map(_is_field, terminals(expression)))


def _terms(expression: Expression) -> list[Term]:
    """Read an expression as `assign` does: a weighted sum, entry by entry."""
    if isinstance(expression, fd.Function | fd.Cofunction) and _is_field(expression):
        return [(expression, 1.0)]
    if _is_scalar(expression):
        return [((), expression)]
    if isinstance(expression, ufl.classes.Zero):
        return []
    if not expression.ufl_operands:  # It is a Constant with several components.
        return [(index, expression[index]) for index in np.ndindex(expression.ufl_shape)]
    first, second = expression.ufl_operands
    if isinstance(expression, ufl.classes.Sum):
        return _terms(first) + _terms(second)
    if isinstance(expression, ufl.classes.Division):
        return _scaled(_terms(first), 1 / second)
    if isinstance(expression, ufl.classes.Product):
        if _is_scalar(first):
            return _scaled(_terms(second), first)
        return _scaled(_terms(first), second)
    if isinstance(expression, ufl.classes.Indexed | ufl.classes.ComponentTensor):
        return _terms(first)
    raise NotImplementedError(f"assign with a {type(expression).__name__}")


def _scaled(terms: list[Term], factor: Expression | float) -> list[Term]:
    return [(field, weight * factor) for field, weight in terms]


def value_of(scalar: Expression | float) -> float:
    """What an expression in Constants and Real Functions is now."""
    if isinstance(scalar, float | int | fd.Function):
        return float(scalar)
    reals = {one: float(one) for one in terminals(scalar) if isinstance(one, fd.Function)}
    if reals:
        scalar = ufl.as_ufl(ufl.replace(scalar, reals))
    return number(scalar)


def _number(tape: Tape, scalar: Expression | float) -> int | None:
    """The variable of a number, or of an expression in numbers."""
    if not isinstance(scalar, ufl.classes.Expr):
        return tape.variable(scalar)
    needs = tape.needs(scalar)
    if not needs or not scalar.ufl_operands:
        return tape.variable(scalar)
    return tape.add(Number(scalar, tape.checkpoint(scalar), needs=needs), tape.rows_of_a_number)


def _transfer(source: Space, target: Space) -> tuple[Sparse, np.ndarray]:
    """What `assign` does between a mesh and its Submesh: the matrix, and the rows that it reaches."""
    # Assigning the rows' own numbers shows where each goes. They start from one, as a row that is not reached is zero.
    numbers = as_function(source, 1.0 + np.arange(*layout_vector(source).owner_range))
    assigned = fd.Function(target).assign(numbers, allow_missing_dofs=True)
    origins = np.rint(values(assigned)).astype(PETSc.IntType) - 1
    is_reached = origins >= 0
    reached = np.flatnonzero(is_reached)
    shape = (rows(target), rows(source))
    return Sparse.from_entries(shape, reached, origins[reached], np.ones(len(reached)), target.comm), is_reached


def _ones_in_components(V: Space, size: int, index: tuple) -> np.ndarray:
    """The `size` owned rows of a field that is one in the components of this index, and zero in the others."""
    if not index:
        return np.ones(size)
    entries = np.zeros(size).reshape(-1, *V.shape)
    entries[(..., *index)] = 1.0
    return entries


def _sum(tape: Tape, target: fd.Function, terms: list[Term]) -> tuple[int | None, np.ndarray | None]:
    """The variable of a weighted sum in the target's space, and the rows that it reaches if not all."""
    V = primal(target.function_space())
    size = tape.size(target)
    reached = None
    parts: list[tuple[int | None, Operator]] = []
    for field, weight in terms:
        weight_variable = _number(tape, weight)
        field_variable = None
        transfer = None
        if not isinstance(field, tuple):
            field_variable = tape.need(field)
            W = primal(field.function_space())
            if W.mesh() != V.mesh() or W.dim() != V.dim():
                transfer, reached = tape.memo.remember(("transfer", W, V), _transfer, W, V)
                field_variable = tape.combine([(field_variable, transfer)], size)
        if weight_variable is None:
            if field_variable is not None:
                parts.append((field_variable, Diagonal(value_of(weight))))
            continue

        # A weight that depends on m makes the term a product, whose derivative needs the field's values.
        if isinstance(field, tuple):
            entries = _ones_in_components(V, size, field)
        elif transfer is None:
            entries = values(field)
        else:
            entries = transfer @ values(field)[:, None]
        needs = [variable for variable in (weight_variable, field_variable) if variable is not None]
        product = Product(weight_variable, value_of(weight), field_variable, entries.ravel(), needs=needs)
        term_variable = weight_variable if is_real(V) else tape.add(product, size)
        parts.append((term_variable, Diagonal(1.0)))
    return tape.combine(parts, size), reached


def _as_expression(tape: Tape, given: Field) -> Expression:
    """A number that depends on m becomes a Constant, and so stays on the tape."""
    if isinstance(given, ufl.classes.Expr | ufl.BaseForm):
        return given
    if isinstance(given, list | tuple) or np.ndim(given):
        return ufl.as_tensor([_as_expression(tape, one) for one in given])
    if tape.variable(given) is not None:
        return as_constant(tape, given)
    return ufl.as_ufl(np.asarray(given).item())


def as_constant(tape: Tape, value: float) -> fd.Constant:
    """A Constant that holds the same variable as a number."""
    constant = fd.Constant(float(value))
    tape.write(constant, tape.variable(value))
    return constant


def _matrix_times(tape: Tape, matrix: fd.MatrixBase, field: fd.Function) -> fd.Cofunction:
    """``action(matrix, field)``, assembled and on the tape."""
    result = fd.assemble(fd.action(matrix, field))
    # A matrix that depends on m holds a refusal, which its product inherits.
    variable = tape.variable(matrix)
    if variable is None:
        state = matrix.petscmat.stateGet()
        copy = tape.memo.about(("matrix", state), matrix, lambda: Sparse(matrix.petscmat.copy()))
        variable = tape.combine([(tape.need(field), copy)], tape.size(result))
    tape.write(result, variable)
    return result


def traced(tape: Tape, form: Form) -> Form:
    """A form in which Constants stand for assembled numbers, and Cofunctions for the actions of assembled matrices."""
    if isinstance(form, ufl.Action):
        left, right = form.ufl_operands
        if isinstance(left, fd.MatrixBase) and left.petscmat.getType() != "python" and isinstance(right, fd.Function):
            return _matrix_times(tape, left, right)
        traced_left = traced(tape, left)
        return form if traced_left is left else ufl.Action(traced_left, right)
    if not isinstance(form, ufl.FormSum):
        return form
    parts = [traced(tape, part) for part in form.components()]
    is_same = all(new is old for new, old in zip(parts, form.components(), strict=True))
    if is_same and all(tape.variable(weight) is None for weight in form.weights()):
        return form
    weights = [_as_expression(tape, weight) for weight in form.weights()]
    return ufl.FormSum(*zip(parts, weights, strict=True))


def assign(
    tape: Tape,
    perform: Callable,
    target: fd.Function,
    expr: object,
    subset: object = None,
    *_: object,
    **__: object,
) -> object:
    """``target.assign(expr, subset)``."""
    if is_real(target.function_space()) and isinstance(expr, list | tuple | np.ndarray):
        return set_constant(tape, perform, target, expr)
    tape.before_writing(target)
    terms = _terms(_as_expression(tape, expr))
    variable, touched = _sum(tape, target, terms)
    if subset is not None:
        marker = fd.Function(primal(target.function_space())).assign(1.0, subset=subset)
        chosen = values(marker) > 0
        touched = chosen if touched is None else chosen & touched
    result = perform()
    reads_no_field = all(isinstance(field, tuple) for field, _ in terms)
    tape.write(target, variable, touched, reset=reads_no_field)
    return result


def update(symbol: str) -> Callable:
    """The recorder of ``target += other``, or of another of the four operations."""

    def record(tape: Tape, perform: Callable, target: fd.Function, other: object) -> object:
        other = _as_expression(tape, other)
        own = _terms(target)
        if isinstance(other, ufl.BaseForm) and not isinstance(other, ufl.classes.Expr | fd.Cofunction):
            return perform()  # Firedrake leaves this to UFL, which makes a new form.
        if symbol == "+":
            terms = own + _terms(other)
        elif symbol == "-":
            terms = own + _scaled(_terms(other), -1.0)
        elif symbol == "*":
            terms = _scaled(own, other)
        else:
            terms = _scaled(own, 1 / other)
        variable, _ = _sum(tape, target, terms)
        result = perform()
        if result is not NotImplemented:
            tape.write(target, variable)
        return result

    return record


def copy(tape: Tape, perform: Callable, source: fd.Function, deepcopy: bool = False) -> fd.Function:
    """``source.copy(deepcopy)``. A shallow copy shares the storage, and with it the variable."""
    result = perform()
    if deepcopy:
        tape.write(result, tape.need(source))
    return result


def _entries(value: object) -> list:
    """The scalars in a nested list, an array or an expression, in the order in which a Constant stores them."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [entry for part in value for entry in _entries(part)]
    if isinstance(value, ufl.classes.Expr) and value.ufl_shape:
        return [value[index] for index in np.ndindex(value.ufl_shape)]
    return list(value.flat) if isinstance(value, np.ndarray) else [value]


def set_constant(tape: Tape, perform: Callable, target: Terminal, value: object, *_: object, **__: object) -> object:
    """``Constant(value)`` and ``target.assign(value)``."""
    variables = [_number(tape, entry) for entry in _entries(value)]
    if hasattr(target, "dat"):  # A Constant that is being made has no values yet.
        tape.before_writing(target)
    result = perform()
    if len(variables) == 1:
        tape.write(target, variables[0])
        return result
    each = tape.rows_of_a_number
    size = each * len(variables)
    terms: list = []
    for row, variable in enumerate(variables):
        terms.append((variable, Selection((size, each), slice(row, row + each), slice(None))))
    tape.write(target, tape.combine(terms, size))
    return result


def _nodes(bc: fd.DirichletBC) -> tuple:
    """Equal for conditions that fix the same rows on every rank."""
    digest = hashlib.sha256(bc.nodes.tobytes()).digest()
    return subspace_path(bc), *bc.function_space().comm.allgather(digest)


class Boundary:
    """Where some Dirichlet conditions act in the space `V`. Where they overlap, the last one holds."""

    def __init__(self, V: Space, bcs: Sequence[fd.DirichletBC]) -> None:
        self.touched = np.zeros(rows(V), bool)
        self._places: list[Selection] = []
        for bc in reversed(bcs):
            targets, sources = boundary_rows(V, bc)
            is_free = ~self.touched[targets]
            self.touched[targets] = True
            shape = (rows(V), rows(bc.function_space()))
            self._places.insert(0, Selection(shape, targets[is_free], sources[is_free]))

    @classmethod
    def of(cls, tape: Tape, V: Space, bcs: Sequence[fd.DirichletBC]) -> "Boundary":
        """The same object for conditions at the same nodes."""
        nodes = [tape.memo.about("nodes", bc, _nodes, bc) for bc in bcs]
        return tape.memo.remember(("boundary", V, *nodes), cls, V, bcs)

    @cached_property
    def fixed(self) -> np.ndarray:
        """The owned rows that are fixed."""
        return np.flatnonzero(self.touched)

    def lift(self, tape: Tape, bcs: Sequence[fd.DirichletBC]) -> int | None:
        """The variable that holds the boundary values in the fixed rows, and zeros in the others."""
        terms: list[tuple[int | None, Operator]] = []
        for bc, place in zip(bcs, self._places, strict=True):
            value = boundary_value(bc)
            needs = tape.needs(value)
            if not needs:
                continue
            V = bc.function_space()
            if isinstance(value, fd.Function) and value.function_space() == V:
                variable = tape.variable(value)
            else:
                interpolation = Interpolation(value, V.collapse(), tape.checkpoint(value), needs=needs)
                variable = tape.add(interpolation, rows(V))
            terms.append((variable, place))
        return tape.combine(terms, len(self.touched))


def apply_condition(
    tape: Tape, perform: Callable, bc: fd.DirichletBC, r: fd.Function, u: fd.Function | None = None
) -> None:
    """``bc.apply(r)`` sets `r` to the boundary value, and ``bc.apply(r, u)`` to `u` less that value."""
    boundary = Boundary.of(tape, primal(r.function_space()), [bc])
    variable = boundary.lift(tape, [bc])
    if u is not None:
        terms: list = [(tape.variable(u), Diagonal(1.0)), (variable, Diagonal(-1.0))]
        variable = tape.combine(terms, len(boundary.touched))
    perform()
    tape.write(r, variable, boundary.touched, reset=True)


def zero_condition(tape: Tape, perform: Callable, bc: fd.DirichletBC, r: fd.Function) -> None:
    """``bc.zero(r)``."""
    perform()
    boundary = Boundary.of(tape, primal(r.function_space()), [bc])
    tape.write(r, None, boundary.touched)
