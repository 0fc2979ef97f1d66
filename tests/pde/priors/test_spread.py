"""An expansion that does not fit its goal is warned of."""

import numpy as np
import pytest

import goed_fd as goed
from aquifer_models import Aquifer, gradient, level, on_a_line, outflow, problem_of


@pytest.mark.parametrize("centre", [0.8, 0.0, -1.5])
def test_an_expansion_that_does_not_fit_is_warned_of(centre):
    problem, goal = on_a_line(), lambda m: np.tanh((level(m) - centre) / (0.15 if centre else 0.05))
    for call in (
        lambda: goed.GlOptimal(problem, goal),
        lambda: goed.GqOptimal(problem, goal),
        lambda: problem.prior.goal_moments(goal),
    ):
        with pytest.warns(UserWarning, match="does not fit.*check_quadratic"):
            call()
    goed.GlOptimal(problem, lambda m: np.exp(level(m)))  # whose standard deviation is 2.2, and not 1


def test_errors_about_a_goal_give_the_right_advice():
    problem = on_a_line()
    with pytest.raises(goed.ModelError, match="comparison has no derivative.*ExceedanceOptimal"):
        goed.GlOptimal(problem, lambda m: level(m) > 0.5)
    with pytest.raises(goed.ModelError, match="use GsOptimal"):
        goed.GqOptimal(problem, lambda m: level(m) ** 3)
    calls = iter(range(1, 999))
    assert goed.GqOptimal(problem, lambda m: level(m) ** 2 + 1e-13 * (next(calls) % 3))([]) == pytest.approx(2)


def test_a_goal_expanded_apart_from_the_model_is_warned_of():
    head = Aquifer().confined
    problem = problem_of(head, at=0.5)
    with pytest.warns(UserWarning, match="Pass the same at="):
        goed.GlOptimal(problem, outflow(head))
    assert goed.GlOptimal(problem, outflow(head), at=0.5)([]) == pytest.approx(
        np.square(gradient(outflow(head), 0.5)).sum(), rel=1e-5
    )
    assert goed.place_sensors(goed.GlOptimal(problem, outflow(head), at=[0.4, 0.6]), 1).rests_on == "points"
