"""Turning a taped solve into a step of the factored tape."""

import hashlib
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.adjoint_utils import blocks

from .._linalg.assembly import boundary_rows, embedding
from .._linalg.solvers import Solver, SolverOptions
from .._linalg.sparse import Diagonal, Operator, Sparse, rows, values
from .forms import Unfactorable, shared
from .scene import Scene, with_value
from .walk import Walk

_PASSED_ON = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx", "form_compiler_parameters")


def _options(block: blocks.GenericSolveBlock) -> SolverOptions:
    """The user's parameters, with those of the command line under their prefix, and null spaces."""
    if isinstance(block, blocks.ProjectBlock):
        return SolverOptions.for_definite(block.function_space, "jacobi")
    given = block.forward_kwargs
    parameters = petsctools.flatten_parameters(given.get("solver_parameters") or {})
    if given.get("options_prefix"):
        parameters = petsctools.OptionsManager(parameters, given["options_prefix"]).parameters
    options = SolverOptions(dict(parameters), **{name: given.get(name) for name in _PASSED_ON})
    options.appctx = {key: value for key, value in (options.appctx or {}).items() if key != "state"}
    return options


def inexactness(tape_blocks: list) -> float:
    """The loosest relative tolerance of any solve."""
    tolerances = [0.0]
    for block in tape_blocks:
        if isinstance(block, blocks.GenericSolveBlock):
            options = _options(block)
            is_object = isinstance(block, blocks.NonlinearVariationalSolveBlock)
            linear = (
                block._ad_solvers["forward_nlvs"]._problem.is_linear if is_object else len(block.lhs.arguments()) == 2
            )
            if options.parameters.get("snes_type", "ksponly" if linear else "newtonls") != "ksponly":
                tolerances.append(float(options.parameters.get("snes_rtol", 1e-8)))
            elif not options.direct:
                tolerances.append(options.rtol)
    return max(tolerances)


def _equation(walk: Walk, block: blocks.GenericSolveBlock) -> tuple[fd.Function, Any]:
    """The unknown, and minus the residual."""
    lhs, rhs, remember = block.lhs, block.rhs, walk.calculus.remember
    if len(lhs.arguments()) == 1:
        return block.func, remember(("negative", lhs), lambda: -lhs)
    state = walk.calculus.placeholder("state", block.function_space)
    applied = remember(("applied", lhs), lambda: -fd.action(lhs, state))
    return state, remember(("residual", lhs, rhs), lambda: applied + rhs) if isinstance(rhs, ufl.BaseForm) else applied


def _boundary(walk: Walk, V: Any, bcs: list, given: list, scene: Scene) -> tuple[np.ndarray, list[tuple[int, Sparse]]]:
    """One for each free row and zero for each fixed one; and the boundary values that depend on the control."""
    free, lifted = np.ones(rows(V)), []
    for bc, value in reversed(list(zip(bcs, given, strict=True))):
        targets, sources = walk.calculus.remember(("rows", V, id(bc)), partial(boundary_rows, V, bc))
        mine = free[targets] > 0  # where conditions overlap, the last one holds
        free[targets] = 0.0
        if walk.active(value, scene):
            trace, own_space = object(), bc.function_space().collapse()
            walk.interpolate(trace, value, own_space, scene)
            lifted.append((walk.numbers[trace], embedding(V, targets[mine], sources[mine], rows(own_space))))
    return free, lifted


def add_solve(walk: Walk, block: blocks.GenericSolveBlock, boundary_values: list, scene: Scene) -> None:
    """``F(u; inputs) = 0`` inside and ``u = g`` on the boundary give ``du = J⁻¹ (−∂F dinputs + lifted dg)``."""
    (variable,), V, calculus, options = block.get_outputs(), block.function_space, walk.calculus, _options(block)
    compiler = options.form_compiler_parameters
    state, negative = _equation(walk, block)
    negative, scene, inputs = walk.split(negative, with_value(scene, state, values(variable.saved_output)))
    if negative is None:
        raise Unfactorable
    inputs += walk.first_derivatives(
        negative, scene, calculus.derivative, lambda a: calculus.matrix(a, scene, compiler)
    )
    if block.linear and not block.lhs.base_form_operators():
        jacobian = block.lhs
    else:
        jacobian = calculus.remember(("jacobian", negative, state), lambda: -calculus.derivative(negative, state))
    walk.affine &= not walk.active(jacobian, scene) and state not in jacobian.coefficients()

    free, lifted = _boundary(walk, V, block.bcs, boundary_values, scene)
    boundary = tuple(walk.comm.allgather(hashlib.sha256(free.data).digest()))

    def inside(matrix: Operator) -> Operator:
        if isinstance(matrix, Diagonal):
            return Diagonal(matrix.weight * free[:, None])
        return calculus.remember(("inside", matrix, boundary), lambda: matrix.scaled(free)) if block.bcs else matrix

    inputs = [(number, inside(matrix)) for number, matrix in inputs]
    for number, put in lifted:
        inputs.append((number, put.plus(calculus.matrix(jacobian, scene, compiler).times(put).scaled(-free))))

    def build() -> Solver:
        forms = [jacobian, block.forward_kwargs.get("Jp")]
        if not options.direct:
            frozen = {snapshot.terminal: snapshot.frozen() for snapshot in scene.values()}
            forms = [form if form is None else ufl.replace(form, frozen) for form in forms]
        return Solver(forms[0], options, block.bcs, forms[1])

    active = walk.active(negative, scene)
    active[state] = walk.add(variable, inputs, V.dim(), shared(jacobian, scene, (boundary, options.key), build))
    walk.curve(
        active[state],
        active,
        lambda weight: calculus.curvature(negative, scene, list(active), free * weight[:, 0], compiler),
    )
