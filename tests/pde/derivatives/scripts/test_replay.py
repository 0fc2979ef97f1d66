"""A script's ReducedFunctionals serve as the model and the goal, or the cause is named."""

import firedrake as fd
import pyadjoint
import pytest
from firedrake import Function, assemble, dx
from pyadjoint import Control, ReducedFunctional

import goed_fd as goed
from dense import whole
from models import AFFINE, NONLINEAR, points, recording, square

MODELS = AFFINE | NONLINEAR
ENGINES = ["assembled", "pyadjoint"]


def script(constant_jacobian=True):
    """Time steps with one matrix, which depends on m."""
    V, u, v = square(3)

    def forward(m):
        state, old = Function(V), Function(V).assign(1.0)
        step = fd.LinearVariationalProblem(
            (1 + m**2) * u * v * dx + u.dx(0) * v.dx(0) * dx, old * v * dx, state, constant_jacobian=constant_jacobian
        )
        solver = fd.LinearVariationalSolver(step)
        for _ in range(3):
            solver.solve(), old.assign(state)
        return state

    return V, forward


@pytest.mark.every_release
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["linear_solve", "nonlinear_pde", "script"])
def test_reduced_functionals_serve_as_model_and_goal_and_stay_as_they_were(name, engine):
    V, forward = (MODELS | {"script": lambda: script(engine == "assembled")})[name]()
    prior, sensors = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=0.5), goed.Sensors(points(V)[:3], 0.02)
    with recording() as tape:
        control = Control(m := Function(V).assign(0.2))
        state = forward(m)
        model, goal = ReducedFunctional(state, control), ReducedFunctional(assemble(state**2 * dx), control, scale=2.0)
        pyadjoint.pause_annotation()
        before = whole(goal.derivative()), len(tape.get_blocks())
        found = goed.GqOptimal(goed.InverseProblem(model, prior, sensors, at=0.5, engine=engine), goal)([0, 2])
        assert whole(goal.derivative()) == pytest.approx(before[0], rel=1e-12) and len(tape.get_blocks()) == before[1]
        assert goal(prior.mean) == pytest.approx(2 * assemble(forward(prior.mean) ** 2 * dx))
    plain = goed.InverseProblem(forward, prior, sensors, at=0.5)
    assert found == pytest.approx(goed.GqOptimal(plain, lambda m: 2 * assemble(forward(m) ** 2 * dx))([0, 2]), rel=1e-6)


@pytest.mark.parametrize("was_called", [False, True])
def test_a_replay_that_misses_the_recorded_value_is_refused(was_called):
    V, *_ = square(3)
    prior, load = goed.BiLaplacianPrior(V, 0.3, 3.0), Function(V)
    with recording():
        control, total = Control(m := Function(V).assign(0.2)), 0.0
        for level in (1.0, 2.0):
            load.dat.data[:] = level
            total += assemble(load * m * dx)
        goal = ReducedFunctional(total, control)
        other = ReducedFunctional(total, [control, Control(load)])
    if was_called:
        goal(prior.mean)
    with pytest.raises(goed.ModelError, match="replay.*misses its recorded value.*dat.data"):
        prior.goal_moments(goal)
    with pytest.raises(ValueError, match="must have one control"):
        prior.goal_moments(other)


class Tripling(pyadjoint.Block):
    """A user's own block, which computes with NumPy."""

    def triple(self, field):
        return type(field)(field.function_space(), val=3 * field.dat.data_ro_with_halos)

    def recompute_component(self, inputs, *_):
        return self.triple(inputs[0])

    def evaluate_tlm_component(self, inputs, tlm_inputs, *_):
        return self.triple(tlm_inputs[0])

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        return self.triple(adj_inputs[0])


@pytest.mark.filterwarnings("ignore:goed_fd cannot factor")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_users_block_in_a_reduced_functional(engine):
    V, *_ = square(3)
    prior, sensors = goed.BiLaplacianPrior(V, 0.3, 3.0), goed.Sensors(points(V)[:2], 0.02)
    with recording() as tape:
        control, block = Control(m := Function(V).assign(0.2)), Tripling()
        (
            block.add_dependency(m),
            tape.add_block(block),
            block.add_output((state := block.triple(m)).create_block_variable()),
        )
        model = ReducedFunctional(state, control)
    found, plain = (goed.InverseProblem(one, prior, sensors, engine=engine) for one in (model, lambda m: 3 * m))
    assert goed.DOptimal(found)([0, 1]) == pytest.approx(goed.DOptimal(plain)([0, 1]))


def test_an_adjoint_that_goes_wrong_after_the_check_is_refused():
    V, forward = script()
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=0.5)
    with recording():
        control = Control(m := Function(V).assign(0.2))
        model = ReducedFunctional(forward(m), control)
    with pytest.raises(goed.ModelError, match='adjoint.*differs from its tangent.*engine="assembled"'):
        goed.DOptimal(goed.InverseProblem(model, prior, goed.Sensors(points(V), 0.02), at=0.5, engine="pyadjoint"))
