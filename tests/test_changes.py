"""Old and new state are never mixed, and a model's own work is no change."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, dx, grad

import goed_fd as goed
from joint import POINTS
from models import AFFINE, heat, poisson, square

STRENGTH = 1.0


def notebook():
    """A model that reads something of every sort, each a factor of its source."""
    V, *_ = square(3)
    constant, field, table = fd.Constant(1.0), fd.Function(V).assign(1.0), np.ones(2)
    settings, number, floated = SimpleNamespace(rate=1.0, options={"gain": 1.0}), 1.0, fd.Constant(1.0)

    def forward(m):
        factor = STRENGTH * number * settings.rate * settings.options["gain"] * table[1] * float(floated)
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
        "settings.rate": lambda: setattr(settings, "rate", 3.0),
        "gain": lambda: settings.options.update(gain=3.0),
        "STRENGTH": lambda: globals().update(STRENGTH=3.0),
    }
    return goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1)), changes


@pytest.mark.parametrize(
    "name", ["constant", "field", "table", "floated", "number", "settings.rate", "gain", "STRENGTH"]
)
def test_a_changed_coefficient_is_named_and_taped_again(name, monkeypatch):
    monkeypatch.setitem(globals(), "STRENGTH", 1.0)
    problem, changes = notebook()
    criterion, before = goed.DOptimal(problem), problem.misfit_eigenpairs(2)[0]
    value, posterior = criterion([1]), problem.posterior([1], [0.3])
    changes[name]()
    with pytest.warns(UserWarning, match=f"{name}.* changed since this criterion"):
        assert criterion([1]) == value
    with pytest.warns(UserWarning, match=f"{name}.* changed since this posterior"):
        posterior.goal_samples(lambda m: assemble(m * dx), 1)
    with pytest.warns(UserWarning, match=f"{name}.* changed since the problem"):
        assert problem.misfit_eigenpairs(2)[0] == pytest.approx(9 * before)
    assert goed.DOptimal(problem)([1]) < value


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


@pytest.mark.parametrize("name", ["reused_solver_in_time", "reassigned_constant", "data_loaded_at_each_step"])
def test_a_models_own_work_is_no_change_and_costs_no_run(name):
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
    problem.posterior(goed.place_sensors(criterion, 2, fixed=[0, 1]), data).goal_moments(goal)
    assert not calls


def lazily(entry):
    return lambda m: [entry(step, state) for step, state in enumerate(heat(m.function_space(), m, steps=2), 1)]


@pytest.mark.parametrize(
    "forward",
    [
        lazily(lambda step, state: step * state),
        lazily(lambda step, state: state - step),
        lazily(lambda step, state: grad(state)[step - 1]),
        lazily(lambda step, state: {"ab"[step - 1]: state}),
    ],
)
def test_a_list_of_expressions_in_one_overwritten_function_is_refused(forward):
    prior = goed.BiLaplacianPrior(square(3)[0], 0.1, 1.0)
    with pytest.raises(goed.ModelError, match="same Function twice.*yield"):
        goed.InverseProblem(forward, prior, goed.Sensors(POINTS, 0.1, kinds=list("ababab")))


def test_several_views_of_a_last_state_are_no_fault_but_a_dict_of_times_may_be():
    V = square(3)[0]
    prior, sensors = goed.BiLaplacianPrior(V, 0.1, 1.0), goed.Sensors(POINTS, 0.1, kinds=list("ababab"))

    def views(m):
        *_, last = heat(V, m, steps=3)
        return [last, last + 1, grad(last)]

    data = goed.InverseProblem(views, prior, sensors).simulate(1.0, noise=False)
    assert data[:, 1] == pytest.approx(data[:, 0] + 1)
    with pytest.warns(UserWarning, match="last value.*yield"):
        goed.InverseProblem(lambda m: dict(zip("ab", heat(V, m, steps=2), strict=True)), prior, sensors)
