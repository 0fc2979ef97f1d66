"""Loops whose factors and states do not fit in memory."""

import errno
import gc
import os

import numpy as np
import pytest
from mpi4py import MPI

import goed_fd as goed
from differences import as_goal, assert_curvature, tape
from goed_fd._pde.derivatives.assembled import engine
from goed_fd._pde.linalg.sweeps import SweepSolver
from goed_fd._pde.reduction import basis
from goed_fd._pde.support import scratch, sharing
from loops import Loop, calls_of


@pytest.fixture
def no_room(monkeypatch, tmp_path):
    """An allowance that a few states fill, and a scratch folder."""
    gc.collect()
    monkeypatch.setenv("GOED_MEMORY_GB", "1e-6")
    monkeypatch.setenv("GOED_SCRATCH", str(tmp_path))
    return tmp_path


def open_files_in(folder):
    links = [os.path.realpath(f"/proc/self/fd/{number}") for number in os.listdir("/proc/self/fd")]
    return [link for link in links if link.startswith(f"{folder}/")]


def test_second_derivatives_from_states_on_disk_match_differences(no_room, monkeypatch):
    writes = calls_of(monkeypatch, scratch._File, "append")
    loop = Loop()
    assert_curvature(loop.V, loop.forward)
    assert len(writes) > 3 * loop.steps


def test_memory_does_not_grow_with_the_steps_and_no_file_is_left(no_room):
    loop, growth = Loop(), []
    for loop.steps in (3, 12):
        before = sharing.held()
        taped = tape(as_goal(loop.forward), loop.layout, np.ones(loop.layout.rows), second_order=True)
        gc.collect()
        growth.append(sharing.held() - before)
        assert open_files_in(no_room) and not os.listdir(no_room)
        del taped
        gc.collect()
        assert not open_files_in(no_room)
    assert growth[1] - growth[0] < 2 * 8 * loop.layout.rows  # of nine more steps, only single numbers stay


def test_a_full_disk_on_one_rank_is_named_on_all(no_room, monkeypatch):
    def write_to_a_full_disk(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    loop = Loop(steps=12)
    if loop.V.comm.rank == loop.V.comm.size - 1:
        monkeypatch.setattr(os, "pwrite", write_to_a_full_disk)
    with pytest.raises(OSError, match="No space left on device. Set GOED_SCRATCH"):
        tape(as_goal(loop.forward), loop.layout, np.ones(loop.layout.rows))
    monkeypatch.delenv("GOED_MEMORY_GB")
    monkeypatch.setattr(engine, "_room", lambda allowance: 0.0)
    assert tape(as_goal(loop.forward), loop.layout, np.ones(loop.layout.rows))  # memory serves, as there is enough


def test_a_scratch_folder_that_does_not_exist_is_named(no_room, monkeypatch):
    monkeypatch.setenv("GOED_SCRATCH", str(no_room / "missing"))
    loop = Loop()
    with pytest.raises(FileNotFoundError, match="missing: No such file"):
        tape(as_goal(loop.forward), loop.layout, np.ones(loop.layout.rows))


@pytest.mark.parametrize("by_krylov", [False, True])
def test_without_room_for_factors_few_sweeps_give_the_same_criterion(by_krylov, monkeypatch):
    loop, design = Loop(steps=2, cells=11), [0, 17, 40]
    expected = goed.GqOptimal(loop.problem(9, check=False), loop.goal, method="exact")(design)
    gc.collect()
    monkeypatch.setattr(engine, "_room", lambda allowance: 0.0)
    if by_krylov:
        monkeypatch.setattr(basis, "exact_is_cheaper", lambda *_: False)
        monkeypatch.setattr(basis, "_WIDEST_BLOCK", 96)
    loop = Loop(steps=2, cells=11)  # on its own mesh, so that it shares no matrix with the first
    problem = loop.problem(9, check=False)
    problem._taped.space.width = 8  # as on a large mesh
    factorisations = calls_of(monkeypatch, SweepSolver, "__init__")
    goed.DOptimal(problem)
    assert 0 < len(factorisations) <= (6 if by_krylov else 1) * loop.steps
    assert goed.GqOptimal(problem, loop.goal)(design) == pytest.approx(expected, rel=1e-3 if by_krylov else 1e-8)


@pytest.mark.parametrize("shape", [(40,), (20, 3), (0, 3)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_an_array_comes_back_from_disk_as_it_was(shape, order):
    store, random = scratch.Store(MPI.COMM_SELF, room=0), np.random.default_rng(0)
    arrays = [np.array(random.standard_normal(shape), order=order) for _ in range(3)]
    kept = [store.keep(array.copy(order="K")) for array in arrays]
    assert all(np.array_equal(one.data, array) for one, array in zip(kept, arrays, strict=True))
