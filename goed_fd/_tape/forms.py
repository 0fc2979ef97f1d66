"""First and second derivatives of recorded forms and expressions, as sparse matrices."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from .._linalg.assembly import assemble_matrix, interpolation_matrix, is_real, is_zero
from .._linalg.sparse import Sparse, values
from .._support.parallel import anywhere
from .._support.sharing import once
from .scene import Scene, restored, terminals, with_value

T = TypeVar("T")
Pairs = Iterator[tuple[Any, Any, Sparse]]
"""Second derivatives as (terminal, terminal, matrix), with each unordered pair once."""


class Unfactorable(Exception):
    """A block has no sparse derivatives that we know how to assemble."""


def shared(form: ufl.Form, scene: Scene, extra: Any, build: Callable[[], T]) -> T:
    """Build something from a form's recorded values, unless an equal one is alive, on this tape or another.

    This is how time steps, goals and criteria come to share matrices and factorisations.
    """
    spaces = [argument.function_space() for argument in form.arguments()]
    comm = spaces[0].comm
    meshes = [(mesh.ufl_id(), hashlib.sha256(values(mesh.coordinates).data).digest()) for mesh in form.ufl_domains()]
    subsets = [id(integral.subdomain_data()) for integral in form.integrals()]
    digests = [scene[id(terminal)].digest for terminal in terminals(form)]
    key = (form.signature(), *map(repr, spaces), *meshes, *subsets, *digests, extra)

    def rebuild() -> T:
        with restored(scene, form, comm):
            return build()

    return once(comm, key, rebuild)


def _partial(expression: Any, variable: Any, index: tuple) -> Any:
    """The derivative of an expression with respect to one component of a variable."""
    derivative = ufl.diff(expression, variable)
    return derivative[(..., *index)] if index else derivative


class Calculus:
    """Differentiates forms, remembering the symbolic work for the next time step."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self._known: dict = {}

    def remember(self, key: tuple, work: Callable[[], T]) -> T:
        """Do symbolic `work` once for each key. Equal forms make equal keys."""
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]

    def placeholder(self, role: str, V: Any) -> fd.Function:
        """The one Function in `V` that stands for this role in symbolic forms."""
        return self.remember((role, V), lambda: fd.Function(V))

    def derivative(self, form: ufl.Form, terminal: fd.Function) -> ufl.Form:
        """The derivative of a form, with one more argument."""

        def differentiate() -> ufl.Form:
            direction = fd.Argument(terminal.function_space(), len(form.arguments()))
            return expand_derivatives(ufl.derivative(form, terminal, direction))

        return self.remember(("derivative", form, terminal), differentiate)

    def matrix(self, form: ufl.Form, scene: Scene, parameters: dict | None = None) -> Sparse:
        """A bilinear form as a matrix, or a linear form as a row."""
        if len(form.arguments()) == 1:
            return shared(form, scene, "row", lambda: Sparse.column(values(fd.assemble(form)), self.comm).T)
        return shared(form, scene, repr(parameters), lambda: assemble_matrix(form, parameters))

    def curvature(
        self, form: ufl.Form, scene: Scene, active: list, multiplier: np.ndarray, parameters: dict | None = None
    ) -> Pairs:
        """The second derivatives of a functional, or of a linear form, times its multiplier."""
        if form.arguments():
            (test,) = form.arguments()
            weight = self.placeholder("multiplier", test.function_space())
            lagrangian = self.remember(("lagrangian", form), lambda: ufl.replace(form, {test: weight}))
        else:
            weight = self.remember(("multiplier",), lambda: fd.Constant(1.0))
            lagrangian = self.remember(("lagrangian", form), lambda: weight * form)
            multiplier = np.array([self.comm.allreduce(multiplier.sum())])
        scene = with_value(scene, weight, multiplier)
        for first, second in itertools.combinations_with_replacement(active, 2):
            slope = self.derivative(form, first)
            if not is_zero(slope) and second in slope.coefficients():
                twice = self.derivative(self.derivative(lagrangian, first), second)
                if not is_zero(twice):
                    yield first, second, self.matrix(twice, scene, parameters)

    def pointwise_derivative(self, expression: Any, terminal: fd.Function) -> Any:
        """The derivative of an expression, as an expression in a trial function."""
        trial = fd.TrialFunction(terminal.function_space())
        return self.remember(
            ("pointwise", expression, terminal), lambda: expand_derivatives(ufl.derivative(expression, terminal, trial))
        )

    def interpolation(self, linear: Any, V: Any, scene: Scene) -> Sparse:
        """The matrix that interpolates an expression in a trial function into `V`."""
        if any(map(is_real, V)):
            raise Unfactorable
        (trial,) = ufl.algorithms.extract_arguments(linear)

        def build() -> Sparse:
            with restored(scene, linear, self.comm):
                if is_real(trial.function_space()):
                    column = fd.assemble(fd.interpolate(ufl.replace(linear, {trial: fd.Constant(1.0)}), V))
                    return Sparse.column(values(column), self.comm)
                return interpolation_matrix(linear, V)

        return build() if terminals(linear) else self.remember(("interpolation", linear, V), build)

    def pointwise_curvature(self, expression: Any, V: Any, scene: Scene, active: list, multiplier: np.ndarray) -> Pairs:
        """The second derivatives of ``multiplier · interpolate(expression, V)``.

        At a node the expression is a function of a few numbers: the active fields' components and gradients there.
        Each second partial derivative weights a product of two interpolation matrices.
        """
        if not any(set(terminals(self.pointwise_derivative(expression, field))) & set(active) for field in active):
            return
        expression = expand_derivatives(expression)
        gradients = {gradient.ufl_operands[0] for gradient in extract_type(expression, ufl.classes.Grad)}
        nodal = len(V) == 1 and V.finat_element.has_pointwise_dual_basis and V.ufl_element().mapping() == "identity"
        if not nodal or not all(operand._ufl_is_terminal_ for operand in gradients):
            raise Unfactorable
        scalars = V.sub(0).collapse() if V.value_shape else V
        atoms = [(field, lambda f: f) for field in active] + [(f, ufl.grad) for f in active if f in gradients]
        variables = {take(field): ufl.variable(take(field)) for field, take in atoms}
        expression = ufl.replace(expression, variables)
        numbers = [
            (field, variables[take(field)], index, take(fd.TrialFunction(field.function_space()))[index])
            for field, take in atoms
            for index in np.ndindex(take(field).ufl_shape)
        ]
        for one, other in itertools.combinations_with_replacement(numbers, 2):
            partial = expand_derivatives(_partial(_partial(expression, *one[1:3]), *other[1:3]))
            if is_zero(partial):
                continue
            with restored(scene, partial, self.comm):
                weights = values(fd.assemble(fd.interpolate(partial, V))) * multiplier[:, 0]
            weights = weights.reshape(-1, V.block_size).sum(axis=1)
            if anywhere(self.comm, weights.any()):
                left, right = (self.interpolation(number[3], scalars, scene) for number in (one, other))
                matrix = left.T.times(right.scaled(weights))
                yield one[0], other[0], matrix.plus(matrix.T) if one[0] is other[0] and one is not other else matrix
