"""First and second derivatives of templates, as matrices at the recorded values."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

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


def _partial(expression: Expression, variable: Expression, index: tuple) -> Expression:
    """The derivative of an expression with respect to one component of a variable."""
    derivative = ufl.diff(expression, variable)
    return derivative[(..., *index)] if index else derivative


class Matrices:
    """Builds what a tape needs from templates, keeping it while fewer than `room` bytes are held."""

    def __init__(self, calculus: Calculus, comm: MPI.Comm, room: float, store: Store) -> None:
        self.calculus = calculus
        self.comm = comm
        self.room = room
        self._store = store

    def loader(self, checkpoint: Checkpoint, *templates: Form | Expression) -> tuple[list[Values], Callable]:
        """The values that some templates hold in a checkpoint, and a context in which they hold them again."""
        private = {one: checkpoint[one].values for each in templates for one in self.calculus.terminals(each)}
        meshes = {
            one: checkpoint[one].values
            for each in templates
            for one in self.calculus.geometry(each)
            if one in checkpoint
        }
        comm = self.comm

        @contextmanager
        def loaded() -> Iterator[None]:
            for terminal, then in private.items():
                write(terminal, then.data)
            with moved(meshes, comm):
                yield

        return [*private.values(), *meshes.values()], loaded

    def shared(self, templates: list, checkpoint: Checkpoint, extra: Hashable, build: Callable[[], object]) -> Stored:
        """Something built from templates at their recorded values, unless an equal one is alive, on any tape.

        This is how time steps, goals and criteria come to share matrices and factorisations.
        """
        calculus, (needed, loaded) = self.calculus, self.loader(checkpoint, *templates)
        shapes = [calculus.about("shape", t, calculus.shape, t, calculus.terminals(t)) for t in templates]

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
        curved = [
            (first, second)
            for first, second in itertools.combinations_with_replacement(active, 2)
            if not is_zero(derivative_of := calculus.derivative(form, first))
            and (second in calculus.terminals(derivative_of) or second in calculus.geometry(form))
        ]
        if not curved:
            return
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
            if not is_zero(twice := calculus.derivative(calculus.derivative(lagrangian, first), second)):
                yield first, second, self.matrix(twice, checkpoint, compiler)

    def interpolation(self, linear: Expression, V: Space, checkpoint: Checkpoint, options: dict) -> Stored:
        """The matrix that interpolates an expression in a trial function into `V`."""
        comm = self.comm

        def build() -> Sparse:
            (trial,) = ufl.algorithms.extract_arguments(linear)
            if is_real(trial.function_space()):
                column = fd.assemble(fd.interpolate(ufl.replace(linear, {trial: fd.Constant(1.0)}), V, **options))
                return Sparse.column(values(column), comm)
            return interpolation_matrix(linear, V, **options)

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
                with self.loader(checkpoint, partial)[1]():
                    weights = values(fd.assemble(fd.interpolate(partial, V, **options))) * multiplier[:, 0]
                weights = weights.reshape(-1, V.block_size).sum(axis=1)
                if anywhere(self.comm, weights.any()):
                    scalars = V.sub(0).collapse() if V.value_shape else V
                    left, right = (
                        self.interpolation(number[1], scalars, checkpoint, options) for number in (one, other)
                    )
                    yield one[0], other[0], (product := _Weighted(left, self._store.keep(weights), right))
                    if one[0] is other[0] and one is not other:
                        yield one[0], other[0], product.T

        return pairs


class _Weighted:
    """``left.T @ diag(weights) @ right``."""

    def __init__(self, left: Operator, weights: Kept, right: Operator) -> None:
        self._left, self._weights, self._right = left, weights, right

    @property
    def T(self) -> "_Weighted":
        return _Weighted(self._right, self._weights, self._left)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self._left.T @ (self._weights.data[:, None] * (self._right @ block))


def _second_partials(expression: Expression, V: Space, active: list) -> list[tuple[tuple, tuple, Expression]]:
    """Each non-zero second partial derivative, after its two numbers: a field, and that number of a trial function."""
    gradients = {gradient.ufl_operands[0] for gradient in extract_type(expression, ufl.classes.Grad)}
    nodal = len(V) == 1 and is_nodal(V)
    if not nodal or not all(isinstance(operand, ufl.classes.Terminal) for operand in gradients):
        raise Unfactorable
    atoms = [(field, lambda f: f) for field in active] + [(f, ufl.grad) for f in active if f in gradients]
    variables = {take(field): ufl.variable(take(field)) for field, take in atoms}
    expression = ufl.replace(expression, variables)
    numbers = [
        (field, take(fd.TrialFunction(field.function_space()))[index], variables[take(field)], index)
        for field, take in atoms
        for index in np.ndindex(take(field).ufl_shape)
    ]
    partials = [
        (one, other, expand_derivatives(_partial(_partial(expression, *one[2:]), *other[2:])))
        for one, other in itertools.combinations_with_replacement(numbers, 2)
    ]
    return [entry for entry in partials if not is_zero(entry[2])]
