"""Functions that remember their last call, and readings that tell nothing."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx
from hypothesis import given, settings
from hypothesis import strategies as st

import goed_fd as goed
from aquifer_models import Aquifer, V, gradient, outflow, problem_of
from joint import POINTS

STEPS = {
    "nothing": lambda state, m: state,
    "square": lambda state, m: Function(V).interpolate(state**2),
    "mean": lambda state, m: Function(V).assign(state * assemble(state * dx)),
    "shift": lambda state, m: Function(V).assign(state + m),
    "through NumPy": lambda state, m: Function(V, val=np.array(state.dat.data_ro_with_halos)),
}
HEADS = ["confined", "warm", "cold", "wet", "wet_for_a_while", "as_it_was_left"]


@pytest.mark.serial
@settings(max_examples=25)
@given(st.sampled_from(HEADS[:5]), st.sampled_from(HEADS), st.lists(st.sampled_from(list(STEPS)), max_size=2))
def test_a_composed_goal_has_the_gradient_of_plain_runs_or_we_say_why_not(model, head, steps):
    def goal_of(aquifer):
        def composed(m):
            state = getattr(aquifer, model if head == "as_it_was_left" and aquifer is fresh else head)(m)
            for step in steps:
                state = STEPS[step](state, m)
            return state

        return outflow(composed)

    shared, fresh = Aquifer(), Aquifer()
    is_sound = "through NumPy" not in steps and head != "as_it_was_left" and "wet" not in (model, head)
    is_sound &= model != "wet_for_a_while" or head == model
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            found = goed.GlOptimal(problem_of(getattr(shared, model)), goal_of(shared))([])
    except (goed.ModelError, UserWarning):
        assert not is_sound
        return
    if model == "wet":  # every run of that model leaves the recharge so, and the goal is then as it is written
        fresh.recharge.assign(3.0)
    if head == "wet_for_a_while" or model != "wet_for_a_while":
        assert found == pytest.approx(np.square(gradient(goal_of(fresh))).sum(), rel=1e-4)


@pytest.mark.parametrize("engine", ["assembled", "pyadjoint"])
def test_an_iteration_from_its_last_answer_has_the_derivative_of_one_from_afresh(engine):
    warm, cold = Aquifer().warm, Aquifer().cold
    sensors = goed.Sensors(POINTS[:1], 0.01)
    found = goed.GsOptimal(problem_of(warm, sensors, engine=engine, check=False), outflow(warm), samples=2)([0])
    assert found == pytest.approx(goed.GsOptimal(problem_of(cold, sensors), outflow(cold), samples=2)([0]), rel=1e-6)


def test_a_goal_that_reads_the_models_state_is_refused_everywhere():
    aquifer = Aquifer()
    problem, goal = problem_of(aquifer.confined), outflow(aquifer.as_it_was_left)
    posterior = problem.posterior([0], [1.2])
    for call in (
        lambda: goed.GqOptimal(problem, goal),
        lambda: problem.rehearse([0], goal, 2),
        lambda: posterior.forecast(goal),
    ):
        with pytest.raises(goed.ModelError, match="state that an earlier call has left"):
            call()


def test_a_scenario_that_is_left_set_is_named():
    aquifer = Aquifer()
    with pytest.raises(goed.ModelError, match="changed during a call of the goal"):
        problem_of(aquifer.confined).rehearse([0], outflow(aquifer.wet), 2)
    aquifer = Aquifer()
    with pytest.warns(UserWarning, match="an earlier call of another goal"):
        goed.GlOptimal(problem_of(lambda m: m), [outflow(aquifer.wet), outflow(aquifer.confined)])


def test_an_iteration_that_starts_converged_is_named():
    def forward(m):
        state, last = Function(V), Function(V)
        for _ in range(50):
            last.assign(state), state.assign(m + 0.3 * last)
            if fd.errornorm(state, last) < 1e-10:
                break
        return state

    with pytest.raises(goed.ModelError, match="loop ends on a tolerance at .*test_guard.py"):
        problem_of(forward)


def test_readings_that_tell_nothing_are_warned_of():
    head = Aquifer().confined
    with pytest.warns(UserWarning, match="No reading changes.*deepcopy"):
        problem_of(lambda m: head(m) - head(m))
    with pytest.warns(UserWarning, match="noise_std of candidate 1 .* boundary condition"):
        problem_of(lambda m: head(m) - 1, goed.Sensors([(0.5, 0.5), (0, 0.45)], [0.01, 1e-13]))


def test_one_kind_that_tells_nothing_is_named():
    head = Aquifer().confined
    sensors = goed.Sensors(POINTS, 0.01, kinds=["level", "change"] * 3)
    with pytest.warns(UserWarning, match="No reading of the kind 'change' changes.*deepcopy"):
        problem_of(lambda m: {"level": head(m), "change": head(m) - head(m)}, sensors)


@pytest.mark.parametrize("atol", [1e-5, 1e-4])
def test_a_warm_start_with_an_absolute_tolerance_raises_no_alarm(atol):
    def variance(parameters):
        aquifer = Aquifer()
        aquifer.solver = fd.LinearVariationalSolver(aquifer.solver._problem, solver_parameters=parameters)
        problem = problem_of(lambda m: aquifer.confined(m) + 0.05 * m)
        return goed.GqOptimal(problem, outflow(aquifer.confined))([1, 3])

    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": atol}
    assert variance(loose) == pytest.approx(variance(None), rel=0.01)


def test_an_absolute_tolerance_excuses_no_wrong_derivative():
    aquifer = Aquifer()
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e-4}
    aquifer.solver = fd.LinearVariationalSolver(aquifer.solver._problem, solver_parameters=loose)
    with pytest.warns(UserWarning, match=r"could not be checked.*ksp_atol.*\.dat\.data"):
        problem_of(lambda m: aquifer.confined(m) + 0.05 * STEPS["through NumPy"](m, m))
