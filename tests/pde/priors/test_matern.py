"""The deviation and the correlation that `matern` really gives, and white noise on unusual spaces."""

import re

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from scipy.spatial.distance import cdist
from scipy.special import k1

from dense import matrix, whole
from goed_fd import BiLaplacianPrior
from goed_fd._pde.linalg.noise import FieldSpace, WhiteNoise

matern = BiLaplacianPrior.matern


def gathered(comm, apply, rows):
    """The whole matrix of a map on blocks."""
    counts = comm.allgather(rows)
    first = sum(counts[: comm.rank])
    return np.vstack(comm.allgather(apply(np.asfortranarray(np.eye(sum(counts))[first : first + rows]))))


def mass_of(V):
    return matrix(inner(fd.TrialFunction(V), fd.TestFunction(V)) * dx)


def covariance(prior):
    V = prior.mean.function_space()
    root, transpose = (gathered(V.comm, f, prior.mean.dat.data_ro.size) for f in (prior.root, prior.root_transpose))
    assert abs(transpose - root.T).max() < 1e-8 * abs(root).max()
    return root @ mass_of(V) @ root.T


def nodes(V):
    return np.column_stack([whole(fd.Function(V).interpolate(x)) for x in fd.SpatialCoordinate(V.mesh())])


def linear(mesh):
    return fd.FunctionSpace(mesh, "CG", 1)


def tapered(narrow, wide):
    mesh = fd.RectangleMesh(60, 8, 6, 1)
    x, y = mesh.coordinates.dat.data.T
    y *= np.interp(x, [0, 3, 3.5, 6], [narrow, narrow, wide, wide])
    return mesh


IN_PARALLEL_TOO = ("channel", "periodic across", "ring")
THIN = {
    "channel": (lambda: fd.RectangleMesh(50, 2, 10_000, 100), 2000.0),
    "wide channel": (lambda: fd.RectangleMesh(50, 3, 5, 0.3), 1.0),
    "channel that widens": (lambda: tapered(0.1, 0.2), 1.0),
    "periodic across": (lambda: fd.PeriodicRectangleMesh(40, 3, 4, 0.06, direction="y"), 1.0),
    "slab": (lambda: fd.BoxMesh(20, 20, 1, 3, 3, 0.05), 1.0),
    "pipe": (lambda: fd.BoxMesh(40, 1, 1, 4, 0.1, 0.1), 1.0),
    "ring": (lambda: fd.AnnulusMesh(1, 0.95, 1, 64), 1.0),
    "shell": (lambda: fd.ExtrudedMesh(fd.UnitIcosahedralSphereMesh(2), 1, 0.03, extrusion_type="radial"), 1.5),
    "thin for one length": (lambda: fd.RectangleMesh(40, 2, 10, 1), (2.5, 10.0)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.serial] * (name not in IN_PARALLEL_TOO)) for name in THIN]
)
def test_a_thin_domain_gets_the_deviation_and_the_correlation(name):
    make, length = THIN[name]
    V = linear(make())
    C, points = covariance(matern(V, 3.0, length)), nodes(V) / length
    std = C.diagonal() ** 0.5
    correlation = (C / np.outer(std, std))[abs(cdist(points, points) - 1) < 0.01]
    assert std == pytest.approx(3.0, rel=0.1)
    assert 0.07 < correlation.min() and correlation.max() < 0.21


@pytest.mark.parametrize(("width", "length"), [(1.0, 2.0), (1.0, 4.0), (0.05, 2.0)])
def test_a_domain_shorter_than_the_length_keeps_its_contrasts(width, length):
    V = linear(fd.RectangleMesh(12, 12 if width == 1 else 1, 1, width))
    C, distances = covariance(matern(V, 3.0, length)), cdist(nodes(V), nodes(V))
    differences = (C.diagonal() + C.diagonal()[:, None] - 2 * C)[abs(distances - 0.5) < 1e-9] ** 0.5
    reach = 8**0.5 * 0.5 / length
    assert C.diagonal() ** 0.5 == pytest.approx(3.0, rel=0.1)
    assert differences.mean() == pytest.approx(3.0 * (2 - 2 * reach * k1(reach)) ** 0.5, rel=0.25)


def test_an_ordinary_domain_keeps_the_formula_of_free_space():
    V = linear(fd.UnitSquareMesh(12, 12))
    u, v, kappa = fd.TrialFunction(V), fd.TestFunction(V), 8**0.5 / 0.5
    form = (kappa**2 * u * v + inner(grad(u), grad(v))) * dx + kappa / 1.42 * u * v * fd.ds
    inverse = np.linalg.inv(matrix(form)) * 2.0 * kappa * (4 * np.pi) ** 0.5
    expected = inverse @ mass_of(V) @ inverse
    assert covariance(matern(V, 2.0, 0.5)) == pytest.approx(expected, abs=1e-10)
    profile = 1 + nodes(V)[:, 0]
    varying = matern(V, 2 + 2 * fd.SpatialCoordinate(V.mesh())[0], 0.5)
    assert covariance(varying) == pytest.approx(np.outer(profile, profile) * expected, abs=1e-10)
    zones = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0))
    zones.interpolate(fd.conditional(fd.SpatialCoordinate(V.mesh())[0] > 0.5, 6, 2))
    assert whole(matern(V, zones, 0.5).std()) == pytest.approx(
        np.where(profile > 1.51, 3, 1) * expected.diagonal() ** 0.5
    )


def test_a_length_for_each_axis_is_a_stretched_isotropic_field():
    V, stretched = linear(fd.UnitSquareMesh(12, 12)), linear(fd.UnitSquareMesh(12, 12))
    stretched.mesh().coordinates.dat.data[:] *= (1000, 4)
    order = cdist(nodes(V), nodes(stretched) / (1000, 4)).argmin(axis=1)
    found = covariance(matern(stretched, 2.0, (500, 2)))[np.ix_(order, order)]
    assert found == pytest.approx(covariance(matern(V, 2.0, 0.5)), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "length"),
    [
        (lambda: fd.UnitSquareMesh(8, 8), 0.01),
        (lambda: fd.RectangleMesh(6, 1, 6, 0.1), 1),
        (lambda: tapered(0.05, 2), 1),
    ],
    ids=["other units", "thin and coarse", "thin in part"],
)
def test_a_warning_gives_what_the_user_really_gets(make, length):
    V = linear(make())
    with pytest.warns(UserWarning, match="length") as caught:
        C = covariance(matern(V, 1.0, length))
    said = re.search(r"At \((.*), (.*?)\) the deviation is (\S+) .* is (\S+) at (\S+) times", str(caught[0].message))
    x, y, deviation, correlation, distance = map(float, said.groups())
    points, std = nodes(V), C.diagonal() ** 0.5
    here = cdist([(x, y)], points).argmin()
    there = abs(np.linalg.norm(points - points[here], axis=1) / length / distance - 1) < 0.005
    assert deviation == pytest.approx(std[here], rel=0.005)
    assert abs((C[here] / std[here] / std)[there] / correlation - 1).min() < 0.05


@pytest.mark.parametrize(
    ("std", "length", "message"),
    [
        (lambda x: x - 0.99, 0.5, "std must be positive at every node"),
        (lambda x: 0.0, 0.5, "std must be"),
        (lambda x: 1.0, (0.5, -1), "length must be"),
        (lambda x: 1.0, (1, 1, 1), "one for each of 2 axes"),
    ],
)
def test_bad_arguments(std, length, message):
    V = linear(fd.UnitSquareMesh(4, 4))
    with pytest.raises(ValueError, match=message):
        matern(V, std(fd.SpatialCoordinate(V.mesh())[0]), length)


def test_a_field_that_is_constant_in_the_vertical_has_the_prior_of_its_footprint():
    layered = fd.ExtrudedMesh(fd.UnitSquareMesh(12, 6), 3, 7.0)
    x, y, z = layered.coordinates.dat.data.T
    x *= 2
    z *= 1 + y
    column = fd.FunctionSpace(layered, "CG", 1, vfamily="R", vdegree=0)
    flat = fd.FunctionSpace(fd.RectangleMesh(12, 6, 2, 1), "CG", 1)
    order = cdist(nodes(flat), nodes(column)[:, :2]).argmin(axis=1)
    found, expected = (matern(V, 1 + fd.SpatialCoordinate(V.mesh())[0], 0.7) for V in (column, flat))
    assert whole(found.std())[order] == pytest.approx(whole(expected.std()), rel=1e-9)
    assert whole(found.sample(1, seed=0)[0])[order] == pytest.approx(whole(expected.sample(1, seed=0)[0]), abs=1e-9)


def test_a_boundary_has_the_prior_of_an_interval():
    edge, interval = linear(fd.Submesh(fd.UnitSquareMesh(12, 12), 1, 3)), linear(fd.UnitIntervalMesh(12))
    order = cdist(nodes(interval), nodes(edge)[:, :1]).argmin(axis=1)
    found = covariance(matern(edge, 1.0, 0.5))[np.ix_(order, order)]
    assert found == pytest.approx(covariance(matern(interval, 1.0, 0.5)), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "element"),
    [
        (lambda comm: fd.PeriodicUnitSquareMesh(6, 6, comm=comm), ("CG", 1)),
        (lambda comm: fd.PeriodicUnitIntervalMesh(8, comm=comm), ("CG", 2)),
        (lambda comm: fd.UnitSquareMesh(3, 3, comm=comm), ("Hermite", 3)),
        (lambda comm: fd.UnitSquareMesh(3, 3, comm=comm), ("RT", 1)),
    ],
)
def test_white_noise_is_white_and_the_same_on_one_rank(make, element):
    def draw(comm, count):
        V = fd.FunctionSpace(make(comm), *element)
        block = WhiteNoise(FieldSpace(V)).draw(0, range(count))
        x = fd.SpatialCoordinate(V.mesh())[0]
        weight = fd.as_vector([fd.cos(2 * fd.pi * x), 1]) if V.value_shape else fd.cos(2 * fd.pi * x)
        load = fd.assemble(inner(weight, fd.TestFunction(V)) * dx(degree=10)).dat.data_ro
        return V, np.vstack(comm.allgather(block)), comm.allreduce(load @ block[:, :3])

    count = 4000
    V, block, moments = draw(fd.COMM_WORLD, count)
    coordinates = np.linalg.cholesky(mass_of(V)).T @ block
    edge = (V.dim() / count) ** 0.5  # the singular values of a Gaussian block lie within 1 ± edge
    assert np.linalg.svd(coordinates, compute_uv=False) / count**0.5 == pytest.approx(1, abs=edge + 4 / count**0.5)
    assert moments == pytest.approx(draw(fd.COMM_SELF, 3)[2], abs=1e-6)


@pytest.mark.parametrize(
    "options", [None, pytest.param({"ksp_type": "cg", "pc_type": "icc"}, marks=pytest.mark.serial)]
)
def test_a_vector_field_on_a_channel_is_the_same_on_one_rank(options):
    def draw(comm):
        V = fd.VectorFunctionSpace(fd.RectangleMesh(30, 2, 4, 0.1, comm=comm), "CG", 1)
        prior = matern(V, 1 + fd.SpatialCoordinate(V.mesh())[0], 1.0, solver_parameters=options)
        return [fd.assemble(field[1] * dx) for field in (prior.std(), *prior.sample(2, seed=0))]

    found = draw(fd.COMM_WORLD)
    assert found == pytest.approx(draw(fd.COMM_SELF), rel=1e-7) and found[0] == pytest.approx(0.1 * (4 + 8))
