"""The criteria and their methods, against dense algebra and simulation."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import goed_fd as goed
from dense import Dense, counts, matrix, quadratic_goal, whole
from goed_fd._pde.linalg.eigen import leading_eigenpairs
from goed_fd._pde.priors import variance
from models import AFFINE, points
from paper_problems import grid, source, tracer

METHODS = ["exact", "svd", "spectral", "randomized"]


@pytest.mark.serial
def test_gq_is_the_posterior_variance_averaged_over_data(small):
    problem, design, random = small.problem(), [1, 6, 11], np.random.default_rng(0)
    dense, (goal, H, g) = Dense(problem), quadratic_goal(small.truth.function_space())
    P, B = dense.covariance(design), dense.whitened(design)
    root = np.linalg.cholesky(P)
    truths = np.linalg.cholesky(dense.C) @ random.standard_normal((len(P), 3000))
    means = dense.mean[:, None] + P @ B.T @ (B @ truths + random.standard_normal((3, 3000)))
    variances = []
    for mean in means.T:
        m = mean[:, None] + root @ random.standard_normal((len(P), 40))
        variances.append(np.var(g @ m + np.sum(m * (H @ m), axis=0) / 2, ddof=1))
    criterion = goed.GqOptimal(problem, goal, at=small.truth)
    error = np.std(variances) / np.sqrt(len(variances))
    assert abs(criterion(design) - np.mean(variances)) < 4 * error < 0.06 * criterion(design)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["linear_solve", "reused_solver_in_time"])
def test_every_method_with_one_or_several_readings(name, method):
    V, forward = AFFINE[name]()
    prior = goed.BiLaplacianPrior(V, 0.1, 1.0, mean=0.5)
    problem = goed.InverseProblem(forward, prior, goed.Sensors(points(V), [0.02, 1e-4, 3.0, 0.02, 0.05]))
    dense, (goal, H, g) = Dense(problem), quadratic_goal(V)
    criterion = goed.GqOptimal(problem, goal, at=-1.0, method=method)
    for design in ([], [1], [4, 0, 2], range(5)):
        expected = dense.Gq(design, g + H @ dense.mean, H)
        assert abs(criterion(design) - expected) <= 1e-6 * expected + 4 * criterion.standard_error(design)
    best = min(criterion([i, j]) for i in range(5) for j in range(i))
    assert goed.place_sensors(criterion, 2, "exhaustive").value == pytest.approx(best)
    first = int(np.argmin([criterion([i]) for i in range(5)]))
    assert goed.place_sensors(criterion, 2, "greedy")[0] == first
    for search in ("auto", "exchange", "relaxed"):
        assert goed.place_sensors(criterion, 2, search).value <= 1.2 * best


@pytest.mark.parametrize("kind", [goed.GlOptimal, goed.GqOptimal])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.serial
def test_a_list_of_points_gives_the_average_and_shares_the_forward_work(small, kind, method):
    problem, at = small.problem(), small.prior.sample(3, seed=1)
    each = [kind(problem, small.goal, point, method=method)([2, 7]) for point in at]
    before = counts(problem)["adjoint"]
    criterion = kind(problem, small.goal, at, method=method)
    assert counts(problem)["adjoint"] == before
    assert criterion([2, 7]) == pytest.approx(np.mean(each), rel=1e-8)


def test_more_sensors_than_unknowns_and_coincident_candidates():
    case = source(3)
    sensors = goed.Sensors(np.vstack([grid(5), grid(5)[:5]]), 10 ** np.random.default_rng(0).uniform(-5, -1, 30))
    problem = goed.InverseProblem(case.forward, case.prior, sensors)
    dense, (goal, H, g) = Dense(problem), quadratic_goal(case.truth.function_space())
    design = goed.place_sensors(goed.GqOptimal(problem, goal), 25, "greedy")
    for size in (5, 17, 24):
        values = [dense.Gq([*design[:size], extra], g + H @ dense.mean, H) for extra in {*range(30)} - {*design[:size]}]
        assert dense.Gq(design[: size + 1], g + H @ dense.mean, H) == pytest.approx(min(values), rel=1e-7)


def test_auto_picks_by_cost(small):
    assert goed.AOptimal(small.problem()).method == "exact"
    assert goed.AOptimal(small.problem(), rank=5).method == "svd"
    assert goed.AOptimal(tracer(7, 45).problem()).method == "exact"  # from a tangent for each of 64 unknowns


def test_auto_truncates_where_readings_and_unknowns_are_many():
    case = tracer(49, 45)
    problem, design = case.problem(), [3, 700, 1012, 1013, 1500]
    few = goed.InverseProblem(case.forward, case.prior, goed.Sensors(case.sensors.points[design], 1e-5**0.5))
    criterion = goed.GqOptimal(problem, case.goal)
    assert criterion.method == "svd" and counts(problem)["adjoint"] < 600
    assert criterion(design) == pytest.approx(goed.GqOptimal(few, case.goal, method="exact")(range(5)), rel=1e-3)


def test_a_large_mesh_estimates_the_prior_trace_with_its_error(monkeypatch):
    case = tracer(39, 4)
    exact = goed.AOptimal(case.problem())([3])
    monkeypatch.setitem(variance._EXACT_UP_TO, True, 0)
    estimate = goed.AOptimal(case.problem())
    assert 0 < abs(estimate([3]) - exact) <= 4 * estimate.standard_error([3]) < 1e-3 * exact


@pytest.mark.serial
def test_actions_follow_the_papers_cost_table_on_any_mesh():
    design, k, p, d = [3, 60, 101, 150, 40], 5, 8, 169

    def spent(problem, work):
        before = counts(problem).copy()
        return work(), counts(problem) - before

    tables = []
    for cells in (29, 119):
        case, table = tracer(cells), {}
        problem = case.problem(check=False)
        for method in METHODS:
            options = {"method": method, "probes": p if method == "randomized" else None}
            criterion, once = spent(problem, lambda: goed.GqOptimal(problem, case.goal, **options))  # noqa: B023
            table[method] = once, spent(problem, lambda: criterion(design))[1]  # noqa: B023
        once, each = table["randomized"]
        assert once["hessian"] + each["hessian"] <= 2 * p + 1
        assert 2 * p + 1 <= each["forward"] == each["adjoint"] <= (2 * p + 1) * 2 * (k + 1)
        once, each = table["spectral"]
        assert k <= each["hessian"] <= k + 1
        assert k <= each["forward"] == each["adjoint"] <= 2 * (k + 1)
        once, each = table["svd"]
        rank = problem._taped.reduction("svd").basis.fields.shape[1]
        assert not each and rank < d and rank <= once["hessian"] <= rank + 16 and once["forward"] <= 4 * rank
        assert table["exact"] == ({"adjoint": d, "hessian": d + 16}, {})
        tables.append(table)
    for method in METHODS:
        for coarse, fine in zip(tables[0][method], tables[1][method], strict=True):
            assert fine.total() <= 1.1 * coarse.total(), method


def test_eigenpairs_of_a_design(small):
    problem = small.problem()
    dense = Dense(problem)
    V = small.truth.function_space()
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    root = np.linalg.solve(0.8 * dense.M + 0.032 * matrix(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx), dense.M)
    for design, asked, expected in (([5], 4, 1), ([5, 0, 9], 2, 2), (None, 500, 16), ([], 3, 0)):
        eigenvalues, vectors = problem.misfit_eigenpairs(asked, design)
        B = dense.whitened(range(16) if design is None else design) @ root
        assert eigenvalues == pytest.approx(np.linalg.eigvalsh(B @ np.linalg.solve(dense.M, B.T))[::-1][:expected])
        for value, vector in zip(eigenvalues, map(whole, vectors), strict=True):
            assert vector @ dense.M @ vector == pytest.approx(1)
            assert np.linalg.solve(dense.M, B.T @ B @ vector) == pytest.approx(value * vector, abs=1e-6 * value)


@pytest.mark.parametrize(
    "spectrum",
    [
        [5.0] * 4 + [3, 3, 3 - 1e-9] + [0.5**i for i in range(193)],
        [2.0] * 200,
        [1e7, 4.0, 4.0] + [0.0] * 197,
        [0.0] * 200,
    ],
)
@pytest.mark.parametrize(("count", "threshold"), [(6, np.inf), (2, 1.5)])
def test_repeated_and_missing_eigenvalues(spectrum, count, threshold):
    spectrum = np.array(spectrum)
    values, vectors = leading_eigenpairs(lambda x: spectrum[:, None] * x, 200, fd.COMM_WORLD, count, threshold)
    expected = spectrum[: max(count, (spectrum > threshold).sum())]
    assert values == pytest.approx(expected[expected > 0], rel=1e-7)
    assert vectors.T @ vectors == pytest.approx(np.eye(len(values)), abs=1e-7)


def test_slepc_options_arrive_and_non_convergence_is_an_error():
    problem, options = tracer(9, 8).problem(), PETSc.Options("goed_")
    given = {"eps_max_it": 1, "eps_ncv": 11, "eps_tol": 1e-15}
    for key, value in given.items():
        options[key] = value
    try:
        with pytest.raises(goed.SolveError, match="did not converge.*goed_eps_max_it"):
            problem.misfit_eigenpairs(10)
    finally:
        for key in given:
            del options[key]


def test_a_request_too_large_for_memory_is_refused_before_it_starts(monkeypatch):
    problem = tracer(49, 60).problem()
    monkeypatch.setenv("GOED_MEMORY_GB", "0.1")
    with pytest.raises(MemoryError, match='method="svd" would need'):
        goed.AOptimal(problem, method="exact")
    assert counts(problem)["adjoint"] == 0
    with pytest.raises(MemoryError, match="goal_samples"):
        problem.prior.sample(10**10)


@pytest.mark.parametrize("method", METHODS)
def test_sensors_on_a_dirichlet_boundary_learn_nothing(method):
    case = source(4)
    edge = [(0.0, y) for y in np.linspace(0, 1, 20)]
    problem = goed.InverseProblem(case.forward, case.prior, goed.Sensors([*edge, *grid(7)], 0.01))
    criterion, dense = goed.GlOptimal(problem, lambda m: fd.assemble(m * fd.dx), method=method), Dense(problem)
    weights = dense.M.sum(axis=0)
    for design in ([3], [3, 4, 40], range(69)):
        assert criterion(design) == pytest.approx(weights @ dense.covariance(design) @ weights, rel=1e-4)


def test_svd_warns_when_rounding_hides_eigenvalues(small):
    sensors = goed.Sensors(grid(3), [1e-10] + [0.01] * 8)
    with pytest.warns(UserWarning, match='rounding hides.*method="exact"'):
        goed.AOptimal(goed.InverseProblem(small.forward, small.prior, sensors), method="svd")
