"""Turning assemblies and interpolations into steps of the factored tape."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._linalg.assembly import is_real, is_zero
from .._linalg.solvers import Solver
from .._linalg.sparse import Diagonal, Operator, Sparse, rows, values
from .forms import Calculus, Pairs, Unfactorable
from .graph import Step
from .record import Recording
from .scene import Scene, restored, terminals, with_value

Inputs = list[tuple[Hashable, Operator]]
Terms = Iterable[tuple[Hashable, Hashable, Operator]]


class Walk:
    """The steps so far and, for each that may be nonlinear, how to get second derivatives from its multiplier."""

    def __init__(self, recording: Recording) -> None:
        self.comm, self.calculus = recording.comm, Calculus(recording.comm)
        # Steps name variables by number, so that they do not keep pyadjoint's checkpoints alive.
        self.numbers: dict[Any, int] = {source: number for number, source in enumerate(recording.sources)}
        self.sizes = [V.dim() for V in recording.layout.spaces]
        self.steps: list[Step] = []
        self.second: dict[Hashable, Callable[[np.ndarray], Terms]] = {}
        self.affine = True

    def add(self, variable: Any, inputs: Inputs, size: int, solver: Solver | None = None) -> int:
        """Add the step that computes a variable of `size` unknowns, and return the variable's number."""
        self.numbers[variable] = number = len(self.sizes)
        self.sizes.append(size)
        self.steps.append(Step(number, inputs, solver))
        return number

    def active(self, expression: Any, scene: Scene) -> dict[Any, int]:
        """The terminals of an expression that depend on the control, with their numbers."""
        variables = {terminal: scene[id(terminal)].variable for terminal in terminals(expression)}
        return {terminal: self.numbers[v] for terminal, v in variables.items() if v in self.numbers}

    def curve(self, number: int, active: dict[Any, int], pairs: Callable[[np.ndarray], Pairs]) -> None:
        """Note how to get a step's second derivatives between its `active` terminals."""

        def terms(multiplier: np.ndarray) -> Terms:
            for first, second, matrix in pairs(multiplier):
                yield active[first], active[second], matrix
                if first is not second:
                    yield active[second], active[first], matrix.T

        self.second[number] = terms

    def _plain(self, expression: Any, scene: Scene, mesh: Any) -> tuple[Any, Scene]:
        """Put Functions in place of what UFL cannot differentiate: active Constants and nested interpolations."""
        for constant in self.active(expression, scene):
            if isinstance(constant, fd.Constant):
                real, old = fd.Function(fd.FunctionSpace(mesh.unique(), "R", 0)), scene[id(constant)]
                scene = with_value(scene, real, old.data[: rows(real.function_space())], old.variable)
                expression = ufl.replace(expression, {constant: real})
        for inner in ufl.algorithms.extract_base_form_operators(expression):
            if not isinstance(inner, ufl.Interpolate) or len(inner.arguments()) != 1:
                raise Unfactorable
            variable = object()
            if self.active(inner, scene):
                self.assemble(variable, inner, scene)
            with restored(scene, inner, self.comm):
                field = fd.assemble(inner)
            scene = with_value(scene, field, values(field), variable)
            expression = ufl.replace(expression, {inner: field})
        return expression, scene

    def _number_of(self, form: Any, scene: Scene) -> int:
        """The number of a Cofunction, or of a new step for a form that is no integral."""
        if isinstance(form, fd.Cofunction):
            return self.active(form, scene)[form]
        if not isinstance(form, fd.Interpolate | ufl.Action):
            raise Unfactorable
        dual, other = form.argument_slots() if isinstance(form, fd.Interpolate) else form.ufl_operands
        if not isinstance(dual, fd.Cofunction):
            raise Unfactorable
        V, source = dual.function_space().dual(), self.active(dual, scene).get(dual)
        if source is not None and form.arguments() and not self.active(other, scene):  # point sources, say
            (test,) = form.arguments()
            linear = ufl.replace(other, {test: fd.TrialFunction(test.function_space())})
            matrix = self.calculus.interpolation(linear, V, scene).T
            return self.add(object(), [(source, matrix)], test.function_space().dim())
        if source is not None or form.arguments():
            raise Unfactorable
        self.interpolate(field := object(), other, V, scene)  # fixed weights on a field
        return self.add(object(), [(self.numbers[field], Sparse.column(scene[id(dual)].data, self.comm).T)], 1)

    def split(self, form: Any, scene: Scene) -> tuple[Any, Scene, Inputs]:
        """Separate a sum into its integrals, if it has any, and the other active terms."""
        is_sum = isinstance(form, ufl.FormSum)
        integrals, inputs = None, []
        for part, weight in zip(form.components(), form.weights(), strict=True) if is_sum else [(form, 1)]:
            if isinstance(part, ufl.Form):
                part = part if weight == 1 else weight * part
                integrals = part if integrals is None else integrals + part
            elif self.active(weight, scene):
                raise Unfactorable
            elif self.active(part, scene):
                with restored(scene, weight, self.comm):
                    inputs.append((self._number_of(part, scene), Diagonal(float(weight))))
        if integrals is None or is_zero(integrals):
            return None, scene, list(inputs)
        return *self._plain(integrals, scene, integrals.ufl_domains()[0]), list(inputs)

    def first_derivatives(
        self, expression: Any, scene: Scene, differentiate: Callable, build: Callable[[Any], Operator]
    ) -> Inputs:
        """A matrix for each active terminal of a form or an expression."""
        inputs: Inputs = []
        for terminal, number in self.active(expression, scene).items():
            derivative = differentiate(expression, terminal)
            if not is_zero(derivative):
                self.affine &= not self.active(derivative, scene)
                inputs.append((number, build(derivative)))
        return inputs

    def assemble(self, variable: Any, form: Any, scene: Scene) -> None:
        """Add ``variable = assemble(form)``."""
        if isinstance(form, fd.Interpolate) and isinstance(form.argument_slots()[0], ufl.Coargument):
            if form.options.subset is not None or form.options.access is not None:
                raise Unfactorable
            self.interpolate(variable, form.ufl_operands[0], form.function_space(), scene)
            return
        calculus, (integrals, scene, inputs) = self.calculus, self.split(form, scene)
        inputs += self.first_derivatives(integrals, scene, calculus.derivative, lambda a: calculus.matrix(a, scene))
        number = self.add(variable, inputs, form.arguments()[0].function_space().dim() if form.arguments() else 1)
        if active := self.active(integrals, scene):
            self.curve(number, active, lambda weight: calculus.curvature(integrals, scene, list(active), weight))

    def interpolate(self, variable: Any, expression: Any, V: Any, scene: Scene) -> None:
        """Add ``variable = interpolate(expression, V)``."""
        if is_real(V):  # a constant is its own average
            dx = fd.dx(domain=V.mesh())
            volume = fd.Constant(fd.assemble(1 * dx))
            scene = with_value(scene, volume, volume.values())
            self.assemble(variable, expression * fd.TestFunction(V) / volume * dx, scene)
            return
        calculus, (expression, scene) = self.calculus, self._plain(expression, scene, V.mesh())
        inputs = self.first_derivatives(
            expression, scene, calculus.pointwise_derivative, lambda linear: calculus.interpolation(linear, V, scene)
        )
        active, number = self.active(expression, scene), self.add(variable, inputs, V.dim())
        self.curve(
            number, active, lambda weight: calculus.pointwise_curvature(expression, V, scene, list(active), weight)
        )
