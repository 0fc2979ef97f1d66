"""Where the tape holds the answer, a recorded script gives it without a word. Any warning fails these tests."""

import math

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import Constant, Function, assemble, dx

import goed_fd as goed
from dense import whole
from recorded import ENGINES, Recorded, heating, steady, stepper, steps


def time_in_a_constant(m):
    T = Function(m.function_space())
    old = Function(m.function_space())
    time = Constant(0.0)
    solver = stepper(T, old + m * time, wall=time)
    for step in range(1, 4):
        time.assign(math.sin(step))
        solver.solve()
        old.assign(T)
    return T, assemble(T**2 * dx)


def control_on_the_boundary(m):
    T = Function(m.function_space())
    stepper(T, m, wall=m).solve()
    return T, assemble(T**2 * dx)


def expression_on_the_boundary(m):
    T = Function(m.function_space())
    stepper(T, m, wall=m**2).solve()
    return T, assemble(T**2 * dx)


def result_in_a_constant(m):
    mean = Constant(assemble(m * dx))
    T = steady(m * mean, m.function_space())
    return T, assemble(T**2 * dx)


def part_of_a_mixed_state(m, is_used=True):
    W = m.function_space() * m.function_space()
    u = fd.TrialFunction(W)
    v = fd.TestFunction(W)
    state = Function(W)
    old = Function(W)
    a = (fd.inner(u, v) - 0.3 * u[0] * v[1]) * dx
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, (fd.inner(old, v) + m * v[0]) * dx, state))
    part = state.subfunctions[1]
    total = 0.0
    for _ in range(3):
        total += assemble((part if is_used else state[1]) * dx)
        solver.solve()
        old.assign(state)
    return part, total


def part_that_the_script_never_uses(m):
    return part_of_a_mixed_state(m, is_used=False)


def components_of_a_vector(m):
    velocity = Function(fd.VectorFunctionSpace(m.function_space().mesh(), "CG", 1))
    velocity.interpolate(fd.as_vector([m, m**2]))
    T = steady(velocity[1], m.function_space())
    velocity.sub(0).assign(T + m)
    return velocity.sub(0), assemble(velocity**2 * dx)


def assembled_load(m):
    V = m.function_space()
    v = fd.TestFunction(V)
    load = fd.Cofunction(V.dual())
    load.assign(m**2 * v * dx)
    T = Function(V)
    fd.solve(fd.TrialFunction(V) * v * dx == load, T)
    return T, assemble(T**2 * dx)


def diagnostics_and_odd_weights(m):
    """Numbers that lead nowhere, beside numbers that nobody would type."""
    T = Function(m.function_space())
    old = Function(m.function_space())
    solver = stepper(T, old + m)
    total = 0.0
    for step in range(1, 5):
        solver.solve()
        old.assign(T)
        fd.norm(T)
        total += math.exp(-step / 7) * assemble(T**2 * dx) / 3
    return T, np.sqrt(total) / (np.pi * 0.15**2)


def initial_condition(state):
    T = Function(state.function_space())
    solver = stepper(T, state)
    for _ in steps(3):
        solver.solve()
        state.assign(T)
    return T, assemble(T**2 * dx)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "script", [time_in_a_constant, control_on_the_boundary, part_of_a_mixed_state, part_that_the_script_never_uses]
)
def test_values_that_pyadjoints_own_replay_misses(script, engine):
    recorded = Recorded(script)
    assert recorded.variance(engine) == pytest.approx(recorded.true_variance(), rel=1e-5)


@pytest.mark.parametrize(
    "script",
    [
        expression_on_the_boundary,
        result_in_a_constant,
        components_of_a_vector,
        assembled_load,
        diagnostics_and_odd_weights,
    ],
)
def test_what_the_assembled_engine_follows(script):
    recorded = Recorded(script)
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("script", "cause"), [(expression_on_the_boundary, "a boundary value"), (result_in_a_constant, "a Constant")]
)
def test_the_pyadjoint_engine_names_the_one_thing_that_it_does_not_follow(script, cause):
    with pytest.raises(goed.ModelError, match=f'does not follow {cause}.*engine="assembled"') as caught:
        Recorded(script).variance("pyadjoint")
    assert not any(other in str(caught.value) for other in ("NumPy", "loop"))


@pytest.mark.parametrize("script", [time_in_a_constant, heating])
def test_a_script_recorded_at_a_prior_mean_of_zero(script):
    recorded = Recorded(script, start=0.0, mean=0.0)
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("use", ["taylor_test", "minimize"])
def test_a_functional_that_has_been_used(use):
    recorded = Recorded(initial_condition)
    if use == "taylor_test":
        pyadjoint.taylor_test(recorded.goal, recorded.prior.mean, recorded.modes[0])
    else:
        recorded.m.assign(pyadjoint.minimize(recorded.goal, tol=1e-3))
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-5)


@pytest.mark.parametrize("is_differentiated", [False, True])
@pytest.mark.parametrize("script", [heating, initial_condition])
@pytest.mark.parametrize("schedule", ["revolve", "memory"])
def test_a_checkpoint_schedule(schedule, script, is_differentiated):
    count = 4 if script is heating else 3
    recorded = Recorded(script, schedule=Revolve(count, 2) if schedule == "revolve" else SingleMemoryStorageSchedule())
    if is_differentiated:
        recorded.goal.derivative()
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_script_and_its_tape_stay_as_they_were(engine):
    recorded = Recorded(initial_condition, start=0.9)

    def state():
        fields = [whole(recorded.m).tolist(), whole(recorded.field).tolist()]
        return fields, recorded.field.block_variable, len(recorded.tape.get_blocks()), recorded.tape.recompute_count

    before = state()
    gradient = whole(recorded.goal.derivative())
    recorded.variance(engine)
    assert state() == before
    assert whole(recorded.goal.derivative()) == pytest.approx(gradient, rel=1e-12)


class InPercent(pyadjoint.ReducedFunctional):
    def __call__(self, m):
        return 100 * super().__call__(m)


class Logging(pyadjoint.ReducedFunctional):
    def __call__(self, m):
        self.latest = float(super().__call__(m))
        return self.latest


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("kind", "factor"), [(InPercent, 100), (Logging, 1)])
def test_a_subclass_gives_what_its_own_call_does(kind, factor, engine):
    recorded = Recorded(control_on_the_boundary, kind=kind, eval_cb_pre=lambda m: assemble(m * dx))
    assert recorded.variance(engine) == pytest.approx(factor**2 * recorded.true_variance(), rel=1e-5)
