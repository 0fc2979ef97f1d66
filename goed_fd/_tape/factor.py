"""Walking a recording once, to turn each block into a `Step` of the factored tape."""

import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks
from firedrake.assign import Assigner
from pyadjoint.adjfloat import AdjFloat, AdjFloatExprBlock

from .._blocks.assembly import boundary_rows, embedding, is_real, is_zero, primal, subspace_embedding
from .._blocks.solvers import Solver
from .._blocks.sparse import Diagonal, Operator, Sparse, rows, values
from .._support.progress import progress
from .forms import Calculus, Pairs, Unfactorable, shared, with_value
from .graph import FactoredTape, Step
from .options import solver_options
from .record import Recording, Scene, restored, terminals

Inputs = list[tuple[Hashable, Operator]]
Terms = Iterable[tuple[Hashable, Hashable, Operator]]


class _Factoriser:
    """Collects the steps, and for each nonlinear one how to get its second derivatives from its multiplier."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.comm, self.calculus = recording, recording.comm, Calculus(recording.comm)
        # Steps name variables by number, so that they do not keep pyadjoint's checkpoints alive.
        self.numbers: dict[Any, int] = {recording.source: 0}
        self.sizes = {0: recording.control.function_space().dim()}
        self.steps: list[Step] = []
        self.second: dict[Hashable, Callable[[np.ndarray], Terms]] = {}
        self.affine = True

    def add(self, variable: Any, inputs: Inputs, size: int, solver: Solver | None = None) -> int:
        number = len(self.sizes)
        self.numbers[variable], self.sizes[number] = number, size
        self.steps.append(Step(number, inputs, solver))
        return number

    def active(self, expression: Any, scene: Scene) -> dict[Any, int]:
        """The terminals of an expression that depend on the control, with their numbers."""
        variables = {terminal: scene[id(terminal)].variable for terminal in terminals(expression)}
        return {terminal: self.numbers[v] for terminal, v in variables.items() if v in self.numbers}

    def curve(self, number: int, active: dict[Any, int], pairs: Callable[[np.ndarray], Pairs]) -> None:
        def terms(multiplier: np.ndarray) -> Terms:
            for first, second, matrix in pairs(multiplier):
                yield active[first], active[second], matrix
                if first is not second:
                    yield active[second], active[first], matrix.T

        self.second[number] = terms

    def plain(self, expression: Any, scene: Scene, mesh: Any) -> tuple[Any, Scene]:
        """Put Functions in place of what UFL cannot differentiate: active Constants and nested interpolations."""
        for constant in self.active(expression, scene):
            if isinstance(constant, fd.Constant):
                real, old = fd.Function(fd.FunctionSpace(mesh.unique(), "R", 0)), scene[id(constant)]
                scene = with_value(scene, real, old.data[: rows(real.function_space())], old.variable)
                expression = ufl.replace(expression, {constant: real})
        for inner in ufl.algorithms.extract_base_form_operators(expression):
            if not isinstance(inner, ufl.Interpolate) or len(inner.arguments()) != 1:
                raise Unfactorable
            variable, V = object(), inner.function_space()
            self.interpolate(variable, inner.ufl_operands[0], V, scene)
            with restored(scene, inner, self.comm):
                field = fd.assemble(inner)
            scene, expression = (
                with_value(scene, field, values(field), variable),
                ufl.replace(expression, {inner: field}),
            )
        return expression, scene

    def split(self, form: Any, scene: Scene) -> tuple[Any, Scene, Inputs]:
        """Separate a sum into its integrals, if it has any, and the active Cofunctions added to them."""
        is_sum = isinstance(form, ufl.FormSum)
        integrals, inputs = None, []
        for part, weight in zip(form.components(), form.weights(), strict=True) if is_sum else [(form, 1)]:
            if isinstance(part, ufl.Form):
                part = part if weight == 1 else weight * part
                integrals = part if integrals is None else integrals + part
            elif self.active(weight, scene) or (self.active(part, scene) and not isinstance(part, fd.Cofunction)):
                raise Unfactorable
            else:
                with restored(scene, weight, self.comm):
                    inputs += [(number, Diagonal(float(weight))) for number in self.active(part, scene).values()]
        if integrals is None or is_zero(integrals):
            return None, scene, inputs
        return *self.plain(integrals, scene, integrals.ufl_domains()[0]), inputs

    def jacobians(self, form: Any, scene: Scene, parameters: dict | None = None) -> Inputs:
        active, inputs = self.active(form, scene), []
        for terminal, number in active.items():
            derivative = self.calculus.derivative(form, terminal)
            if not is_zero(derivative):
                self.affine &= not self.active(derivative, scene)
                inputs.append((number, self.calculus.matrix(derivative, scene, parameters)))
        return list(inputs)

    def assemble(self, variable: Any, form: Any, scene: Scene) -> None:
        if isinstance(form, ufl.Interpolate) and isinstance(form.argument_slots()[0], ufl.Coargument):
            if form.options.subset is not None or form.options.access is not None:
                raise Unfactorable
            return self.interpolate(variable, form.ufl_operands[0], form.function_space(), scene)
        size = form.arguments()[0].function_space().dim() if form.arguments() else 1
        integrals, scene, inputs = self.split(form, scene)
        number = self.add(variable, inputs + self.jacobians(integrals, scene), size)
        active = self.active(integrals, scene)
        if active:
            self.curve(number, active, lambda weight: self.calculus.curvature(integrals, scene, list(active), weight))

    def interpolate(self, variable: Any, expression: Any, V: Any, scene: Scene) -> None:
        if is_real(V):  # a constant is its own average
            dx = fd.dx(domain=V.mesh())
            return self.assemble(
                variable, expression * fd.TestFunction(V) / fd.Constant(fd.assemble(1 * dx)) * dx, scene
            )
        expression, scene = self.plain(expression, scene, V.mesh())
        active, inputs = self.active(expression, scene), []
        for terminal, number in active.items():
            derivative = self.calculus.pointwise_derivative(expression, terminal)
            if not is_zero(derivative):
                self.affine &= not self.active(derivative, scene)
                inputs.append((number, self.calculus.interpolation(derivative, V, scene)))
        self.curve(
            self.add(variable, list(inputs), V.dim()),
            active,
            lambda weight: self.calculus.pointwise_curvature(expression, V, scene, list(active), weight),
        )

    def assign(self, variable: Any, expression: Any, scene: Scene) -> None:
        V, active = variable.output.function_space(), self.active(expression, scene)
        if any(isinstance(t, fd.Constant) or is_real(t.function_space()) for t in active):
            return self.interpolate(variable, expression, V, scene)
        if any(terminal.function_space().mesh() != V.mesh() for terminal in active):
            raise Unfactorable
        if isinstance(expression, ufl.BaseForm):
            return self.assemble(variable, expression, scene)
        with restored(scene, expression, self.comm):
            weighted = Assigner(variable.output, expression)._weighted_coefficients
        self.add(variable, [(active[f], Diagonal(float(weight))) for f, weight in weighted if f in active], V.dim())

    def arithmetic(self, variable: Any, block: AdjFloatExprBlock) -> None:
        point = [float(operand.saved_output) for operand in block.get_dependencies()]
        active = {i: self.numbers[v] for i, v in enumerate(block.get_dependencies()) if v in self.numbers}

        def partial(*indices: int) -> float:
            return float(block._operator.codegen(diff=indices)(*map(np.float64, point)))

        curved = [(i, j, partial(i, j)) for i, j in itertools.product(active, repeat=2) if partial(i, j)]
        self.affine &= not curved and all(
            block._operator.expr.is_polynomial(block._operator.symbols[i]) for i in active
        )
        number = self.add(variable, [(number, Diagonal(partial(i))) for i, number in active.items()], 1)
        self.second[number] = lambda weight: [(active[i], active[j], Diagonal(c * weight.sum())) for i, j, c in curved]

    def solve(self, variable: Any, block: blocks.GenericSolveBlock, scene: Scene) -> None:
        """``F(u; inputs) = 0`` inside and ``u = g`` on the boundary give ``du = J⁻¹ (-∂F dinputs + lifted dg)``."""
        V, calculus, options = block.function_space, self.calculus, solver_options(block)
        state, residual = block.func, block.lhs
        if block.linear or len(residual.arguments()) == 2:
            state = calculus.placeholder("state", V)
            residual = calculus.remember(("residual", block.lhs), lambda: fd.action(block.lhs, state))
            residual = (
                calculus.remember(("residual", residual, block.rhs), lambda: block.rhs - residual)
                if block.linear
                else -residual
            )
        else:
            residual = calculus.remember(("negative", residual), lambda: -residual)
        scene = with_value(scene, state, values(variable.saved_output))
        negative, scene, inputs = self.split(residual, scene)
        if negative is None:
            raise Unfactorable
        inputs += self.jacobians(negative, scene, options.form_compiler_parameters)
        jacobian = calculus.remember(("jacobian", negative, state), lambda: -calculus.derivative(negative, state))
        if block.linear and not block.lhs.base_form_operators():
            jacobian = block.lhs
        self.affine &= not self.active(jacobian, scene) and state not in jacobian.coefficients()

        free, lifted = np.ones(rows(V)), []
        for bc, value in reversed(list(zip(block.bcs, self.recording.boundary_values[block], strict=True))):
            targets, sources = calculus.remember(("rows", V, id(bc)), lambda: boundary_rows(V, bc))  # noqa: B023
            mine = free[targets] > 0  # where conditions overlap, the last one holds
            free[targets] = 0.0
            if self.active(value, scene):
                trace, own_space = object(), bc.function_space().collapse()
                self.interpolate(trace, value, own_space, scene)
                lifted.append((self.numbers[trace], embedding(V, targets[mine], sources[mine], rows(own_space))))
        boundary = tuple((bc._indices, bc.sub_domain) for bc in block.bcs)
        inputs = [(number, self.inside(matrix, free, boundary)) for number, matrix in inputs]
        if lifted:
            coupling = calculus.matrix(jacobian, scene, options.form_compiler_parameters).scaled(-free)
            inputs += [(number, put.plus(coupling.times(put))) for number, put in lifted]

        def build() -> Solver:
            forms = [jacobian, block.forward_kwargs.get("Jp")]
            if not options.direct:
                frozen = {snapshot.terminal: snapshot.frozen() for snapshot in scene.values()}
                forms = [form if form is None else ufl.replace(form, frozen) for form in forms]
            return Solver(forms[0], options, block.bcs, forms[1])

        solver = shared(jacobian, scene, (boundary, options.key), build)
        number = self.add(variable, inputs, V.dim(), solver)
        active = {**self.active(negative, scene), state: number}
        self.curve(
            number,
            active,
            lambda weight: calculus.curvature(
                negative, scene, list(active), free * weight[:, 0], options.form_compiler_parameters
            ),
        )

    def inside(self, matrix: Operator, free: np.ndarray, boundary: tuple) -> Operator:
        """The matrix without its Dirichlet rows."""
        if not boundary:
            return matrix
        if isinstance(matrix, Diagonal):
            return Diagonal(matrix.weight * free[:, None])
        return self.calculus.remember(("inside", matrix, boundary), lambda: matrix.scaled(free))

    def block(self, block: Any) -> None:
        scene, operands = self.recording.scenes[block], block.get_dependencies()
        if isinstance(block, blocks.DirichletBCBlock):
            return None  # each solve reads its own boundary values
        variable = block.get_outputs()[0]
        output = variable.output
        if isinstance(block, blocks.GenericSolveBlock):
            return self.solve(variable, block, scene)
        if isinstance(block, blocks.AssembleBlock):
            return self.assemble(variable, block.form, scene)
        if isinstance(block, AdjFloatExprBlock):
            return self.arithmetic(variable, block)
        if isinstance(block, blocks.ConstantAssignBlock) and not output.ufl_shape:
            self.add(variable, [(self.numbers[operands[0]], Diagonal(1.0))], 1)
            return None
        if isinstance(block, blocks.FunctionAssignBlock) and not (
            block.expr is None and isinstance(operands[0].output, AdjFloat)
        ):
            return self.assign(variable, operands[0].output if block.expr is None else block.expr, scene)
        inputs: list[tuple[Any, Operator]]
        if isinstance(block, blocks.FunctionAssignBlock):
            inputs = [(operands[0], Sparse.column(np.ones(rows(output.function_space())), self.comm))]
        elif isinstance(block, blocks.function.CofunctionAssignBlock):
            inputs = [(operands[0], Diagonal(1.0))]
        elif isinstance(block, blocks.SubfunctionBlock):
            inputs = [(operands[0], self.part(operands[0].output, block.sub_idx).T)]
        elif isinstance(block, blocks.FunctionMergeBlock):
            put = self.part(output, block.sub_idx)
            inputs = [(operands[0], put), (operands[1], Diagonal(1 - put @ np.ones((put.mat.local_size[1], 1))))]
        else:
            raise Unfactorable
        inputs = [(self.numbers[operand], matrix) for operand, matrix in inputs if operand in self.numbers]
        self.add(variable, inputs, output.function_space().dim())
        return None

    def part(self, mixed: Any, index: int) -> Sparse:
        W = primal(mixed.function_space())
        return self.calculus.remember(("part", W, index), lambda: subspace_embedding(W, index))


def factor(recording: Recording, second_order: bool) -> tuple[FactoredTape, bool]:
    """The factored tape, and whether it is plain from its forms that the function is affine.

    Raises `Unfactorable`, with the name of the block, if any is of a kind that we do not know.
    """
    walk, origins = _Factoriser(recording), {}
    try:
        for block in progress(recording.blocks, "Factoring the tape"):
            walk.block(block)
            origins.update(dict.fromkeys(range(len(origins), len(walk.sizes)), block))
        outputs: list[Hashable] = [walk.numbers.get(output, (i,)) for i, output in enumerate(recording.outputs)]
        tape = FactoredTape(0, outputs, walk.steps)
        if second_order:
            for number, multiplier in tape.multipliers(np.ones((int(recording.comm.rank == 0), 1))).items():
                block = origins[number]
                tape.curvature += walk.second[number](multiplier) if number in walk.second else []
            tape.kept_rows = sum(walk.sizes[column] for column in {column for _, column, _ in tape.curvature})
    except Unfactorable:
        raise Unfactorable(type(block).__name__) from None
    return tape, walk.affine
