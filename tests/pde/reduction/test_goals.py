"""The sampled criterion, several goals, and what a design says of itself."""

from functools import partial

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from firedrake import assemble, dx

import goed_fd as goed
from dense import counts, prior_matrices, quadratic_goal, whole
from joint import POINTS, Algebra
from models import NONLINEAR, poisson, square


@pytest.fixture(scope="module")
def affine():
    V = square(3)[0]
    sensors = goed.Sensors(POINTS, 0.02, cost=[1, 2, 1, 3, 1, 2])
    problem = goed.InverseProblem(lambda m: poisson(V, m), goed.BiLaplacianPrior(V, 0.1, 1.0, mean=0.5), sensors)
    return problem, Algebra(problem, prior_matrices(V, 0.1, 1.0)[1]), V


def total(m):
    return assemble(m * dx)


def test_a_nonlinear_model_is_linearised_at_each_sample():
    V, forward = NONLINEAR["log_permeability"]()
    prior, (goal, H, g) = goed.BiLaplacianPrior(V, 0.2, 2.0), quadratic_goal(V)
    problem = goed.InverseProblem(forward, prior, goed.Sensors(POINTS, 0.02), at=0.0)
    criterion, C, samples = (
        goed.GsOptimal(problem, goal, samples=2, seed=3),
        prior_matrices(V, 0.2, 2.0)[1],
        prior.sample(2, 3),
    )
    models = [(Algebra(problem, C, at=m, step=1e-4), g + H @ whole(m)) for m in samples]

    def terms(design):
        return np.array([slope @ dense.covariance(design) @ slope for dense, slope in models])

    assert criterion([4, 1]) == pytest.approx(terms([4, 1]).mean(), rel=1e-6)
    assert criterion.standard_error([4, 1]) == pytest.approx(terms([4, 1]).std(ddof=1) / 2**0.5, rel=1e-5)
    best, solves = min(terms([i, j]).mean() for i in range(6) for j in range(i)), counts(problem).copy()
    designs = [
        goed.place_sensors(criterion, 2, search) for search in ("auto", "exhaustive", "relaxed", "exchange", "greedy")
    ]
    assert [design.value for design in designs[:2]] == pytest.approx([best, best], rel=1e-6)
    assert all(design.value <= designs[-1].value * (1 + 1e-9) for design in designs[:2] + designs[3:])
    assert counts(problem) == solves


def test_a_goal_with_a_kink_has_its_closed_form(affine):
    """The slope of |∫(m − mean)| is ± that of ∫m, at every sample."""
    problem, *_ = affine
    criterion = goed.GsOptimal(problem, lambda m: abs(assemble((m - 0.5) * dx)), samples=4)
    assert criterion([0, 3]) == pytest.approx(goed.GlOptimal(problem, total)([0, 3]))
    assert criterion.standard_error([0, 3]) < 1e-9 * criterion([0, 3])


def test_a_hinge_is_flat_at_some_samples(affine):
    problem, *_ = affine
    above = np.mean(problem.prior.goal_samples(total, 8, seed=0) > 0.5)
    criterion = goed.GsOptimal(problem, lambda m: max(total(m) - 0.5, 0.0), samples=8)
    assert 0 < above < 1 and criterion([0]) == pytest.approx(above * goed.GlOptimal(problem, total)([0]))


def test_the_model_is_checked_at_a_sample_too(affine):
    problem, _, V = affine

    def forward(m):
        cube = fd.Function(V)
        cube.dat.data[:] = m.dat.data_ro**3
        return m + m**2 + cube

    flat = goed.InverseProblem(forward, problem.prior, problem.sensors, at=0.0)
    with pytest.raises(goed.ModelError, match="derivative of the forward model"):
        goed.GsOptimal(flat, total, samples=2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_sample_that_diverges_is_named(affine):
    problem, *_ = affine
    lowest = problem.prior.goal_samples(total, 6, seed=0)
    limit = np.sort(lowest)[:2].mean()
    with pytest.raises(goed.SolveError, match=f"prior sample {lowest.argmin()},.*seed=0"):
        goed.GsOptimal(problem, lambda m: np.log(assemble((m - limit) * dx)), samples=6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(goed.GlOptimal, {}), (goed.GsOptimal, {"samples": 3})]
    + [(goed.GqOptimal, {"method": method}) for method in ("exact", "spectral", "randomized")],
)
def test_several_goals(affine, kind, options, folder):
    problem, _, V = affine
    goals = [total, quadratic_goal(V)[0]]
    each = [kind(problem, goal, **options) for goal in goals]
    before, after = (np.array([criterion(design) for criterion in each]) for design in ([], [1, 4]))
    assert kind(problem, goals, weights=[2, 0.5], **options)([1, 4]) == pytest.approx(after @ [2, 0.5])
    design = goed.place_sensors(kind(problem, goals, **options), 2, "greedy", fixed=[1, 4])
    assert (design.empty_value, design.value) == pytest.approx((2, (after / before).sum()))
    assert [*design.goal_std_before, *design.goal_std_after] == pytest.approx(np.sqrt([*before, *after]))
    design.save(folder / "design.json")
    assert goed.Design.load(folder / "design.json") == design
    assert "total" in str(design) and f"{after[0] ** 0.5:.4g}" in str(design)


def test_a_design_says_what_its_deviation_rests_on(affine):
    problem, _, V = affine
    square_goal, cubic = quadratic_goal(V)[0], lambda m: assemble(m**3 * dx)
    for criterion, rests_on in (
        (goed.AOptimal(problem), "exact"),
        (goed.GlOptimal(problem, total), "exact"),
        (goed.GqOptimal(problem, square_goal), "exact"),
        (goed.AOptimal(problem, rank=1), "approximation"),
        (goed.GlOptimal(problem, square_goal), "point"),
        (goed.GqOptimal(problem, cubic), "point"),
        (goed.GqOptimal(problem, lambda m: square_goal(m) ** 2), "point"),
        (goed.GsOptimal(problem, cubic, samples=2), "samples"),
    ):
        assert goed.place_sensors(criterion, 1).rests_on == rests_on


def test_a_design_after_a_laplace_approximation_is_not_called_exact():
    mesh, sensors = square(2)[0].mesh(), goed.Sensors([(0.5, 0.5)], 0.1)
    prior = goed.ScalarPrior(mesh, 1.0, 0.3)
    for first, rests_on in ((lambda m: 2 * m, "exact"), (lambda m: m * m, "approximation")):
        posterior = goed.InverseProblem(first, prior, sensors, at=1.0).posterior([0], [1.5])
        later = goed.InverseProblem(lambda m: m.old + m.new, goed.JointPrior(old=posterior, new=prior), sensors)
        assert goed.place_sensors(goed.DOptimal(later), 1).rests_on == rests_on


def test_a_model_that_is_linearised_at_each_sample_gives_no_shares():
    mesh = square(2)[0].mesh()
    prior = goed.JointPrior(seen=goed.ScalarPrior(mesh, 0.0, 1.0), unseen=goed.ScalarPrior(mesh, 0.0, 0.2))
    problem = goed.InverseProblem(lambda m: m.seen**3 + m.seen, prior, goed.Sensors([(0.5, 0.5)], 0.01), at=prior.mean)
    sampled, linear = (
        goed.place_sensors(kind(problem, lambda m: total(m.seen + m.unseen)), 1)
        for kind in (partial(goed.GsOptimal, samples=4), goed.GlOptimal)
    )
    assert sampled.variance_shares is None
    assert linear.variance_shares["unseen"][1] == pytest.approx(0.2**2 / linear.value)


def test_the_worth_map_and_the_budget_curve(affine):
    problem, dense, V = affine
    criterion, g = goed.GlOptimal(problem, total), whole(assemble(fd.TestFunction(V) * dx))
    left = np.array([g @ dense.covariance(sorted({2, index})) @ g for index in range(6)])
    assert criterion.worth([2]) == pytest.approx(left[2] - left)
    dots = goed.plot.worth(criterion, [2]).collections[0]
    assert dots.get_array().max() == pytest.approx(100 * (1 - left.min() / left[2]))
    assert np.asarray(dots.get_offsets()[-1]) == pytest.approx(POINTS[left.argmin()])
    curve = goed.plot.budget_curve(criterion, budgets=[1, 4], forbidden=[0]).lines[0]
    assert curve.get_ydata() == pytest.approx(
        [goed.place_sensors(criterion, budget=b, forbidden=[0]).std for b in (1, 4)]
    )
    assert goed.plot.budget_curve(criterion, sizes=[6]).lines[0].get_ydata() == pytest.approx(
        [criterion(range(6)) ** 0.5]
    )
    plt.close("all")


def test_bad_goals_weights_and_samples(affine):
    problem, *_ = affine

    def nothing(m):
        return 0 * total(m)

    for call, message in (
        (lambda: goed.GsOptimal(problem, total, samples=1), "samples .* at least 2"),
        (lambda: goed.GlOptimal(problem, [total, total], weights=[1]), "1 weights for 2 goals"),
        (lambda: goed.GlOptimal(problem, [total, total], weights=[1, -1]), "not negative"),
        (lambda: goed.GlOptimal(problem, []), "empty"),
        (lambda: goed.GqOptimal(problem, [total, nothing]), "'nothing' has no variance"),
        (lambda: goed.GsOptimal(problem, [total, lambda m: 1.0], samples=2), "'goal 1'.*does not depend"),
        (lambda: goed.GlOptimal(problem, [total, lambda m: 1 + 1e-16 * total(m)]), "has no variance"),
        (lambda: problem.rehearse([0], total, n=1), "n must be"),
        (lambda: goed.plot.budget_curve(goed.DOptimal(problem)), "budgets= or sizes="),
    ):
        with pytest.raises(ValueError, match=message):
            call()
