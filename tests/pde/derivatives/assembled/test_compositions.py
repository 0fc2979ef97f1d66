"""Small models, composed at random from idioms and solver options, match differences or are refused by name."""

import firedrake as fd
import pytest
from firedrake import Constant, DirichletBC, Function, assemble, dx, grad, inner
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed
from differences import assert_curvature, assert_slopes
from models import square

V, u, v = square(3)
R, PAIR = fd.FunctionSpace(V.mesh(), "R", 0), V * V
HEAT = (u * v + 0.02 * inner(grad(u), grad(v))) * dx
EXACT = {
    "default": None,
    "lu": {"ksp_type": "preonly", "pc_type": "lu"},
    "gmres": {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-14, "ksp_error_if_not_converged": None},
    "absolute": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-50, "ksp_atol": 1e-15},
    "matrix-free": {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-14},
}
INEXACT = {
    "jacobi": {"ksp_type": "preonly", "pc_type": "jacobi"},
    "lumped": {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"},
    "sweeps": {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
}
OPTIONS = EXACT | INEXACT
BOUNDARIES = {
    "none": lambda other, m: [],
    "fixed": lambda other, m: [DirichletBC(V, 0.5, 1)],
    "field": lambda other, m: [DirichletBC(V, other, (1, 3)), DirichletBC(V, 0, 2)],
    "number": lambda other, m: [DirichletBC(V, m.rate, 1)],
    "assembled": lambda other, m: [DirichletBC(V, assemble(other * dx), 4)],
}


def through_a_mixed_function(target, other, m):
    pair = Function(PAIR)
    pair.sub(0).assign(target)
    pair.sub(1).assign(other)
    pair *= 0.5
    target.assign(pair.sub(0) + pair.subfunctions[1])


# Each changes `target` in place.
UPDATES = {
    "copy": lambda target, other, m: target.assign(other),
    "mix": lambda target, other, m: target.assign(0.5 * target + Constant(0.5) * other),
    "add": lambda target, other, m: target.__iadd__(0.3 * other),
    "scale": lambda target, other, m: target.__imul__(m.rate),
    "normalise": lambda target, other, m: target.assign(target / fd.sqrt(1 + assemble(other * other * dx))),
    "shift": lambda target, other, m: target.assign(target + Constant(m.rate)),
    "interpolate": lambda target, other, m: target.interpolate(fd.cos(target * other)),
    "project": lambda target, other, m: target.project(target * other, solver_parameters={"ksp_rtol": 1e-14}),
    "condition": lambda target, other, m: DirichletBC(V, other, 2).apply(target),
    "mixed": through_a_mixed_function,
}
SOLVES = st.tuples(
    *(
        st.sampled_from(sorted(choices))
        for choices in (OPTIONS, BOUNDARIES, ("plain", "object", "varying", "cofunction"))
    )
)


def solve_step(target, other, m, options, boundary, style):
    bcs, parameters = BOUNDARIES[boundary](other, m), OPTIONS[options]
    a = HEAT + other**2 * u * v * dx if style == "varying" else HEAT
    L = assemble(other * v * dx) if style == "cofunction" else other * v * dx
    if style == "object":
        problem = fd.LinearVariationalProblem(a, L, target, bcs, constant_jacobian=True)
        fd.LinearVariationalSolver(problem, solver_parameters=parameters).solve()
    else:
        fd.solve(a == L, target, bcs, solver_parameters=parameters)


@pytest.mark.serial
@settings(max_examples=30)
@given(st.lists(st.one_of(st.sampled_from(sorted(UPDATES)), SOLVES), min_size=2, max_size=5))
def test_compositions(stages):
    def forward(m):
        target, other = Function(V).assign(m.field), Function(V).assign(m.rate * m.field)
        for stage in stages:
            if stage in UPDATES:
                UPDATES[stage](target, other, m)
            else:
                solve_step(target, other, m, *stage)
            yield target
            target, other = other, target
        yield Function(V).assign(m.rate * m.field)

    spaces = {"field": V, "rate": R}
    if any(stage[0] in ("jacobi", "sweeps") and stage[2] == "varying" for stage in stages if stage not in UPDATES):
        with pytest.raises(goed.ModelError, match="test_compositions.py.*does not solve the equation"):
            assert_slopes(spaces, forward)
    else:
        assert_slopes(spaces, forward)
        assert_curvature(spaces, forward)
