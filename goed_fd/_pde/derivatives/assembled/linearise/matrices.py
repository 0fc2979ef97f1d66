"""First and second derivatives of templates, as matrices at the recorded values."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from goed_fd._pde.derivatives.assembled.internals import read, write
from goed_fd._pde.derivatives.assembled.linearise.assembly import (
    assemble_matrix,
    assemble_vector,
    interpolation_matrix,
    is_zero,
)
from goed_fd._pde.derivatives.assembled.linearise.forms import Calculus, Unfactorable
from goed_fd._pde.derivatives.assembled.linearise.stored import Stored
from goed_fd._pde.derivatives.assembled.record.checkpoints import Checkpoint, Saved, Values, moved
from goed_fd._pde.linalg.options import compiler_key
from goed_fd._pde.linalg.sparse import Operator, Outer, Sparse, fill, values
from goed_fd._pde.support.expressions import is_nodal, is_real
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.scratch import Kept, Store
from goed_fd._pde.support.sharing import once
from goed_fd._pde.support.types import Expression, Form, Space, Terminal

Pairs = Iterator[tuple[Terminal, Terminal, Operator]]
"""Second derivatives as (terminal, terminal, matrix), with each unordered pair once."""


class _Entry(NamedTuple):
    """One `component` of a `field` or of its gradient. That is wrapped in the UFL `variable`."""

    field: fd.Function
    of_trial: Expression
    """The same component, of a trial function in the field's space."""
    variable: Expression
    component: tuple


def _partial(expression: Expression, entry: _Entry) -> Expression:
    """The derivative of an expression with respect to one entry."""
    derivative = ufl.diff(expression, entry.variable)
    return derivative[(..., *entry.component)] if entry.component else derivative


class Matrices:
    """Builds what a tape needs from templates, keeping it while fewer than `room` bytes are held."""

    def __init__(self, calculus: Calculus, comm: MPI.Comm, room: float, store: Store) -> None:
        self.calculus = calculus
        self.comm = comm
        self.room = room
        self._store = store

    def loader(self, checkpoint: Checkpoint, *templates: Form | Expression) -> tuple[list[Values], Callable]:
        """The values that some templates hold in a checkpoint, and a context in which they hold them again."""
        private = {}
        meshes = {}
        for template in templates:
            for terminal in self.calculus.terminals(template):
                private[terminal] = checkpoint[terminal].values
            for coordinates in self.calculus.geometry(template):
                if coordinates in checkpoint:
                    meshes[coordinates] = checkpoint[coordinates].values
        comm = self.comm  # The context outlives the tape, and must not keep this object alive.

        @contextmanager
        def loaded() -> Iterator[None]:
            for terminal, recorded in private.items():
                write(terminal, recorded.data)
            with moved(meshes, comm):
                yield

        return [*private.values(), *meshes.values()], loaded

    def loaded(self, checkpoint: Checkpoint, template: Form | Expression) -> AbstractContextManager:
        """A context in which a template holds its values of a checkpoint."""
        _, loaded = self.loader(checkpoint, template)
        return loaded()

    def shared(self, templates: list, checkpoint: Checkpoint, extra: Hashable, build: Callable[[], object]) -> Stored:
        """Something built from templates at their recorded values, unless an equal one is alive, on any tape.

        This is how time steps, goals and criteria come to share matrices and factorisations.
        """
        calculus = self.calculus
        needed, loaded = self.loader(checkpoint, *templates)
        shapes = []
        for template in templates:
            shapes.append(calculus.about("shape", template, calculus.shape, template, calculus.terminals(template)))

        def rebuild() -> object:
            with loaded():
                return build()

        key = (*shapes, *(one.digest for one in needed), extra)
        stored = once(self.comm, key, lambda: Stored(rebuild, self.comm, self.room))
        stored.prepare()
        return stored

    def matrix(self, form: ufl.Form, checkpoint: Checkpoint, compiler: dict | None = None) -> Operator:
        """A bilinear form as a matrix, or a linear form as a row."""
        comm = self.comm

        def build() -> Operator:
            if len(form.arguments()) == 1:
                return Outer.column(assemble_vector(form, compiler), comm).T
            return assemble_matrix(form, compiler)

        return self.shared([form], checkpoint, compiler_key(compiler), build)

    def curvature(
        self, form: ufl.Form, checkpoint: Checkpoint, active: list, multiplier: np.ndarray, compiler: dict | None
    ) -> Pairs:
        """The second derivatives of a functional, or of a linear form, times its multiplier."""
        calculus = self.calculus
        curved = []
        for first, second in itertools.combinations_with_replacement(active, 2):
            once_derived = calculus.derivative(form, first)
            if is_zero(once_derived):
                continue
            if second in calculus.terminals(once_derived) or second in calculus.geometry(form):
                curved.append((first, second))
        if not curved:
            return
        # The multiplier takes the place of the test function, or multiplies a functional.
        if form.arguments():
            (test,) = form.arguments()
            weight = calculus.about("multiplier", form, lambda: fd.Function(test.function_space()))
            lagrangian = calculus.about("lagrangian", form, lambda: ufl.replace(form, {test: weight}))
            data = read(fill(weight, multiplier))
        else:
            weight = calculus.about("multiplier", form, lambda: fd.Constant(1.0))
            lagrangian = calculus.about("lagrangian", form, lambda: weight * form)
            data = np.array([self.comm.allreduce(multiplier.sum())])
        checkpoint = {**checkpoint, weight: Saved(None, Values(data, self._store))}
        for first, second in curved:
            twice = calculus.derivative(calculus.derivative(lagrangian, first), second)
            if not is_zero(twice):
                yield first, second, self.matrix(twice, checkpoint, compiler)

    def interpolation(self, linear: Expression, V: Space, checkpoint: Checkpoint, options: dict) -> Stored:
        """The matrix that interpolates an expression in a trial function into `V`."""
        comm = self.comm

        def build() -> Sparse:
            (trial,) = ufl.algorithms.extract_arguments(linear)
            if is_real(trial.function_space()):
                at_one = ufl.replace(linear, {trial: fd.Constant(1.0)})
                column = fd.assemble(fd.interpolate(at_one, V, **options))
                return Sparse.column(values(column), comm)
            return interpolation_matrix(linear, V, **options)

        # The matrix depends on where the target mesh is too, for which this expression stands.
        target = self.calculus.remember(("position", V), lambda: fd.SpatialCoordinate(next(iter(V)).mesh()))
        return self.shared([linear, target], checkpoint, (V, *options.items()), build)

    def pointwise_curvature(
        self, expression: Expression, V: Space, active: list, options: dict
    ) -> Callable[..., Pairs]:
        """How to get the second derivatives of ``multiplier · interpolate(expression, V)``, from a checkpoint.

        At a node the expression is a function of a few numbers: the active fields' components and gradients there.
        Each second partial derivative weights a product of two interpolation matrices.
        """
        partials = self.calculus.about(
            ("partials", V, *active), expression, lambda: _second_partials(expression, V, active)
        )

        def pairs(checkpoint: Checkpoint, multiplier: np.ndarray) -> Pairs:
            for one, other, partial in partials:
                with self.loaded(checkpoint, partial):
                    at_nodes = values(fd.assemble(fd.interpolate(partial, V, **options)))
                by_component = (at_nodes * multiplier[:, 0]).reshape(-1, V.block_size)
                weights = by_component.sum(axis=1)
                if not anywhere(self.comm, weights.any()):
                    continue
                scalars = V.sub(0).collapse() if V.value_shape else V
                left = self.interpolation(one.of_trial, scalars, checkpoint, options)
                right = self.interpolation(other.of_trial, scalars, checkpoint, options)
                product = _Weighted(left, self._store.keep(weights), right)
                yield one.field, other.field, product
                # The caller adds the transpose only for two different fields.
                if one.field is other.field and one is not other:
                    yield one.field, other.field, product.T

        return pairs


class _Weighted:
    """``left.T @ diag(weights) @ right``."""

    def __init__(self, left: Operator, weights: Kept, right: Operator) -> None:
        self._left = left
        self._weights = weights
        self._right = right

    @property
    def T(self) -> "_Weighted":
        return _Weighted(self._right, self._weights, self._left)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self._left.T @ (self._weights.data[:, None] * (self._right @ block))


def _second_partials(expression: Expression, V: Space, active: list) -> list[tuple[_Entry, _Entry, Expression]]:
    """Each non-zero second partial derivative of an expression, after the two entries by which it is taken."""
    under_gradients = {gradient.ufl_operands[0] for gradient in extract_type(expression, ufl.classes.Grad)}
    are_fields = all(isinstance(operand, ufl.classes.Terminal) for operand in under_gradients)
    if len(V) > 1 or not is_nodal(V) or not are_fields:
        raise Unfactorable
    # Each has a field, its value or its gradient, and the same of a trial function.
    quantities = [(field, field, fd.TrialFunction(field.function_space())) for field in active]
    for field in active:
        if field in under_gradients:
            quantities.append((field, ufl.grad(field), ufl.grad(fd.TrialFunction(field.function_space()))))
    variables = {}
    entries = []
    for field, quantity, of_trial in quantities:
        variables[quantity] = ufl.variable(quantity)
        for index in np.ndindex(quantity.ufl_shape):
            entries.append(_Entry(field, of_trial[index], variables[quantity], index))
    expression = ufl.replace(expression, variables)
    partials = []
    for one, other in itertools.combinations_with_replacement(entries, 2):
        partial = expand_derivatives(_partial(_partial(expression, one), other))
        if not is_zero(partial):
            partials.append((one, other, partial))
    return partials
