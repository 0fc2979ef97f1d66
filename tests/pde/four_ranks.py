"""Two ensemble members of two ranks each. The suite starts these tests under ``mpiexec -n 4``."""

import firedrake as fd
import numpy as np
import pytest

import goed_fd as goed
from paper_problems import grid


def criterion(mesh, ensemble=None):
    """For an unknown with one value in each cell, whose rows follow the cells and not the vertices."""
    V, (x, y) = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
    prior = goed.ModalPrior([fd.Function(V).interpolate(mode) for mode in (x, y**2, x * y)])
    sensors = goed.Sensors(grid(4) + np.array([0.01, 0.02]), 0.1)
    return goed.AOptimal(goed.InverseProblem(lambda m: m, prior, sensors, ensemble=ensemble))


def test_partitions_that_differ_in_their_cells_alone_are_refused():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 2)
    cells = [[0, 2, 4, 7, 1, 3, 5, 6], [0, 3, 5, 7, 1, 2, 4, 6]][ensemble.ensemble_rank]
    partition = ([4, 4], cells) if ensemble.comm.rank == 0 else (None, None)
    mesh = fd.UnitSquareMesh(2, 2, comm=ensemble.comm, distribution_parameters={"partition": partition})
    assert np.array_equal(*ensemble.ensemble_comm.allgather(mesh.coordinates.dat.data_ro))
    with pytest.raises(ValueError, match=r"different meshes or partitions.*partitioner_type"):
        criterion(mesh, ensemble)


def test_the_simple_partitioner_cures_it(monkeypatch):
    monkeypatch.setenv("SCOTCH_PTHREAD_NUMBER", "8")
    ensemble = fd.Ensemble(fd.COMM_WORLD, 2)
    fd.UnitSquareMesh(30, 30)  # this moves on the random numbers of the first member's Scotch alone
    mesh = fd.UnitSquareMesh(40, 40, comm=ensemble.comm, distribution_parameters={"partitioner_type": "simple"})
    serial = criterion(fd.UnitSquareMesh(40, 40, comm=fd.COMM_SELF))
    assert criterion(mesh, ensemble)([1, 8]) == pytest.approx(serial([1, 8]), rel=1e-9)
