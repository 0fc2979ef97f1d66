"""What sensors can read, and what they cannot."""

import firedrake as fd
import pytest
from firedrake import Function, assemble, dx, grad

import goed_fd as goed
from aquifer_models import MESH, SENSORS, V, problem_of, u, v
from joint import POINTS
from models import square


def test_a_mesh_that_moves_is_noticed():
    W = square(3)[0]
    coordinates, rest = W.mesh().coordinates, W.mesh().coordinates.copy(deepcopy=True)

    def forward(m):
        for stretch in (1.0, 1.5):
            coordinates.assign(stretch * rest)
            yield Function(W).assign(m)
        coordinates.assign(rest)

    with pytest.warns(UserWarning, match="mesh moves inside"):
        goed.InverseProblem(forward, goed.ScalarPrior(W.mesh(), 1.0, 0.3), SENSORS)
    layered = fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 2)
    prior = goed.BiLaplacianPrior(fd.FunctionSpace(layered, "CG", 1, vfamily="R", vdegree=0), 0.1, 1.0)
    layered.coordinates.dat.data[:, :2] *= 3
    with pytest.raises(ValueError, match="mesh has moved"):
        prior.std()


def test_the_action_of_an_assembled_matrix_and_a_yielded_tuple():
    mass = assemble(u * v * dx)

    def forward(m):
        fd.solve(u * v * dx == fd.action(mass, m), first := Function(V))
        second = assemble(fd.action(mass, m)).riesz_representation()
        for step in (1, 2):
            yield Function(V).assign(step * first), Function(V).assign(-step * second)

    problem = problem_of(forward, at=None)
    assert problem.simulate(1.0, noise=False)[0] == pytest.approx([1, -1, 2, -2])
    alike = problem_of(lambda m: 10**0.5 * m)
    goal = lambda m: assemble(fd.action(fd.action(mass, m), m))  # noqa: E731
    assert goed.GqOptimal(problem, goal)([0, 1]) == pytest.approx(
        goed.GqOptimal(alike, lambda m: assemble(m * m * dx))([0, 1])
    )


def test_what_cannot_be_read_at_a_point_says_what_to_write():
    wells = fd.FunctionSpace(fd.VertexOnlyMesh(MESH, POINTS), "DG", 0)
    for call, words in (
        (lambda: problem_of(lambda m: Function(wells).interpolate(m)), "VertexOnlyMesh"),
        (lambda: problem_of(lambda m: fd.dot(grad(m), fd.FacetNormal(MESH))), "FacetNormal"),
        (lambda: goed.ModalPrior([Function(fd.VectorFunctionSpace(MESH, "R", 0, dim=2))]), "ScalarPrior"),
        (
            lambda: problem_of(lambda m: {"water level": m}, goed.Sensors(POINTS, 1, kinds="Water Level ")),
            "letter case or spaces",
        ),
    ):
        with pytest.raises(ValueError, match=words):
            call()
