"""Several unknowns, numbers, modes, a user's own prior and last year's posterior, against dense algebra."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, ds, dx, grad, inner

import goed_fd as goed
from dense import matrix, prior_matrices, whole
from joint import POINTS, Algebra, Mixture, column
from models import poisson, square

METHODS = ["exact", "svd", "spectral", "randomized"]


@pytest.fixture(scope="module")
def mix():
    case = Mixture()
    problem = case.problem()
    return SimpleNamespace(case=case, problem=problem, dense=Algebra(problem, case.C))


def close(criterion, design, expected, rel=1e-6):
    return abs(criterion(design) - expected) <= rel * abs(expected) + 4 * criterion.standard_error(design)


def assert_moments(samples, mean, covariance):
    scale, drawn = covariance.diagonal() ** 0.5, np.array([column(m) for m in samples]) - mean
    assert abs(drawn.mean(axis=0) / scale).max() < 5 / len(drawn) ** 0.5
    assert abs((drawn.T @ drawn / len(drawn) - covariance) / np.outer(scale, scale)).max() < 5 * (2 / len(drawn)) ** 0.5


@pytest.mark.parametrize("method", METHODS)
def test_every_criterion_and_method_with_a_joint_prior(mix, method):
    case, problem, dense, design = mix.case, mix.problem, mix.dense, [4, 0, 2]
    P, (b, H) = dense.covariance(design), case.derivatives(dense.mean)
    for name, mass in (("source", case.mass), ("zones", case.zone_mass), ("flux", np.eye(1))):
        expected = np.trace(P[case.places[name], case.places[name]] @ mass)
        assert close(goed.AOptimal(problem, of=name, method=method), design, expected)
    at = {"source": -1.0, "zones": 0.0, "flux": 0.0, "level": 2e6}
    assert close(goed.DOptimal(problem, method=method), design, dense.D(design))
    assert close(goed.GlOptimal(problem, case.goal, method=method), design, b @ P @ b)
    assert close(goed.GqOptimal(problem, case.goal, at, method=method), design, dense.Gq(design, b, H))
    slopes = [case.derivatives(column(m))[0] for m in case.prior.sample(3, seed=5)]
    sampled = goed.GsOptimal(problem, case.goal, samples=3, seed=5, method=method)
    assert sampled(design) == pytest.approx(np.mean([g @ P @ g for g in slopes]), rel=1e-6)


def test_a_joint_prior_and_its_posterior(mix):
    case, problem, dense, design = mix.case, mix.problem, mix.dense, [4, 0, 2]
    assert case.prior.mean._fields == ("source", "zones", "flux", "level") and float(case.prior.mean.level) == 1e6
    assert column(case.prior.std()) == pytest.approx(case.C.diagonal() ** 0.5, rel=1e-9, abs=0)
    assert_moments(case.prior.sample(1000, seed=0), dense.mean, case.C)
    data = problem.simulate(case.prior.sample(1, seed=0)[0]._asdict(), design, seed=0)
    posterior, P, mean = problem.posterior(design, data), dense.covariance(design), dense.posterior_mean(design, data)
    assert column(posterior.mean) == pytest.approx(mean, rel=1e-7, abs=0)
    assert column(posterior.std()) == pytest.approx(P.diagonal() ** 0.5, rel=1e-7, abs=0)
    assert_moments(posterior.sample(1000, seed=1), mean, P)
    b, H = case.derivatives(mean)
    assert posterior.goal_moments(case.goal).variance == pytest.approx(b @ P @ b + np.trace(P @ H @ P @ H) / 2)
    assert posterior.check_quadratic(case.goal, 3, at=case.prior.mean).error < 1e-8
    values, vectors = problem.misfit_eigenpairs(2, design)
    B = dense.F[design] / 0.05
    assert values == pytest.approx(np.linalg.eigvalsh(B @ case.C @ B.T)[:0:-1])
    assert case.C @ B.T @ B @ column(vectors[0]) == pytest.approx(values[0] * column(vectors[0]), rel=1e-6, abs=0)


def test_each_unknowns_share_of_the_variance(mix):
    case, problem, dense = mix.case, mix.problem, mix.dense
    design = goed.place_sensors(goed.GlOptimal(problem, case.goal), 2)
    g, gain = case.derivatives(dense.mean)[0], dense.gain(design.indices)
    left = g - dense.F[design.indices].T @ gain.T @ g  # the estimate's error is left · (m − mean) − g · gain · noise
    before, after = ({n: v[at] @ case.C[at, at] @ v[at] for n, at in case.places.items()} for v in (g, left))
    after["sensor noise"] = 0.05**2 * np.square(gain.T @ g).sum()
    before, after = ({name: part / sum(parts.values()) for name, part in parts.items()} for parts in (before, after))
    posterior = problem.posterior(design, problem.simulate(case.prior.mean, design, noise=False))
    assert case.prior.variance_shares(case.goal) == pytest.approx(before)
    assert posterior.variance_shares(case.goal) == pytest.approx(after)
    assert design.variance_shares["level"] == pytest.approx((before["level"], after["level"]))
    assert f"{after['sensor noise']:.0%}" in str(design)


def test_two_surveys_in_turn_are_one_with_all_the_data(mix):
    case, problem, dense = mix.case, mix.problem, mix.dense
    data = problem.simulate(case.prior.sample(1, seed=2)[0], seed=2)
    first = problem.posterior([0, 1], data[:2])
    later = goed.InverseProblem(lambda m: 2 * case.forward(m), first, goed.Sensors(POINTS[2:], 0.1))
    second, together = later.posterior([0, 2], 2 * data[[2, 4]]), problem.posterior([0, 1, 2, 4], data[[0, 1, 2, 4]])
    assert column(second.mean) == pytest.approx(column(together.mean), rel=1e-7, abs=0)
    assert column(second.std()) == pytest.approx(column(together.std()), rel=1e-7, abs=0)
    assert second.variance_shares(case.goal) == pytest.approx(together.variance_shares(case.goal))
    P, (b, H) = dense.covariance([0, 1, 2, 4]), case.derivatives(column(first.mean))
    expected = b @ P @ b + np.trace(dense.covariance([0, 1]) @ H @ P @ H) - np.trace(P @ H @ P @ H) / 2
    for method in METHODS:
        assert close(goed.GqOptimal(later, case.goal, method=method), [0, 2], expected)
        assert close(goed.AOptimal(later, of="source", method=method), [0, 2], np.trace(P[:16, :16] @ case.mass))


def test_the_same_samples_and_designs_on_any_ranks_and_with_an_ensemble():
    def results(comm, ensemble=None):
        case = Mixture(comm)
        problem = case.problem(ensemble=ensemble)
        design = goed.place_sensors(goed.GsOptimal(problem, case.goal, samples=4), 2)
        posterior = problem.posterior(design, problem.simulate(case.prior.sample(1, seed=0)[0], design, seed=0))
        drawn = [fd.norm(field) for field in (*posterior.sample(1, seed=3)[0], *posterior.std())]
        shares = np.ravel(list(design.variance_shares.values()))
        return [*design, design.value, *shares, *drawn, problem.rehearse(design, case.goal, 4).std]

    ensemble, alone = fd.Ensemble(fd.COMM_WORLD, 1), results(fd.COMM_SELF)
    assert results(fd.COMM_WORLD) == pytest.approx(alone, rel=1e-7, abs=1e-30)
    assert results(ensemble.comm, ensemble) == pytest.approx(alone, rel=1e-7, abs=1e-30)


@pytest.mark.parametrize("count", [2, 40])
def test_modes_on_a_mixed_space_may_be_dependent_and_many(count):
    V, *_ = square(2)
    W, (x, y) = V * fd.FunctionSpace(V.mesh(), "DG", 0), fd.SpatialCoordinate(V.mesh())
    shapes, weights = [fd.Function(W) for _ in range(3)], np.random.default_rng(0).normal(size=(count, 3))
    for shape, first, second in zip(shapes, (1 + x, x * y, y), (y, 1 - x, x * x), strict=True):
        shape.sub(0).interpolate(first), shape.sub(1).interpolate(second)
    modes = [fd.Function(W).assign(sum(float(w) * s for w, s in zip(row, shapes, strict=True))) for row in weights]
    prior, table = goed.ModalPrior(modes, mean=1.0), np.array([whole(mode) for mode in modes])
    problem = goed.InverseProblem(lambda m: poisson(V, m[0] - 2 * m[1]), prior, goed.Sensors(POINTS, 0.05))
    dense, mass = Algebra(problem, table.T @ table), matrix(inner(fd.TrialFunction(W), fd.TestFunction(W)) * dx)
    assert whole(prior.mean) == pytest.approx(1) and whole(prior.std()) == pytest.approx(dense.C.diagonal() ** 0.5)
    for method in METHODS:
        assert close(goed.AOptimal(problem, method=method), [1, 3], np.trace(dense.covariance([1, 3]) @ mass))
    posterior = problem.posterior([1], problem.simulate(1.0, [1], seed=0))
    assert whole(posterior.std()) == pytest.approx(dense.covariance([1]).diagonal() ** 0.5)


def test_one_number_and_a_very_precise_sensor():
    mesh = fd.RectangleMesh(2, 2, 3.0, 1.0)
    prior, V = goed.ScalarPrior(mesh, 2.0, 0.5), fd.FunctionSpace(mesh, "CG", 1)
    forward = lambda m: fd.Function(V).interpolate(m * fd.SpatialCoordinate(mesh)[0])  # noqa: E731
    problem = goed.InverseProblem(forward, prior, goed.Sensors([(1.0, 0.5), (2.0, 0.5)], [0.5, 2e-9]))
    assert prior.std().ufl_element().family() == "Real" and float(prior.std()) == 0.5
    assert [goed.AOptimal(problem)(d) for d in ([], [0], [1])] == pytest.approx([0.25, 0.125, 1e-18], rel=1e-6, abs=0)
    posterior = problem.posterior([1], [5.0])
    assert (float(posterior.mean), float(posterior.std())) == pytest.approx((2.5, 1e-9), rel=1e-6, abs=0)


def test_a_node_that_a_precise_sensor_reads_keeps_its_tiny_deviation():
    V, *_ = square()
    sensors = goed.Sensors([(0.5, 0.5), (0.25, 0.5)], 1e-9)
    posterior = goed.InverseProblem(lambda m: m, goed.BiLaplacianPrior(V, 0.1, 1.0), sensors).posterior([0, 1], [0, 0])
    assert np.sort(whole(posterior.std()))[:2] == pytest.approx(1e-9, rel=1e-3, abs=0)


def test_a_number_in_a_time_step_beside_a_field():
    V, u, v = square(3)
    prior = goed.JointPrior(start=goed.BiLaplacianPrior(V, 0.1, 1.0, 1.0), rate=goed.ScalarPrior(V.mesh(), 0.05, 0.01))

    def forward(m):
        state, old = fd.Function(V), fd.Function(V).assign(m.start)
        for _ in range(2):
            fd.solve((u * v + m.rate * inner(grad(u), grad(v))) * dx + m.rate * u * v * ds == old * v * dx, state)
            yield old.assign(state)

    problem = goed.InverseProblem(forward, prior, goed.Sensors(POINTS, 0.01), at=prior.mean)
    C = np.diag(np.r_[np.zeros(16), 1e-4])
    C[:16, :16] = prior_matrices(V, 0.1, 1.0)[1]
    dense = Algebra(problem, C, step=1e-3)
    assert goed.AOptimal(problem, of="rate")([1, 5]) == pytest.approx(
        dense.covariance(dense.rows([1, 5]))[16, 16], 1e-5
    )


class Weighted(goed.Prior):
    """White noise on the cells, averaged to the nodes: R is neither square nor symmetric."""

    def __init__(self, V):
        self.cells = fd.FunctionSpace(V.mesh(), "DG", 0)
        self.form = 30 * fd.TrialFunction(self.cells) * fd.TestFunction(V) * dx
        self.matrix = assemble(self.form).petscmat
        super().__init__(fd.Function(V).assign(1.0), self.cells)

    def product(self, multiply, source, target, block):
        columns = []
        for source.array_w[:] in block.T:
            multiply(source, target)
            columns.append(target.array_r.copy())
        return np.column_stack(columns)

    def root(self, noise):
        return self.product(self.matrix.mult, *self.matrix.createVecs(), noise)

    def root_transpose(self, duals):
        return self.product(self.matrix.multTranspose, *self.matrix.createVecs()[::-1], duals)


def test_a_users_own_prior():
    V, u, v = square(3)
    prior = Weighted(V)
    R, cell_mass = matrix(prior.form), matrix(fd.TrialFunction(prior.cells) * fd.TestFunction(prior.cells) * dx)
    problem = goed.InverseProblem(lambda m: poisson(V, m), prior, goed.Sensors(POINTS, 0.01))
    dense = Algebra(problem, R @ cell_mass @ R.T)
    assert whole(prior.std()) == pytest.approx(dense.C.diagonal() ** 0.5)
    assert_moments(prior.sample(1000, seed=0), dense.mean, dense.C)
    for method in METHODS:
        expected = np.trace(dense.covariance([1, 3]) @ matrix(u * v * dx))
        assert close(goed.AOptimal(problem, method=method), [1, 3], expected)


def test_a_users_prior_may_return_its_work_array():
    V, work = square(3)[0], {}

    class Thrifty(Weighted):
        def product(self, *arguments):
            fresh = super().product(*arguments)
            kept = work.setdefault(fresh.shape, np.empty(fresh.shape, order="F"))
            kept[:] = fresh
            return kept

    def value(prior):
        problem = goed.InverseProblem(lambda m: m, prior, goed.Sensors(POINTS, 0.01))
        return goed.GqOptimal(problem, lambda m: assemble(m**2 * dx))([1]), whole(prior.sample(2, seed=0)[0])

    for found, expected in zip(value(Thrifty(V)), value(Weighted(V)), strict=True):
        assert found == pytest.approx(expected)


def test_a_goal_may_be_an_unknown_number_or_a_product_with_one():
    mesh = fd.RectangleMesh(2, 2, 3.0, 1.0)
    prior = goed.JointPrior(a=goed.ScalarPrior(mesh, 2.0, 0.5), b=goed.ScalarPrior(mesh, 1.0, 0.1))
    x = fd.SpatialCoordinate(mesh)[0]
    problem = goed.InverseProblem(lambda m: (m.a + m.b) * x, prior, goed.Sensors([(1.0, 0.5)], 0.5))
    assert goed.GlOptimal(problem, lambda m: m.a)([0]) == pytest.approx(0.25 - 0.25**2 / (0.25 + 0.01 + 0.25))
    variance_of_product = (2.0**2 + 0.25) * (1.0 + 0.01) - 2.0**2
    assert goed.GqOptimal(problem, lambda m: assemble(m.a * dx) * m.b)([]) == pytest.approx(9 * variance_of_product)


def scribble(self, noise):
    noise *= 2
    return Weighted.root(self, noise)


BROKEN = {
    "define root": {"root": goed.Prior.root},
    "must call super": {"__init__": lambda self, V: None},
    "row for each": {"root": lambda self, noise: Weighted.root(self, noise)[int(fd.COMM_WORLD.rank == 0) :]},
    "not a list": {"root": lambda self, noise: list(Weighted.root(self, noise))},
    "not a linear map": {"root": lambda self, noise: 1 + Weighted.root(self, noise)},
    "not the transpose": {"root_transpose": lambda self, duals: 1.01 * Weighted.root_transpose(self, duals)},
    "not finite": {"root": lambda self, noise: np.nan * Weighted.root(self, noise)},
    "changes the array": {"root": scribble},
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_prior_that_breaks_the_protocol(message):
    prior = type("Broken", (Weighted,), BROKEN[message])(square(3)[0])
    with pytest.raises((TypeError, ValueError), match=message if fd.COMM_WORLD.rank == 0 else "Broken"):
        goed.InverseProblem(lambda m: m, prior, goed.Sensors(POINTS, 0.01))


def test_bad_unknowns(mix):
    case, problem, mesh = mix.case, mix.problem, mix.case.V.mesh()
    for call, message in (
        (lambda: goed.ModalPrior([]), "no modes"),
        (lambda: goed.ModalPrior([fd.Function(case.V), fd.Function(case.Z)]), "different function spaces"),
        (lambda: goed.ModalPrior([fd.Function(case.V)]), "all zero"),
        (lambda: goed.ModalPrior([1.0]), "not a Function"),
        (lambda: goed.ScalarPrior(mesh, 1.0, 0.0), "std must be .* positive"),
        (lambda: goed.ScalarPrior(mesh, fd.SpatialCoordinate(mesh)[0], 1.0), "one number"),
        (lambda: goed.JointPrior(), "by name"),
        (lambda: goed.JointPrior(a=1.0), "must be a Prior"),
        (lambda: case.problem(at={"source": 0, "zones": 0, "flux": 0}), "at lacks level"),
        (lambda: problem.simulate({**case.prior.mean._asdict(), "flow": 1}), "'flow'"),
        (lambda: problem.simulate(1.0), "a value for each of source, zones"),
        (lambda: goed.AOptimal(problem), "units.*of="),
        (lambda: goed.AOptimal(problem, of="sorce"), "no unknown 'sorce'.*'source'"),
        (lambda: goed.plot.field(case.prior.mean), "m.source"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_part_that_nothing_depends_on_or_that_is_off_the_tape():
    V, *_ = square(3)
    prior = goed.JointPrior(source=goed.BiLaplacianPrior(V, 0.1, 1.0), extra=goed.ScalarPrior(V.mesh(), 0.0, 1e-5))
    problem = goed.InverseProblem(lambda m: poisson(V, m.source), prior, goed.Sensors(POINTS, 0.01))
    with pytest.warns(UserWarning, match="Neither .* depends on the unknown 'extra'"):
        without = goed.GlOptimal(problem, lambda m: assemble(m.source * dx))
    both = goed.GlOptimal(problem, lambda m: assemble((m.source + 1e5 * m.extra) * dx))
    assert both([1]) == pytest.approx(without([1]) + 1)
    with pytest.raises(goed.ModelError, match="extra"):
        goed.InverseProblem(lambda m: poisson(V, m.source + fd.Constant(float(m.extra))), prior, problem.sensors)


def test_the_unknown_may_live_elsewhere_than_the_sensors():
    V, u, v = square(3)
    bed, half = fd.Submesh(V.mesh(), 1, 3), fd.RectangleMesh(2, 3, 0.5, 1)
    on_bed = fd.Measure("dx", bed, intersect_measures=(fd.Measure("ds", V.mesh()),))

    def from_the_bed(m):
        state = fd.Function(V)
        fd.solve(inner(grad(u), grad(v)) * dx(domain=V.mesh()) == m * v * on_bed, state, fd.DirichletBC(V, 0, 4))
        return state

    def from_one_half(m):
        return poisson(V, fd.Function(V).interpolate(m, allow_missing_dofs=True))

    for mesh, forward in ((bed, from_the_bed), (half, from_one_half)):
        Q = fd.FunctionSpace(mesh, "CG", 1)
        problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(Q, 0.1, 1.0), goed.Sensors(POINTS, 0.01))
        assert goed.DOptimal(problem)(range(6)) == pytest.approx(
            Algebra(problem, prior_matrices(Q, 0.1, 1.0)[1]).D(range(6))
        )


def test_a_very_diffuse_datum_hides_nothing_else():
    V, sensors, found = square(3)[0], goed.Sensors(POINTS, 0.01), []
    for std in (1e3, 1e8):  # either is as good as unknown
        prior = goed.JointPrior(field=goed.BiLaplacianPrior(V, 0.1, 1.0), datum=goed.ScalarPrior(V.mesh(), 0.0, std))
        problem = goed.InverseProblem(lambda m: m.field + m.datum, prior, sensors, check=False)
        found.append(goed.AOptimal(problem, of="field")(range(6)))
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_curvature_is_not_laid_at_an_unknowns_door(mix):
    design = goed.place_sensors(goed.GqOptimal(mix.problem, mix.case.goal), 1)
    linear = goed.GlOptimal(mix.problem, mix.case.goal)
    curved = 1 - linear([]) / design.empty_value, 1 - linear(design) / design.value
    assert design.variance_shares["the goal's curvature"] == pytest.approx(curved)
