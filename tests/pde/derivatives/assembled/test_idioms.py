"""The derivatives are those of what the code computed, whichever way it is written."""

import firedrake as fd
import petsctools
import pytest
import ufl
from firedrake import Constant, DirichletBC, Function, FunctionSpace, assemble, ds, dx, grad, inner, solve
from firedrake.petsc import PETSc

from differences import assert_curvature, assert_slopes
from models import poisson, square

IDIOMS = {}
LUMPED = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
V, u, v = square(4)
MESH = V.mesh()
R, VECTORS = FunctionSpace(MESH, "R", 0), fd.VectorFunctionSpace(MESH, "CG", 1)
MASS, HEAT = u * v * dx, (u * v + 0.02 * inner(grad(u), grad(v))) * dx
x, y = fd.SpatialCoordinate(MESH)


def idiom(spaces=V):
    def register(forward):
        IDIOMS[forward.__name__] = spaces, forward
        return forward

    return register


def solver_of(a, L, state, bcs=None, parameters=None, **options):
    problem = fd.LinearVariationalProblem(a, L, state, bcs, **options)
    return fd.LinearVariationalSolver(problem, solver_parameters=parameters)


def steps(m, parameters, a=HEAT, **options):
    """The solver starts from the last state, on which an inexact one depends."""
    state, old = Function(V).assign(m), Function(V)
    solver = solver_of(a, old * v * dx, state, DirichletBC(V, 2 * m, 1), parameters, **options)
    for _ in range(2):
        old.assign(state)
        solver.solve()
        yield state


# What a solver did


@idiom()
def in_place_on_cells(m):
    """The gradient's integral vanishes on these cells."""
    cells = FunctionSpace(MESH, "DG", 0)
    a, b, state = fd.TrialFunction(cells), fd.TestFunction(cells), Function(cells).interpolate(m)
    solve(a * b * dx + inner(grad(a), grad(b)) * dx + fd.jump(a) * fd.jump(b) * fd.dS == state * b * dx, state)
    return state


@idiom()
def lumped_mass(m):
    return steps(m, LUMPED, MASS)


@idiom()
def one_incomplete_factorisation(m):
    return steps(m, {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}, HEAT + 0.1 * u.dx(0) * v * dx)


@idiom()
def three_jacobi_sweeps(m):
    return steps(m, {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 3, "ksp_convergence_test": "skip"})


@idiom()
def one_symmetric_relaxation(m):
    return steps(m, {"ksp_type": "preonly", "pc_type": "sor"})


@idiom()
def one_multigrid_cycle(m):
    return steps(m, {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_coarse_eq_limit": 5}, constant_jacobian=True)


@idiom()
def restricted_space(m):
    W = fd.RestrictedFunctionSpace(V, boundary_set=[1])
    a, b, state = fd.TrialFunction(W), fd.TestFunction(W), Function(W)
    solve(inner(grad(a), grad(b)) * dx == m * b * dx, state, DirichletBC(W, 0, 1))
    return Function(V).interpolate(state)


@idiom()
def factors_of_another_form(m):
    return steps(m, None, aP=MASS)


@idiom()
def lumped_projection(m):
    return Function(V).assign(m).project(m * m, solver_parameters=LUMPED)


@idiom()
def lumped_mass_in_m(m):
    return steps(m, LUMPED, u * v / m**2 * dx)


@idiom()
def diagonal_matrix_in_m(m):
    state = Function(V)
    solve(
        m * u * v * dx(scheme="KMV", degree=1) == v * dx,
        state,
        solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"},
    )
    return state


@idiom()
def one_newton_step(m):
    state = Function(V).assign(m)
    residual = ((state**3 - m) * v + inner(grad(state), grad(v))) * dx
    solve(residual == 0, state, DirichletBC(V, m * m, 1), solver_parameters={"snes_type": "ksponly"})
    return state


@idiom()
def solution_in_its_own_equation(m):
    state = Function(V).assign(m)
    solver = solver_of(HEAT + state**2 * u * v * dx, state * v * dx, state, DirichletBC(V, 0.5, 1))
    solver.solve()
    solve(HEAT == state * v * dx, state)
    return state


@idiom()
def subfunction_of_the_solution_in_a_linear_equation(m):
    """The solver puts the boundary values into the solution, and so into the subfunction, before it reads that."""
    W = V * V
    (a, b), (c, d), w = fd.TrialFunctions(W), fd.TestFunctions(W), Function(W)
    old = w.subfunctions[0].assign(m)
    solve((a * c + b * d) * dx == (old * c + old**2 * d) * dx, w, DirichletBC(W.sub(0), 3 * m, 1))
    return w


@idiom()
def matrix_kept_from_the_first_step(m):
    state, rate = Function(V).assign(m), Function(V).assign(m)
    solver = solver_of(HEAT + rate * u * v * dx, m * v * dx, state, constant_jacobian=True)
    for _ in range(2):
        solver.solve()
        rate.assign(2 * rate)
    return state


@idiom()
def compiler_parameters(m):
    state, coarse = Function(V), {"quadrature_degree": 1}
    solver_of(HEAT, m * m * v * dx, state, form_compiler_parameters=coarse).solve()
    yield state
    yield assemble(m**4 * dx, form_compiler_parameters=coarse)
    yield fd.project(m**3, V, form_compiler_parameters={"quadrature_degree": 2}, solver_parameters={"ksp_rtol": 1e-14})


@idiom()
def estimated_quadrature(m):
    w = Function(V * V)
    (a, b), (c, d) = fd.split(w), fd.TestFunctions(V * V)
    residual = (fd.exp(a) * c - fd.sqrt(m) * c + (b - abs(m - 1) * a) * d) * dx
    solve(residual == 0, w, solver_parameters={"snes_rtol": 1e-14})
    return [w, assemble(fd.sin(9 * m) * dx)]


@idiom()
def guess_in_the_null_space(m):
    state, basis = Function(V).assign(m), fd.VectorSpaceBasis(constant=True, comm=V.comm)
    options = {"solver_parameters": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}, "nullspace": basis}
    solve(inner(grad(u), grad(v)) * dx == (m - assemble(m * dx)) * v * dx, state, **options)
    return state


# Solver options


@idiom()
def absolute_tolerance_and_errors_from_petsc(m):
    parameters = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-50, "ksp_atol": 1e-13}
    return poisson(V, m, solver_parameters={**parameters, "ksp_error_if_not_converged": None})


@idiom()
def picard_iteration_with_cg(m):
    state = Function(V)
    parameters = {"snes_max_it": 200, "snes_rtol": 1e-13, "snes_stol": 0, "ksp_type": "cg", "pc_type": "jacobi"}
    residual, picard = ((1 + 9 * state**2) * inner(grad(w), grad(v)) * dx for w in (state, u))
    solve(residual - m * v * dx == 0, state, DirichletBC(V, 0, 1), J=picard, solver_parameters=parameters)
    return state


class Scaling(fd.PCBase):
    """A preconditioner that takes a Python object from its options."""

    def initialize(self, pc):
        self.factor = petsctools.Options()[pc.getOptionsPrefix() + "settings"].factor

    def update(self, pc):
        pass

    def apply(self, pc, source, target):
        target.array_w[:] = self.factor * source.array_r

    applyTranspose = apply


@idiom()
def prefixes(m):
    tight = {"ksp_type": "gmres", "ksp_rtol": 1e-13}
    yield poisson(V, m, solver_parameters={**tight, "pc_type": "jacobi"}, options_prefix="")
    ours = {"pc_type": "python", "pc_python_type": Scaling, "settings": type("Settings", (), {"factor": 2.0})()}
    yield poisson(V, m, solver_parameters={**tight, **ours}, options_prefix="mine_")
    PETSc.Options()["given_pc_type"] = "none"
    try:
        yield poisson(V, m, solver_parameters={**tight, "pc_type": "lu"}, options_prefix="given_")
    finally:
        del PETSc.Options()["given_pc_type"]


def stokes(m, parameters):
    W = fd.VectorFunctionSpace(MESH, "CG", 2) * V
    (a, p), (b, q), w = fd.TrialFunctions(W), fd.TestFunctions(W), Function(W)
    viscous, walls = inner(grad(a), grad(b)) * dx, DirichletBC(W.sub(0), 0, (1, 3, 4))
    form = viscous - (p * fd.div(b) + q * fd.div(a)) * dx
    solver_of(form, m * b[1] * dx, w, walls, parameters, aP=viscous + p * q * dx).solve()
    return w


@idiom()
def preconditioning_form(m):
    blocks = {f"fieldsplit_{i}": {"ksp_type": "preonly", "pc_type": "lu"} for i in (0, 1)}
    return stokes(
        m,
        {"ksp_type": "minres", "ksp_rtol": 1e-13, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive", **blocks},
    )


@idiom()
def inner_iterations_under_preonly(m):
    blocks = {
        f"fieldsplit_{i}": {"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "jacobi", "ksp_gmres_restart": 200}
        for i in (0, 1)
    }
    return stokes(
        m,
        {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_use_amat": None, **blocks},
    )


@idiom()
def restricted_and_late_boundary_values(m):
    first, second = Function(V), Function(V)
    solve(HEAT == m * v * dx, first, DirichletBC(V, m, 1), restrict=True)
    residual = fd.action(HEAT, second) + second**3 * v * dx
    solve(residual == 0, second, DirichletBC(V, m, 1), pre_apply_bcs=False, solver_parameters={"snes_rtol": 1e-14})
    return [first, second]


# Numbers


@idiom()
def assembled_numbers_in_fields(m):
    mean = assemble(m * dx)
    field = Function(V).assign(m - mean)
    field += mean * m
    field /= mean
    yield field
    yield Function(V).interpolate(fd.exp(mean * x) * m)
    yield assemble(mean * m * ds) + assemble(Function(R, val=mean) * m * dx) + assemble(Constant((mean, 1))[0] * m * dx)
    yield 3.0


@idiom()
def ufl_functions_of_numbers(m):
    square = assemble(m * m * dx)
    return [f(square / 2) for f in (fd.sqrt, fd.ln, fd.exp, fd.cos, fd.atan, ufl.erf)] + [fd.norm(m)]


@idiom({"field": V, "rate": R, "level": R, "step": R})
def real_unknowns(m):
    state, old, time, wind = Function(V), Function(V).assign(m.level * m.field + m.rate), Constant(0), Constant((0, 0))
    wind.assign((m.rate, m.level))
    a = HEAT + m.step * dot_grad(wind) * dx
    solver = solver_of(a, (old + time + Constant(m.rate)) * v * dx, state, DirichletBC(V, m.level, 1))
    for _ in range(2):
        time.assign(time + Constant(m.step) ** 2)
        solver.solve()
        old.assign(state)
    return [state, Function(VECTORS).assign(wind), Function(R).assign(m.rate / m.step)]


@idiom({"field": V, "rate": R})
def weighted_cofunctions(m):
    well, spread, first, second = assemble(v * ds), assemble(m.field * v * dx), Function(V), Function(V)
    solve(HEAT == assemble(m.rate * well) + m.field * v * dx, first)
    solve(HEAT == assemble(m.field * dx) * spread, second)
    return [first, second]


def dot_grad(wind):
    return 0.1 * inner(wind, grad(u)) * v


# Views and partial writes


@idiom()
def components_and_shared_data(m):
    flow, w = Function(VECTORS).interpolate(fd.as_vector([m * m, m])), Function(V * VECTORS)
    flow.sub(1).assign(2 * flow.sub(0))
    w.sub(1).sub(0).assign(Function(V).interpolate(flow[1] * m))
    alias = Function(V, val=w.dat[0])
    alias.assign(flow.sub(1))
    w.assign(2 * w + w)
    return [w, alias.copy(), flow]


@idiom()
def conditions_and_subsets(m):
    field, bc = Function(V).interpolate(m * m), DirichletBC(V, 3 * m, 1)
    bc.apply(field)
    DirichletBC(V, 0, 2).zero(field)
    field.assign(m, subset=DirichletBC(V, 0, 3).node_set)
    right = assemble(field * v * dx, bcs=DirichletBC(V, 0, 4))
    right += assemble(m * v * ds)
    right *= 2
    return [field, right.riesz_representation(solver_options={"pc_type": "lu"}), assemble(fd.action(right, m))]


@idiom()
def overwritten_data(m):
    field = Function(V)
    field.dat.data[:] = 3.0
    field.interpolate(field * m)
    projector = fd.Projector(field * field, Function(V), solver_parameters={"ksp_rtol": 1e-14})
    return field.project(field * projector.project(), solver_parameters={"ksp_rtol": 1e-14})


# Unknowns that live elsewhere

BED = fd.Submesh(MESH, 1, 3)
_MARKED = fd.RelabeledMesh(
    MESH, [Function(FunctionSpace(MESH, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))], [9]
)
ZONE, WHOLE = FunctionSpace(fd.Submesh(_MARKED, 2, 9), "CG", 1), FunctionSpace(_MARKED, "CG", 1)
LAYERS = fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 2)


@idiom(FunctionSpace(BED, "CG", 1))
def on_a_boundary(m):
    state, on_bed = Function(V), fd.Measure("dx", BED, intersect_measures=(fd.Measure("ds", MESH),))
    solve(HEAT + m * u * v * on_bed == m * v * on_bed, state)
    return state


@idiom(ZONE)
def in_a_zone(m):
    yield Function(WHOLE).interpolate(m * m, allow_missing_dofs=True)
    spread = Function(WHOLE).assign(2 * m, allow_missing_dofs=True)
    yield spread.assign(3 * spread).assign(m, allow_missing_dofs=True)
    yield Function(ZONE).assign(spread)


@idiom(ZONE)
def mixed_over_a_submesh(m):
    W = WHOLE * ZONE
    (a, b), (c, d), w = fd.TrialFunctions(W), fd.TestFunctions(W), Function(W)
    whole = fd.dx(_MARKED)
    zone = fd.Measure("dx", ZONE.mesh(), intersect_measures=(whole,))
    form = (a * c + inner(grad(a), grad(c))) * whole + (m * b * d - a * d + b * c) * zone
    solve(form == m * d * zone, w, DirichletBC(W.sub(0), 1, 2))
    return w


@idiom(FunctionSpace(fd.RectangleMesh(2, 3, 0.6, 1), "CG", 1))
def on_a_smaller_mesh(m):
    field = Function(V).assign(assemble(m * dx))
    return field.interpolate(m * m, allow_missing_dofs=True)


@idiom(square(3)[0])
def supermesh_projection(m):
    if V.comm.size > 1:  # Firedrake has it on one rank only
        return Function(V).interpolate(m)
    return fd.project(m, V, solver_parameters={"ksp_rtol": 1e-14})


@idiom(FunctionSpace(LAYERS, "CG", 1, vfamily="R", vdegree=0))
def constant_in_the_vertical(m):
    W = FunctionSpace(LAYERS, "CG", 1)
    a, b, state = fd.TrialFunction(W), fd.TestFunction(W), Function(W)
    friction = Function(m.function_space()).interpolate(m * m)
    solve(inner(grad(a), grad(b)) * dx + friction * a * b * fd.ds_b == Function(W).interpolate(m) * b * dx, state)
    return state


@idiom({"zones": FunctionSpace(MESH, "DG", 0), "pair": V * R})
def discontinuous_and_mixed_unknowns(m):
    return poisson(V, m.zones * m.pair[0] + m.pair.sub(1) ** 2)


MOVING = square(2)[0]
REST = MOVING.mesh().coordinates.copy(deepcopy=True)


@idiom(REST.function_space())
def moving_mesh(m):
    MOVING.mesh().coordinates.assign(REST + 0.1 * m)
    energy = assemble(poisson(MOVING, 1.0) ** 2 * dx)
    MOVING.mesh().coordinates.assign(REST)
    return energy


@idiom(REST.function_space())
def known_field_copied_on_a_moving_mesh(m):
    """The copies' coefficients do not depend on m, though their mesh does."""
    MOVING.mesh().coordinates.assign(REST + 0.1 * m)
    known = Function(MOVING).assign(2.0)
    copies = [Function(MOVING).assign(known), known.copy(deepcopy=True), Function(REST.function_space()).assign(REST)]
    energy = sum(assemble(inner(one, one) * dx) for one in copies)
    MOVING.mesh().coordinates.assign(REST)
    return energy


@pytest.mark.parametrize("name", IDIOMS)
def test_slopes(name):
    assert_slopes(*IDIOMS[name])


SHARED_ROWS = ("real_unknowns", "assembled_numbers_in_fields", "discontinuous_and_mixed_unknowns", "lumped_mass_in_m")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in SHARED_ROWS else pytest.mark.serial) for name in IDIOMS]
)
def test_curvature(name):
    assert_curvature(*IDIOMS[name])


def test_second_derivatives_of_an_interpolation_into_hdiv_fall_back():
    RT = FunctionSpace(MESH, "RT", 1)
    with pytest.warns(UserWarning, match="cannot factor the AssembleBlock.*test_idioms.py"):
        assert_curvature(V, lambda m: Function(RT).interpolate(fd.as_vector([m * m, m])))
