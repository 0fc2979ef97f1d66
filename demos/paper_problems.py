"""The paper's two model problems, for the studies, the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import goed_fd as goed

Box = tuple[float, float, float, float]


@dataclass
class Case:
    """A forward model and a goal, with all that a design for them needs."""

    forward: Callable[[fd.Function], fd.Function]
    goal: Callable[[fd.Function], float]
    prior: goed.BiLaplacianPrior
    sensors: goed.Sensors
    truth: fd.Function
    boxes: list[Box]
    extras: dict[str, Any]

    def problem(self, **options: Any) -> goed.InverseProblem:
        return goed.InverseProblem(self.forward, self.prior, self.sensors, **options)


def grid(n: int) -> np.ndarray:
    """n × n points inside the unit square."""
    ticks = np.arange(1, n + 1) / (n + 1)
    return np.array([(a, b) for a in ticks for b in ticks])


def bump(mesh: fd.MeshGeometry, cx: float, cy: float, width: float) -> Any:
    x, y = fd.SpatialCoordinate(mesh)
    return fd.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * width**2))


def indicator(mesh: fd.MeshGeometry, boxes: list[Box]) -> fd.Function:
    x, y = fd.SpatialCoordinate(mesh)
    inside = sum(fd.conditional(fd.And(fd.And(x >= a, x <= b), fd.And(y >= c, y <= d)), 1, 0) for a, b, c, d in boxes)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)


def solver(equation: Any, unknown: fd.Function, bcs: list, reuse: bool, constant: bool = True) -> Callable[[], None]:
    """A plain solve or, to make each of many evaluations cheaper, one solver object that is reused."""
    if not reuse:
        return lambda: fd.solve(equation, unknown, bcs)
    problem = fd.LinearVariationalProblem(equation.lhs, equation.rhs, unknown, bcs, constant_jacobian=constant)
    return fd.LinearVariationalSolver(problem, solver_parameters={"pc_type": "lu", "ksp_type": "preonly"}).solve


def source(cells: int = 29, candidates: int = 15, comm: Any = fd.COMM_WORLD, reuse_solvers: bool = False) -> Case:
    """Section 5.1: infer a source from the state that it drives; predict the state's energy in a region."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    boxes = [(0.15, 0.35, 0.55, 0.85), (0.55, 0.80, 0.15, 0.35)]
    region, bc = indicator(mesh, boxes), fd.DirichletBC(V, 0, (1, 4))
    operator = (0.1 * inner(grad(u), grad(v)) + inner(fd.Constant((0.1, -0.1)), grad(u)) * v) * dx
    forcing, solution = fd.Function(V), fd.Function(V)
    solve_state = solver(operator == forcing * v * dx, solution, [bc], reuse_solvers)

    def state(m: fd.Function) -> fd.Function:
        forcing.assign(m)
        solve_state()
        return solution.copy(deepcopy=True)

    def energy(m: fd.Function) -> float:
        return fd.assemble(0.5 * region * state(m) ** 2 * dx)

    prior = goed.BiLaplacianPrior(V, gamma=0.8 / 16, delta=0.8, mean=4.0)
    truth = fd.Function(V).interpolate(8 * bump(mesh, 0.3, 0.7, 0.1) + 6 * bump(mesh, 0.7, 0.3, 0.1))
    return Case(state, energy, prior, goed.Sensors(grid(candidates), 1e-2), truth, boxes, {})


def tracer(cells: int = 29, candidates: int = 13, comm: Any = fd.COMM_WORLD, reuse_solvers: bool = False) -> Case:
    """Section 5.2: infer a fluid source from pressures; predict how much tracer is in a region."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    boxes = [(0.18, 0.32, 0.46, 0.68), (0.54, 0.75, 0.39, 0.75)]
    region, release = indicator(mesh, boxes), fd.Function(V).interpolate(10 * bump(mesh, 0.2, 0.55, 0.08))
    channel = fd.exp(-((y - 0.5 - 0.1 * fd.sin(2 * fd.pi * x)) ** 2) / (2 * 0.12**2))
    kappa = fd.Function(V).interpolate(0.2 + 1.8 * channel)
    fluid, p, c = fd.Function(V), fd.Function(V), fd.Function(V)

    darcy = kappa * inner(grad(u), grad(v)) * dx == fluid * v * dx
    transport = inner(0.12 * grad(u) + u * kappa * grad(p), grad(v)) * dx == release * v * dx
    solve_darcy = solver(darcy, p, [fd.DirichletBC(V, 0.5, 1), fd.DirichletBC(V, 0, 2)], reuse_solvers)
    solve_transport = solver(transport, c, [fd.DirichletBC(V, 0, (2, 3, 4))], reuse_solvers, constant=False)

    def pressure(m: fd.Function) -> fd.Function:
        fluid.assign(m)
        solve_darcy()
        return p.copy(deepcopy=True)

    def concentration(m: fd.Function) -> fd.Function:
        pressure(m)
        solve_transport()
        return c.copy(deepcopy=True)

    def tracer_in_region(m: fd.Function) -> float:
        return fd.assemble(region * concentration(m) * dx)

    prior = goed.BiLaplacianPrior(V, gamma=0.032, delta=0.8, mean=4.0)
    truth = fd.Function(V).interpolate(8 * bump(mesh, 0.3, 0.35, 0.1) + 6 * bump(mesh, 0.7, 0.7, 0.12))
    extras = {"permeability": kappa, "release": release, "region": region, "concentration": concentration}
    return Case(pressure, tracer_in_region, prior, goed.Sensors(grid(candidates), 1e-5**0.5), truth, boxes, extras)
