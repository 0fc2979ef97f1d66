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


@pytest.mark.parametrize("engine", ["assembled", "pyadjoint"])
@pytest.mark.parametrize("is_back_in_time", [False, True])
def test_a_mesh_that_moves_with_the_unknown_and_moves_back(is_back_in_time, engine):
    W = square(3)[0]
    coordinates = W.mesh().coordinates
    rest = coordinates.copy(deepcopy=True)

    def forward(m):
        coordinates.assign(Function(rest.function_space()).interpolate(m * rest))
        height = Function(W).interpolate(m * coordinates[1])
        if is_back_in_time:
            coordinates.assign(rest)
        yield height
        coordinates.assign(rest)

    prior = goed.BiLaplacianPrior(W, 30.0, 300.0, mean=1.2)
    prior.std()
    with pytest.warns(UserWarning, match="mesh moves inside") as caught:
        goed.InverseProblem(forward, prior, SENSORS, at=1.2, check=False, engine=engine)
    assert len(caught) == 1


def _read_near_a_fixed_edge(law, point):
    W = square(3)[0]
    x = fd.SpatialCoordinate(W.mesh())[0]

    def forward(m):
        return law(Function(W).interpolate(m * x))

    sensors = goed.Sensors([(0.5, 0.5), point], 0.05, names=["inner", "outer"])
    problem = goed.InverseProblem(forward, goed.ScalarPrior(W.mesh(), 2.0, 0.1), sensors, at=2.0)
    return problem.simulate(2.0, noise=False)[1]


@pytest.mark.parametrize("law", [fd.ln, lambda h: 1 / h, lambda h: h**-0.5], ids=["logarithm", "quotient", "power"])
def test_a_reading_at_a_singularity_is_refused(law):
    with pytest.raises(goed.SolveError, match="outer.* is not finite: the expression is singular"):
        _read_near_a_fixed_edge(law, (0, 0.45))
    assert _read_near_a_fixed_edge(law, (1e-4, 0.45)) == pytest.approx(float(law(2e-4)), rel=1e-6)


def test_a_reading_with_a_limit_on_a_fixed_edge_is_that_limit():
    assert _read_near_a_fixed_edge(fd.sqrt, (0, 0.45)) == pytest.approx(0, abs=1e-5)
    assert _read_near_a_fixed_edge(lambda h: fd.ln(h + 1e-3), (0, 0.45)) == pytest.approx(float(fd.ln(1e-3)))
