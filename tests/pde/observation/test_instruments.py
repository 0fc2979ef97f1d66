"""Kinds, correlated noise, biases and gaps, against dense algebra."""

import itertools
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, ds, dx, grad
from scipy.linalg import block_diag

import goed_fd as goed
from dense import prior_matrices, quadratic_goal, whole
from joint import POINTS, Algebra
from models import heat, poisson, square

KINDS = ["logger", "dip", "gauge", "logger", "vane", "gauge", "dip"]
PLACES = POINTS[[0, 0, 1, 2, 3, 4, 5]]
DRIFT = 0.7 ** abs(np.subtract.outer(range(3), range(3)))
NOISE = [[0.02, 0.03, 0.04], 0.05, [0.01, 0.01, 0.02], 0.02, [0.3, 0.1], 0.01, 0.03]
BIAS = np.array([0.1, 0.02, 0.0, 0.05, 0.2, 0.01, 0.0])


def survey(V):
    def forward(m):
        for state in heat(V, m, steps=3):
            yield {"logger": state, "gauge": [assemble(state * ds(1)), assemble(state * dx)], "unused": 2 * state}
        yield {"dip": state, "vane": grad(state)}

    return forward


@pytest.fixture(scope="module")
def site():
    V = square(3)[0]
    sensors = goed.Sensors(
        PLACES, NOISE, [5, 1, 3, 5, 2, 3, 1], kinds=KINDS, bias_std=BIAS, correlation={"logger": DRIFT}
    )
    problem = goed.InverseProblem(survey(V), goed.BiLaplacianPrior(V, 0.1, 1.0, mean=0.5), sensors)
    blocks = []
    for kind, std, bias, count in zip(KINDS, NOISE, BIAS, [3, 1, 3, 3, 2, 3, 1], strict=True):
        std = np.broadcast_to(std, count)
        blocks.append(np.outer(std, std) * (DRIFT if kind == "logger" else np.eye(count)) + bias**2)
    mass, C = prior_matrices(V, 0.1, 1.0)
    return SimpleNamespace(V=V, problem=problem, mass=mass, dense=Algebra(problem, C, block_diag(*blocks)))


def test_each_candidate_reads_the_entries_of_its_kind(site):
    (m,) = site.problem.prior.sample(1, seed=0)
    everything = goed.InverseProblem(lambda m: heat(site.V, m, steps=3), site.problem.prior, goed.Sensors(PLACES, 1))
    data, states = site.problem.simulate(m, noise=False), everything.simulate(m, noise=False)
    assert [len(row) for row in data] == [3, 1, 3, 3, 2, 3, 1]
    assert np.hstack([data[0], data[1], data[3], data[6]]) == pytest.approx(
        [*states[0], states[1, 2], *states[3], states[6, 2]]
    )
    assert data[5] == pytest.approx([assemble(state * dx) for state in heat(site.V, m, steps=3)])
    assert site.problem.simulate(m, [5, 0]).shape == (2, 3) and site.problem.simulate(m, [6, 1]).shape == (2,)


@pytest.mark.parametrize("method", ["exact", "svd", "spectral", "randomized"])
def test_every_method(site, method):
    dense, (goal, H, g) = site.dense, quadratic_goal(site.V)
    references = {
        goed.AOptimal(site.problem, method=method): lambda rows: np.trace(dense.covariance(rows) @ site.mass),
        goed.DOptimal(site.problem, method=method): dense.D,
        goed.GqOptimal(site.problem, goal, method=method): lambda rows: dense.Gq(rows, g + H @ dense.mean, H),
    }
    for (criterion, reference), design in itertools.product(references.items(), ([1], [5, 0, 4], range(7))):
        expected = reference(dense.rows(design))
        allowed = (1e-4 if method == "svd" else 1e-6) * abs(expected) + 4 * criterion.standard_error(design)
        assert abs(criterion(design) - expected) <= allowed


def test_kinds_compete_under_every_constraint(site, folder):
    dense, (goal, H, g), cost = site.dense, quadratic_goal(site.V), site.problem.sensors.cost
    criterion = goed.GqOptimal(site.problem, goal)

    def allowed(design):
        gaps = [np.linalg.norm(PLACES[i] - PLACES[j]) for i, j in itertools.combinations(design, 2)]
        return (
            {0, 1} <= {*design}
            and cost[list(design)].sum() <= 11
            and len({2, 5} & {*design}) == 1
            and all(gap == 0 or gap >= 0.4 for gap in gaps)
        )

    designs = [d for size in range(8) for d in itertools.combinations(range(7), size) if allowed(d)]
    best = min(dense.Gq(dense.rows(design), g + H @ dense.mean, H) for design in designs)
    for search in ("auto", "greedy", "exchange", "relaxed", "exhaustive"):
        rules = {"fixed": [0], "min_distance": 0.4, "budget": 11, "quotas": [("gauge", 1, 1), ([1], 1, None)]}
        design = goed.place_sensors(criterion, search=search, **rules)
        assert allowed(list(design))
    assert design.value == pytest.approx(best) and design.kinds == [KINDS[index] for index in design]
    design.save(folder / "design.json")
    assert goed.Design.load(folder / "design.json") == design and "logger" in str(design)
    worth = criterion.worth([4, 0])
    assert worth == pytest.approx([criterion([4, 0]) - criterion({4, 0, i}) for i in range(7)], abs=1e-12)


def test_simulate_draws_the_noise():
    V, count = square(2)[0], 3000
    sensors = goed.Sensors(np.full((count, 2), 0.4), np.tile([1.0, 2, 3], (count, 1)), bias_std=1.5, correlation=DRIFT)
    problem = goed.InverseProblem(lambda m: fd.as_vector([m, 2 * m, 3 * m]), goed.BiLaplacianPrior(V, 1, 1), sensors)
    noise, expected = problem.simulate(0.0, seed=0), np.outer([1, 2, 3], [1, 2, 3]) * DRIFT + 2.25
    white = np.linalg.solve(np.linalg.cholesky(expected), noise.T)
    assert abs(white @ white.T / count - np.eye(3)).max() < 5 * (2 / count) ** 0.5
    assert (problem.simulate(0.0, [7, 2], seed=0) == noise[[7, 2]]).all()


def test_gaps(site):
    problem, dense, design = site.problem, site.dense, [3, 1, 0, 4, 5]
    data = problem.simulate(problem.prior.sample(1, seed=1)[0], design, seed=1)
    data[0][1] = data[1][0] = data[4][:] = np.nan
    flat = np.hstack(data)
    rows, flat = dense.rows(design)[~np.isnan(flat)], flat[~np.isnan(flat)]
    masked = [np.ma.array(np.nan_to_num(row, nan=-9999.0), mask=np.isnan(row)) for row in data]
    for posterior in (
        problem.posterior(design, data),
        problem.posterior(design, masked),
        problem.posterior([3, 0, 4], [data[0], data[2], data[3]]),
    ):
        assert whole(posterior.mean) == pytest.approx(dense.posterior_mean(rows, flat))
        assert whole(posterior.std()) == pytest.approx(dense.covariance(rows).diagonal() ** 0.5)
    assert whole(problem.posterior([1], [np.nan]).std()) == pytest.approx(dense.C.diagonal() ** 0.5)


def test_a_sheets_kinds_matter_only_to_a_model_that_gives_dicts(site, folder):
    def place(sensors, **constraints):
        problem = goed.InverseProblem(lambda m: poisson(site.V, m), site.problem.prior, sensors)
        return goed.place_sensors(goed.DOptimal(problem), 2, **constraints)

    sheet, twins = folder / f"sites_{fd.COMM_WORLD.rank}.csv", [(0.5, 0.5), (0.5, 0.5), (0.2, 0.9)]
    sheet.write_text("x,y,kind\n0.5,0.5,level\n0.5,0.5,heat\n0.2,0.9,level\n", encoding="utf-8")
    exported, plain = goed.Sensors.from_csv(sheet, 0.1), goed.Sensors(twins, 0.1)
    assert place(exported, min_distance=0.01) == place(plain, min_distance=0.01)
    with pytest.warns(UserWarning, match="repeated candidates: .*'level'.*'heat'"):
        assert place(exported, fixed=[0, 1]).kinds is None
    for meant in (
        goed.Sensors(twins, 0.1, kinds=exported.kinds),
        goed.Sensors.from_csv(sheet, 0.1, columns={"kind": "kind"}),
    ):
        assert place(meant, fixed=[0, 1], min_distance=0.01).kinds == ["level", "heat"]


def test_a_design_keeps_the_correlation_of_its_own_kinds_only(site):
    criterion = goed.DOptimal(site.problem)
    assert list(goed.place_sensors(criterion, 1, quotas=[("logger", 1, 1)]).correlation) == ["logger"]
    assert goed.place_sensors(criterion, 1, quotas=[("logger", 0, 0)]).correlation is None


def test_bad_instruments(site):
    V, prior = site.V, site.problem.prior

    def build(forward=None, noise=0.1, kinds=KINDS, **options):
        return goed.InverseProblem(forward or survey(V), prior, goed.Sensors(PLACES, noise, kinds=kinds, **options))

    criterion = goed.DOptimal(site.problem)
    for call, message in (
        (lambda: build(kinds=[*KINDS[:-1], "dipp"]), "never gives the kind 'dipp'.*candidate 6"),
        (lambda: build(kinds=None), "Pass kinds="),
        (lambda: build(kinds=[*KINDS[:-1], "gauge"]), "2 numbers for the kind 'gauge', which has 3"),
        (lambda: build(lambda m: [m, {"dip": 2 * m}]), "both dicts and bare fields"),
        (lambda: build(correlation={"logger": np.eye(2)}), "size 2, but it takes 3"),
        (lambda: build(noise=np.ones((7, 3))), "3 values for candidate 1 .* takes 1"),
        (lambda: site.problem.posterior([0, 1], [np.zeros(2), np.zeros(2)]), r"lengths \[3, 1\]"),
        (lambda: site.problem.posterior([0, 1], [[0, np.inf, 0], 0]), "reading 1 of candidate 0 .* infinite"),
        (lambda: goed.place_sensors(criterion, 2, quotas=[([0], 2, 1)]), "at least 2 sensors and at most 1"),
        (lambda: goed.place_sensors(criterion, 2, quotas=([0], 0, 1)), r"\(indices, least, most\)"),
        (lambda: goed.place_sensors(criterion, 2, quotas=[("gage", 0, 1)]), "kind 'gage'.*'gauge'"),
        (lambda: goed.place_sensors(criterion, 2, quotas=[([9], 0, 1)]), "out of range"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_numbers_stay_numbers_when_a_constant_or_an_unknown_scales_them(site):
    V, scale = site.V, fd.Constant(2.0)
    prior = goed.JointPrior(field=site.problem.prior, gain=goed.ScalarPrior(V.mesh(), 3.0, 0.1))
    sensors = goed.Sensors(POINTS[:2], 0.1, kinds=["meter"] * 2)

    def forward(m):
        return {"meter": [assemble(m.field * dx) / scale, m.gain * assemble(m.field * ds)]}

    problem = goed.InverseProblem(forward, prior, sensors, at=prior.mean)
    assert problem.simulate(prior.mean, noise=False) == pytest.approx([0.25, 6.0])
    C = block_diag(site.dense.C, 0.01)
    assert goed.DOptimal(problem)([0, 1]) == pytest.approx(Algebra(problem, C).D([0, 1]))


def test_an_outlier_under_correlated_noise_is_measured_against_the_other_readings(site):
    problem, dense = site.problem, site.dense
    data = problem.simulate(problem.prior.mean, seed=0)
    data[3][1] += 2.0
    inverse = np.linalg.inv(dense.F @ dense.C @ dense.F.T + dense.N)
    surprise = abs(inverse @ (np.hstack(data) - dense.offset) / inverse.diagonal() ** 0.5).max()
    with pytest.warns(UserWarning, match=f"reading 1 of candidate 3 .* lies {surprise:.3g} deviations"):
        problem.posterior(range(7), data)


def test_a_crews_sheet_gives_the_posterior_of_its_readings(site, folder):
    """Only the logger's correlation tells the design how many readings a sensor takes. The other rows are padded."""
    problem = site.problem
    design = goed.place_sensors(goed.DOptimal(problem), 4, "greedy", fixed=[1, 3, 5, 6])
    readings = {1: [0.4], 3: [0.1, np.nan, np.nan], 5: [np.nan, 0.2, 0.3], 6: [np.nan]}
    if problem.prior.mean.comm.rank == 0:
        sheet = "index,value_1,value_2,value_3,value_4\n6\n5,,0.2,0.3\n3,0.1\n1,0.4\n"
        (folder / "results.csv").write_text(sheet, encoding="utf-8")
    problem.prior.mean.comm.barrier()
    data = design.read_data(folder / "results.csv")
    right = problem.posterior(design, [readings[index] for index in design])
    assert whole(problem.posterior(design, data).mean) == pytest.approx(whole(right.mean))

    data[list(design).index(1)][1] = 0.5
    with pytest.raises(ValueError, match="this design needs"):
        problem.posterior(design, data)
