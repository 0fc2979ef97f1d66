"""The tracer problem in hIPPYlib, from the mesh to the small matrices K, Q and r.

Runs under a Python that has legacy FEniCS: ``peer.py CELLS LU_METHOD REPEATS OUTPUT.npz``.
"""

import sys
import time
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np

dl.set_log_active(False)


def small_matrices(cells: int, method: str) -> dict[str, Any]:
    mesh = dl.UnitSquareMesh(cells, cells, "left")  # Firedrake's diagonal
    element = dl.FiniteElement("CG", mesh.ufl_cell(), 1)
    V, W = dl.FunctionSpace(mesh, element), dl.FunctionSpace(mesh, element * element)

    def nodal(space: Any, formula: Any) -> Any:
        function = dl.Function(space)
        function.vector().set_local(formula(*space.tabulate_dof_coordinates().T).astype(float))
        return function

    def box(x: Any, y: Any, a: float, b: float, c: float, d: float) -> Any:
        return (a <= x) & (x <= b) & (c <= y) & (y <= d)

    kappa = nodal(V, lambda x, y: 0.2 + 1.8 * np.exp(-((y - 0.5 - 0.1 * np.sin(2 * np.pi * x)) ** 2) / (2 * 0.12**2)))
    release = nodal(V, lambda x, y: 10 * np.exp(-((x - 0.2) ** 2 + (y - 0.55) ** 2) / (2 * 0.08**2)))
    region = nodal(
        dl.FunctionSpace(mesh, "DG", 0),
        lambda x, y: box(x, y, 0.18, 0.32, 0.46, 0.68) | box(x, y, 0.54, 0.75, 0.39, 0.75),
    )

    def darcy(p: Any, m: Any, v: Any) -> Any:
        return (kappa * dl.inner(dl.grad(p), dl.grad(v)) - m * v) * dl.dx

    def coupled(u: Any, m: Any, v: Any) -> Any:
        flux = 0.12 * dl.grad(u[1]) + u[1] * kappa * dl.grad(u[0])
        return darcy(u[0], m, v[0]) + (dl.inner(flux, dl.grad(v[1])) - release * v[1]) * dl.dx

    def pressure_bcs(space: Any, left: float) -> list:
        return [dl.DirichletBC(space, left, "near(x[0], 0)"), dl.DirichletBC(space, 0.0, "near(x[0], 1)")]

    class Problem(hp.PDEVariationalProblem):
        def _createLUSolver(self) -> Any:
            return hp.PETScLUSolver(mesh.mpi_comm(), method)

    class Goal(hp.Qoi):
        weights = dl.assemble(region * dl.TestFunction(W)[1] * dl.dx)

        def grad(self, i: int, x: list, out: Any) -> None:
            out.zero()
            if i == hp.STATE:
                out.axpy(1.0, self.weights)
                for bc in mixed.bc0:
                    bc.apply(out)

        def setLinearizationPoint(self, x: list) -> None:
            """The goal is linear in the state, so it has no second derivatives to prepare."""

        def apply_ij(self, i: int, j: int, direction: Any, out: Any) -> None:
            out.zero()

    outflow = dl.DirichletBC(W.sub(1), 0.0, "near(x[0], 1) || near(x[1], 0) || near(x[1], 1)")
    mixed = Problem(
        [W, V, W], coupled, [*pressure_bcs(W.sub(0), 0.5), outflow], [*pressure_bcs(W.sub(0), 0.0), outflow]
    )
    flow = Problem([V, V, V], darcy, pressure_bcs(V, 0.5), pressure_bcs(V, 0.0), is_fwd_linear=True)
    mean = dl.interpolate(dl.Constant(4.0), V).vector()
    prior = hp.BiLaplacianPrior(V, 0.032, 0.8, mean=mean, solver_type="lu", lu_method=method)

    goal = hp.Parameter2QoiMap(mixed, Goal())
    point = [mixed.generate_state(), mean, mixed.generate_state()]
    goal.solveFwd(point[hp.STATE], point)
    goal.solveAdj(point[hp.ADJOINT], point)
    gradient = mixed.generate_parameter()
    goal.evalGradientParameter(point, gradient)
    hessian = goal.hessian(x=point)

    # The sensors see only the pressure, so their adjoint solves use the small, linear problem.
    flow.setLinearizationPoint([flow.generate_state(), mean, flow.generate_state()], gauss_newton_approx=True)
    ticks = np.arange(1, 14) / 14
    observe = hp.assemblePointwiseObservation(V, np.array([(a, b) for a in ticks for b in ticks]))
    unit, right, adjoint, row, column, curved = dl.Vector(), *(flow.generate_state() for _ in range(5))
    observe.init_vector(unit, 0)
    F, Z, HZ = (np.empty((169, V.dim())) for _ in range(3))
    for i in range(169):
        unit.set_local(np.eye(169)[i])
        observe.transpmult(unit, right)
        flow.solveIncremental(adjoint, right, True)
        flow.apply_ij(hp.PARAMETER, hp.ADJOINT, adjoint, row)
        prior.Rsolver.solve(column, row)
        hessian.mult(column, curved)
        F[i], Z[i], HZ[i] = row.get_local(), column.get_local(), curved.get_local()
    return {"K": F @ Z.T + 1e-5 * np.eye(169), "Q": Z @ HZ.T, "r": Z @ gradient.get_local()}


if __name__ == "__main__":
    cells, method, repeats, output = sys.argv[1:]
    small_matrices(14, method)  # warms the kernel caches
    seconds = []
    for _ in range(int(repeats)):
        start = time.process_time()
        matrices = small_matrices(int(cells), method)
        seconds.append(time.process_time() - start)
    np.savez(output, seconds=min(seconds), **matrices)
