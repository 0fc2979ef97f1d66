"""A solve is skipped only if it would give what an earlier one gave."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import solving_utils

import goed_fd as goed
from differences import as_list, user_function
from loops import Loop, calls_of
from models import square


@pytest.fixture
def solves(monkeypatch):
    """Firedrake checks each solve that it really makes."""
    return calls_of(monkeypatch, solving_utils, "check_snes_convergence")


def on_last_rank(field, change):
    values = field.dat.data
    if field.comm.rank == field.comm.size - 1:
        values += change


def test_a_checked_design_solves_in_half_of_its_runs(solves):
    loop = Loop()
    goed.GlOptimal(loop.problem(), loop.goal)
    # The tape, a short step each way, the guard's probe, and two samples for the fit of the expansion.
    assert len(solves) == 6 * loop.steps


CHANGES = {
    "a Constant": lambda loop: loop.rate.assign(0.4),
    "a boundary value": lambda loop: loop.level.assign(1.1),
    "a field on one rank": lambda loop: on_last_rank(loop.source, 0.1),
    "the mesh": lambda loop: on_last_rank(loop.V.mesh().coordinates, 0.01),
    "a tolerance": lambda loop: loop.solver.snes.setTolerances(rtol=0.1),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_solve_is_made_again_after_any_change(name, solves):
    loop = Loop(steps=2)
    function, point = user_function(as_list(loop.forward), loop.layout), np.ones(loop.layout.rows)
    remembered = function.remember(point)
    before = function.run(point)[-1]
    iterations = loop.solver.snes.its
    loop.solver.snes.its = 0
    assert np.array_equal(function.run(point)[-1], before)
    assert (len(solves), loop.solver.snes.its) == (2, iterations)
    CHANGES[name](loop)
    found = function.run(point)[-1]
    del remembered
    assert found == pytest.approx(function.run(point)[-1], rel=1e-12)
    assert len(solves) == 6


def test_another_guess_may_lead_to_another_root():
    loop = Loop()
    loop.rate.assign(-1.0)  # u = u³ has the roots -1, 0 and 1
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(loop.residual, loop.state))
    guess = fd.Constant(1.1)

    def root(m):
        loop.state.assign(guess * m)
        solver.solve()
        return [loop.state]

    function, point = user_function(root, loop.layout), np.ones(loop.layout.rows)
    remembered = function.remember(point)  # noqa: F841
    assert function.run(point)[0] == pytest.approx(1.0)
    guess.assign(-1.1)
    assert function.run(point)[0] == pytest.approx(-1.0)


def test_a_solver_with_a_callback_always_solves(solves):
    loop = Loop(steps=1, callback=lambda state, residual: None)
    function, point = user_function(as_list(loop.forward), loop.layout), np.ones(loop.layout.rows)
    remembered = function.remember(point)  # noqa: F841
    function.run(point), function.run(point)
    assert len(solves) == 2


def test_a_constant_jacobian_counts_as_it_was_assembled():
    V, u, v = square()
    k, state, assembled_with = fd.Function(V), fd.Function(V), fd.Constant(1.0)
    a = k * (u * v + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, v * fd.dx, state, constant_jacobian=True))

    def forward(m):
        solver.invalidate_jacobian()
        for value in (assembled_with, 1.0):
            k.assign(value), state.assign(0), solver.solve()
        return [state]

    layout = Loop().layout
    function, point = user_function(forward, layout), np.ones(layout.rows)
    remembered = function.remember(point)  # noqa: F841
    assert function.run(point)[0] == pytest.approx(1.0)
    assembled_with.assign(4.0)
    assert function.run(point)[0] == pytest.approx(0.25)
