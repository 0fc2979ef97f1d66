"""Turning assemblies, interpolations and expressions in numbers into steps of the factored tape."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from goed_fd._pde.derivatives.assembled.internals import number, read
from goed_fd._pde.derivatives.assembled.linearise.assembly import is_zero
from goed_fd._pde.derivatives.assembled.linearise.forms import Calculus, Unfactorable
from goed_fd._pde.derivatives.assembled.linearise.graph import Step
from goed_fd._pde.derivatives.assembled.linearise.matrices import Matrices, Pairs
from goed_fd._pde.derivatives.assembled.linearise.quadrature import pinned
from goed_fd._pde.derivatives.assembled.linearise.stored import Stored
from goed_fd._pde.derivatives.assembled.record.checkpoints import Checkpoint, Saved, Values
from goed_fd._pde.derivatives.assembled.record.operations import Solve
from goed_fd._pde.derivatives.assembled.record.recording import Recording
from goed_fd._pde.linalg.definite import Inverse
from goed_fd._pde.linalg.sparse import Diagonal, Operator, Outer, Selection, owned, rows
from goed_fd._pde.support.expressions import is_real, terminals
from goed_fd._pde.support.types import Expression, Form, Mesh, Space, Terminal

Inputs = list[tuple[int, Operator]]
SecondDerivatives = Iterable[tuple[int, int, Operator]]


def _shaped(entries: Iterator[Terminal], shape: tuple) -> Expression:
    """A tensor of the next entries, in row-major order."""
    if not shape:
        return next(entries)
    return ufl.as_tensor([_shaped(entries, shape[1:]) for _ in range(shape[0])])


def _as_scalars(template: Form | Expression, chosen: tuple, mesh: Mesh) -> tuple:
    """A template with a scalar for each entry of the `chosen` terminals, and the list of those for each terminal.

    On a mesh they are Real Functions, and without one Constants.
    """
    R = None if mesh is None else fd.FunctionSpace(next(iter(mesh)), "R", 0)
    scalars = {}
    tensors = {}
    for terminal in chosen:
        scalars[terminal] = [fd.Constant(0.0) if R is None else fd.Function(R) for _ in np.ndindex(terminal.ufl_shape)]
        tensors[terminal] = _shaped(iter(scalars[terminal]), terminal.ufl_shape)
    return ufl.replace(template, tensors), scalars


def _summands(form: Form) -> list[tuple[Form, Expression]]:
    """The terms of a sum, with their weights."""
    if isinstance(form, ufl.FormSum):
        return list(zip(form.components(), form.weights(), strict=True))
    return [(form, 1)]


def _sum_of_integrals(form: Form) -> ufl.Form | None:
    forms = []
    for part, weight in _summands(form):
        if isinstance(part, ufl.Form):
            forms.append(part if weight == 1 else weight * part)
    if not forms:
        return None
    whole = sum(forms[1:], start=forms[0])
    return None if is_zero(whole) else whole


def _without_nested(form: Form | Expression) -> tuple[Form | Expression, dict[Form, fd.Function]]:
    """A form with a new Function in place of each nested interpolation, and those Functions."""
    if isinstance(form, ufl.Form):
        nested = form.base_form_operators()
    else:
        nested = ufl.algorithms.extract_base_form_operators(form)
    if any(not isinstance(inner, ufl.Interpolate) or len(inner.arguments()) != 1 for inner in nested):
        raise Unfactorable
    fields = {inner: fd.Function(inner.function_space()) for inner in nested}
    if fields:
        form = ufl.replace(form, fields)
    return form, fields


def _depends_on_m(expression: Form | Expression, checkpoint: Checkpoint) -> bool:
    return any(checkpoint[terminal].variable is not None for terminal in terminals(expression))


class Builder:
    """The steps so far and, for each that may be nonlinear, how to get second derivatives from its multiplier.

    Attributes
    ----------
    affine
        Whether the forms so far are affine in m.
    switches
        The first line at which m decides a "jump" or a "kink".
    second
        For a step's variable, the function from its multiplier to its second derivatives.
    where
        The user's line, of the operation that is being added.
    """

    def __init__(self, recording: Recording, calculus: Calculus, room: float, second_order: bool) -> None:
        self.comm = recording.comm
        self.calculus = calculus
        self.second_order = second_order
        self.matrices = Matrices(calculus, self.comm, room, recording.tape.store)
        self.tape = recording.tape
        self.steps: list[Step] = []
        self.solvers: list[tuple[Solve, Stored]] = []
        self.absolute_tolerances: list[Callable[[], float]] = []
        self.second: dict[int, Callable[[np.ndarray], SecondDerivatives]] = {}
        self.affine = True
        self.where = ""
        self.switches: dict[str, str] = {}

    def new(self, size: int) -> int:
        """One more variable, of which this rank owns `size` rows."""
        return self.tape.new(size)

    def add(self, variable: int, inputs: Iterable[tuple[int | None, Operator]], solver: Inverse | None = None) -> int:
        """Add the step that computes a variable."""
        active = [(one, matrix) for one, matrix in inputs if one is not None]
        self.steps.append(Step(variable, active, solver, self.where))
        return variable

    def active(self, template: Form | Expression, checkpoint: Checkpoint) -> dict[Terminal, int]:
        """The terminals of a template that depend on m, with their variables. A form's coordinates come last."""
        found = self.calculus.terminals(template)
        if isinstance(template, ufl.Form):
            found = found + self.calculus.geometry(template)
        variables = {terminal: checkpoint[terminal].variable for terminal in found}
        return {terminal: variable for terminal, variable in variables.items() if variable is not None}

    def note_switches(self, template: Form | Expression, active: Iterable[Terminal]) -> None:
        """Note the conditionals, and the like, that these terminals decide."""
        for kind, deciding in self.calculus.switches(template):
            if not set(deciding).isdisjoint(active):
                self.switches.setdefault(kind, self.where)
                self.affine = False

    def curve(self, variable: int, active: dict[Terminal, int], pairs: Callable[[np.ndarray], Pairs]) -> None:
        """Note how to get a step's second derivatives between its `active` terminals."""

        def terms(multiplier: np.ndarray) -> SecondDerivatives:
            for first, second, matrix in pairs(multiplier):
                yield active[first], active[second], matrix
                if first is not second:
                    yield active[second], active[first], matrix.T

        if self.second_order and active:
            self.second[variable] = terms

    # From the user's forms to templates

    def _hoisted(self, form: Form | Expression, checkpoint: Checkpoint) -> tuple[Form | Expression, Checkpoint]:
        """Put a Function in place of each nested interpolation, which becomes a step of its own."""
        form, fields = self.tape.memo.about("hoisted", form, _without_nested, form)
        for inner, field in fields.items():
            (operand,) = inner.ufl_operands
            V = inner.function_space()
            options = {"allow_missing_dofs": inner.options.allow_missing_dofs}
            template, values, _ = self.template(operand, checkpoint, V.mesh())
            with self.matrices.loaded(values, template):
                field.interpolate(template, default_missing_val=inner.options.default_missing_val, **options)
            variable = None
            if self.active(template, values):
                variable = self.new(rows(V))
                self.interpolate(variable, operand, V, checkpoint, options)
            checkpoint = {**checkpoint, field: Saved(variable, Values(read(field), self.tape.store))}
        return form, checkpoint

    def template(
        self, form: Form | Expression, checkpoint: Checkpoint, mesh: Mesh = None
    ) -> tuple[Form | Expression, Checkpoint, dict[Terminal, Terminal]]:
        """A template that UFL can differentiate, its checkpoint, and its terminal for each of the user's.

        On a `mesh`, Constants that depend on m become Real Functions. Without one, all terminals become Constants.
        """
        form, checkpoint = self._hoisted(form, checkpoint)
        template, private = self.tape.memo.about("template", form, self.calculus.template, form)
        values = {mine: checkpoint[theirs] for theirs, mine in private.items()}
        values.update(self._saved_meshes(template, checkpoint))
        chosen = tuple(private.values())
        if mesh is not None:
            chosen = tuple(one for one in chosen if isinstance(one, fd.Constant) and values[one].variable is not None)
        if chosen:
            template, scalars = self.calculus.about((mesh, chosen), template, _as_scalars, template, chosen, mesh)
            for terminal, entries in scalars.items():
                values.update(zip(entries, self._entries(values[terminal], len(entries)), strict=True))
            values.update(self._saved_meshes(template, checkpoint))  # A Real Function may have brought its mesh.
        return template, values, private

    def _saved_meshes(self, template: Form | Expression, checkpoint: Checkpoint) -> Checkpoint:
        """The part of a checkpoint that has the coordinates of a template's meshes."""
        return {one: checkpoint[one] for one in self.calculus.geometry(template) if one in checkpoint}

    def _entries(self, whole: Saved, count: int) -> Iterable[Saved]:
        """The entries of a Constant, each with a variable of its own."""
        each = self.tape.rows_of_a_number
        for place in range(count):
            variable = whole.variable
            if count > 1 and variable is not None:
                pick = Selection((each, each * count), slice(None), slice(place, place + each))
                variable = self.add(self.new(each), [(variable, pick)])
            yield Saved(variable, Values(whole.values.data[place : place + 1]))

    def _variable_of(self, form: Form, checkpoint: Checkpoint) -> int:
        """The variable of a Cofunction, or of a new step for a form that is no integral."""
        if isinstance(form, fd.Cofunction):
            variable = checkpoint[form].variable
            if variable is not None:
                return variable
        if isinstance(form, fd.Interpolate):
            dual, other = form.argument_slots()
        elif isinstance(form, ufl.Action):
            dual, other = form.ufl_operands
        else:
            raise Unfactorable
        if not isinstance(dual, fd.Cofunction):
            raise Unfactorable
        if not form.arguments():
            return self._pairing(dual, other, checkpoint)

        # What is left is the transpose of an interpolation, as for point sources.
        (test,) = form.arguments()
        V = dual.function_space().dual()
        W = test.function_space()
        in_trial = self.tape.memo.about("trial", form, lambda: ufl.replace(other, {test: fd.TrialFunction(W)}))
        linear, values, _ = self.template(in_trial, checkpoint, V.mesh())
        if self.active(linear, values):
            raise Unfactorable
        transposed = self.matrices.interpolation(linear, V, values, {}).T
        return self.add(self.new(rows(W)), [(checkpoint[dual].variable, transposed)])

    def _pairing(self, dual: fd.Cofunction, expression: Expression, checkpoint: Checkpoint) -> int:
        """The variable of a Cofunction's action on an expression."""
        comm = self.comm
        V = dual.function_space().dual()
        field = self.new(rows(V))
        self.interpolate(field, expression, V, checkpoint, {})
        inputs = [(field, Outer.column(checkpoint[dual].owned(dual), comm).T)]
        product = self.new(self.tape.rows_of_a_number)
        weights = checkpoint[dual].variable
        if weights is None:
            return self.add(product, inputs)

        # The Cofunction depends on m too, so the product is bilinear.
        def second(multiplier: np.ndarray) -> SecondDerivatives:
            mixed = Diagonal(comm.allreduce(multiplier.sum()))
            return [(weights, field, mixed), (field, weights, mixed)]

        template, values, _ = self.template(expression, checkpoint, V.mesh())
        with self.matrices.loaded(values, template):
            entries = owned(fd.assemble(fd.interpolate(template, V)), comm)
        inputs.append((weights, Outer.column(entries, comm).T))
        if self.active(template, values):
            self.affine = False
        self.second[product] = second
        return self.add(product, inputs)

    def integrals(self, form: Form) -> ufl.Form | None:
        """The integrals in a sum, if it has any."""
        return self.tape.memo.about("integrals", form, _sum_of_integrals, form)

    def other_terms(self, form: Form, checkpoint: Checkpoint) -> list[tuple[int, float]]:
        """The variable and the weight of each term of a sum that is no integral, and that depends on m."""
        terms = []
        for part, weight in _summands(form):
            if isinstance(part, ufl.Form):
                continue
            part_varies = _depends_on_m(part, checkpoint)
            weight_varies = _depends_on_m(weight, checkpoint)
            if not part_varies and not weight_varies:
                continue
            if terminals(weight):
                template, values, _ = self.template(weight, checkpoint)
                factor = self._value(template, values)
            else:
                factor = float(weight)
            field = self._variable_of(part, checkpoint) if part_varies else None
            if field is not None and not weight_varies:
                terms.append((field, factor))
                continue

            # A weight that depends on m makes the term a product, whose derivative needs the part's values.
            frozen = ufl.replace(part, {one: checkpoint[one].frozen(one) for one in terminals(part)})
            entries = owned(fd.assemble(frozen), self.comm)
            if not part.arguments():
                raise Unfactorable
            scalar = self.new(self.tape.rows_of_a_number)
            self.evaluate(scalar, weight, checkpoint)
            product = self.new(len(entries))
            self.multiply(product, scalar, factor, field, entries)
            terms.append((product, 1.0))
        return terms

    # From templates to steps

    def _value(self, scalar: Expression, checkpoint: Checkpoint) -> float:
        """The recorded value of a scalar template. It is NaN if there is none, which is reported later."""
        with self.matrices.loaded(checkpoint, scalar), np.errstate(all="ignore"):
            try:
                return number(scalar)
            except (ArithmeticError, ValueError, TypeError):
                return np.nan

    def _first(
        self, template: Form | Expression, checkpoint: Checkpoint, differentiate: Callable, build: Callable
    ) -> Inputs:
        """A matrix for each terminal of a template that depends on m."""
        inputs: Inputs = []
        active = self.active(template, checkpoint)
        self.note_switches(template, active)
        for terminal, variable in active.items():
            derivative = differentiate(template, terminal)
            if is_zero(derivative):
                continue
            if self.active(derivative, checkpoint):
                self.affine = False
            inputs.append((variable, build(derivative)))
        return inputs

    def first_derivatives(self, form: ufl.Form, checkpoint: Checkpoint, compiler: dict | None) -> Inputs:
        """The first derivatives of a template form."""
        build = partial(self.matrices.matrix, checkpoint=checkpoint, compiler=compiler)
        return self._first(form, checkpoint, self.calculus.derivative, build)

    def second_derivatives(self, variable: int, form: ufl.Form, checkpoint: Checkpoint, compiler: dict | None) -> None:
        """Note the second derivatives of a template form."""
        active = self.active(form, checkpoint)
        pairs = partial(self.matrices.curvature, form, checkpoint, list(active), compiler=compiler)
        self.curve(variable, active, pairs)

    def pinned(self, template: ufl.Form, compiler: dict | None) -> ufl.Form:
        """A template whose derivatives have its own quadrature."""
        return self.calculus.about(("pinned", repr(compiler)), template, pinned, template, compiler)

    def multiply(self, variable: int, scalar: int, factor: float, field: int | None, entries: np.ndarray) -> None:
        """Add ``variable = scalar * field``, where the two are now `factor` and `entries`."""
        comm = self.comm
        self.add(variable, [(scalar, Outer.column(entries, comm)), (field, Diagonal(factor))])
        if field is None:
            return

        def second(multiplier: np.ndarray) -> SecondDerivatives:
            column = Outer.column(multiplier, comm)
            return [(field, scalar, column), (scalar, field, column.T)]

        self.affine = False
        self.second[variable] = second

    def assemble(self, variable: int, form: Form, checkpoint: Checkpoint, compiler: dict | None = None) -> None:
        """Add ``variable = assemble(form)``."""
        inputs: Inputs = [(other, Diagonal(weight)) for other, weight in self.other_terms(form, checkpoint)]
        integrals = self.integrals(form)
        if integrals is not None:
            template, values, _ = self.template(integrals, checkpoint, integrals.ufl_domains()[0])
            template = self.pinned(template, compiler)
            inputs += self.first_derivatives(template, values, compiler)
            self.second_derivatives(variable, template, values, compiler)
        self.add(variable, inputs)

    def interpolate(
        self, variable: int, expression: Expression, V: Space, checkpoint: Checkpoint, options: dict
    ) -> None:
        """Add ``variable = interpolate(expression, V)``."""
        if is_real(V):
            self.evaluate(variable, expression, checkpoint)
            return
        if any(map(is_real, V)):
            raise Unfactorable
        source_meshes = self.tape.memo.about("meshes", expression, ufl.domain.extract_domains, expression)
        mesh = source_meshes[0] if source_meshes else V.mesh()
        template, values, _ = self.template(expression, checkpoint, mesh)
        target_coordinates = next(iter(V)).mesh().coordinates
        if target_coordinates in checkpoint:
            values[target_coordinates] = checkpoint[target_coordinates]
        active = self.active(template, values)
        differentiate = self.calculus.pointwise_derivative
        derivatives = [differentiate(template, terminal) for terminal in active]
        if self.second_order and any(self.active(derivative, values) for derivative in derivatives):
            pairs = self.matrices.pointwise_curvature(template, V, list(active), options)
            self.curve(variable, active, partial(pairs, values))
        build = partial(self.matrices.interpolation, V=V, checkpoint=values, options=options)
        self.add(variable, self._first(template, values, differentiate, build))

    def evaluate(self, variable: int, scalar: Expression, checkpoint: Checkpoint) -> None:
        """Add ``variable = scalar``, for an expression in Constants and Real Functions."""
        if not all(isinstance(one, fd.Constant) or is_real(one.function_space()) for one in terminals(scalar)):
            raise Unfactorable
        template, values, _ = self.template(scalar, checkpoint)
        active = self.active(template, values)
        differentiate = self.calculus.partial

        def build(derivative: Expression) -> Diagonal:
            return Diagonal(self._value(derivative, values))

        def pairs(multiplier: np.ndarray) -> Pairs:
            for first, second in itertools.combinations_with_replacement(active, 2):
                twice = differentiate(differentiate(template, first), second)
                if not is_zero(twice):
                    yield first, second, Diagonal(self._value(twice, values) * multiplier.sum())

        self.add(variable, self._first(template, values, differentiate, build))
        self.curve(variable, active, pairs)
