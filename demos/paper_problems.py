"""The paper's two model problems, for the studies, the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import goed_fd as goed

Box = tuple[float, float, float, float]
"""Left, right, bottom and top."""

# The unit square's boundary markers.
LEFT = 1
RIGHT = 2
BOTTOM = 3
TOP = 4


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
        """The inverse problem, with any of its keywords."""
        return goed.InverseProblem(self.forward, self.prior, self.sensors, **options)


def grid(n: int) -> np.ndarray:
    """n × n points inside the unit square."""
    ticks = np.arange(1, n + 1) / (n + 1)
    return np.array([(x, y) for x in ticks for y in ticks])


def bump(mesh: fd.MeshGeometry, cx: float, cy: float, width: float) -> Any:
    """A Gaussian of height 1, around (cx, cy)."""
    x, y = fd.SpatialCoordinate(mesh)
    return fd.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * width**2))


def indicator(mesh: fd.MeshGeometry, boxes: list[Box]) -> fd.Function:
    """1 on the cells whose centres are in one of the boxes, and 0 on the others."""
    x, y = fd.SpatialCoordinate(mesh)
    inside = 0
    for left, right, bottom, top in boxes:
        in_this_box = fd.And(fd.And(x >= left, x <= right), fd.And(y >= bottom, y <= top))
        inside += fd.conditional(in_this_box, 1, 0)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)


def solver(equation: Any, unknown: fd.Function, bcs: list, reuse: bool, constant: bool = True) -> Callable[[], None]:
    """A plain solve or, to make each of many evaluations cheaper, one solver object that is reused.

    `constant` says that the equation's matrix never changes.
    """
    if not reuse:
        return lambda: fd.solve(equation, unknown, bcs)
    problem = fd.LinearVariationalProblem(equation.lhs, equation.rhs, unknown, bcs, constant_jacobian=constant)
    direct = {"pc_type": "lu", "ksp_type": "preonly"}
    return fd.LinearVariationalSolver(problem, solver_parameters=direct).solve


def source(cells: int = 29, candidates: int = 15, comm: Any = fd.COMM_WORLD, reuse_solvers: bool = False) -> Case:
    """Section 5.1: infer a source from the state that it drives; predict the state's energy in a region.

    docs/explanation/paper.md says which of the numbers are the paper's, and which are our own choice.
    """
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    boxes = [(0.15, 0.35, 0.55, 0.85), (0.55, 0.80, 0.15, 0.35)]
    region = indicator(mesh, boxes)

    diffusivity = 0.1
    velocity = fd.Constant((0.1, -0.1))
    forcing = fd.Function(V)
    solution = fd.Function(V)
    operator = (diffusivity * inner(grad(u), grad(v)) + inner(velocity, grad(u)) * v) * dx
    bcs = [fd.DirichletBC(V, 0, (LEFT, TOP))]
    solve_state = solver(operator == forcing * v * dx, solution, bcs, reuse_solvers)

    def state(m: fd.Function) -> fd.Function:
        forcing.assign(m)
        solve_state()
        return solution.copy(deepcopy=True)

    def energy(m: fd.Function) -> float:
        return fd.assemble(0.5 * region * state(m) ** 2 * dx)

    prior = goed.BiLaplacianPrior(V, gamma=0.8 / 16, delta=0.8, mean=4.0)
    sensors = goed.Sensors(grid(candidates), noise_std=1e-2)
    truth = fd.Function(V).interpolate(8 * bump(mesh, 0.3, 0.7, 0.1) + 6 * bump(mesh, 0.7, 0.3, 0.1))
    return Case(state, energy, prior, sensors, truth, boxes, extras={})


def tracer(cells: int = 29, candidates: int = 13, comm: Any = fd.COMM_WORLD, reuse_solvers: bool = False) -> Case:
    """Section 5.2: infer a fluid source from pressures; predict how much tracer is in a region.

    docs/explanation/paper.md says which of the numbers are the paper's, and which are our own choice.
    """
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    x, y = fd.SpatialCoordinate(mesh)
    boxes = [(0.18, 0.32, 0.46, 0.68), (0.54, 0.75, 0.39, 0.75)]
    region = indicator(mesh, boxes)
    release = fd.Function(V).interpolate(10 * bump(mesh, 0.2, 0.55, 0.08))

    # A winding channel is ten times as permeable as the rock around it.
    off_centre = y - 0.5 - 0.1 * fd.sin(2 * fd.pi * x)
    channel = fd.exp(-(off_centre**2) / (2 * 0.12**2))
    kappa = fd.Function(V).interpolate(0.2 + 1.8 * channel)

    fluid = fd.Function(V)
    p = fd.Function(V)
    darcy = kappa * inner(grad(u), grad(v)) * dx == fluid * v * dx
    ends = [fd.DirichletBC(V, 0.5, LEFT), fd.DirichletBC(V, 0, RIGHT)]
    solve_darcy = solver(darcy, p, ends, reuse_solvers)

    diffusivity = 0.12
    c = fd.Function(V)
    transport = inner(diffusivity * grad(u) + u * kappa * grad(p), grad(v)) * dx == release * v * dx
    clean_edges = [fd.DirichletBC(V, 0, (RIGHT, BOTTOM, TOP))]
    solve_transport = solver(transport, c, clean_edges, reuse_solvers, constant=False)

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
    noise_variance = 1e-5
    sensors = goed.Sensors(grid(candidates), noise_std=noise_variance**0.5)
    truth = fd.Function(V).interpolate(8 * bump(mesh, 0.3, 0.35, 0.1) + 6 * bump(mesh, 0.7, 0.7, 0.12))
    extras = {"permeability": kappa, "release": release, "region": region, "concentration": concentration}
    return Case(pressure, tracer_in_region, prior, sensors, truth, boxes, extras)
