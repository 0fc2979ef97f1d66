"""ExceedanceOptimal, against closed forms and brute force."""

import firedrake as fd
import numpy as np
import pytest
from scipy.special import ndtr, ndtri, owens_t

import goed_fd as goed
from strip import Strip, on_a_line


@pytest.mark.every_release
@pytest.mark.parametrize("beta", [0.4, -1.3, 3.719])
def test_exceedance_is_exact_for_a_linear_goal(beta, folder):
    problem, goal = on_a_line(lambda m, x: m.a + m.b * x)
    goed.ExceedanceOptimal(problem, goal, 1 + beta * 5**0.5).save(folder / "study.npz")
    decision, explained = goed.load(folder / "study.npz"), (1 + 4 * 0.9) ** 2 / (1 + 4 * 0.81 + 0.09)
    means = np.linspace(-9, 9, 20001)
    p = ndtr((means * explained**0.5 - beta * 5**0.5) / (5 - explained) ** 0.5)
    assert decision.probability == pytest.approx(ndtr(-beta), rel=1e-9)
    assert decision([1]) == pytest.approx(np.average(p * (1 - p), weights=np.exp(-(means**2) / 2)), rel=1e-7)
    assert "wrong call" in (text := str(goed.place_sensors(decision, 1))) and "deviation" not in text


@pytest.mark.serial
@pytest.mark.parametrize("limit", [0.4, 0.9])
def test_exceedance_on_a_nonlinear_aquifer(limit):
    strip = Strip(0.05, 0.5)
    decision, heads = goed.ExceedanceOptimal(strip.problem, strip.goal, limit), strip.heads(400_000)
    exceeds = heads[:, 3] > limit
    assert strip.runs <= 15 * 64 and min(decision.probability, 1 - decision.probability) == pytest.approx(
        min(exceeds.mean(), 1 - exceeds.mean()), rel=0.25
    )
    for candidate in range(3):
        bins = ((heads[:, candidate] + 0.05 * np.random.default_rng(1).standard_normal(len(heads)) + 1) / 0.01).astype(
            int
        )
        p = (np.bincount(bins, exceeds) / np.maximum(np.bincount(bins), 1))[bins]
        assert decision([candidate]) == pytest.approx(np.mean(p * (1 - p)), rel=0.25)


def test_a_limit_out_of_reach_and_one_crossed_twice_are_named():
    problem, goal = on_a_line(lambda m, x: m.a + m.b * x)
    for bounded, limit in ((goal, 100.0), (lambda m: np.tanh(goal(m)), -2.0), (lambda m: goal(m) ** 2, -1.0)):
        with pytest.raises(ValueError, match="cannot reach the limit"):
            goed.ExceedanceOptimal(problem, bounded, limit, samples=3)
    with pytest.warns(UserWarning, match="crosses the limit twice"):
        square = goed.ExceedanceOptimal(problem, lambda m: goal(m) ** 2, 9.0, samples=3)
    assert square.probability == pytest.approx(ndtr(-2 / 5**0.5) + ndtr(-4 / 5**0.5), rel=0.05)


def three_cells(ensemble=None):
    """Each cell has a standard normal unknown and a sensor of its own. Gives the problem, and the cells' values."""
    mesh = fd.UnitIntervalMesh(3, comm=ensemble.comm if ensemble else fd.COMM_WORLD)
    V, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)[0]
    centres = [1 / 6, 1 / 2, 5 / 6]
    cells = [fd.Function(V).interpolate(fd.conditional(abs(x - fd.Constant(at)) < 0.1, 1, 0)) for at in centres]
    problem = goed.InverseProblem(lambda m: m, goed.ModalPrior(cells), goed.Sensors(centres, 0.1), ensemble=ensemble)
    return problem, lambda m, count: [fd.assemble(3 * m * cell * fd.dx) for cell in cells[:count]]


def doubt_by_sampling(exceeds, design, draws=1_000_000):
    """Half the chance that the truth and a draw of the posterior disagree about the limit."""
    truth, noise, fresh = np.random.default_rng(0).standard_normal((3, 3, draws))
    precision = np.isin(range(3), design)[:, None] / 0.1**2
    drawn = (precision * (truth + 0.1 * noise) + np.sqrt(1 + precision) * fresh) / (1 + precision)
    return np.mean(exceeds(truth) != exceeds(drawn)) / 2


def smooth_maximum(values):
    return np.log(sum(np.exp(8 * value) for value in values)) / 8


WORST_OF = {  # the number of places, the goal of assembled numbers, the same of arrays, and the limit
    "two that tie": (2, max, np.maximum.reduce, 1.0),
    "three that are unlikely": (3, max, np.maximum.reduce, 2.7),
    "two that differ": (
        2,
        lambda z: max(0.3 * z[0] + 1.3, z[1]),
        lambda z: np.maximum(0.3 * z[0] + 1.3, z[1]),
        2.0,
    ),
    "a smooth maximum": (2, smooth_maximum, smooth_maximum, 1.5),
    "both sides": (1, lambda z: z[0] ** 2, lambda z: z[0] ** 2, 2.0),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", WORST_OF)
def test_the_worst_of_several_places(name, tmp_path):
    count, goal, of_arrays, limit = WORST_OF[name]
    problem, values = three_cells()
    goed.ExceedanceOptimal(problem, lambda m: goal(values(m, count)), limit, samples=32).save(tmp_path / "study.npz")
    decision = goed.load(tmp_path / "study.npz")
    for design in ([], [0], [1], [0, 1], [0, 1, 2]):
        expected = doubt_by_sampling(lambda z: of_arrays(z[:count]) > limit, design)
        assert decision(design) == pytest.approx(expected, rel=0.12)
    assert sorted(goed.place_sensors(decision, count)) == list(range(count))


@pytest.mark.serial
def test_more_places_than_the_lines_can_follow_are_warned_of():
    problem, values = three_cells()
    with pytest.warns(UserWarning, match="several places.*follows only 1"):
        goed.ExceedanceOptimal(problem, lambda m: max(values(m, 3)), 2.0, samples=7)


@pytest.mark.serial
def test_each_crossing_counts_by_the_priors_density_there():
    """The limit is the parabola a = 2 + b² / 6. Only where it is crossed at an unlikely b does b matter."""
    problem, values = three_cells()

    def goal(z):
        return z[0] - z[1] ** 2 / 6

    decision = goed.ExceedanceOptimal(problem, lambda m: goal(values(m, 2)), 2.0)
    b = np.linspace(-8, 8, 2001)
    density = np.exp(-(b**2 + (2 + b**2 / 6) ** 2) / 2)
    ratio = (density @ np.sqrt(1 / 101 + b**2 / 9)) / (density @ np.sqrt(1 + b**2 / 9))
    probability = np.average(ndtr(-2 - b**2 / 6), weights=np.exp(-(b**2) / 2))
    expected = 2 * owens_t(ndtri(probability), ratio / np.sqrt(2 - ratio**2))
    error = decision.standard_error([0])
    assert decision([0]) == pytest.approx(expected, rel=0.1) and 0.02 < error / expected < 0.15


@pytest.mark.serial
def test_a_limit_that_both_of_two_places_must_exceed():
    """Neither place has a most probable point of its own, and the lines scatter much more."""
    problem, values = three_cells()
    decision = goed.ExceedanceOptimal(problem, lambda m: min(values(m, 2)), 0.3)
    for design in ([], [0], [1], [0, 1]):
        expected = doubt_by_sampling(lambda z: z[:2].min(axis=0) > 0.3, design)
        error = decision.standard_error(design)
        assert decision(design) == pytest.approx(expected, abs=2 * error) and error < 0.3 * expected


def test_ranks_and_members_find_the_serial_ways():
    def results(ensemble):
        problem, values = three_cells(ensemble)
        decision = goed.ExceedanceOptimal(problem, lambda m: max(values(m, 2)), 1.0, samples=8)
        return [decision.probability, decision([0]), decision([1])]

    alone = results(fd.Ensemble(fd.COMM_SELF, 1))
    assert results(None) == pytest.approx(alone, rel=1e-6) and alone[1] < 0.8 * alone[0] * (1 - alone[0])
    assert results(fd.Ensemble(fd.COMM_WORLD, 1)) == pytest.approx(alone, rel=1e-6)
