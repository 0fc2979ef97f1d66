"""Small models, one for each usual way to write one. Each returns (V, forward)."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    assemble,
    ds,
    dx,
    grad,
    inner,
    solve,
)

AFFINE, NONLINEAR = {}, {}


def affine(build):
    AFFINE[build.__name__] = build
    return build


def nonlinear(build):
    NONLINEAR[build.__name__] = build
    return build


def square(cells=4, degree=1, **options):
    V = FunctionSpace(fd.UnitSquareMesh(cells, cells, **options), "CG", degree)
    return V, TrialFunction(V), TestFunction(V)


def poisson(W, source, **options):
    u, v, solution = TrialFunction(W), TestFunction(W), Function(W)
    wind = 0.7 * u.dx(0) * v
    solve((inner(grad(u), grad(v)) + wind) * dx == source * v * dx, solution, DirichletBC(W, 0.3, 1), **options)
    return solution


def heat(V, initial, source=0.0, steps=4):
    u, v, state, old = TrialFunction(V), TestFunction(V), Function(V), Function(V).assign(initial)
    a, L = (u * v + 0.02 * inner(grad(u), grad(v))) * dx, (old + source) * v * dx
    for _ in range(steps):
        solve(a == L, state, DirichletBC(V, 0, 2))
        old.assign(state)
        yield state


@affine
def linear_solve():
    V, *_ = square()
    return V, lambda m: poisson(V, m)


@affine
def residual_form():
    V, _, v = square()

    def forward(m):
        u = Function(V)
        solve(inner(grad(u), grad(v)) * dx - m * v * dx == 0, u, DirichletBC(V, 1.0, 1))
        return u

    return V, forward


@affine
def the_parameter_itself():
    return square()[0], lambda m: m


@affine
def reused_solver_in_time():
    V, u, v = square()
    state, old = Function(V), Function(V)
    a = (u * v + 0.02 * inner(grad(u), grad(v))) * dx
    problem = fd.LinearVariationalProblem(a, old * v * dx, state, DirichletBC(V, 0, 2), constant_jacobian=True)
    solver = fd.LinearVariationalSolver(problem)

    def forward(m):
        old.assign(m)
        for step in range(4):
            solver.solve()
            old.assign(state)
            if step % 2:
                yield state

    return V, forward


@affine
def list_of_copies():
    V, *_ = square()
    return V, lambda m: [state.copy(deepcopy=True) for state in heat(V, m)]


@affine
def first_reading_ignores_m():
    V, *_ = square()

    def forward(m):
        yield Function(V).assign(2.0)
        yield from heat(V, 0.0, m, steps=2)

    return V, forward


def _timed(make_time):
    V, u, v = square()
    t = make_time(V.mesh())

    def forward(m):
        state, old = Function(V), Function(V)
        for step in range(3):
            t.assign(1.0 + step)
            solve((u * v + 0.01 * t * inner(grad(u), grad(v))) * dx == (old + t * t * m) * v * dx, state)
            old.assign(state)
            yield state

    return V, forward


@affine
def real_space_time():
    return _timed(lambda mesh: Function(FunctionSpace(mesh, "R", 0)))


@affine
def reassigned_constant():
    return _timed(lambda mesh: Constant(0.0))


@affine
def constants_given_integers_lists_and_expressions():
    V, *_ = square()
    t, wind = Constant(5.0), Constant((0.0, 0.0))

    def forward(m):
        t.assign(0)
        for step in range(2):
            t.assign(t + 0.5)
            wind.assign([step, -1])
            yield poisson(V, t * m + inner(wind, grad(m)))

    return V, forward


@affine
def gradient_in_a_continuous_space():
    V, *_ = square()
    spaces = fd.VectorFunctionSpace(V.mesh(), "CG", 1), FunctionSpace(V.mesh(), "RT", 1)
    return V, lambda m: [Function(W).interpolate(-grad(poisson(V, m))) for W in spaces]


@affine
def point_sources_and_weighted_sums():
    V, u, v = square()
    wells = FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [(0.3, 0.4), (0.8, 0.6)]), "DG", 0)
    weights, R = assemble(v * ds), FunctionSpace(V.mesh(), "R", 0)

    def forward(m):
        rates = assemble(Function(wells).interpolate(m) * TestFunction(wells) * dx)
        level, solution = Function(R).assign(assemble(fd.action(weights, m))), Function(V)
        bc = DirichletBC(V, m, 2)
        bc.homogenize()
        a, sources = inner(grad(u), grad(v)) * dx, fd.Cofunction(V.dual()).interpolate(rates)
        solve(a == sources, solution, [DirichletBC(V, level, 1), bc])
        return solution

    return V, forward


@affine
def data_loaded_at_each_step():
    V, *_ = square()
    weight = Function(V)

    def forward(m):
        for step in range(2):
            weight.dat.data[:] = 1.0 + 2 * step
            yield poisson(V, weight * m)

    return V, forward


def _darcy(observe):
    V, *_ = square(3)
    W = FunctionSpace(V.mesh(), "RT", 1) * FunctionSpace(V.mesh(), "DG", 0)
    (q, p), (r, s) = fd.TrialFunctions(W), fd.TestFunctions(W)

    def forward(m):
        w = Function(W)
        a = (inner(q, r) - p * fd.div(r) + fd.div(q) * s) * dx
        solve(a == m * s * dx, w, DirichletBC(W.sub(0), Constant((0.0, 0.0)), 3))
        return observe(w)

    return V, forward


@affine
def mixed_subfunction():
    return _darcy(lambda w: w.subfunctions[1])


@affine
def mixed_split_vector():
    return _darcy(lambda w: fd.split(w)[0])


@affine
def mixed_whole():
    return _darcy(lambda w: w)


@affine
def assigned_subfunctions():
    V, *_ = square(3)
    W = V * V
    (a, b), (c, d) = fd.TrialFunctions(W), fd.TestFunctions(W)

    def forward(m):
        old, w = Function(W), Function(W)
        old.sub(0).assign(m)
        old.sub(1).interpolate(2 * m + 1)
        form = (a * c + b * d + 0.1 * inner(grad(a), grad(d)) - b * c) * dx
        solve(form == inner(old, TestFunction(W)) * dx, w, DirichletBC(W.sub(1), m, 1))
        return w.sub(0)

    return V, forward


@affine
def vector_field():
    V, *_ = square(3)
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    u, v = TrialFunction(W), TestFunction(W)

    def forward(m):
        solution = Function(W)
        a = (inner(fd.sym(grad(u)), grad(v)) + fd.div(u) * fd.div(v)) * dx
        solve(a == m * v[1] * dx, solution, [DirichletBC(W, 0, 1), DirichletBC(W.sub(0), 2 * m, 2)])
        return solution

    return V, forward


@affine
def vector_parameter():
    mesh = fd.UnitSquareMesh(3, 3)
    return fd.VectorFunctionSpace(mesh, "CG", 1), lambda m: poisson(FunctionSpace(mesh, "CG", 1), m[0] + m[1].dx(0))


@affine
def flux_of_p2_state():
    V, *_ = square(3)
    W, x = FunctionSpace(V.mesh(), "CG", 2), fd.SpatialCoordinate(V.mesh())
    return V, lambda m: -(1 + x[0]) * grad(poisson(W, m))


@affine
def discontinuous_state():
    V, *_ = square(3)
    W = FunctionSpace(V.mesh(), "DG", 1)
    u, v = TrialFunction(W), TestFunction(W)

    def forward(m):
        solution = Function(W)
        solve((u * v + inner(grad(u), grad(v))) * dx + 9 * fd.jump(u) * fd.jump(v) * fd.dS == m * v * dx, solution)
        return solution

    return V, forward


@affine
def interval():
    V = FunctionSpace(fd.UnitIntervalMesh(9), "CG", 2)
    return V, lambda m: poisson(V, m)


@affine
def cube():
    V = FunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)
    return V, lambda m: poisson(V, m)


@affine
def quadrilaterals():
    V, *_ = square(quadrilateral=True)
    return V, lambda m: poisson(V, m)


def _boundary(rhs, bcs):
    V, u, v = square()

    def forward(m):
        solution = Function(V)
        solve(inner(grad(u), grad(v)) * dx == rhs(m, v), solution, bcs(V, m))
        return solution

    return V, forward


@affine
def boundary_flux():
    return _boundary(lambda m, v: m * v * ds(2), lambda V, m: DirichletBC(V, 0, 1))


@affine
def dirichlet_value():
    return _boundary(lambda m, v: 0, lambda V, m: [DirichletBC(V, m, (1, 3)), DirichletBC(V, 1.0, 4)])


@affine
def dirichlet_expression():
    return _boundary(lambda m, v: m * v * dx, lambda V, m: [DirichletBC(V, 1.0, 4), DirichletBC(V, 3 * m + 1, 1)])


@affine
def cofunction_rhs():
    return _boundary(lambda m, v: assemble(m * v * dx), lambda V, m: DirichletBC(V, 0, 1))


@affine
def cofunction_sum():
    return _boundary(lambda m, v: 2 * assemble(m * v * dx) + m * v * ds, lambda V, m: DirichletBC(V, 0, 1))


@affine
def dirichlet_value_in_a_solver_object():
    V, u, v = square()
    g, solution = Function(V), Function(V)
    problem = fd.LinearVariationalProblem(inner(grad(u), grad(v)) * dx, v * dx, solution, DirichletBC(V, g, 1))
    solver = fd.LinearVariationalSolver(problem)

    def forward(m):
        g.assign(m)
        solver.solve()
        return solution

    return V, forward


@affine
def assign_interpolate_project():
    V, *_ = square()
    Q, W = FunctionSpace(V.mesh(), "DG", 0), FunctionSpace(V.mesh(), "CG", 2)

    def forward(m):
        source = Function(V).assign(2 * m - 1)
        source += m
        source *= Constant(0.5)
        source.interpolate(source * fd.SpatialCoordinate(V.mesh())[0] + source)
        return Function(W).interpolate(poisson(V, fd.project(source, Q) + fd.interpolate(m, Q)))

    return V, forward


def _neumann(**options):
    V, u, v = square()
    R, basis = FunctionSpace(V.mesh(), "R", 0), fd.VectorSpaceBasis(constant=True, comm=V.comm)

    def forward(m):
        average, solution = Function(R).assign(assemble(m * dx)), Function(V)
        solve(inner(grad(u), grad(v)) * dx == (m - average) * v * dx, solution, nullspace=basis, **options)
        return solution

    return V, forward


@affine
def null_space():
    return _neumann(solver_parameters={"mat_mumps_icntl_24": 1})  # or MUMPS may stop at the zero pivot


@affine
def null_space_iterative():
    return _neumann(solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12})


@affine
def lagrange_multiplier():
    V, *_ = square()
    W = V * FunctionSpace(V.mesh(), "R", 0)
    (u, c), (v, d) = fd.TrialFunctions(W), fd.TestFunctions(W)
    parameters = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-13}

    def forward(m):
        w = Function(W)
        solve((inner(grad(u), grad(v)) + c * v + u * d) * dx == m * v * dx, w, solver_parameters=parameters)
        return w.sub(0)

    return V, forward


@affine
def multigrid():
    V, *_ = square()
    return V, lambda m: poisson(V, m, solver_parameters={"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-12})


@affine
def geometric_multigrid():
    V = FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1], "CG", 1)
    return V, lambda m: poisson(V, m, solver_parameters={"ksp_type": "gmres", "pc_type": "mg", "ksp_rtol": 1e-12})


@affine
def matrix_free():
    V, *_ = square()
    parameters = {"mat_type": "matfree", "ksp_rtol": 1e-12, "pc_type": "python", "ksp_type": "gmres"}
    parameters |= {"pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "jacobi"}
    return V, lambda m: poisson(V, m, solver_parameters=parameters)


TIGHT = {"snes_rtol": 1e-13, "snes_atol": 1e-14}


@nonlinear
def nonlinear_pde():
    V, _, v = square()

    def forward(m):
        u = Function(V)
        residual = ((1 + u**2) * inner(grad(u), grad(v)) - 3 * m * v) * dx
        solve(residual == 0, u, DirichletBC(V, 0.2, 1), solver_parameters=TIGHT)
        return u

    return V, forward


@nonlinear
def log_permeability():
    V, u, v = square()

    def forward(m):
        kappa, p = Function(V).interpolate(fd.exp(m)), Function(V)
        solve(kappa * inner(grad(u), grad(v)) * dx == v * dx, p, DirichletBC(V, 0, 1))
        return p

    return V, forward


@nonlinear
def interpolated_flux():
    V, *_ = square()
    W = fd.VectorFunctionSpace(V.mesh(), "DG", 0)
    return V, lambda m: Function(W).interpolate(fd.exp(m) * grad(poisson(V, m)))


@nonlinear
def another_mesh():
    V, W = square()[0], square(3)[0]
    return V, lambda m: poisson(W, Function(W).interpolate(fd.exp(m)))


@nonlinear
def nonlinear_dirichlet_expression():
    return _boundary(lambda m, v: m * v * dx, lambda V, m: DirichletBC(V, m**2, 1))


@nonlinear
def numbers_in_fields():
    V, *_ = square()
    R = FunctionSpace(V.mesh(), "R", 0)

    def forward(m):
        size = Function(R).assign(np.log(2 + assemble(m * m * dx)) / assemble((3 + m * m) * ds))
        square = Function(R).assign(size * size)
        scaled = Function(V).assign(square * m + size)
        scaled.interpolate(scaled**2)
        return poisson(V, size * scaled + Constant(assemble(m * dx)) * m)

    return V, forward


@nonlinear
def reaction_in_time():
    V, _, v = square()
    u, old = Function(V), Function(V)
    residual = ((u - old + 0.3 * u**3) * v + 0.02 * inner(grad(u), grad(v))) * dx
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, u), solver_parameters=TIGHT)

    def forward(m):
        u.assign(m)
        for _ in range(3):
            old.assign(u)
            solver.solve()
            yield u

    return V, forward


def goal_of(forward):
    """A goal that is curved even where the model is affine: a ratio and a logarithm of integrals of its fields."""

    def goal(m):
        fields = forward(m)
        fields = [fields] if hasattr(fields, "ufl_shape") else fields
        energy = sum(assemble(inner(field, field) * dx) for field in fields)
        return np.log(1 + energy) / (2 + assemble(inner(m, m) * dx))

    return goal


def points(V):
    """Inside cells, on an edge, at a vertex and in a corner."""
    table = np.array([[0.31, 0.62, 0.4], [0.83, 0.12, 0.7], [0.6, 0.4, 0.2], [0.5, 0.5, 0.5], [1.0, 1.0, 1.0]])
    return table[:, : V.mesh().geometric_dimension]


def smooth(V, shift):
    x = fd.SpatialCoordinate(V.mesh())
    wave = 0.4 * shift + 0.5 * fd.sin(2 * sum(x) + 3 * shift * x[0])
    return fd.Function(V).interpolate(fd.as_vector([wave, wave**2]) if V.value_shape else wave)


@contextmanager
def recording():
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
