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


def _as_scalars(template: Form | Expression, which: tuple, mesh: Mesh) -> tuple:
    """A template with Real Functions, or without a mesh Constants, for the entries of some terminals; and those."""
    R = None if mesh is None else fd.FunctionSpace(next(iter(mesh)), "R", 0)
    scalars = {
        one: [fd.Constant(0.0) if R is None else fd.Function(R) for _ in np.ndindex(one.ufl_shape)] for one in which
    }

    def shaped(entries: Iterator[Terminal], shape: tuple) -> Expression:
        return ufl.as_tensor([shaped(entries, shape[1:]) for _ in range(shape[0])]) if shape else next(entries)

    return ufl.replace(template, {one: shaped(iter(scalars[one]), one.ufl_shape) for one in which}), scalars


def _summands(form: Form) -> list[tuple[Form, Expression]]:
    return list(zip(form.components(), form.weights(), strict=True)) if isinstance(form, ufl.FormSum) else [(form, 1)]


class Builder:
    """The steps so far and, for each that may be nonlinear, how to get second derivatives from its multiplier.

    Attributes
    ----------
    affine
        Whether the forms so far are affine in m.
    switches
        The first line at which m decides a "jump" or a "kink".
    """

    def __init__(self, recording: Recording, calculus: Calculus, room: float, second_order: bool) -> None:
        self.comm, self.calculus, self.second_order = recording.comm, calculus, second_order
        self.matrices, self.tape = Matrices(calculus, self.comm, room, recording.tape.store), recording.tape
        self.steps: list[Step] = []
        self.solvers: list[tuple[Solve, Stored]] = []
        self.absolute_tolerances: list[Callable[[], float]] = []
        self.second: dict[int, Callable[[np.ndarray], SecondDerivatives]] = {}
        self.affine, self.where = True, ""
        self.switches: dict[str, str] = {}
        self.one = int(self.comm.rank == 0)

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
        return {one: variable for one in found if (variable := checkpoint[one].variable) is not None}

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

        def split() -> tuple:
            nested = form.base_form_operators() if isinstance(form, ufl.Form) else None
            nested = ufl.algorithms.extract_base_form_operators(form) if nested is None else nested
            if any(not isinstance(one, ufl.Interpolate) or len(one.arguments()) != 1 for one in nested):
                raise Unfactorable
            fields = {one: fd.Function(one.function_space()) for one in nested}
            return (ufl.replace(form, fields) if fields else form), fields

        form, fields = self.tape.memo.about("hoisted", form, split)
        for inner, field in fields.items():
            V, options = inner.function_space(), {"allow_missing_dofs": inner.options.allow_missing_dofs}
            template, values, _ = self.template(inner.ufl_operands[0], checkpoint, V.mesh())
            with self.matrices.loader(values, template)[1]():
                field.interpolate(template, default_missing_val=inner.options.default_missing_val, **options)
            variable = None
            if self.active(template, values):
                self.interpolate(variable := self.new(rows(V)), inner.ufl_operands[0], V, checkpoint, options)
            checkpoint = {**checkpoint, field: Saved(variable, Values(read(field), self.tape.store))}
        return form, checkpoint

    def template(
        self, form: Form | Expression, checkpoint: Checkpoint, mesh: Mesh = None
    ) -> tuple[Form | Expression, Checkpoint, dict[Terminal, Terminal]]:
        """A template that UFL can differentiate, its checkpoint, and its terminal for each of the user's.

        On a `mesh`, Constants that depend on m become Real Functions. Without one, all terminals become Constants.
        """
        form, checkpoint = self._hoisted(form, checkpoint)
        template, private = self.tape.memo.about("template", form, lambda: self.calculus.template(form))
        values = {mine: checkpoint[theirs] for theirs, mine in private.items()}
        values.update((one, checkpoint[one]) for one in self.calculus.geometry(template) if one in checkpoint)
        which = tuple(private.values())
        if mesh is not None:
            which = tuple(one for one in which if isinstance(one, fd.Constant) and values[one].variable is not None)
        if which:
            template, scalars = self.calculus.about((mesh, which), template, _as_scalars, template, which, mesh)
            for one, entries in scalars.items():
                values.update(zip(entries, self._entries(values[one], len(entries)), strict=True))
            values.update((one, checkpoint[one]) for one in self.calculus.geometry(template) if one in checkpoint)
        return template, values, private

    def _entries(self, whole: Saved, count: int) -> Iterable[Saved]:
        for place in range(count):
            variable = whole.variable
            if count > 1 and variable is not None:
                pick = Selection((self.one, self.one * count), slice(None), slice(place, place + self.one))
                variable = self.add(self.new(self.one), [(variable, pick)])
            yield Saved(variable, Values(whole.values.data[place : place + 1]))

    def _variable_of(self, form: Form, checkpoint: Checkpoint) -> int:
        """The variable of a Cofunction, or of a new step for a form that is no integral."""
        if isinstance(form, fd.Cofunction) and (variable := checkpoint[form].variable) is not None:
            return variable
        if not isinstance(form, fd.Interpolate | ufl.Action):
            raise Unfactorable
        dual, other = form.argument_slots() if isinstance(form, fd.Interpolate) else form.ufl_operands
        if not isinstance(dual, fd.Cofunction):
            raise Unfactorable
        if not form.arguments():
            return self._pairing(dual, other, checkpoint)
        (test,), V = form.arguments(), dual.function_space().dual()  # point sources, say
        swapped = self.tape.memo.about(
            "trial", form, lambda: ufl.replace(other, {test: fd.TrialFunction(test.function_space())})
        )
        linear, values, _ = self.template(swapped, checkpoint, V.mesh())
        if self.active(linear, values):
            raise Unfactorable
        transposed = self.matrices.interpolation(linear, V, values, {}).T
        return self.add(self.new(rows(test.function_space())), [(checkpoint[dual].variable, transposed)])

    def _pairing(self, dual: fd.Cofunction, expression: Expression, checkpoint: Checkpoint) -> int:
        """The variable of a Cofunction's action on an expression."""
        V, weights = dual.function_space().dual(), checkpoint[dual].variable
        self.interpolate(field := self.new(rows(V)), expression, V, checkpoint, {})
        inputs = [(field, Outer.column(checkpoint[dual].owned(dual), self.comm).T)]
        product, comm = self.new(self.one), self.comm
        if weights is not None:
            template, values, _ = self.template(expression, checkpoint, V.mesh())
            with self.matrices.loader(values, template)[1]():
                entries = owned(fd.assemble(fd.interpolate(template, V)), comm)
            inputs.append((weights, Outer.column(entries, comm).T))
            self.affine &= not self.active(template, values)
            self.second[product] = lambda multiplier: [
                (*pair, Diagonal(comm.allreduce(multiplier.sum()))) for pair in ((weights, field), (field, weights))
            ]
        return self.add(product, inputs)

    def integrals(self, form: Form) -> ufl.Form | None:
        """The integrals in a sum, if it has any."""

        def add_up() -> ufl.Form | None:
            forms = [part if w == 1 else w * part for part, w in _summands(form) if isinstance(part, ufl.Form)]
            return None if not forms or is_zero(whole := sum(forms[1:], forms[0])) else whole

        return self.tape.memo.about("integrals", form, add_up)

    def other_terms(self, form: Form, checkpoint: Checkpoint) -> list[tuple[int, float]]:
        """The variable and the weight of each term of a sum that is no integral, and that depends on m."""
        terms = []
        for part, weight in _summands(form):
            if isinstance(part, ufl.Form) or all(
                checkpoint[one].variable is None for one in terminals(part) + terminals(weight)
            ):
                continue
            factor = self._value(*self.template(weight, checkpoint)[:2]) if terminals(weight) else float(weight)
            field = None
            if any(checkpoint[one].variable is not None for one in terminals(part)):
                field = self._variable_of(part, checkpoint)
            if field is not None and all(checkpoint[one].variable is None for one in terminals(weight)):
                terms.append((field, factor))
                continue
            frozen = ufl.replace(part, {one: checkpoint[one].frozen(one) for one in terminals(part)})
            entries = owned(fd.assemble(frozen), self.comm)
            if not part.arguments():
                raise Unfactorable
            self.evaluate(scalar := self.new(self.one), weight, checkpoint)
            self.multiply(product := self.new(len(entries)), scalar, factor, field, entries)
            terms.append((product, 1.0))
        return terms

    # From templates to steps

    def _value(self, scalar: Expression, checkpoint: Checkpoint) -> float:
        with self.matrices.loader(checkpoint, scalar)[1](), np.errstate(all="ignore"):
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
            if not is_zero(derivative := differentiate(template, terminal)):
                self.affine &= not self.active(derivative, checkpoint)
                inputs.append((variable, build(derivative)))
        return inputs

    def first_derivatives(self, form: ufl.Form, checkpoint: Checkpoint, compiler: dict | None) -> Inputs:
        """The first derivatives of a template form."""
        return self._first(
            form, checkpoint, self.calculus.derivative, lambda a: self.matrices.matrix(a, checkpoint, compiler)
        )

    def second_derivatives(self, variable: int, form: ufl.Form, checkpoint: Checkpoint, compiler: dict | None) -> None:
        """Note the second derivatives of a template form."""
        active = self.active(form, checkpoint)
        self.curve(
            variable, active, lambda weight: self.matrices.curvature(form, checkpoint, list(active), weight, compiler)
        )

    def pinned(self, template: ufl.Form, compiler: dict | None) -> ufl.Form:
        """A template whose derivatives have its own quadrature."""
        return self.calculus.about(("pinned", repr(compiler)), template, pinned, template, compiler)

    def multiply(self, variable: int, scalar: int, factor: float, field: int | None, entries: np.ndarray) -> None:
        """Add ``variable = scalar * field``, where the two are now `factor` and `entries`."""
        comm = self.comm
        self.add(variable, [(scalar, Outer.column(entries, comm)), (field, Diagonal(factor))])
        if field is not None:
            self.affine = False
            self.second[variable] = lambda multiplier: [
                (field, scalar, column := Outer.column(multiplier, comm)),
                (scalar, field, column.T),
            ]

    def assemble(self, variable: int, form: Form, checkpoint: Checkpoint, compiler: dict | None = None) -> None:
        """Add ``variable = assemble(form)``."""
        inputs: Inputs = [(other, Diagonal(weight)) for other, weight in self.other_terms(form, checkpoint)]
        if (integrals := self.integrals(form)) is not None:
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
            return self.evaluate(variable, expression, checkpoint)
        if any(map(is_real, V)):
            raise Unfactorable
        mesh = self.tape.memo.about(
            "mesh", expression, lambda: next(iter(ufl.domain.extract_domains(expression)), V.mesh())
        )
        calculus, (template, values, _) = self.calculus, self.template(expression, checkpoint, mesh)
        values.update((one, checkpoint[one]) for one in [next(iter(V)).mesh().coordinates] if one in checkpoint)
        active = self.active(template, values)
        first_derivatives = [calculus.pointwise_derivative(template, terminal) for terminal in active]
        if self.second_order and any(self.active(derivative_of, values) for derivative_of in first_derivatives):
            pairs = self.matrices.pointwise_curvature(template, V, list(active), options)
            self.curve(variable, active, partial(pairs, values))
        build = partial(self.matrices.interpolation, V=V, checkpoint=values, options=options)
        self.add(variable, self._first(template, values, calculus.pointwise_derivative, build))

    def evaluate(self, variable: int, scalar: Expression, checkpoint: Checkpoint) -> None:
        """Add ``variable = scalar``, for an expression in Constants and Real Functions."""
        if not all(isinstance(one, fd.Constant) or is_real(one.function_space()) for one in terminals(scalar)):
            raise Unfactorable
        derivative_of, (template, values, _) = self.calculus.partial, self.template(scalar, checkpoint)
        self.add(
            variable, self._first(template, values, derivative_of, lambda first: Diagonal(self._value(first, values)))
        )
        active = self.active(template, values)

        def pairs(multiplier: np.ndarray) -> Pairs:
            for first, second in itertools.combinations_with_replacement(active, 2):
                if not is_zero(twice := derivative_of(derivative_of(template, first), second)):
                    yield first, second, Diagonal(self._value(twice, values) * multiplier.sum())

        self.curve(variable, active, pairs)
