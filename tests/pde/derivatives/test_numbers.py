"""Models of unknown and assembled numbers."""

import firedrake as fd
import pytest
from firedrake import Constant, assemble, ds, exp

import goed_fd as goed
from aquifer_models import LINE, level, on_a_line


def test_the_check_stays_within_the_prior_where_differences_agree():
    seen = []

    def forward(m):
        seen.append(abs(value := float(level(m))))
        return m * fd.SpatialCoordinate(LINE)[0] + Constant(value)

    with pytest.raises(goed.ModelError, match="float"):
        on_a_line(forward)
    assert max(seen) <= 3


@pytest.mark.parametrize("error", [NameError, ArithmeticError])
def test_a_users_own_exception_reaches_them(error):
    def forward(m):
        if (value := level(m)) > 2.5:
            raise error("mine")
        return {"meter": [value + 0.01 * value**3]}

    problem = on_a_line(forward, kinds="meter")
    with pytest.raises(error, match="mine"):
        problem.posterior([0], [3.3])


@pytest.mark.parametrize(("function", "variance"), [(exp, 0.13), (lambda k: fd.sqrt(1 + k), 0.1)])
@pytest.mark.parametrize("cells", [2, 4])  # on three ranks, some have no cell
def test_a_function_of_an_unknown_number_times_an_assembled_one(function, variance, cells):
    line = fd.UnitIntervalMesh(cells)
    prior = goed.JointPrior(k=goed.ScalarPrior(line, 0.0, 0.2), rise=goed.ScalarPrior(line, 1.0, 0.3))
    problem = goed.InverseProblem(lambda m: m.rise * fd.SpatialCoordinate(line)[0], prior, goed.Sensors([0.5], 0.1))
    assert goed.GlOptimal(problem, lambda m: function(m.k) * assemble(m.rise * ds(1)))([]) == pytest.approx(variance)
