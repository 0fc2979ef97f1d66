"""Every way to write a model works on the fast path: a fallback would warn, and warnings are errors."""

import numpy as np
import pytest

import goed_fd as goed
from dense import Dense, function, whole
from goed_fd._pde.derivatives.engines import engine_named
from goed_fd._pde.derivatives.goal import Expansion, goal_function
from goed_fd._pde.linalg.sparse import values
from goed_fd._pde.priors.base import gaussian_of
from models import AFFINE, NONLINEAR, goal_of, points, smooth

MODELS = AFFINE | NONLINEAR
pytestmark = pytest.mark.filterwarnings("error:goed_fd cannot factor")


@pytest.mark.parametrize("name", MODELS)
def test_criteria_match_dense_algebra(name):
    V, forward = MODELS[name]()
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=smooth(V, 1))
    sensors = goed.Sensors(points(V), noise_std=[0.02, 0.01, 0.03, 0.02, 0.05])
    problem = goed.InverseProblem(forward, prior, sensors, at=prior.mean if name in NONLINEAR else None)
    dense = Dense(problem, step=1e-4 if name in NONLINEAR else None)
    a, d = goed.AOptimal(problem), goed.DOptimal(problem)
    for design in ([3], [4, 0, 2], range(5)):
        assert a(design) == pytest.approx(dense.A(design), rel=1e-6)
        assert d(design) == pytest.approx(dense.D(design), rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_goal_derivatives_match_finite_differences(name):
    V, forward = MODELS[name]()
    goal, at, first, second = goal_of(forward), smooth(V, 1), smooth(V, 2), smooth(V, -1)
    prior = gaussian_of(goed.BiLaplacianPrior(V, 0.3, 3.0))
    taped_goal = goal_function(goal, prior.layout, engine_named(), prior.direction)
    expansion = Expansion(taped_goal, values(at), second_order=True, directions=prior.directions)
    with first.dat.vec_ro as vector:
        curved = expansion.curvature(vector.array_r[:, None].copy())
    gradient, curved = (np.concatenate(V.comm.allgather(block[:, 0])) for block in (expansion.gradient, curved))

    def value(s, t):
        return float(goal(function(V, whole(at) + s * whole(first) + t * whole(second))))

    def differences(h):
        a, b, c, d = value(h, h), value(h, -h), value(-h, h), value(-h, -h)
        return np.array([(a + b - c - d) / (4 * h), (a - b - c + d) / (4 * h * h)])

    extrapolated = (4 * differences(1e-3) - differences(2e-3)) / 3
    assert [gradient @ whole(first), curved @ whole(second)] == pytest.approx(extrapolated, rel=1e-5)
