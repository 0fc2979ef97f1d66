"""Finding a number that a script computed from its control, but that its tape holds as a fixed one.

``sqrt(assemble(...))``, ``float(J)`` and ``u - assemble(u * dx)`` all leave such a number. A replay is then right where
the script was recorded and nowhere else, so no comparison of values shows it. The evidence is in the digits: a number
that nobody would type enters the tape after an assembled number, and is a simple function of it.
"""

import gc
from collections.abc import Callable, Iterator
from fractions import Fraction

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms.analysis import extract_type

from goed_fd._pde.derivatives.scripts.replay import Replay
from goed_fd._pde.derivatives.scripts.steps import Step, attributes
from goed_fd._pde.support.expressions import terminals

_POWERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "the value": np.abs,
    "the square root": lambda x: np.sqrt(abs(x)),
    "the square": np.square,
}
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = _POWERS | {
    "the logarithm": lambda x: np.log(abs(x)),
    "the decimal logarithm": lambda x: np.log10(abs(x)),
    "the exponential": np.exp,
    "the negative exponential": lambda x: np.exp(-x),
    "the hyperbolic tangent": np.tanh,
}
_ROUNDING = 2e-15  # of a few operations
# With these limits a computed number passes for a typed one about once in a million times.
_TYPED_DIGITS = 8
_LARGEST_DENOMINATOR = 10_000
# A factor is sought in many pairs of numbers, so it must be shorter still.
_FACTOR_DIGITS = 3
_MOST_UNEXPLAINED = 2  # more are a table of weights, as in a discounted sum
_CURE = (
    "UFL's and the math module's functions, float(), and a number in a form all take it off the tape. Write J**0.5 or "
    "NumPy's function, and assign J to a Constant before it goes in a form. If the number is meant to be fixed, as a "
    "scale is, round it."
)


def _has_digits(numbers: np.ndarray, digits: int) -> np.ndarray:
    """Whether each number has no more significant digits than these, but for rounding."""
    with np.errstate(all="ignore"):
        scaled = abs(numbers) / 10.0 ** (np.floor(np.log10(abs(numbers))) + 1 - digits)
        return abs(scaled - scaled.round()) <= _ROUNDING * scaled


def _looks_typed(number: float) -> bool:
    """Whether it is a short decimal or a fraction, perhaps with a square root or a factor of π."""
    if number == 0 or not np.isfinite(number):
        return True
    with np.errstate(all="ignore"):
        variants = np.array([number, np.square(number), number * np.pi, number / np.pi])
        if _has_digits(variants, _TYPED_DIGITS).any() or _has_digits(1 / variants, _TYPED_DIGITS).any():
            return True
    for variant in abs(variants[np.isfinite(variants)]):
        fraction = Fraction(variant).limit_denominator(_LARGEST_DENOMINATOR)
        # Any large number is near a fraction with a large numerator.
        if fraction.numerator <= _LARGEST_DENOMINATOR and abs(float(fraction) - variant) <= _ROUNDING * variant:
            return True
    return False


def _is_arithmetic(step: Step) -> bool:
    return all(isinstance(one.output, float) for one in (*step.block.get_dependencies(), *step.block.get_outputs()))


def lost_numbers(steps: list[Step]) -> list[Step]:
    """The steps that give a number which depends on the control, and which no other step reads."""
    read = {place for step in steps for place in step.reads}
    return [step for step in steps if step.varying and isinstance(step.outputs[0], float) and not step.writes & read]


def _fixed_numbers(steps: list[Step]) -> Iterator[tuple[Step, list[float]]]:
    """Each step with the numbers that it brings to the tape: its operands, and those in forms that are new."""
    made = {variable for step in steps for variable in step.block.get_outputs()}
    assigned = {id(output) for step in steps for output in step.outputs}
    searched: set[int] = set()
    for step in steps:
        operands = [one.output for one in step.block.get_dependencies() if one not in made]
        numbers = [float(operand) for operand in operands if isinstance(operand, float)]
        for attribute in attributes(step.block):
            if id(attribute) in searched:
                continue
            searched.add(id(attribute))
            for expression in _expressions(attribute):
                numbers += sorted(float(one) for one in extract_type(expression, ufl.classes.FloatValue))
            for terminal in terminals(attribute):
                if isinstance(terminal, fd.Constant) and id(terminal) not in assigned:
                    numbers += terminal.values().tolist()
        yield step, numbers


def _expressions(attribute: object) -> list:
    if isinstance(attribute, ufl.FormSum):
        return [expression for part in attribute.components() for expression in _expressions(part)]
    if isinstance(attribute, ufl.Interpolate):
        return list(attribute.ufl_operands)
    return [attribute] if isinstance(attribute, ufl.Form | ufl.classes.Expr) else []


def _origin(number: float, assembled: list[float], exactly: bool) -> str:
    """In words, the function and the assembled number that give this one, up to a short factor; or ""."""
    functions = _POWERS if exactly else _FUNCTIONS  # the others are exactly 0 or 1 for too many arguments
    for name, function in functions.items():
        with np.errstate(all="ignore"):
            results = abs(function(np.array(assembled)))
            if exactly:
                matches = results == abs(number)
            else:
                matches = _has_digits(number / results, _FACTOR_DIGITS) | _has_digits(results / number, _FACTOR_DIGITS)
                matches |= _has_digits(number * results, _FACTOR_DIGITS)
        if matches.any():
            return f"{name} of the assembled number {assembled[matches.argmax()]:.6g}"
    return ""


def frozen_number(replay: Replay) -> str:
    """Sentences on the first such number that reaches the output, or "" if there is no sign of one."""
    path = set(replay.path)
    lost = set(lost_numbers(replay.tape_steps))
    known: set[float] = {0.0}  # numbers that the script had, whatever its control
    assembled: list[float] = []
    just_lost: list[float] = []  # since the last step that wrote a field
    unexplained = []
    for step, numbers in _fixed_numbers(replay.tape_steps):
        for number in numbers:
            if number in known or step not in path:
                continue
            known.add(number)
            if not _looks_typed(number):
                origin = _origin(number, assembled, exactly=False)
                if _is_arithmetic(step) and just_lost:
                    unexplained.append((number, just_lost[-1]))
            elif _is_arithmetic(step):  # a uniform control often gives round numbers
                origin = _origin(number, just_lost, exactly=True)
            else:
                origin = ""
            if origin:
                return f"holds {number:.6g} as a fixed number, but that follows from {origin}, which varies. {_CURE}"

        output = step.outputs[0]
        if not isinstance(output, float):
            just_lost = []
        elif not step.varying:
            known.add(float(output))
        else:
            assembled.append(float(output))
            if step in lost:
                just_lost.append(float(output))

    if len(unexplained) > _MOST_UNEXPLAINED:
        return ""
    for number, source in unexplained:
        if not _is_another_goal(source):
            return (
                f"holds {number:.6g} as a fixed number. It may have been computed from the assembled number "
                f"{source:.6g}, which varies but leads nowhere on the tape. {_CURE}"
            )
    return ""


def _is_another_goal(number: float) -> bool:
    """Whether a number is the output of some `ReducedFunctional`. A tape keeps no list of them, so ask Python."""
    functionals = [one for one in gc.get_objects() if issubclass(type(one), pyadjoint.ReducedFunctional)]
    outputs = [getattr(one, "functional", None) for one in functionals]
    return any(isinstance(output, float) and float(output) == number for output in outputs)
