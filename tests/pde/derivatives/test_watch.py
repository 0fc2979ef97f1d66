"""Old and new state are never mixed, and a model's own work is no change."""

from argparse import Namespace
from contextlib import nullcontext
from dataclasses import asdict, dataclass

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, dx, grad
from firedrake.petsc import PETSc

import goed_fd as goed
from joint import POINTS
from models import AFFINE, heat, poisson, square

STRENGTH = 1.0


class Defaults:
    default = 1.0


@dataclass(slots=True)
class Settings(Defaults):
    flags: Namespace
    table: dict


def notebook():
    """A model that reads something of every sort, each a factor of its source."""
    V, *_ = square(3)
    constant, field, table = fd.Constant(1.0), fd.Function(V).assign(1.0), np.ones(2)
    settings, number, floated = Settings(Namespace(gain=1.0), {"rate": 1.0}), 1.0, fd.Constant(1.0)

    def forward(m):
        factor = (
            STRENGTH
            * number
            * settings.flags.gain
            * settings.table["rate"]
            * settings.default
            * table[1]
            * float(floated)
        )
        return poisson(V, fd.Constant(factor) * constant * field * m)

    def rebind():
        nonlocal number
        number = 3.0

    view = field.dat.data
    changes = {
        "constant": lambda: constant.assign(3.0),
        "field": lambda: view.fill(3.0) or field.dat.data,
        "table": lambda: table.fill(3.0),
        "floated": lambda: floated.assign(3.0),
        "number": rebind,
        "rate": lambda: settings.table.update(rate=3.0),
        "default": lambda: setattr(settings, "default", 3.0),
        "gain": lambda: setattr(settings.flags, "gain", 3.0),
        "STRENGTH": lambda: globals().update(STRENGTH=3.0),
    }
    return goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1)), changes


@pytest.mark.parametrize(
    "name", ["constant", "field", "table", "floated", "number", "rate", "default", "gain", "STRENGTH"]
)
def test_a_changed_coefficient_is_taped_again(name, monkeypatch):
    monkeypatch.setitem(globals(), "STRENGTH", 1.0)
    problem, changes = notebook()
    criterion, before = goed.DOptimal(problem), problem.misfit_eigenpairs(2)[0]
    value, posterior = criterion([1]), problem.posterior([1], [0.3])
    changes[name]()
    is_on_the_tape, called = name in ("constant", "field"), "Something" if name in ("rate", "default", "gain") else name
    with (
        pytest.warns(UserWarning, match=f"{name} has changed since this criterion") if is_on_the_tape else nullcontext()
    ):
        assert criterion([1]) == value
    with pytest.warns(UserWarning, match=f"{called}.* changed since this posterior"):
        posterior.goal_samples(lambda m: assemble(m * dx), 1)
    with pytest.warns(UserWarning, match=f"{called}.* changed since the problem"):
        assert problem.misfit_eigenpairs(2)[0] == pytest.approx(9 * before)
    assert goed.DOptimal(problem)([1]) < value


@dataclass
class Record:
    gain: float = 1.0


@pytest.mark.parametrize("name", ["record", "daily", "clipped", "restored"])
def test_a_change_is_seen_however_the_model_gets_at_it(name):
    V = square(3)[0]
    record, daily, clipped, restored = Record(), [1.0] * 3650, fd.Function(V).assign(1.0), fd.Constant(1.0)

    @PETSc.Log.EventDecorator()
    def forward(m):
        clipped.interpolate(fd.max_value(clipped, 1e-3))
        usual = float(restored)
        restored.assign(usual * daily[100] * sum(asdict(record).values()))
        state = poisson(V, restored * clipped * m)
        restored.assign(usual)
        return state

    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1))
    before = problem.misfit_eigenpairs(2)[0]
    changes = {
        "record": lambda: setattr(record, "gain", 3.0),
        "daily": lambda: daily.insert(100, 3.0),
        "clipped": lambda: clipped.assign(3.0),
        "restored": lambda: restored.assign(3.0),
    }
    changes[name]()
    with pytest.warns(UserWarning, match="changed since the problem"):
        assert problem.misfit_eigenpairs(2)[0] == pytest.approx(9 * before)


def test_a_change_that_is_undone_and_a_change_to_the_goal():
    (problem, _), weight = notebook(), fd.Constant(1.0)
    criterion = goed.GlOptimal(problem, lambda m: assemble(weight * m * dx))
    value = criterion([0])
    weight.assign(2.0)
    with pytest.warns(UserWarning, match="weight has changed"):
        goed.place_sensors(criterion, 1)
    weight.assign(1.0)
    assert criterion([0]) == value


def test_changed_sensors_and_prior_means():
    problem, _ = notebook()
    sensors, before = problem.sensors, problem.misfit_eigenpairs(1)[0]
    criterion = goed.DOptimal(problem)
    sensors.cost, sensors.names = np.arange(6.0), list("abcdef")
    assert goed.place_sensors(criterion, budget=0).names == ["a"]
    sensors.noise_std = np.full(6, 0.2)
    with pytest.warns(UserWarning, match="sensors.noise_std has changed"):
        assert problem.misfit_eigenpairs(1)[0] == pytest.approx(before / 4)
    expected = problem.simulate(1.0, noise=False)[::-1]
    sensors.points = POINTS[::-1]
    with pytest.warns(UserWarning, match="sensors.points has changed"):
        assert problem.simulate(1.0, noise=False) == pytest.approx(expected)
    problem.prior.mean.assign(2.0)
    with pytest.warns(UserWarning, match="prior.mean has changed"):
        assert assemble(problem.posterior([], []).mean * dx) == pytest.approx(2.0)


def test_a_changed_boundary_value():
    V, u, v = square(3)
    bc, state = fd.DirichletBC(V, 0.0, 1), fd.Function(V)

    def forward(m):
        fd.solve(fd.inner(grad(u), grad(v)) * dx == m * v * dx, state, bc)
        return state

    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.01))
    bc.set_value(0.05)
    with pytest.warns(UserWarning, match="has changed"):
        assert fd.norm(problem.posterior(range(6), np.full(6, 0.05)).mean) < 1e-9


def test_modes_move_with_their_mesh_and_a_users_prior_may_not_change():
    V = square(3)[0]
    problem = goed.InverseProblem(lambda m: m, goed.ModalPrior([fd.Function(V).assign(1)]), goed.Sensors(POINTS, 0.1))
    assert goed.AOptimal(problem)([]) == pytest.approx(1)
    V.mesh().coordinates.dat.data[:] *= 2
    with pytest.warns(UserWarning, match="the mesh has changed"):
        assert goed.AOptimal(problem)([]) == pytest.approx(4)

    class Rough(goed.Prior):
        scale = 1.0

        def root(self, noise):
            return self.scale * noise

    prior = Rough(fd.Function(V))
    problem = goed.InverseProblem(lambda m: m, prior, problem.sensors)
    prior.scale = 10.0
    for call in (prior.std, lambda: goed.DOptimal(problem)):
        with pytest.raises(ValueError, match="Rough has changed"):
            call()


def test_a_moved_mesh():
    (problem, _), other = notebook(), square(3)[0]
    elsewhere = goed.InverseProblem(lambda m: fd.Function(other).interpolate(m), problem.prior, problem.sensors)
    other.mesh().coordinates.dat.data[:] = other.mesh().coordinates.dat.data_ro ** 1.2
    with pytest.warns(UserWarning, match="the mesh has changed"):
        x = fd.SpatialCoordinate(problem.prior.mean.function_space().mesh())[0]
        assert elsewhere.simulate(x, noise=False) == pytest.approx(POINTS[:, 0])
    problem.prior.mean.function_space().mesh().coordinates.dat.data[:] *= 3
    for call in (lambda: problem.simulate(1.0), problem.prior.std, lambda: goed.DOptimal(problem)):
        with pytest.raises(ValueError, match="mesh has moved"):
            call()


@pytest.mark.parametrize("name", ["masked", "mixed", "vector", "borrowed"])
def test_a_change_is_seen_in_what_the_model_writes_in_part_or_puts_back(name):
    V = square(3)[0]
    masked, borrowed = fd.Function(V).assign(1.0), fd.Function(V).assign(1.0)
    mixed, vector = fd.Function(V * V).assign(1.0), fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1)).assign(1.0)
    wall, calls = fd.DirichletBC(V, 0, 2), []

    def forward(m):
        calls.append(1)
        wall.apply(masked)
        kept = borrowed.copy(deepcopy=True)
        mixed.sub(0).assign(borrowed.assign(m))
        vector.sub(0).assign(mixed.sub(0))
        borrowed.assign(kept)
        return poisson(V, masked * borrowed * mixed[1] * vector[0] * vector[1])

    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1))
    problem.simulate(2.0)
    calls.clear()
    before = problem.misfit_eigenpairs(2)[0]
    assert len(calls) == 1
    {"masked": masked, "mixed": mixed.sub(1), "vector": vector.sub(1), "borrowed": borrowed}[name].assign(3.0)
    with pytest.warns(UserWarning, match="changed since the problem"):
        assert problem.misfit_eigenpairs(2)[0] == pytest.approx(9 * before)


@pytest.mark.parametrize("name", ["reused_solver_in_time", "reassigned_constant", "data_loaded_at_each_step"])
def test_a_models_own_work_is_no_change(name):
    (V, model), calls = AFFINE[name](), []

    def forward(m):
        calls.append(1)
        return model(m)

    def goal(m):
        return assemble(next(model(m)) ** 2 * dx)  # it leaves the work Functions at another step

    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0, 1.0), goed.Sensors(POINTS, 0.1))
    criterion = goed.GqOptimal(problem, goal)
    data = problem.simulate(2.0, [0, 1], seed=0)
    calls.clear()
    design = goed.place_sensors(criterion, 2, fixed=[0, 1])
    assert not calls
    posterior = problem.posterior(design, data)
    assert len(calls) == 1 + (name == "data_loaded_at_each_step")  # a second shows that the model loads them itself
    posterior.goal_moments(goal)


def lazily(entry):
    return lambda m: [entry(step, state) for step, state in enumerate(heat(m.function_space(), m, steps=2), 1)]


@pytest.mark.parametrize(
    "forward",
    [
        lazily(lambda step, state: step * state),
        lazily(lambda step, state: state - step),
        lazily(lambda step, state: grad(state)[step - 1]),
        lazily(lambda step, state: {"ab"[step - 1]: state}),
        lambda m: iter(lazily(lambda step, state: state + step)(m)),
        lambda m: iter([{"a": lazily(lambda step, state: state + step)(m), "b": m}]),
    ],
)
def test_a_list_of_expressions_in_one_overwritten_function_is_refused(forward):
    prior = goed.BiLaplacianPrior(square(3)[0], 0.1, 1.0)
    with pytest.raises(goed.ModelError, match="same Function twice.*yield"):
        goed.InverseProblem(forward, prior, goed.Sensors(POINTS, 0.1, kinds=list("ababab")))


@pytest.mark.parametrize("hand_over", [iter, fd.as_vector, lambda states: ({"a": one, "b": one} for one in states)])
def test_stored_states_that_are_one_function_are_doubted(hand_over):
    V = square(3)[0]

    def forward(m):
        state = fd.Function(V).assign(m)
        return hand_over([state.assign(poisson(V, state)) for _ in range(3)])

    with pytest.warns(UserWarning, match="3 readings in a row.*last value"):
        goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1, kinds=[*"ababab"]))


def test_several_views_of_a_last_state_are_no_fault_but_a_dict_of_times_may_be():
    V = square(3)[0]
    prior, sensors = goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1, kinds=list("ababab"))

    def views(m):
        *_, last = heat(V, m, steps=3)
        return [last, last + 1, grad(last)]

    data = goed.InverseProblem(views, prior, sensors).simulate(1.0, noise=False)
    assert data[:, 1] == pytest.approx(data[:, 0] + 1)
    with pytest.warns(UserWarning, match="2 readings in a row.*last value"):
        goed.InverseProblem(lambda m: iter(list(heat(V, m, steps=2))), prior, sensors)
    lazy = goed.InverseProblem(lambda m: {"a": heat(V, m, steps=3), "b": m}, prior, sensors).simulate(1.0, noise=False)
    assert lazy[0][2] == pytest.approx(data[0, 0]) and lazy[0][0] > 1.01 * lazy[0][2]
    with pytest.warns(UserWarning, match="last value.*yield"):
        goed.InverseProblem(lambda m: dict(zip("ab", heat(V, m, steps=2), strict=True)), prior, sensors)
