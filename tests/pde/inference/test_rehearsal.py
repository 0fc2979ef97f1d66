"""Rehearsals against closed forms and brute force, and MAP points that are hard to find or should not be trusted."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, dx, grad, inner

import goed_fd as goed
from dense import prior_matrices, quadratic_goal, whole
from goed_fd._pde.inference import chains
from joint import POINTS, Algebra
from models import NONLINEAR, poisson, square

DESIGN = [0, 3]


@pytest.fixture(scope="module")
def affine():
    V = square(3)[0]
    sensors = goed.Sensors(POINTS, 0.05, bias_std=0.05)
    problem = goed.InverseProblem(lambda m: poisson(V, m), goed.BiLaplacianPrior(V, 0.1, 1.0, mean=0.5), sensors)
    return problem, Algebra(problem, prior_matrices(V, 0.1, 1.0)[1], 0.005 * np.eye(6)), V


def lognormal(affine, spread):
    """A goal exp(ℓ), where ℓ has a prior deviation of `spread`, and its deviations after and before the design."""
    _, dense, V = affine
    g = whole(assemble(fd.TestFunction(V) * dx))
    scale = spread / (g @ dense.C @ g) ** 0.5
    weights, left = assemble(scale * fd.TestFunction(V) * dx), scale**2 * g @ dense.covariance(DESIGN) @ g

    def goal(m):
        return np.exp(assemble(fd.action(weights, m)) - scale / 2)

    return goal, *(np.sqrt(np.exp(2 * spread**2) * -np.expm1(-variance)) for variance in (left, spread**2))


def test_a_quadratic_goal_is_rehearsed_exactly(affine):
    problem, dense, V = affine
    goal, H, g = quadratic_goal(V)
    rehearsal = problem.rehearse(DESIGN, goal, 10)
    expected = [dense.Gq(design, g + H @ dense.mean, H) ** 0.5 for design in (DESIGN, [])]
    assert [rehearsal.std, rehearsal.prior_std] == pytest.approx(expected, rel=1e-6) and rehearsal.steps is None
    assert f"{expected[1]:.3g}" in str(rehearsal) and f"{expected[0]:.3g} ±" in rehearsal._repr_html_()
    # The control variate cancels the draws. A goal that cannot be taped has none, so the draws alone must get there.
    drawn = problem.rehearse(DESIGN, lambda m: float(goal(m)), 200)
    assert abs(drawn.std - expected[0]) < 3 * drawn.std_error < (expected[1] - expected[0]) / 2


@pytest.mark.serial
@pytest.mark.parametrize("taped", [True, False])
def test_the_error_bars_of_a_lognormal_goal_cover(affine, taped):
    """With the quadratic model as a control, and for a goal that cannot be taped and so has none."""
    (goal, after, before), problem = lognormal(affine, 0.4), affine[0]
    found = [problem.rehearse(DESIGN, goal if taped else lambda m: float(goal(m)), 100, seed) for seed in range(30)]
    scores = np.array([(rehearsal.std - after) / rehearsal.std_error for rehearsal in found])
    assert np.mean(abs(scores) < 2) >= 0.8 and 0.6 < np.sqrt(np.mean(scores**2)) < 1.6
    assert np.mean([rehearsal.prior_std for rehearsal in found]) == pytest.approx(before, rel=0.06)
    assert np.median([rehearsal.std_error for rehearsal in found]) < (0.05 if taped else 0.15) * after


def two_numbers(reading, noise, comm=fd.COMM_WORLD):
    """One sensor reads a function of two standard normal numbers, and the goal is their sum."""
    mesh = fd.UnitIntervalMesh(3, comm=comm)
    prior = goed.JointPrior(a=goed.ScalarPrior(mesh, 0.0, 1.0), b=goed.ScalarPrior(mesh, 0.0, 1.0))
    given, expression = fd.Function(fd.FunctionSpace(mesh, "R", 0)), None
    a, b = given.copy(deepcopy=True), given.copy(deepcopy=True)
    expression = reading(a, b, fd) * dx

    def forward(m):
        a.assign(m.a), b.assign(m.b)
        return {"sum": [assemble(expression)]}

    problem = goed.InverseProblem(forward, prior, goed.Sensors([0.5], noise, kinds=["sum"]), at={"a": 0.3, "b": 0.0})
    grid = np.linspace(-5, 5, 1501)
    a_, b_ = np.meshgrid(grid, grid)
    density, values, goal = np.exp(-(a_**2 + b_**2) / 2).ravel(), reading(a_, b_, np).ravel(), (a_ + b_).ravel()
    # Bin the prior by its noiseless reading, then blur with the noise: E Var = E goal² − E (E[goal | data])².
    bins, kernel = (
        ((values - values.min()) / noise * 4).round().astype(int),
        np.exp(-((np.arange(-24, 25) / 4) ** 2) / 2),
    )
    mass, first = (np.convolve(np.bincount(bins, density * goal**power), kernel) for power in (0, 1))
    expected = np.sqrt(2 - (first[mass > 0] ** 2 / mass[mass > 0]).sum() / mass.sum())
    return problem, lambda m: float(m.a) + float(m.b), expected


@pytest.mark.serial
@pytest.mark.parametrize("noise", [0.5, 0.01])
def test_a_nonlinear_model_against_brute_force(noise):
    """With the smaller noise the posterior is a thin, bent ridge."""
    problem, goal, expected = two_numbers(lambda a, b, math: a + 0.5 * math.exp(0.7 * b), noise)
    rehearsal = problem.rehearse([0], goal, 60)
    assert rehearsal.mixed and abs(rehearsal.std - expected) < 3 * rehearsal.std_error < 0.45 * expected


@pytest.mark.serial
def test_chains_that_cannot_cross_between_two_modes_say_so(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_RUNS", 30)
    problem, goal, _ = two_numbers(lambda a, b, math: a**2 + 0.01 * b, 0.003)
    with pytest.warns(UserWarning, match="not mixed"):
        assert "not mixed" in str(problem.rehearse([0], goal, 16))


def test_chains_are_the_same_on_any_number_of_ranks():
    found = [
        two_numbers(lambda a, b, math: a + 0.5 * math.exp(0.7 * b), 0.5, comm) for comm in (fd.COMM_SELF, fd.COMM_WORLD)
    ]
    alone, together = (problem.rehearse([0], goal, 3).std for problem, goal, _ in found)
    assert together == pytest.approx(alone)


def test_a_truth_at_which_the_goal_fails_is_reported(affine):
    with pytest.raises(goed.SolveError, match=r"Survey \d+ of the rehearsal"):
        affine[0].rehearse(DESIGN, lambda m: assemble(fd.ln(m) * dx(degree=1)), 20)


@pytest.mark.parametrize(
    ("change", "worst"), [({2: -9999.0}, 2), ({4: 3.0}, 4), (dict.fromkeys(range(6), 40.0), r"\d")]
)
def test_data_that_contradict_the_model_name_the_worst_reading(affine, change, worst):
    problem = affine[0]
    data = problem.simulate(problem.prior.mean, seed=0)
    data[list(change)] = list(change.values())
    with pytest.warns(UserWarning, match=f"do not fit the model.*worst is candidate {worst}"):
        problem.posterior(range(6), data)


@pytest.mark.serial
def test_data_from_the_model_raise_no_alarm(affine):
    problem = affine[0]
    for seed, truth in enumerate(problem.prior.sample(100, seed=0)):
        assert problem.posterior(range(6), problem.simulate(truth, seed=seed)).mean


@pytest.mark.parametrize("seed", [6, *(pytest.param(seed, marks=pytest.mark.serial) for seed in range(4))])
def test_the_map_point_with_a_wide_prior_and_precise_data(seed):
    V, u, v = square(5)
    k, T = fd.Function(V), fd.Function(V)
    a = fd.exp(k) * inner(grad(u), grad(v)) * dx(degree=3)
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, v * dx, T, fd.DirichletBC(V, 0, 1)))

    def forward(m):
        k.assign(m), solver.solve()
        return T

    points = [(i / 5 + 0.07, j / 4 + 0.11) for i in range(1, 5) for j in range(4)]
    prior = goed.BiLaplacianPrior(V, 0.0199471, 0.249339, robin=True)
    problem = goed.InverseProblem(forward, prior, goed.Sensors(points, 1e-3), at=0.0)
    data = problem.simulate(prior.sample(1, seed=seed)[0], seed=seed)
    assert problem.simulate(problem.posterior(range(16), data).mean, noise=False) == pytest.approx(data, abs=4e-3)


@pytest.mark.parametrize("options", [{}, {"snes_error_if_not_converged": True}])
def test_the_map_iteration_survives_a_solver_that_fails_and_spoils_its_state(options):
    """Below m = −1 the equation has no solution, and Newton's method leaves NaN in the state that it starts from."""
    mesh = fd.UnitIntervalMesh(3)
    V, given = fd.FunctionSpace(mesh, "CG", 1), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    state, parameters = (
        fd.Function(V),
        {"snes_linesearch_type": "basic", "snes_max_it": 30, "snes_atol": 1e-14, **options},
    )
    residual = (fd.exp(state) - 1 - given) * fd.TestFunction(V) * dx(degree=2)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, state), solver_parameters=parameters
    )

    def forward(m):
        given.assign(m), solver.solve()
        return state

    problem = goed.InverseProblem(forward, goed.ScalarPrior(mesh, 0.0, 1.0), goed.Sensors([0.5], 1e-3), at=0.0)
    assert float(problem.posterior([0], [-2.5]).mean) == pytest.approx(np.expm1(-2.5), rel=1e-5)


def test_the_map_iteration_leaves_a_maximum_and_survives_a_logarithm():
    mesh = fd.UnitIntervalMesh(3)
    sensors = goed.Sensors([0.5], 1e-3, kinds=["one"])
    for mean, reading, datum, expected in ((0.0, lambda x: x * x, 0.25, 0.5), (1.0, fd.ln, -2.0, np.exp(-2))):
        prior = goed.ScalarPrior(mesh, mean, 1.0)
        problem = goed.InverseProblem(lambda m, f=reading: {"one": [f(assemble(m * dx))]}, prior, sensors, at=mean)
        assert abs(float(problem.posterior([0], [datum]).mean)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.serial
def test_a_threshold_that_few_surveys_straddle_is_no_certainty():
    prior = goed.ScalarPrior(fd.UnitIntervalMesh(3), 0.0, 1.0)
    problem = goed.InverseProblem(lambda m: m, prior, goed.Sensors([0.5], 0.01))
    with pytest.warns(UserWarning, match="surveys decide"):
        rehearsal = problem.rehearse([0], lambda m: float(float(m) > 1))
    exact = (np.exp(-0.5) / (2 * np.pi) ** 0.5 * 0.01 / np.pi**0.5) ** 0.5  # density × E|m − m′| / 2
    assert abs(rehearsal.std - exact) < 2 * rehearsal.std_error


@pytest.mark.serial
def test_a_fill_value_is_named_though_it_leads_a_nonlinear_model_astray():
    V, forward = NONLINEAR["log_permeability"]()
    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.2, 2.0), goed.Sensors(POINTS, 0.01), at=0.0)
    data = problem.simulate(0.0, seed=0)
    data[2] = -9999
    with pytest.raises((UserWarning, goed.SolveError), match="worst is candidate 2 .*-9999"):
        problem.posterior(range(6), data)
