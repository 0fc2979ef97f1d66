"""What a design says of the arrays that it rests on."""

import numpy as np
import pytest
from firedrake import assemble, dx

import goed_fd as goed
from aquifer_models import MESH, SENSORS, V
from paper_problems import grid


def test_truncated_values_and_unknown_errors_say_so(small, folder):
    problem, linear = (
        goed.InverseProblem(small.forward, small.prior, goed.Sensors(grid(8), 1.0)),
        lambda m: assemble(m * dx),
    )
    assert [
        goed.place_sensors(goed.GlOptimal(problem, linear, method=one), 1).rests_on for one in ("exact", "svd")
    ] == ["exact", "approximation"]
    goed.place_sensors(goed.AOptimal(small.problem(), method="randomized", probes=1), 1, fixed=[0]).save(
        folder / "one.json"
    )
    assert np.isnan((design := goed.Design.load(folder / "one.json")).standard_error) and "is unknown" in str(design)


def test_a_linear_goal_has_no_share_of_curvature():
    prior = goed.JointPrior(source=goed.BiLaplacianPrior(V, 0.1, 1.0), datum=goed.ScalarPrior(MESH, 0.0, 0.1))
    problem = goed.InverseProblem(lambda m: m.source + m.datum, prior, SENSORS)
    shares = goed.place_sensors(goed.GqOptimal(problem, lambda m: assemble(m.source * dx), rank=2), 3).variance_shares
    assert list(shares) == ["source", "datum", "sensor noise"] and np.sum([*shares.values()], axis=0) == pytest.approx(
        1
    )
