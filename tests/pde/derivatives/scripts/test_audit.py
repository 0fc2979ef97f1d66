"""Where a tape does not stand for its script, the one cause is named."""

import math

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake import Constant, Function, assemble, ds, dx, grad, inner

import goed_fd as goed
from dense import whole
from goed_fd._pde.derivatives.scripts.frozen import _looks_typed, _origin
from recorded import ENGINES, Recorded, heating, steady, stepper


def size(field):
    return math.sqrt(assemble(field**2 * dx))


FROZEN = {
    "root": lambda T, m: fd.sqrt(assemble(T**2 * dx)) + assemble(T * dx),
    "multiple of a norm": lambda T, m: assemble(T * dx) - 0.25 * size(T),
    "logarithm": lambda T, m: math.log(assemble(T**2 * dx)) * assemble(T * dx),
    "float of a number in use": lambda T, m: float(mean := assemble(T * dx)) * mean,
    "number in a form": lambda T, m: assemble(T**2 / assemble(T * dx) * dx),
    "float in a Constant": lambda T, m: assemble(Constant(float(assemble(T * dx))) * T * dx),
    "ratio of two norms": lambda T, m: size(T) / size(T + m) + assemble(T * dx),
    "round number": lambda T, m: size(m) + assemble(T * dx),
}


@pytest.mark.parametrize("name", FROZEN)
def test_a_number_that_left_the_tape(name):
    def script(m):
        T = steady(m, m.function_space())
        return T, FROZEN[name](T, m)

    recorded = Recorded(script)
    problem = recorded.problem()  # the field does not depend on that number
    with pytest.warns(UserWarning, match="given as the goal holds .* as a fixed number"):
        goed.GlOptimal(problem, recorded.goal)


def test_another_goal_is_no_lost_number():
    others = []

    def script(m):
        T = steady(m, m.function_space())
        others.append(assemble(T * dx))
        return T, math.exp(0.3) * assemble(T**2 * dx)

    recorded = Recorded(script)
    others.append(pyadjoint.ReducedFunctional(others[0], recorded.goal.controls, tape=recorded.tape))
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-5)


@pytest.mark.serial
def test_typed_numbers_and_computed_ones_are_told_apart():
    random = np.random.default_rng(0)
    for top, bottom in random.integers(1, 99, (100, 2)):
        assert all(map(_looks_typed, [top / bottom, 1e-7 * top, np.pi / top, math.sqrt(top), 1 / (top * 86400.0)]))
    computed = np.exp(random.uniform(-15, 15, 400)).tolist()
    assert not any(map(_looks_typed, computed))
    for number in computed[:100]:
        assert not _origin(number, computed[100:], exactly=False)
        assert "square root" in _origin(2.5 * math.sqrt(number), computed, exactly=False)


def water_table(m, method):
    """An iteration that ends on a test which is not on the tape."""
    V = m.function_space()
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    head = Function(V).assign(1.0)
    solution = Function(V)
    if method == "picard":
        equation = head * inner(grad(u), grad(v)) * dx == m * v * dx
    else:
        residual = (head * inner(grad(head), grad(v)) - m * v) * dx
        equation = fd.derivative(residual, head) == -residual
    wall = fd.DirichletBC(V, 1.0 if method == "picard" else 0.0, 1)
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(equation.lhs, equation.rhs, solution, wall))
    change = np.inf
    while change > 1e-9:
        before = whole(head)
        solver.solve()
        head.assign(solution if method == "picard" else head + solution)
        change = abs(whole(head) - before).max()
    return head, assemble(head * ds(2))


@pytest.mark.parametrize("method", ["picard", "newton"])
@pytest.mark.parametrize("mean", [0.0, 1.0])
def test_an_iteration_that_started_converged(mean, method):
    with pytest.warns(UserWarning, match="iteration that had converged after 1 pass "):
        Recorded(lambda m: water_table(m, method), start=0.0, mean=mean).problem()


@pytest.mark.parametrize("method", ["picard", "newton"])
def test_an_iteration_recorded_at_the_prior_mean_is_right_and_quiet(method):
    recorded = Recorded(lambda m: water_table(m, method))
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-3)


def branching(m):
    factor = 2.0 if assemble(m * dx) > 2 else 1.0
    T = steady(factor * m, m.function_space())
    return T, assemble(T * dx)


@pytest.mark.parametrize(("script", "start", "mean"), [(branching, 3.0, 1.0), (heating, 0.0, 0.01)])
def test_a_branch_or_a_loop_recorded_far_from_the_prior_mean(script, start, mean):
    with pytest.warns(UserWarning, match="recorded far from the prior mean"):
        Recorded(script, start, mean).problem()


def one_solve(m):
    T = steady(m, m.function_space())
    return T, assemble(T**2 * dx)


def test_a_script_without_either_may_be_recorded_anywhere():
    recorded = Recorded(one_solve, start=0.0)
    assert recorded.variance() == pytest.approx(recorded.true_variance(), rel=1e-5)


def pumping(m, fault):
    V = m.function_space()
    T = Function(V)
    old = Function(V, name="old")
    time = Constant(0.1)
    rate = Function(V, name="rate").assign(1.0, annotate=False)
    level = Function(V)
    wall = fd.DirichletBC(V, 2 * level, 1)
    solver = stepper(T, old + m * time * rate, wall)
    for step in range(3):
        solver.solve()
        if fault == "state":
            old.dat.data[:] = T.dat.data_ro
            continue
        old.assign(T)
        if fault == "time":
            time.assign(float(time) + 0.1)
        elif fault == "rate":
            rate.dat.data[:] = step
        elif fault == "level":
            level.assign(m)
        elif fault == "wall":
            wall.set_value(float(step))
        else:
            old.dat.data[:] *= 0.5
    return T, assemble(T * dx)


CAUSES = {
    "time": "Constant, such as the time, before",
    "rate": "'rate' has changed",
    "level": "Function in a boundary value before",
    "wall": "set_value",
    "state": "'old' has changed",
    "decay": "Something has changed",
}


@pytest.mark.parametrize("fault", CAUSES)
def test_a_replay_that_misses_names_one_cause(fault):
    with pytest.raises(goed.ModelError, match="misses its recorded value") as caught:
        Recorded(lambda m: pumping(m, fault)).problem()
    assert [name for name, cause in CAUSES.items() if cause in str(caught.value)] == [fault]


@pytest.mark.parametrize("fault", ["time", "rate", "level", "state"])
def test_agreement_at_zero_proves_nothing(fault):
    cause = "solves one equation again and again" if fault == "state" else CAUSES[fault]
    with pytest.warns(UserWarning, match=f"recorded at zero.*{cause}"):
        Recorded(lambda m: pumping(m, fault), start=0.0, mean=0.0).problem()


def test_a_tape_that_can_no_longer_be_compared_with_its_script():
    recorded = Recorded(lambda m: pumping(m, "decay"))
    recorded.goal(recorded.modes[0])
    with pytest.warns(UserWarning, match="could not be checked against its script"):
        recorded.problem()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("share", [0.0, 0.1])
def test_a_goal_that_calls_a_functional(share, engine):
    recorded = Recorded(one_solve)

    def goal(m):
        return 2 * recorded.goal(m) + (share * assemble(m * dx) if share else 0.0)

    with pytest.raises(goed.ModelError, match=r"It calls a ReducedFunctional.*J1 / J2"):
        goed.GlOptimal(recorded.problem(engine), goal)


def test_a_callback_that_changes_the_control():
    recorded = Recorded(one_solve, eval_cb_pre=lambda m: m.assign(2 * m))
    with pytest.raises(goed.ModelError, match="callback eval_cb_pre"):
        recorded.variance()


def test_a_control_that_moves_the_mesh():
    def script(m):
        coordinates = m.function_space().mesh().coordinates
        coordinates.assign(Function(coordinates.function_space()).interpolate(coordinates * (1 + 0.1 * m)))
        return one_solve(m)

    with pytest.raises(goed.ModelError, match="moves the mesh of its output"):
        Recorded(script).problem()


def test_an_output_that_no_step_joins_to_the_control():
    recorded = Recorded(one_solve)
    recorded.tape.clear_tape()
    with pytest.raises(goed.ModelError, match="does not depend on m. No recorded step"):
        recorded.problem()
    with pytest.raises(goed.ModelError, match="does not depend on m. The script assigns to the control"):
        Recorded(lambda m: one_solve(m.assign(2.0))).problem()
