"""The figures hold the whole mesh on every rank."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest

import goed_fd as goed
from models import AFFINE, points


@pytest.mark.parametrize("name", ["interval", "linear_solve", "quadrilaterals", "cube"])
def test_a_design_over_a_field(name, folder):
    V, forward = AFFINE[name]()
    problem = goed.InverseProblem(forward, goed.BiLaplacianPrior(V, 1, 1), goed.Sensors(points(V), 0.1))
    design = goed.place_sensors(goed.DOptimal(problem), 2)
    axes = goed.plot.design(design, 3 * fd.SpatialCoordinate(V.mesh())[0], candidates=problem.sensors.points)
    sensors = axes.lines[-1].get_data_3d() if name == "cube" else axes.lines[-1].get_data()
    assert sensors[0] == pytest.approx(design.points[:, 0])
    drawn = axes.lines[0].get_ydata() if name == "interval" else axes.collections[0].get_array()
    assert np.nanmean(drawn) == pytest.approx(1.5)
    goed.plot.save(axes, folder / "design.png")
    assert plt.imread(folder / "design.png").std() > 0


def test_an_extruded_mesh_is_drawn_whole():
    height = fd.SpatialCoordinate(fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3))[1]
    drawn = goed.plot.field(height).collections[0].get_array()
    assert (len(drawn), drawn.mean()) == pytest.approx((36, 0.5))


def test_a_field_on_a_boundary_is_drawn_as_a_line():
    height = fd.SpatialCoordinate(fd.Submesh(fd.UnitSquareMesh(4, 4), 1, 2))[1]
    assert sorted(goed.plot.field(height).collections[0].get_array()) == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])
