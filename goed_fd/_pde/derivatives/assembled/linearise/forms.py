"""Symbolic work on recorded forms and expressions, done once for all that differ only in their terminals."""

from collections.abc import Hashable

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from goed_fd._pde.derivatives.assembled.record.checkpoints import blank
from goed_fd._pde.support.expressions import geometry, terminals
from goed_fd._pde.support.memo import Memo
from goed_fd._pde.support.types import Expression, Form, Terminal

_MOST_ENTRIES = 5000  # So many are a sign that the same forms do not come back.


class Unfactorable(Exception):
    """An operation has no sparse derivatives that we know how to assemble."""


def _kind(terminal: Terminal) -> Hashable:
    """Equal for terminals of which one can stand for the other."""
    if isinstance(terminal, fd.Constant):
        return terminal.ufl_shape
    return terminal.function_space(), terminal.dat.dtype


def _switches(template: Form | Expression) -> list[tuple[str, list[Terminal]]]:
    roots = [template]
    if isinstance(template, ufl.Form):
        roots = [integral.integrand() for integral in template.integrals()]
    nodes = dict.fromkeys(node for root in roots for node in unique_pre_traversal(root))
    conditions = [node.ufl_operands[0] for node in nodes if isinstance(node, classes.Conditional)]
    kinks = [node for node in nodes if isinstance(node, classes.Abs | classes.MinValue | classes.MaxValue)]
    # A sign, written as x / abs(x), jumps too.
    divisors = {node.ufl_operands[1] for node in nodes if isinstance(node, classes.Division)}
    signs = [node for node in kinks if isinstance(node, classes.Abs) and node in divisors]
    switches = [("jump", terminals(node)) for node in (*conditions, *signs)]
    return switches + [("kink", terminals(node)) for node in kinks]


class Calculus(Memo):
    """Templates, which are forms in private terminals, and their derivatives. It serves one tape after another."""

    def tidy(self) -> None:
        """Forget everything, if a model makes new forms at each call."""
        self.forget_beyond(_MOST_ENTRIES)

    def terminals(self, template: Form | Expression) -> list[Terminal]:
        """A template's terminals."""
        return self.about("terminals", template, lambda: terminals(template))

    def geometry(self, template: Form | Expression) -> list[fd.Function]:
        """The coordinates of a template's meshes."""
        return self.about("geometry", template, lambda: geometry(template))

    def shape(self, form: Form | Expression, found: list[Terminal]) -> Hashable:
        """Equal for forms that give the same numbers whenever their terminals, in order, hold the same."""
        kinds = tuple(map(_kind, found))
        if not isinstance(form, ufl.Form):
            # An expression has no signature, but is equal to another once both are in the same terminals.
            stand_ins = {}
            for place, terminal in enumerate(found):
                stand_ins[terminal] = self.remember(("stand-in", place, kinds[place]), blank, terminal)
            return "expression", ufl.replace(form, stand_ins)
        spaces = tuple(argument.function_space() for argument in form.arguments())
        meshes = tuple(ufl.domain.extract_domains(form))
        subsets = tuple(integral.subdomain_data() for integral in form.integrals())
        return form.signature(), kinds, spaces, meshes, subsets

    def template(self, form: Form | Expression) -> tuple[Form | Expression, dict[Terminal, Terminal]]:
        """The template of a user's form, and the private terminal that stands for each of theirs."""
        found = terminals(form)

        def make() -> tuple:
            private = [blank(terminal) for terminal in found]
            template = ufl.replace(form, dict(zip(found, private, strict=True)))
            return expand_derivatives(template), private

        template, private = self.remember(self.shape(form, found), make)
        return template, dict(zip(found, private, strict=True))

    def derivative(self, form: ufl.Form, terminal: fd.Function) -> ufl.Form:
        """The derivative of a form, with one more argument."""

        def differentiate() -> ufl.Form:
            direction = fd.Argument(terminal.function_space(), len(form.arguments()))
            if terminal in self.geometry(form):
                return fd.derivative(form, terminal, direction)  # Firedrake's own knows shape derivatives.
            return expand_derivatives(ufl.derivative(form, terminal, direction))

        return self.about(("derivative", terminal), form, differentiate)

    def pointwise_derivative(self, expression: Expression, terminal: fd.Function) -> Expression:
        """The derivative of an expression, as an expression in a trial function."""

        def differentiate() -> Expression:
            direction = fd.TrialFunction(terminal.function_space())
            return expand_derivatives(ufl.derivative(expression, terminal, direction))

        return self.about(("derivative", terminal), expression, differentiate)

    def partial(self, scalar: Expression, constant: fd.Constant) -> Expression:
        """The derivative of an expression in Constants."""

        def differentiate() -> Expression:
            variable = ufl.variable(constant)
            in_variable = ufl.replace(scalar, {constant: variable})
            derivative = expand_derivatives(ufl.diff(in_variable, variable))
            return ufl.algorithms.strip_variables(derivative)

        return self.about(("derivative", constant), scalar, differentiate)

    def switches(self, template: Form | Expression) -> list[tuple[str, list[Terminal]]]:
        """Each place where a template may have a "jump" or a "kink", with the terminals that decide it."""
        return self.about("switches", template, _switches, template)
