"""Candidates on curved boundaries and surfaces, near a mesh, and all over it."""

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from goed_fd import Sensors
from goed_fd._pde.observation.locate import point_cloud

ANGLES = np.linspace(0.1, 6.2, 40)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
SPHERE = np.random.default_rng(0).standard_normal((40, 3))
SPHERE /= np.linalg.norm(SPHERE, axis=1)[:, None]

pytestmark = pytest.mark.every_release


def mapped(mesh, function, degree=1):
    image = fd.as_vector(function(*fd.SpatialCoordinate(mesh)))
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree, dim=len(image))).interpolate(image))


def read_at(mesh, points):
    """Where on the mesh each point is read."""
    cloud, owned = point_cloud(mesh, np.array(points, dtype=float), str)
    space = fd.VectorFunctionSpace(cloud, "DG", 0, dim=mesh.geometric_dimension)
    found = np.zeros(np.shape(points))
    found[owned] = fd.assemble(fd.interpolate(fd.SpatialCoordinate(mesh), space)).dat.data_ro.reshape(
        -1, found.shape[1]
    )
    return mesh.comm.allreduce(found)


def sagitta(angle):
    """How far a chord is from the unit circle."""
    return 1 - np.cos(angle / 2)


def quarter_ring(degree):
    return mapped(
        fd.UnitSquareMesh(2, 6), lambda r, t: [(1 + r) * fd.cos(fd.pi * t / 2), (1 + r) * fd.sin(fd.pi * t / 2)], degree
    )


ARC = np.c_[np.cos(ANGLES / 4), np.sin(ANGLES / 4)]
WAVE = np.c_[ANGLES, 1 + np.sin(ANGLES) / 2]
TUBE = np.c_[CIRCLE, ANGLES]
CURVED = {  # a mesh, points on the true curve, a bound on the mesh's error, and points that are clearly off
    "disk": (lambda: fd.UnitDiskMesh(2), CIRCLE, sagitta(np.arctan(1 / 4)), 1.02 * CIRCLE),
    "disk on a map": (
        lambda: mapped(fd.UnitDiskMesh(2), lambda x, y: [5e5 + x, 6e6 + y]),
        CIRCLE + (5e5, 6e6),
        sagitta(np.arctan(1 / 4)),
        1.02 * CIRCLE + (5e5, 6e6),
    ),
    "arc between corners": (lambda: quarter_ring(1), 2 * ARC, 0.018, [(1.9, -1e-4), (-1e-4, 1.1), (1.46, 1.46)]),
    "quadratic arc": (lambda: quarter_ring(2), 2 * ARC, 1e-4, 2.004 * ARC),
    "wave": (
        lambda: mapped(fd.RectangleMesh(16, 2, 2 * fd.pi, 1), lambda x, y: [x, y * (1 + fd.sin(x) / 2)]),
        WAVE,
        0.01,
        WAVE + (0, 0.05),
    ),
    "cylinder": (
        lambda: fd.ExtrudedMesh(fd.UnitDiskMesh(1), 2, 3.5),
        TUBE,
        sagitta(np.arctan(1 / 2)),
        [(0.9, 0, 7.001), (0, 1.08, 3)],
    ),
    "ball": (lambda: fd.UnitBallMesh(2), SPHERE, 1 - 4 / 18**0.5, 1.15 * SPHERE),
    "circle": (lambda: fd.CircleManifoldMesh(16), CIRCLE, 0.02, 0.9 * CIRCLE),
    "sphere": (lambda: fd.UnitIcosahedralSphereMesh(2), SPHERE, 0.02, np.r_[0.9 * SPHERE, 1.1 * SPHERE]),
    "cubed sphere": (lambda: fd.UnitCubedSphereMesh(3, degree=2), SPHERE, 1e-4, 0.99 * SPHERE),
}


@pytest.mark.parametrize("name", CURVED)
def test_a_point_on_the_true_curve_is_accepted_and_one_off_it_is_not(name):
    make, on, error, off = CURVED[name]
    mesh = make()
    tolerance = mesh.tolerance
    assert np.linalg.norm(read_at(mesh, on) - on, axis=1).max() < error
    with pytest.warns(UserWarning, match=f"dropped {len(off)} outside the mesh, and moved 0"):
        assert Sensors(np.r_[off, on], 1).within(mesh).points.tolist() == on.tolist()
    with pytest.raises(ValueError, match=r"Outside the mesh: 0\. .*within"):
        read_at(mesh, np.r_[off[:1], on])
    assert mesh.tolerance == tolerance


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.UnitSquareMesh(2, 1),
        lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
        lambda: mapped(fd.UnitSquareMesh(6, 2), lambda x, y: [x, y + 0.2 * (0.5 - abs(x - 0.5))]),
    ],
)
def test_a_point_beside_a_straight_edge_is_refused(make):
    beside = [(-1e-5, 0.5), (1 + 1e-5, 0.99), (0.49, -1e-5), (0.45, 1.09 + 1e-5), (-1e-5, -1e-5)]
    with pytest.raises(ValueError, match="Outside the mesh: 0, 1, 2, 3, 4"):
        read_at(make(), beside)


def test_a_point_on_a_folded_sheet_is_read_on_its_own_side():
    mesh = mapped(fd.UnitSquareMesh(4, 4), lambda x, y: [abs(x - 0.5), y, 0.2 * fd.max_value(x - 0.5, 0)])
    x, y = np.random.default_rng(0).uniform(0, 0.5, (2, 30))
    points = np.c_[x, 2 * y, 0.2 * x * (np.arange(30) % 2)]
    assert read_at(mesh, points) == pytest.approx(points, abs=1e-9)
    with pytest.raises(ValueError, match="Outside the mesh"):
        read_at(mesh, [(0.3, 0.5, 0.03)])


def test_within_moves_drops_and_keeps_every_attribute():
    points = [(0.5, 0.5), (3, 3), (1.2, 0.3), (-0.12, -0.16), (0.5, 1.2001), (1, 1)]
    noise, correlation = [[1, 2], [3], [4], [5, 6], [7], [8]], {"a": np.eye(2), "c": np.eye(1)}
    sensors = Sensors(
        points, noise, range(6), list("uvwxyz"), kinds=list("acbacb"), bias_std=range(6), correlation=correlation
    )
    with pytest.warns(UserWarning, match="Kept 4 of 6 candidates: dropped 2 .* moved 2 onto it, by at most 0.2"):
        near = sensors.within(fd.UnitSquareMesh(5, 5), snap=0.2)
    assert near.points == pytest.approx(np.array([(0.5, 0.5), (1, 0.3), (0, 0), (1, 1)]), abs=1e-14)
    assert (near.names, near.kinds, list(near.correlation)) == (list("uwxz"), list("abab"), ["a"])
    assert [row.tolist() for row in near.noise_std] == [[1, 2], [4], [5, 6], [8]]
    assert near.cost.tolist() == near.bias_std.tolist() == [0, 2, 3, 5]


@pytest.mark.parametrize(
    "make", [lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True), lambda: fd.PeriodicUnitCubeMesh(3, 3, 3)]
)
def test_snapping_to_the_edge_of_a_cube(make):
    with pytest.warns(UserWarning, match="moved 1"):
        assert Sensors([(1.05, 0.3, -0.05)], 1).within(make(), 0.1).points[0] == pytest.approx([1, 0.3, 0], abs=1e-14)


def test_degrees_on_a_mesh_in_metres(folder):
    mesh, path = fd.RectangleMesh(3, 3, 5000, 5000), folder / f"{fd.COMM_WORLD.rank}.csv"
    for use in (Sensors([(-93.1, 44.9)], 1).within, lambda mesh: read_at(mesh, [(-93.1, 44.9)])):
        with pytest.raises(ValueError, match="degrees.*transform="):
            use(mesh)
    path.write_text("lat,lon\n48.1,11.6\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="degrees.*transform="):
        Sensors.from_csv(path, 1).within(mesh)


@pytest.mark.parametrize(
    ("make", "dimension"),
    [
        (lambda: fd.UnitIntervalMesh(5), 1),
        (lambda: fd.PeriodicUnitSquareMesh(4, 4), 2),
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(5), 3), 2),
        (lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True), 3),
    ],
)
def test_a_grid_on_a_box_is_the_centred_lattice(make, dimension):
    lattice = (np.indices([4] * dimension).reshape(dimension, -1).T + 0.5) / 4
    assert Sensors.grid(make(), 0.25, 0.1).points == pytest.approx(lattice, abs=1e-14)


@pytest.mark.parametrize(
    ("make", "radii", "apart"),
    [
        (lambda comm: fd.AnnulusMesh(1, 0.5, 2, 24, comm=comm), (0.49, 1), 0.3),
        (lambda comm: fd.AnnulusMesh(1, 0.98, 1, 24, comm=comm), (0.97, 1), 0.3),
        (lambda comm: fd.UnitIcosahedralSphereMesh(2, comm=comm), (0.98, 1), 0.21),
    ],
)
def test_a_grid_covers_a_ring_and_a_sphere_as_on_one_rank(make, radii, apart):
    mesh = make(fd.COMM_WORLD)
    points = Sensors.grid(mesh, 0.3, 0.1).points
    radius = np.linalg.norm(points, axis=1)
    assert radii[0] < radius.min() and radius.max() < radii[1] + 1e-12 and pdist(points).min() > apart - 1e-6
    assert KDTree(points).query(CIRCLE if points.shape[1] == 2 else SPHERE)[0].max() < 1.5 * 0.3
    assert read_at(mesh, points) == pytest.approx(points, abs=1e-9)
    assert points == pytest.approx(Sensors.grid(make(fd.COMM_SELF), 0.3, 0.1).points, abs=1e-9)


@pytest.mark.parametrize("spacing", [0, -1, np.nan, (1, 1, 1), 1e-6])
def test_a_bad_spacing(spacing):
    with pytest.raises(ValueError, match="spacing"):
        Sensors.grid(fd.UnitSquareMesh(2, 2), spacing, 0.1)
