"""Bad input gets an error that names the cause, on every rank; awkward but sound input gets none."""

import math
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx, grad, inner

import goed_fd as goed
from models import heat, points, poisson, square
from paper_problems import grid


@pytest.fixture(scope="module")
def V():
    return square(6)[0]


def problem_of(V, forward=None, sensors=None, mean=1.0, scale=1.0, **options):
    prior = goed.BiLaplacianPrior(V, 0.1 / scale, 1.0 / scale, mean=mean)
    sensors = goed.Sensors(points(V) if sensors is None else sensors, 0.01)
    return goed.InverseProblem(forward or (lambda m: poisson(V, m)), prior, sensors, **options)


@pytest.mark.parametrize("x", [1.05, 1 + 1e-6, -30.0])
def test_a_candidate_outside_the_mesh_is_named(V, x):
    with pytest.raises(ValueError, match=rf"Outside the mesh: candidate 1 at \({x}, 0.5\)"):
        problem_of(V, sensors=[(0.5, 0.5), (x, 0.5), (0.2, 0.2)])


@pytest.mark.parametrize(("origin", "size"), [(0.0, 1.0), (5e6, 600.0), (0.0, 1e-6)])
def test_every_vertex_and_edge_midpoint_is_inside(origin, size):
    V = square(6)[0]
    V.mesh().coordinates.dat.data[:] = origin + size * V.mesh().coordinates.dat.data_ro
    unit = np.array([(i / 12, j / 12) for i in range(13) for j in range(13)])
    x, y = (fd.SpatialCoordinate(V.mesh()) - fd.Constant((origin, origin))) / size
    problem = problem_of(V, lambda m: m, origin + size * unit)
    assert problem.simulate(x + 2 * y, noise=False) == pytest.approx(unit @ [1, 2], abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0.1, np.nan)], 1), "candidate 0 .* not finite"),
        (([], 1), "at least one"),
        (([(0, 0), (1,)], 1), "equal length"),
        ((np.zeros((2, 4)), 1), "dimension"),
        ((grid(2), 0), "positive"),
        ((grid(2), [1, 1, -1, 1]), "-1.0 for candidate 2"),
        ((grid(2), np.inf), "finite"),
        ((grid(2), [1, 1]), "each of 4"),
        ((grid(2), 1, -2), "cost"),
        ((grid(2), 1, None, ["a"]), "1 names for 4"),
    ],
)
def test_bad_sensors(arguments, message):
    with pytest.raises(ValueError, match=message):
        goed.Sensors(*arguments)


def test_bad_priors_and_dimensions(V):
    with pytest.raises(ValueError, match="dimension 3, but the mesh has dimension 2"):
        problem_of(V, sensors=[(0.5, 0.5, 0.5)])
    for arguments, message in (
        ((V, 0, 1), "gamma"),
        ((V, 1, math.nan), "delta"),
        ((V, 1, 1, math.inf), "not finite"),
        ((V, 1, 1, Function(square(2)[0])), "prior's mesh"),
        ((V, 1, 1, 0, False, [[1, 2], [2, 1]]), "positive definite"),
        ((fd.FunctionSpace(V.mesh(), "DG", 0), 1, 1), "continuous"),
    ):
        with pytest.raises(ValueError, match=message):
            goed.BiLaplacianPrior(*arguments)


def test_bad_designs_options_and_data(V):
    problem = problem_of(V)
    criterion = goed.AOptimal(problem)
    for call, message in (
        (lambda: criterion([1, 1]), "repeated index 1"),
        (lambda: criterion([5]), "out of range"),
        (lambda: criterion([-1]), "out of range"),
        (lambda: criterion([1.5]), "integer"),
        (lambda: criterion([True, False]), "flatnonzero"),
        (lambda: goed.AOptimal(problem, method="fast"), "'exact'"),
        (lambda: goed.AOptimal(problem, rank=0), "rank"),
        (lambda: goed.GlOptimal(problem, lambda m: assemble(m * dx), []), "empty"),
        (lambda: goed.place_sensors(criterion, 6), "more sensors than the 5 candidates"),
        (lambda: goed.place_sensors(criterion, 2.5), "whole number"),
        (lambda: goed.place_sensors(criterion), "how many"),
        (lambda: goed.place_sensors(criterion, 2, "best"), "'greedy'"),
        (lambda: goed.place_sensors(criterion, budget=3), "cost="),
        (lambda: goed.place_sensors(criterion, 2, min_distance=-1), "min_distance"),
        (lambda: goed.place_sensors(criterion, 4, min_distance=0.9), "min_distance=0.9"),
        (lambda: goed.place_sensors(criterion, target_std=1e-9), "every permitted candidate"),
        (lambda: problem.posterior([0, 1], np.zeros(5)), r"\(5,\).*needs \(2,\)"),
        (lambda: problem.posterior([0, 3], [1.0, np.inf]), "candidate 3 .* infinite"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def leaky(m, share=0.5):
    copy = Function(m.function_space())
    copy.dat.data[:] = m.dat.data_ro
    return (1 - share) * m + share * copy


def assembled_matrix(m):
    V = m.function_space()
    u, v = Function(V), fd.TestFunction(V)
    fd.solve(assemble(fd.TrialFunction(V) * v * dx), u, assemble(m * v * dx))
    return u


def loose(m, rtol, V=None):
    parameters = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": rtol}
    return poisson(V or m.function_space(), m, solver_parameters=parameters)


DIVERGES = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
FORWARD = {
    "squared": (lambda m: poisson(m.function_space(), m**2), "not affine.*at="),
    "slightly curved": (lambda m: poisson(m.function_space(), m + 1e-5 * m**2), "not affine"),
    "curved and loosely solved": (lambda m: loose(fd.exp(m), 1e-2, m.function_space()), "not affine"),
    "kinked": (lambda m: poisson(m.function_space(), abs(m)), "not affine"),
    "leaky": (lambda m: poisson(m.function_space(), leaky(m)), r"50%.*\.dat\.data"),
    "a little leaky": (lambda m: poisson(m.function_space(), leaky(m, 0.05)), r"\.dat\.data"),
    "constant": (lambda m: poisson(m.function_space(), 1.0), "does not depend on m"),
    "a number": (lambda m: assemble(m * dx), "observed field"),
    "nothing": (lambda m: None, "NoneType"),
    "the same Function twice": (lambda m: list(heat(m.function_space(), m)), "same Function twice"),
    "an assembled matrix": (assembled_matrix, r"(?s)cannot tape.*solve\(A, u, b\).*a == L"),
    "diverging": (lambda m: poisson(m.function_space(), m, solver_parameters=DIVERGES), "diverged"),
}


@pytest.mark.parametrize("name", FORWARD)
def test_bad_forward_models(V, name):
    with pytest.raises((goed.ModelError, goed.SolveError), match=FORWARD[name][1]):
        problem_of(V, FORWARD[name][0])


GOALS = {
    "a field": (lambda m: m, "one scalar"),
    "an unassembled form": (lambda m: m * dx, "one scalar"),
    "a constant": (lambda m: 3.0, "does not depend on m"),
    "times zero": (lambda m: 0 * assemble(m * dx), "does not depend on m"),
    "math.log": (lambda m: math.log(assemble(m * m * dx)), "numpy.log"),
    "not finite": (lambda m: assemble(fd.ln(-m) * dx), "not finite"),
    "leaky": (lambda m: assemble(leaky(m) ** 2 * dx), r"first derivative.*\.dat\.data"),
    "leaky curvature": (lambda m: assemble((m + (leaky(m) - 1) ** 2) * dx), r"second derivative.*\.dat\.data"),
}


@pytest.mark.parametrize("name", GOALS)
def test_bad_goals(V, name):
    with pytest.raises((goed.ModelError, goed.SolveError), match=GOALS[name][1]):
        goed.GqOptimal(problem_of(V), GOALS[name][0])


def test_a_model_that_forgets_to_reset_its_state(V):
    state = Function(V)
    with pytest.raises(goed.ModelError, match="same m gave different results"):
        problem_of(V, lambda m: state.assign(state + m))


SOUND = {
    "tiny": (lambda m: 1e-14 * poisson(m.function_space(), m), {}),
    "huge": (lambda m: 1e14 * poisson(m.function_space(), m), {}),
    "a large offset": (lambda m: 1e9 + poisson(m.function_space(), m), {}),
    "a narrow prior": (None, {"mean": 1e4, "scale": 1e-6}),
    "a wide prior": (None, {"scale": 1e5}),
    "a zero mean": (lambda m: poisson(m.function_space(), m) - 0.3, {"mean": 0.0}),
    "a loose solver": (lambda m: loose(m, 1e-4), {}),
    "a loose solver and a narrow prior": (lambda m: loose(m, 1e-6), {"scale": 1e-4}),
}


@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(V, name):
    forward, options = SOUND[name]
    problem = problem_of(V, forward, **options)
    is_far_from_quadratic = name == "a wide prior"
    with pytest.warns(UserWarning, match="does not fit") if is_far_from_quadratic else nullcontext():
        criterion = goed.GqOptimal(
            problem, lambda m: assemble(problem.forward(m) ** 3 * dx + problem.forward(m) ** 2 * dx)
        )
    assert 0 < criterion([0]) <= criterion([])


def test_no_false_alarm_where_a_long_step_leaves_the_goals_range(V):
    criterion = goed.GqOptimal(problem_of(V, mean=0.01, scale=10.0), lambda m: assemble(fd.ln(m) * dx))
    assert 0 < criterion([0]) < criterion([])


def test_a_singular_pde_is_not_passed_in_silence(V):
    def forward(m):
        u, v = Function(V), fd.TestFunction(V)
        fd.solve(inner(grad(fd.TrialFunction(V)), grad(v)) * dx == m * v * dx, u)
        return u

    with pytest.raises((UserWarning, goed.SolveError), match="singular"):
        problem_of(V, forward, check=False)


def test_a_problem_prints_its_sizes_and_whether_it_is_checked(small):
    text = repr(small.problem(check=False))
    assert "64 unknowns, 16 candidates and 16 readings. The model is affine. Its derivatives are not checked" in text
