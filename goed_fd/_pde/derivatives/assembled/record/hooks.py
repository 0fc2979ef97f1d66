"""Sending Firedrake's operations to the tape while a user's function runs.

Firedrake's own blocks drop what a solver or an assembly was told, and do not follow Constants, boundary expressions or
views. So its annotation is lifted, and each operation is noted beneath it. pyadjoint still tapes the arithmetic on
assembled numbers, and any block of the user's own.
"""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import sympy
import ufl

from goed_fd._pde.derivatives.assembled import internals
from goed_fd._pde.derivatives.assembled.internals import intercepted
from goed_fd._pde.derivatives.assembled.patching import replaced
from goed_fd._pde.derivatives.assembled.record import assignments, blocks, equations
from goed_fd._pde.derivatives.assembled.record.operations import Assembly, Interpolation, Refusal
from goed_fd._pde.derivatives.assembled.record.tape import OURS, Tape, package, user_line
from goed_fd._pde.derivatives.running import PrivateTape
from goed_fd._pde.linalg.sparse import fill, values
from goed_fd._pde.support.expressions import is_real, primal
from goed_fd._pde.support.types import Expression, Form

AT_POINTS = "u.at and PointEvaluator are off the tape. Interpolate to a VertexOnlyMesh, or integrate a narrow bump."
AS_FLOAT = (
    "float(...) takes a number off the tape, as a NumPy array of numbers does. Keep it as it is: as assembled, in a "
    "plain list, or as a Real Function."
)
_NUMPY_NAMES = {"Ln": "log", "Acos": "arccos", "Asin": "arcsin", "Atan": "arctan"}
# These methods of a number compare it or round it, and NumPy's functions may do either.
_DECISIONS = [f"__{name}__" for name in "lt le gt ge round int floor ceil trunc floordiv mod array_ufunc".split()]
_VALIDATIONS = (np.isfinite, np.isnan, np.isinf)
_erf = internals.taped_function(math.erf, sympy.erf)


class WorkingTape(PrivateTape):
    """The working tape during a recording."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape


def _is_recording() -> bool:
    return isinstance(pyadjoint.get_working_tape(), WorkingTape)


def listening() -> Tape | None:
    """The tape that notes what happens now, if any does."""
    if pyadjoint.annotate_tape() and _is_recording():
        return pyadjoint.get_working_tape().tape
    return None


def _noted(record: Callable) -> Callable:
    """A hook that calls ``record(tape, perform, *arguments)``, with nothing inside it noted again.

    ``perform()`` does what the user asked for. A recorder reads the tape before that call, and writes to it after.
    """

    def hook(function: Callable, *arguments: object, **options: object) -> object:
        tape = listening()
        if tape is None:
            return function(*arguments, **options)
        with pyadjoint.stop_annotating():
            return record(tape, partial(function, *arguments, **options), *arguments, **options)

    return hook


def _rows_reached(tape: Tape, form: fd.Interpolate) -> np.ndarray:
    """The mask of the owned rows that an interpolation writes, where it has a subset or may miss some nodes."""
    probe = fd.Function(form.function_space())
    fill(probe, np.full(tape.size(probe), np.nan))
    return ~np.isnan(values(fd.assemble(form, tensor=probe)))


def _record_interpolation(tape: Tape, perform: Callable, form: fd.Interpolate, tensor: fd.Function | None) -> object:
    """``assemble(form, tensor=tensor)``, for an interpolation."""
    (expression,) = form.ufl_operands
    V = form.function_space()
    needs = tape.needs(expression)
    if tensor is not None:
        tape.before_writing(tensor)
    touched = None
    operation: Interpolation | Refusal
    if form.options.access in (None, fd.WRITE):
        given = {"subset": form.options.subset, "allow_missing_dofs": form.options.allow_missing_dofs}
        options = {name: value for name, value in given.items() if value}
        target_mesh = next(iter(V)).mesh()
        checkpoint = tape.checkpoint(expression, target_mesh.coordinates) if needs else {}
        if options and (needs or tape.needs(tensor)):
            touched = _rows_reached(tape, form)
        operation = Interpolation(expression, V, checkpoint, options, needs=needs)
    else:
        needs += tape.needs(tensor)
        operation = Refusal("access= in an interpolation", "Interpolate a sum, or a max_value.", needs=needs)
    result = perform()
    tape.write(result, tape.add(operation, tape.size(result)), touched)
    return result


class RepeatedInterpolation:
    """``assemble(form)`` for an interpolation that a series repeats. Setting one up can cost more than a time step."""

    def __init__(self, form: fd.Interpolate) -> None:
        self._form = form
        self._used = False

    @cached_property
    def _kernel(self) -> tuple[Callable[[], object], fd.Function] | None:
        """A call that interpolates, and the Function that it fills. There is none for a form that nests operators."""
        if ufl.algorithms.extract_base_form_operators(self._form.ufl_operands[0]):
            return None
        target = fd.Function(self._form.function_space())
        return internals.interpolator(self._form, target), target

    def _perform(self, *_: object) -> fd.Function:
        # A kernel of our own is worth its set-up only from the second use on.
        if not self._used or self._kernel is None:
            self._used = True
            return fd.assemble(self._form)
        interpolate, target = self._kernel
        interpolate()
        return internals.write(fd.Function(target.function_space()), internals.read(target))

    def __call__(self) -> fd.Function:
        return _noted(_record_interpolation)(self._perform, self._form, None)


def _record_assembly(tape: Tape, perform: Callable, form: Form, **options: Any) -> object:
    """``assemble(form, **options)``."""
    rank = len(form.arguments())
    if isinstance(form, fd.Interpolate) and rank == 1 and isinstance(form.argument_slots()[0], ufl.Coargument):
        return _record_interpolation(tape, perform, form, options.get("tensor"))
    form = assignments.traced(tape, form)
    needs = tape.needs(form)
    operation: Assembly | Refusal
    if isinstance(form, internals.TensorBase):
        operation = Refusal("a Slate tensor", "Solve or assemble the UFL form.", needs=needs)
    elif rank > 1:
        operation = Refusal(
            "an assembled matrix that depends on m", "Keep it a form: action(a, u), a == L.", needs=needs
        )
    else:
        checkpoint = tape.checkpoint(form) if needs else {}
        operation = Assembly(form, checkpoint, options.get("form_compiler_parameters"), needs=needs)
    result = perform()
    if isinstance(result, float):
        result = pyadjoint.AdjFloat(result)
    is_field = isinstance(result, fd.Function | fd.Cofunction)
    rows = tape.size(result) if is_field else tape.rows_of_a_number
    tape.write(result, tape.add(operation, rows))
    bcs = options.get("bcs")
    if is_field and bcs:
        if isinstance(bcs, fd.DirichletBC):
            bcs = [bcs]
        boundary = assignments.Boundary.of(tape, primal(result.function_space()), bcs)
        tape.write(result, None, boundary.touched)
    return result


def _assemble(assemble: Callable, form: Form | Expression, **options: object) -> object:
    if isinstance(form, ufl.BaseForm | internals.TensorBase):
        return _noted(_record_assembly)(assemble, form, **options)
    return assemble(form, **options)  # A pointwise expression goes on to `assign`, which is noted.


def _assign_cofunction(
    assign: Callable, target: fd.Cofunction, expr: object, *rest: object, **options: object
) -> object:
    if isinstance(expr, ufl.BaseForm) and not isinstance(expr, fd.Cofunction | ufl.ZeroBaseForm):
        return assign(target, expr, *rest, **options)  # It goes on to `assemble`, which is noted.
    if isinstance(expr, ufl.ZeroBaseForm):
        expr = 0.0
    return _noted(assignments.assign)(assign, target, expr, *rest, **options)


def _solve(solve: Callable, *arguments: object, **options: object) -> object:
    if listening():
        # Without it the solution is the same, and the solver sees the user's own forms and conditions.
        options.pop("restrict", None)
    return solve(*arguments, **options)


def _new_function(init: Callable, function: fd.Function, *arguments: object, **options: object) -> None:
    """``Function(R, val=number)`` sets a Real Function without calling `assign`."""
    init(function, *arguments, **options)
    value = arguments[1] if len(arguments) > 1 else options.get("val")
    if isinstance(value, float | list | tuple) and is_real(function.function_space()):
        _noted(assignments.set_constant)(lambda *_: None, function, value)


def _limit(tape: Tape, perform: Callable, limiter: fd.VertexBasedLimiter, field: fd.Function) -> None:
    hint = "Leave the limiter out, and stabilise in the form: by upwinding, or with a little diffusion."
    refusal = Refusal(f"the slope limiter {type(limiter).__name__}", hint, needs=tape.needs(field))
    perform()
    tape.write(field, tape.add(refusal, tape.size(field)))


def _evaluate_at_points(tape: Tape, perform: Callable, _: fd.PointEvaluator, function: fd.Function) -> object:
    """Firedrake refuses this under annotation, though the field may not depend on m, or may only be printed."""
    if tape.needs(function):
        tape.note_suspect(AT_POINTS)
    return perform()


def _literal(new: Callable, kind: type, value: float) -> Expression:
    """Where UFL would freeze an assembled number, give it a Constant."""
    if isinstance(value, pyadjoint.AdjFloat):
        tape = listening()
        if tape is not None and tape.variable(value) is not None:
            with pyadjoint.stop_annotating():
                return assignments.as_constant(tape, value)
    return new(kind, value)


def _math_function(apply: Callable, operand: object, kind: type) -> object:
    """UFL's sqrt of a number is a number, so give it one that stays on the tape."""
    if not isinstance(operand, pyadjoint.AdjFloat) or not listening():
        return apply(operand, kind)
    name = _NUMPY_NAMES.get(kind.__name__, kind.__name__.lower())
    return _erf(operand) if name == "erf" else getattr(np, name)(operand)


def _decide(operation: Callable, number: float, *others: object, **options: object) -> object:
    """Comparing and rounding take a number off the tape with the right slope, but for their jumps."""
    result = operation(number, *others, **options)
    tape = listening()
    if tape is None or tape.branch:
        return result
    stays_on_tape = isinstance(result, pyadjoint.AdjFloat)
    only_validates = any(other is test for other in others for test in _VALIDATIONS)
    depends_on_m = any(isinstance(one, float) and tape.variable(one) is not None for one in (number, *others))
    if depends_on_m and not stays_on_tape and not only_validates:
        tape.branch = user_line()
    return result


def _convert(convert: Callable, number: float) -> float:
    """What the user does with ``float(J)`` cannot be seen, and may be to branch on it."""
    tape = listening()
    caller = sys._getframe(2)  # The frame between is the wrapper that `intercepted` makes.
    by_user = package(caller) not in (*internals.LIBRARIES, OURS, "sympy", "mpmath")
    if tape is not None and by_user and tape.variable(number) is not None:
        tape.branch = tape.branch or user_line()
        tape.note_suspect(AS_FLOAT)
    return convert(number)


# Each row has an owner, the name of its function, and the hook that is called with that function and its arguments.
_HOOKS: list[tuple[object, str, Callable]] = [
    (fd, "assemble", _assemble),
    (fd, "solve", _solve),
    (fd.NonlinearVariationalSolver, "solve", _noted(equations.solve)),
    (fd.LinearVariationalSolver, "invalidate_jacobian", _noted(equations.renew)),
    (internals.PROJECTOR, "project", _noted(equations.project)),
    (fd.Function, "__init__", _new_function),
    (fd.Function, "assign", _noted(assignments.assign)),
    (fd.Function, "copy", _noted(assignments.copy)),
    (fd.Cofunction, "assign", _assign_cofunction),
    (fd.Cofunction, "copy", _noted(assignments.copy)),
    (fd.Function, "__iadd__", _noted(assignments.update("+"))),
    (fd.Function, "__isub__", _noted(assignments.update("-"))),
    (fd.Function, "__imul__", _noted(assignments.update("*"))),
    (fd.Function, "__itruediv__", _noted(assignments.update("/"))),
    (fd.Cofunction, "__iadd__", _noted(assignments.update("+"))),
    (fd.Cofunction, "__isub__", _noted(assignments.update("-"))),
    (fd.Cofunction, "__imul__", _noted(assignments.update("*"))),
    (fd.Constant, "__init__", _noted(assignments.set_constant)),
    (fd.Constant, "assign", _noted(assignments.set_constant)),
    (fd.DirichletBC, "apply", _noted(assignments.apply_condition)),
    (fd.DirichletBC, "zero", _noted(assignments.zero_condition)),
    (fd.PointEvaluator, "evaluate", _noted(_evaluate_at_points)),
    (fd.VertexBasedLimiter, "apply_limiter", _noted(_limit)),
    (ufl.classes.FloatValue, "__new__", _literal),
    (*internals.MATH_FUNCTION, _math_function),
    *((pyadjoint.AdjFloat, name, _decide) for name in _DECISIONS),
    (pyadjoint.AdjFloat, "__float__", _convert),
    (pyadjoint.Block, "add_dependency", _noted(blocks.add_dependency)),
    (pyadjoint.Block, "add_output", _noted(blocks.add_output)),
]


@contextmanager
def recording_in(tape: Tape) -> Iterator[None]:
    """Note in the tape what happens inside. The user's own tape and annotation state are left alone."""
    make = fd.NonlinearVariationalSolver.__init__

    def new_solver(solver: fd.NonlinearVariationalSolver, *arguments: object, **options: object) -> None:
        equations.renew(tape, partial(make, solver, *arguments, **options), solver)

    with ExitStack() as stack:
        stack.enter_context(pyadjoint.stop_annotating())
        if not _is_recording():  # A recording inside another finds the hooks set.
            stack.enter_context(internals.annotation_lifted(_is_recording))
            for hook in _HOOKS:
                stack.enter_context(intercepted(*hook))
        stack.enter_context(replaced(fd.NonlinearVariationalSolver, "__init__", new_solver))
        stack.enter_context(pyadjoint.set_working_tape(WorkingTape(tape)))
        pyadjoint.continue_annotation()
        yield
