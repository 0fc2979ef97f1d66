"""The shortcut for a time loop that repeats one step, against the exact method."""

import firedrake as fd
import numpy as np
import pytest

import goed_fd as goed


def _transport(V, start, kind):
    """Time loops that repeat one step, and one that does not."""
    u, v, now, old, speed = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Function(V), fd.Constant(1.0)

    def forward(m):
        now.assign(start(m)), old.assign(now)
        for step in range(14):
            speed.assign(1 + (kind == "changing") * (step > 6))
            load, new = 1.5 * now - 0.5 * old + (0.1 * m if kind == "source" else 0), fd.Function(V)
            fd.solve(
                (u * v + 0.05 * speed * u.dx(0) * v + 0.01 * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
                == load * v * fd.dx,
                new,
                fd.DirichletBC(V, 0, 1),
            )
            old.assign(now), now.assign(new)
            yield fd.grad(now) if kind == "vector" else now

    return forward


@pytest.mark.parametrize("kind", ["plain", "source", "vector", "changing"])
def test_a_repeated_step_takes_one_sweep_for_each_sensor(kind, monkeypatch):
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    forward = _transport(V, (lambda m: m) if kind == "plain" else (lambda m: 2 * m + 1), kind)
    readings = 14 * (1 + (kind == "vector"))
    correlation = 0.6 ** abs(np.subtract.outer(range(readings), range(readings)))
    sensors = goed.Sensors([(0.31, 0.43), (0.77, 0.21), (0.58, 0.87)], 1e-3, bias_std=0.01, correlation=correlation)
    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 0.1, 1.0), sensors)
    monkeypatch.setattr("goed_fd._pde.reduction.basis.exact_is_cheaper", lambda *_: False)
    for threshold in ("_SVD_THRESHOLD", "_NEGLIGIBLE_ROW"):  # so that no error of truncation hides one of the sweeps
        monkeypatch.setattr(f"goed_fd._pde.reduction.whitened.{threshold}", 1e-10)
    found = goed.AOptimal(problem)
    assert (problem._taped.counts["adjoint"] == 3 * readings // 14) == (kind != "changing")
    exact = goed.AOptimal(problem, method="exact")
    assert [found([0]), found([1, 2])] == pytest.approx([exact([0]), exact([1, 2])], rel=1e-6)


def _decay(V, change):
    """A loop with one solver throughout, in which one other thing changes with time."""
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    old = fd.Function(V)
    new = fd.Function(V)
    rate = fd.Constant(1.0)
    a = (u * v + 0.01 * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, rate * old * v * fd.dx, new))
    coarse = fd.FunctionSpace(fd.UnitSquareMesh(2, 3, diagonal="right"), "CG", 1)

    def forward(m):
        states = [m, fd.Function(V).assign(0.5 * m)]
        if change == "mesh":
            yield fd.Function(coarse).interpolate(m)
        if change == "start":
            yield from states
        for step in range(14):
            is_late = step > 6
            rate.assign(0.6 if change == "matrix" and is_late else 1.0)
            weight = 0.4 if change == "weight" and is_late else 0.7
            lagged = states[-3] if change == "lag" and is_late else states[-2]
            old.assign(weight * states[-1] + 0.3 * lagged)
            if change == "source" and is_late:
                old.assign(old + m)
            solver.solve()
            states.append(new.copy(deepcopy=True))
            yield states[-1]

    return forward


@pytest.mark.parametrize("change", ["nothing", "start", "matrix", "weight", "lag", "source", "mesh"])
def test_only_a_step_that_truly_repeats_takes_the_shortcut(change, monkeypatch):
    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    modes = [fd.Function(V).interpolate(fd.cos(fd.Constant(k) * x + fd.Constant(k / 2) * y)) for k in range(12)]
    points = [(0.31, 0.43), (0.77, 0.21), (0.58, 0.87), (0.12, 0.91)]
    noise = 0.1
    problem = goed.InverseProblem(_decay(V, change), goed.ModalPrior(modes), goed.Sensors(points, noise))
    monkeypatch.setattr("goed_fd._pde.reduction.basis.exact_is_cheaper", lambda *_: False)
    found = goed.DOptimal(problem)
    sweeps = problem._taped.counts["adjoint"]

    # The model is linear, so a plain run at a mode gives that mode's column.
    columns = np.stack([problem.simulate(mode, noise=False) for mode in modes], axis=-1) / noise
    gains = [np.linalg.slogdet(np.eye(len(modes)) + rows.T @ rows)[1] / 2 for rows in columns]
    assert [-found([sensor]) for sensor in range(len(points))] == pytest.approx(gains, rel=1e-3)
    if change in ("nothing", "start"):
        assert sweeps == len(points)
