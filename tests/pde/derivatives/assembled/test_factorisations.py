"""What the user's own LU solves are lent, and that they give what they would outside the package."""

import gc

import numpy as np
import pytest

from differences import as_list, rough, user_function
from goed_fd._pde.derivatives.assembled import factorisations
from goed_fd._pde.linalg.sweeps import SweepSolver
from loops import Loop, calls_of


def runs_near_a_tape(loop, distance, monkeypatch):
    """A run with shared factors and one without; and how often the first factorised, in our way and in its own."""
    gc.collect()
    monkeypatch.setattr(factorisations, "_FEWEST_TO_ITERATE", 0)
    function, point = user_function(as_list(loop.forward), loop.layout), np.ones(loop.layout.rows)
    taped = function.tape(point)  # noqa: F841
    ours, theirs = (
        calls_of(monkeypatch, SweepSolver, "__init__"),
        calls_of(monkeypatch, factorisations._Lent, "_their_own"),
    )
    iterated = calls_of(monkeypatch, factorisations, "solve_nearby")
    other = point + distance * (1 + rough(loop.layout, 0)[:, 0])
    with function.engine.sharing():
        found = function.run(other)
    assert iterated and not ours
    return np.array(found), np.array(function.run(other)), len(theirs)


@pytest.mark.parametrize("parameters", [{}, {"snes_type": "ksponly"}, {"snes_rtol": 1e-2}], ids=str)
def test_a_run_near_a_tape_factorises_nothing(parameters, monkeypatch):
    found, expected, theirs = runs_near_a_tape(Loop(**parameters), 0.005, monkeypatch)
    assert found == pytest.approx(expected, rel=1e-10)
    assert not theirs


def test_a_run_far_from_a_tape_falls_back_on_its_own_solver(monkeypatch):
    found, expected, theirs = runs_near_a_tape(Loop(), 30.0, monkeypatch)
    assert found == pytest.approx(expected, rel=1e-7)
    assert theirs


def test_a_tape_factorises_once_for_a_step_and_not_for_each_of_newtons(monkeypatch):
    gc.collect()
    loop = Loop()
    ours = calls_of(monkeypatch, SweepSolver, "__init__")
    user_function(as_list(loop.forward), loop.layout).tape(np.full(loop.layout.rows, 1.3))
    assert len(ours) == loop.steps
