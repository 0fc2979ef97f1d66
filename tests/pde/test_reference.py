"""The paper's two problems, against values from an independent dense code (scikit-fem, derivatives by hand)."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import goed_fd as goed
import paper_problems
from dense import counts

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module", params=["source", "tracer"])
def paper(request):
    case = getattr(paper_problems, request.param)()
    return SimpleNamespace(case=case, problem=case.problem(), known=REFERENCE[request.param])


def comparisons(paper, problem, place=None, points=("prior_mean", "truth"), **options):
    """Each criterion with each reference design and its value. `place` renumbers the candidates."""
    place = np.arange(len(problem.sensors)) if place is None else place
    criteria = {"A": goed.AOptimal(problem, **options), "D": goed.DOptimal(problem, **options)}
    for point in points:
        at = paper.case.truth if point == "truth" else None
        criteria["Gl"] = goed.GlOptimal(problem, paper.case.goal, at, **options)
        criteria["Gq"] = goed.GqOptimal(problem, paper.case.goal, at, **options)
        for row in paper.known[f"expanded_at_{point}"]:
            for name, criterion in criteria.items():
                yield criterion, place if row["design"] == "all" else place[row["design"]], row[name]
        criteria = {}


def test_goal_values(paper):
    case = paper.case
    assert case.goal(case.prior.mean) == pytest.approx(paper.known["goal_at_prior_mean"], rel=1e-9)
    assert case.goal(case.truth) == pytest.approx(paper.known["goal_at_truth"], rel=1e-9)


@pytest.mark.every_release
@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-7), ("spectral", 1e-4), ("svd", 1e-3)])
def test_criteria(paper, method, tolerance):
    for criterion, design, value in comparisons(paper, paper.problem, method=method):
        assert criterion(design) == pytest.approx(value, rel=tolerance, abs=0)


@pytest.mark.serial
def test_randomized_is_within_four_standard_errors(paper):
    for criterion, design, value in comparisons(paper, paper.problem, points=["prior_mean"], method="randomized"):
        error = criterion.standard_error(design)
        assert abs(criterion(design) - value) <= 4 * error + 1e-7 * abs(value)
        assert error <= 0.3 * abs(value)


def test_shuffled_candidates_with_unequal_noise(paper):
    """The reference designs keep their noise, so they keep their values whatever the others have."""
    case, random = paper.case, np.random.default_rng(0)
    order = random.permutation(len(case.sensors))
    noise = case.sensors.noise_std * 10 ** random.uniform(-2, 2, len(order))
    used = [index for row in paper.known["expanded_at_truth"][:-1] for index in row["design"]]
    noise[used] = case.sensors.noise_std[used]
    problem = goed.InverseProblem(case.forward, case.prior, goed.Sensors(case.sensors.points[order], noise[order]))
    for criterion, design, value in comparisons(paper, problem, np.argsort(order)):
        if len(design) < len(order):
            assert criterion(design) == pytest.approx(value, rel=1e-7, abs=0)


def test_leading_eigenvalues(paper):
    eigenvalues, _ = paper.problem.misfit_eigenpairs(10)
    assert eigenvalues == pytest.approx(paper.known["leading_misfit_eigenvalues_all_candidates"], rel=1e-8)


def test_greedy_sequence_needs_no_pde_solve(paper):
    criterion, known = goed.GqOptimal(paper.problem, paper.case.goal), paper.known["greedy_Gq"]
    before = dict(counts(paper.problem))
    design = goed.place_sensors(criterion, 20, "greedy")
    assert list(design) == known["order"]
    assert [criterion(design[:size]) for size in range(1, 21)] == pytest.approx(known["values"], rel=1e-7, abs=0)
    assert counts(paper.problem) == before


@pytest.mark.serial
def test_default_search_reaches_the_best_known(paper):
    criterion = goed.GqOptimal(paper.problem, paper.case.goal)
    designs = {size: goed.place_sensors(criterion, int(size)) for size in paper.known["best_known_Gq"]}
    for size, best in paper.known["best_known_Gq"].items():
        assert designs[size].value <= 1.01 * best["value"]
    assert list(designs["3"]) == paper.known["best_known_Gq"]["3"]["design"]
