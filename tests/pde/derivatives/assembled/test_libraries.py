"""Models that are written with other people's libraries."""

import firedrake as fd
import pytest
from firedrake import Constant, DirichletBC, Function, dx, grad, inner

import goed_fd as goed
from differences import assert_curvature, assert_slopes
from models import points, square


@pytest.mark.serial
def test_irksome():
    import irksome

    V, _, v = square(3)
    state, time, step = Function(V), Constant(0.0), Constant(0.1)
    residual = (irksome.Dt(state) * v + 0.1 * inner(grad(state), grad(v)) + (state**3 - fd.sin(time)) * v) * dx
    stepper = irksome.TimeStepper(
        *(residual, irksome.RadauIIA(2), time, step, state),
        bcs=DirichletBC(V, 1 + time, 1),
        solver_parameters={"snes_rtol": 1e-13, "snes_stol": 0},
    )

    def forward(m):
        state.assign(m)
        time.assign(0.0)
        for _ in range(2):
            stepper.advance()
            time.assign(time + step)
            yield state

    assert_slopes(V, forward)
    assert_curvature(V, forward)
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=1.0)
    criterion = goed.AOptimal(goed.InverseProblem(forward, prior, goed.Sensors(points(V), 0.01), at=1.0))
    assert criterion([0, 1]) < criterion([0])


@pytest.mark.serial
@pytest.mark.gadopt
def test_gadopt():
    import gadopt  # it sets PETSc's error handler and a logger, so only here

    V, *_ = square(3, quadrilateral=True)
    mesh = V.mesh()
    mesh.cartesian = True
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * V
    flow, temperature, step = Function(Z), Function(V), Constant(0.01)
    physics, tight = gadopt.BoussinesqApproximation(Constant(300.0)), {"snes_rtol": 1e-12}
    walls = {1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}}
    stokes = gadopt.StokesSolver(flow, physics, temperature, bcs=walls, solver_parameters="direct")
    energy = gadopt.EnergySolver(
        *(temperature, fd.split(flow)[0], physics, step, gadopt.ImplicitMidpoint),
        bcs={3: {"T": 1.0}},
        solver_parameters="direct",
        solver_parameters_extra=tight,
    )
    diagnostics = gadopt.GeodynamicalDiagnostics(flow, temperature, 3, 4)

    def forward(m):
        temperature.assign(m)
        for _ in range(2):
            stokes.solve()
            energy.solve()
        return [temperature, diagnostics.u_rms(), stokes.force_on_boundary(3)]

    assert_slopes(V, forward)
    prior = goed.BiLaplacianPrior(V, 0.3, 3.0, mean=1 - fd.SpatialCoordinate(mesh)[0])
    problem = goed.InverseProblem(lambda m: forward(m)[0], prior, goed.Sensors(points(V), 0.01), at=prior.mean)
    criterion = goed.GlOptimal(problem, lambda m: forward(m)[1])
    assert criterion([0, 1]) < criterion([])
