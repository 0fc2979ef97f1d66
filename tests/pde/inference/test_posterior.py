"""Priors and posteriors against dense algebra and closed forms."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner

import goed_fd as goed
from dense import Dense, jacobian, matrix, prior_matrices, quadratic_goal, whole
from goed_fd._pde.priors import variance
from goed_fd._pde.priors.base import gaussian_of
from models import AFFINE, NONLINEAR, points
from paper_problems import tracer


def assert_normal(samples, mean, covariance):
    """Whitened by the expected moments, samples have mean 0 and covariance I to within their sampling error."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.array(list(map(whole, samples))) - mean).T)
    count = len(samples)
    assert abs(white.mean(axis=1)).max() < 5 / count**0.5
    assert abs(white @ white.T / count - np.eye(len(mean))).max() < 5 * (2 / count) ** 0.5


@pytest.mark.parametrize("name", ["linear_solve", "interval", "quadrilaterals", "vector_parameter"])
def test_prior_deviation_and_samples(name):
    V, _ = AFFINE[name]()
    prior, (mass, covariance) = goed.BiLaplacianPrior(V, 0.1, 2.0, mean=3.0), prior_matrices(V, 0.1, 2.0)
    assert whole(prior.std()) == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-10)
    samples = prior.sample(2000, seed=0)
    assert_normal(samples, np.full(V.dim(), 3.0), covariance)
    assert whole(prior.sample(2, seed=0)[1]) == pytest.approx(whole(samples[1]), rel=1e-12)
    assert whole(prior.sample(1)[0]) != pytest.approx(whole(prior.sample(1)[0]))

    # The samples are exact: the map from the normal numbers to white noise is a square root of M⁻¹ to rounding.
    noise, count = gaussian_of(prior).space.fields[0].noise, 2 * V.dim()
    normals, white = (
        np.vstack(V.comm.allgather(b)) for b in (noise._normals(0, range(count)), noise.draw(0, range(count)))
    )
    root = white @ np.linalg.pinv(normals)
    assert root @ root.T @ mass == pytest.approx(np.eye(V.dim()), abs=1e-10)


def test_robin_and_anisotropy():
    V = fd.FunctionSpace(fd.UnitSquareMesh(5, 5), "CG", 1)
    u, v, tensor = fd.TrialFunction(V), fd.TestFunction(V), [[2.0, 0.5], [0.5, 0.4]]
    form = (2 * u * v + 0.1 * inner(fd.as_matrix(tensor) * grad(u), grad(v))) * dx + 0.2**0.5 / 1.42 * u * v * ds
    inverse = np.linalg.inv(matrix(form))
    expected = (inverse @ matrix(u * v * dx) @ inverse).diagonal() ** 0.5
    field = fd.Function(fd.TensorFunctionSpace(V.mesh(), "DG", 0)).interpolate(fd.as_matrix(tensor))
    for given in (tensor, fd.as_matrix(tensor), fd.Constant(tensor), field):
        assert whole(goed.BiLaplacianPrior(V, 0.1, 2.0, 0, True, given).std()) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("make", "cells", "length"), [("Interval", 60, 0.2), ("Square", 30, 0.3), ("Cube", 14, 0.4)])
def test_matern_has_the_deviation_asked_for(make, cells, length):
    dimension = ["Interval", "Square", "Cube"].index(make) + 1
    V = fd.FunctionSpace(getattr(fd, f"Unit{make}Mesh")(*[cells] * dimension), "CG", 1)
    std = whole(goed.BiLaplacianPrior.matern(V, 1.0, length).std())
    offsets = [whole(fd.Function(V).interpolate(abs(x - 0.5))) for x in fd.SpatialCoordinate(V.mesh())]
    assert std[np.max(offsets, axis=0) < 0.3] == pytest.approx(1.0, rel=0.1)


@pytest.mark.parametrize("name", ["linear_solve", "reused_solver_in_time"])
@pytest.mark.parametrize("at", [None, -2.0])
def test_linear_posterior(name, at):
    V, forward = AFFINE[name]()
    prior, design = goed.BiLaplacianPrior(V, 0.1, 1.0, mean=0.5), [3, 0, 1]
    problem = goed.InverseProblem(forward, prior, goed.Sensors(points(V), [0.01, 0.03, 1, 0.02, 1]), at)
    data = problem.simulate(prior.sample(1, seed=0)[0], design, seed=0)
    assert data.shape == ((3,) if name == "linear_solve" else (3, 2))
    posterior, dense = problem.posterior(design, data), Dense(problem)
    P, misfit = dense.covariance(design), (data - problem.simulate(prior.mean, design, noise=False)).ravel()
    mean = dense.mean + P @ dense.whitened(design).T @ (misfit / dense.noise[dense.rows(design)])
    assert whole(posterior.mean) == pytest.approx(mean, abs=1e-8)
    assert whole(posterior.std()) == pytest.approx(P.diagonal() ** 0.5, rel=1e-8)
    assert_normal(posterior.sample(2000, seed=1), mean, P)

    goal, H, g = quadratic_goal(V)
    b = g + H @ mean
    expected = g @ mean + mean @ H @ mean / 2 + np.trace(P @ H) / 2, b @ P @ b + np.trace(P @ H @ P @ H) / 2
    assert posterior.goal_moments(goal) == pytest.approx(expected, rel=1e-8)
    assert posterior.goal_samples(goal, 3, seed=1) == pytest.approx([goal(m) for m in posterior.sample(3, seed=1)])
    check = posterior.check_quadratic(goal, 5, at=prior.mean)
    assert check.error < 1e-9 < 1e-3 < check.linear_error
    assert (check.mean, check.std**2) == pytest.approx(expected, rel=1e-8)
    assert whole(problem.posterior([], []).mean) == pytest.approx(dense.mean)


def test_simulated_noise(small):
    sensors = goed.Sensors(np.full((4000, 2), 0.5), np.tile([0.1, 10.0], 2000))
    problem = goed.InverseProblem(small.forward, small.prior, sensors)
    noise = problem.simulate(small.truth, seed=0) - problem.simulate(small.truth, noise=False)
    assert noise.reshape(-1, 2).std(axis=0) == pytest.approx([0.1, 10.0], rel=0.06)
    assert (problem.simulate(small.truth, [7, 2], seed=0) == problem.simulate(small.truth, seed=0)[[7, 2]]).all()
    assert len(set(small.truth.comm.allgather(problem.simulate(small.truth)[0]))) == 1


def test_large_meshes_estimate_the_deviation_within_five_percent(monkeypatch):
    case = tracer(34)
    problem = case.problem()
    fields = case.prior, problem.posterior(range(169), problem.simulate(case.truth, seed=0))
    exact = [whole(field.std()) for field in fields]
    monkeypatch.setitem(variance._EXACT_UP_TO, True, 0)
    for field, expected in zip(fields, exact, strict=True):
        assert 1e-4 < abs(whole(field.std()) / expected - 1).max() < 0.05


@pytest.mark.parametrize("options", [{"at": 0.0}, {"check": False}])
@pytest.mark.parametrize("name", ["log_permeability", "reaction_in_time"])
def test_a_nonlinear_model_gets_the_laplace_approximation_at_the_map_point(name, options):
    V, forward = NONLINEAR[name]()
    prior, sensors = goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(points(V), 0.01)
    problem = goed.InverseProblem(forward, prior, sensors, **options)
    data = problem.simulate(1.5 - fd.SpatialCoordinate(V.mesh())[1], seed=0)
    posterior = problem.posterior(range(5), data)
    precision, B = np.linalg.inv(prior_matrices(V, 0.1, 1.0)[1]), jacobian(problem, posterior.mean, 1e-4) / 0.01
    misfit = (data - problem.simulate(posterior.mean, noise=False)).ravel() / 0.01
    gradient, P = precision @ whole(posterior.mean) - B.T @ misfit, np.linalg.inv(precision + B.T @ B)
    assert gradient @ P @ gradient < 1e-8  # the distance to the true minimum, squared, in posterior deviations
    assert whole(posterior.std()) == pytest.approx(P.diagonal() ** 0.5, rel=1e-5)


def test_the_quadratic_check_tells_good_from_bad_and_its_control_variate_is_sound(small):
    V = small.truth.function_space()
    weights, covariance = whole(fd.assemble(fd.TestFunction(V) * dx)), prior_matrices(V, 0.032, 0.8)[1]
    spread = (weights @ covariance @ weights) ** 0.5
    mild, wild = (
        small.prior.check_quadratic(lambda m, s=s: np.exp(s / spread * fd.assemble((m - 4) * dx)), 100)
        for s in (0.2, 2)
    )
    assert mild.error < 0.05 < mild.linear_error and wild.error > 0.5
    assert "can be trusted" in str(mild) and "do not trust" in str(wild)
    lognormal = ((np.exp(0.04) - 1) * np.exp(0.04)) ** 0.5
    assert abs(mild.std - lognormal) < 4 * mild.std_error < 0.03 * lognormal


def test_a_map_point_where_the_model_has_no_derivative_is_a_solve_error():
    mesh = fd.UnitSquareMesh(3, 3)
    one, sensors = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1), goed.Sensors([(0.3, 0.3)], 0.1)
    problem = goed.InverseProblem(lambda m: fd.sqrt(m) * one, goed.ScalarPrior(mesh, 1, 0.8), sensors, at=1.0)
    with pytest.raises(goed.SolveError, match="MAP point did not converge"):
        problem.posterior([0], [-0.1])


def test_the_model_is_checked_again_where_the_data_lead():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)

    def forward(m):
        boost = fd.Function(V)  # off the tape, and without a slope at the prior mean
        boost.dat.data[:] = 0.1 * np.maximum(m.dat.data_ro - 1, 0) ** 2
        return m + 0.1 * m**2 + boost

    prior, sensors = goed.BiLaplacianPrior(V, 0.5, 1.0), goed.Sensors([[0.3], [0.7]], 1e-3)
    problem = goed.InverseProblem(forward, prior, sensors, at=0.0)
    problem.posterior([0, 1], [0.5, 0.5])
    with pytest.warns(UserWarning, match=r"not to be trusted.*\.dat\.data"):
        problem.posterior([0, 1], [2.5, 2.5])


def test_a_model_that_has_passed_for_affine_is_followed_beyond_its_kink():
    mesh = fd.UnitIntervalMesh(4)
    prior, sensors = goed.ScalarPrior(mesh, 0.0, 1.0), goed.Sensors([[0.5]], 1e-3)
    problem = goed.InverseProblem(lambda m: m + fd.max_value(m - 3.5, 0), prior, sensors)
    assert float(problem.posterior([0], [4.5]).mean) == pytest.approx(4.0, abs=1e-5)


def test_a_map_point_on_a_kink_is_given_with_a_warning():
    """Below zero the cost falls with the prior's slope, and above it rises with the misfit's."""
    mesh = fd.UnitIntervalMesh(4)
    prior, sensors = goed.ScalarPrior(mesh, 0.2, 1.0), goed.Sensors([[0.5]], 0.1)
    problem = goed.InverseProblem(lambda m: fd.max_value(m, 0), prior, sensors, at=0.2)
    with pytest.warns(UserWarning, match="may sit on the kink"):
        posterior = problem.posterior([0], [-0.02])
    assert abs(float(posterior.mean)) <= 0.5 * float(posterior.std())


def test_near_the_map_point_an_iteration_calls_the_model_once():
    """Readings that disagree make Gauss and Newton's method converge only linearly, so most iterations are near."""
    mesh = fd.UnitIntervalMesh(4)
    x = fd.SpatialCoordinate(mesh)[0]
    points = []

    def forward(m):
        points.append(float(m.dat.data_ro[0]))
        return m + x * m**2

    problem = goed.InverseProblem(forward, goed.ScalarPrior(mesh, 0.0, 1.0), goed.Sensors([0.0, 1.0], 0.5), 0.0, False)
    found = float(problem.posterior([0, 1], [-0.5, 1.5]).mean)
    slope = found + ((found + 0.5) + (found + found**2 - 1.5) * (1 + 2 * found)) / 0.5**2
    assert slope == pytest.approx(0.0, abs=1e-4)
    near = [point for point in points if abs(point - found) < 0.01]
    assert len(set(near)) == len(near) > 4
