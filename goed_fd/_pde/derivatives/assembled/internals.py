"""Every private or unstable name of Firedrake, PyOP2, UFL and pyadjoint that the assembled engine relies on."""

import inspect
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import petsctools
import pyadjoint
import ufl
from firedrake import dmhooks, projection
from firedrake.adjoint_utils import assembly, blocks, constant, dirichletbc, function, solving, variational_solver
from firedrake.adjoint_utils import projection as projection_annotation
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.petsc import PETSc
from firedrake.slate.slate import TensorBase
from mpi4py import MPI
from pyadjoint import adjfloat
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.utils.stacks import StackDict

from goed_fd._pde.derivatives.assembled.patching import replaced
from goed_fd._pde.support.types import Expression, Form, NullBasis, Space, Terminal

__all__ = [
    "AssembleBlock",
    "BlockVariable",
    "TensorBase",
    "get_assembler",
    "split_form",
]

Storage: TypeAlias = Any
"""A PyOP2 array that is no view of another, and not mixed."""
VariationalSolver: TypeAlias = Any
Projector: TypeAlias = Any

PROJECTOR = projection.ProjectorBase
SUPERMESH_PROJECTOR = projection.SupermeshProjector
SOLVE_BLOCK = getattr(blocks, "SolveVarFormBlock", None)
"""pyadjoint's block for a solve, if Firedrake still has it. It serves only for solves that cannot be assembled."""
MATH_FUNCTION = (ufl.operators, "_mathfunction")
"""Where UFL's sqrt, ln and the like turn a number into a plain float."""
LIBRARIES: tuple[str, ...] = (
    "firedrake",
    "pyop2",
    "ufl",
    "pyadjoint",
    "petsc4py",
    "petsctools",
    "finat",
    "tsfc",
    "numpy",
    "decorator",
    "contextlib",
    "functools",
)
"""The packages whose frames lie between the user's code and ours."""


# Storage


def layout_vector(V: Space) -> PETSc.Vec:
    """A vector with a space's parallel layout."""
    return V.dof_dset.layout_vec


def storages(terminal: Terminal) -> list[tuple[Storage, slice | None]]:
    """The arrays that hold a terminal's values and, for a component of a vector field, its rows in the one array."""
    dat = terminal.dat
    if isinstance(dat, op2.DatView):
        parent = dat._parent
        component = int(np.ravel_multi_index(dat.index, parent.dim))
        return [(parent, slice(component, None, parent.cdim))]
    return [(leaf, None) for leaf in dat]


def overlap(one: Terminal, other: Terminal) -> bool:
    """Whether two terminals share any of their values' memory."""
    for storage, component in storages(one):
        for their_storage, their_component in storages(other):
            are_other_components = component is not None and their_component not in (None, component)
            if storage is their_storage and not are_other_components:
                return True
    return False


def storage_rows(storage: Storage, comm: MPI.Comm) -> int:
    """How many of an array's numbers this rank owns. Rank 0 owns those that all ranks hold."""
    if isinstance(storage, op2.Dat):
        return storage.dataset.layout_vec.getLocalSize()
    return storage.cdim if comm.rank == 0 else 0


def underlying(storage: object) -> list:
    """The arrays behind a PyOP2 array of any kind; none for another object."""
    if isinstance(storage, op2.DatView):
        return [storage._parent]
    return list(storage) if isinstance(storage, op2.Dat | op2.MixedDat | op2.Global | op2.Constant) else []


def read(terminal: Terminal) -> np.ndarray:
    """A terminal's values on this rank, flat and perhaps not copied."""
    parts = [leaf.data_ro.ravel() for leaf in terminal.dat]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def read_rows(storage: Storage, chosen: np.ndarray) -> np.ndarray:
    """Those of an array's owned values that a mask picks."""
    return storage.data_ro.ravel()[: len(chosen)][chosen]


def write(terminal: Terminal, data: np.ndarray) -> Terminal:
    """The reverse of `read`. All ranks must call it."""
    start = 0
    for leaf in terminal.dat:
        target = leaf.data if isinstance(terminal, fd.Constant) else leaf.data_wo
        target[...] = data[start : start + target.size].reshape(target.shape)
        start += target.size
    return terminal


# Forms and boundary conditions


def notes(form: Form) -> dict:
    """A dictionary that lives as long as the form."""
    return form._cache.setdefault("goed_fd", {}) if isinstance(form, ufl.Form) else {}


def number(expression: Expression) -> float:
    """The value of a scalar expression in Constants and Real Functions, whose derivatives are expanded."""
    return float(expression.evaluate((), {}, (), StackDict()))


def lowered(form: Form) -> Form:
    """A form as the compiler has it when it estimates degrees."""
    return preprocess_form(form, False)


def measure_degree(integral: ufl.Integral) -> int | tuple:
    """What a curved cell adds to the estimated degree of an integrand."""
    return compute_integrand_scaling_factor(integral)[1]


def interpolator(form: fd.Interpolate, target: fd.Function) -> Callable[[], object]:
    """A call that interpolates into `target`, without setting its kernel up again. The form may nest no operator."""
    return form._interpolator._get_callable(tensor=target)


def subspace_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The indices that lead from the whole space to a condition's own."""
    return tuple(bc._indices)


def boundary_value(bc: fd.DirichletBC) -> Expression:
    """What a condition applies now: the user's expression, not the Function into which Firedrake evaluates it."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    if hasattr(update, "func"):  # The value is interpolated. Otherwise it is projected.
        return update.func.__self__.operand
    return update.__self__.source


def boundary_equation(bc: fd.EquationBC) -> Form:
    """The residual that an EquationBC imposes."""
    return bc.extract_form("F").f


def basis_vectors(basis: fd.VectorSpaceBasis) -> tuple[list[fd.Function], bool]:
    """The Functions of a basis, and whether it holds the constants."""
    return list(basis._vecs), bool(basis._constant)


# Solvers


@dataclass
class Setup:
    """What a variational solver was made from, and its state."""

    problem: fd.NonlinearVariationalProblem
    parameters: dict
    """With Firedrake's defaults, and the options under its prefix."""
    nullspace: NullBasis
    transpose_nullspace: NullBasis
    near_nullspace: NullBasis
    appctx: dict
    pre_apply_bcs: bool
    constant_jacobian: bool
    has_callbacks: bool


def problem_of(solver: VariationalSolver) -> fd.NonlinearVariationalProblem:
    """The problem that a solver was made for."""
    return solver._problem


def is_linear(problem: fd.NonlinearVariationalProblem) -> bool:
    """Whether the problem is ``a == L`` with the solution in neither side."""
    if not problem.is_linear or problem.u in problem.J.coefficients():
        return False
    # The answer is kept with the form, as it is the same for every tape of a solver that is reused.
    known = notes(problem.F)
    key = ("linear", problem.J, problem.u)
    if key not in known:
        # The residual is ``action(a, u) - L``. If more of its integrals hold u than that action has, L holds u.
        holding = [integral for integral in _integrals(problem.F) if problem.u in extract_coefficients(integral)]
        known[key] = len(holding) == len(_integrals(fd.action(problem.J, problem.u)))
    return known[key]


def _integrals(form: Form) -> list[ufl.Integral]:
    parts = form.components() if isinstance(form, ufl.FormSum) else [form]
    return [integral for part in parts if isinstance(part, ufl.Form) for integral in part.integrals()]


def has_constant_jacobian(problem: fd.NonlinearVariationalProblem) -> bool:
    """Whether its solvers assemble their matrix only once, until they are told otherwise."""
    return problem._constant_jacobian


def kept_jacobian(solver: VariationalSolver) -> PETSc.Mat | None:
    """The matrix of such a solver, unless its next solve will assemble it."""
    if isinstance(solver._problem.J, fd.MatrixBase):
        return solver._problem.J.petscmat
    return solver._ctx._jac.petscmat if solver._ctx._jacobian_assembled else None


def has_solved(solver: VariationalSolver) -> bool:
    """Whether a solver has been used before."""
    return solver._setup


def has_extras(solver: VariationalSolver) -> bool:
    """Whether a solver has callbacks, null spaces or an objective, which act on its solution beside the equation."""
    context = solver._ctx
    extras = [
        context._pre_function_callback,
        context._post_function_callback,
        context._pre_jacobian_callback,
        context._post_jacobian_callback,
        context._nullspace,
        context._nullspace_T,
        getattr(solver._problem, "E", None),
    ]
    return any(extra is not None for extra in extras)


def setup_of(solver: VariationalSolver) -> Setup:
    """How a solver was set up."""
    context = solver._ctx
    given = petsctools.flatten_parameters(solver._ad_kwargs.get("solver_parameters") or {})
    # The options database holds only a ticket for a Python object, which is void outside this solver.
    objects = {key: value for key, value in given.items() if not isinstance(value, str | int | float | type | None)}
    return Setup(
        solver._problem,
        {**solver.parameters, **objects},
        context._nullspace,
        context._nullspace_T,
        context._near_nullspace,
        {key: value for key, value in context.appctx.items() if key not in ("state", "form_compiler_parameters")},
        context.pre_apply_bcs,
        solver._problem._constant_jacobian,
        bool(context._pre_function_callback or context._post_function_callback or context._post_jacobian_callback),
    )


@contextmanager
def solving_with(solver: VariationalSolver) -> Iterator[None]:
    """What a solver's Krylov method needs around it, when it is called directly."""
    with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
        yield


# Annotation


def _seam(owner: object, name: str) -> tuple[object, str]:
    """Where to replace a function so that the change reaches those who have imported or bound it already."""
    wrapper = getattr(owner, name)
    while hasattr(wrapper, "__wrapped__"):
        if inspect.isfunction(wrapper) and "adjoint_utils" in wrapper.__code__.co_filename:
            for cell in wrapper.__closure__ or ():
                if getattr(cell.cell_contents, "__name__", None) == wrapper.__name__:
                    return cell, "cell_contents"
        wrapper = wrapper.__wrapped__
    return owner, name


def intercepted(owner: object, name: str, hook: Callable) -> AbstractContextManager:
    """For a while, send calls of a function, beneath its annotation, to ``hook(function, *arguments)``."""
    holder, attribute = _seam(owner, name)
    inner = getattr(holder, attribute)

    def call(*arguments: object, **options: object) -> object:
        return hook(inner, *arguments, **options)

    call.__name__ = inner.__name__
    return replaced(holder, attribute, call)


@contextmanager
def annotation_lifted(applies: Callable[[], bool]) -> Iterator[None]:
    """Whenever `applies`, make Firedrake's own annotation do nothing: neither add blocks nor pause."""

    def annotate_tape(options: dict | None = None) -> bool:
        return pyadjoint.annotate_tape(options) and not applies()

    def stop_annotating(*arguments: object, **options: object) -> AbstractContextManager:
        return nullcontext() if applies() else pyadjoint.stop_annotating(*arguments, **options)

    with ExitStack() as stack:
        for module in (assembly, constant, dirichletbc, function, projection_annotation, solving, variational_solver):
            stack.enter_context(replaced(module, "annotate_tape", annotate_tape))
            if hasattr(module, "stop_annotating"):
                stack.enter_context(replaced(module, "stop_annotating", stop_annotating))
        yield


def link(block: pyadjoint.Block, variable: BlockVariable, as_output: bool) -> None:
    """Give a block a dependency or an output, without the side effects on the working tape."""
    (block._outputs if as_output else block._dependencies).append(variable)


def formula_of(block: pyadjoint.Block) -> Any:
    """The SymPy operator of a block of arithmetic on numbers; ``None`` for another block."""
    return block._operator if isinstance(block, adjfloat.AdjFloatExprBlock) else None


def formula_derivative(formula: Any, indices: tuple[int, ...]) -> Callable[..., float]:
    """A partial derivative of such an operator. pyadjoint's own power has no mixed one."""
    expression = formula.expr
    if len(set(indices)) > 1:
        expression = expression.replace(adjfloat._pyadjoint_power, operator.pow)
    return adjfloat.codegen(expression, formula.symbols, indices)


def taped_function(function: Callable[[float], float], symbolic: Callable) -> Callable[[float], float]:
    """A function of one number that pyadjoint tapes, given its SymPy counterpart."""
    return adjfloat.annotate_operator(adjfloat.Operator(symbolic, 1))(function)
