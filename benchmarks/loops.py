"""What taping costs, in plain runs of the model. Name some rows to run only those.

Each ratio is of processor times taken side by side in this process, with warm kernel caches.
"""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import goed_fd as goed
from goed_fd._linalg.layout import Layout
from goed_fd._linalg.sparse import values
from goed_fd._support.types import Unknown
from goed_fd._tape.taped import Taped, run
from paper_problems import tracer

T = TypeVar("T")
Model = Callable[[fd.Function], Iterator[fd.Function]]
ITERATIVE = {"ksp_type": "gmres", "pc_type": "ilu"}


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def square(cells: int) -> fd.FunctionSpace:
    return fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)


def transport(V: fd.FunctionSpace, steps: int, style: str) -> Model:
    """Advection and diffusion of the initial state."""
    u, v, state, old = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Function(V)
    wind, bc = fd.Constant((1.0, 0.3)), fd.DirichletBC(V, 0, 1)
    a, L = (u * v + 0.002 * (0.02 * inner(grad(u), grad(v)) + inner(wind, grad(u)) * v)) * dx, old * v * dx
    problem = fd.LinearVariationalProblem(a, L, state, bc, constant_jacobian=style == "a constant Jacobian")
    solver = fd.LinearVariationalSolver(problem)

    def forward(m: fd.Function) -> Iterator[fd.Function]:
        old.assign(m)
        for step in range(steps):
            if style == "a changing wind":
                wind.assign((1.0, np.sin(step / 20)))
            fd.solve(a == L, state, bc) if style == "plain solves" else solver.solve()
            old.assign(state)
            yield state

    return forward


def reaction(V: fd.FunctionSpace, steps: int, parameters: dict | None = None) -> Model:
    """Diffusion with a cubic sink."""
    v, state, old = fd.TestFunction(V), fd.Function(V), fd.Function(V)
    residual = ((state - old + 0.02 * state**3) * v + 1e-4 * inner(grad(state), grad(v))) * dx
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, state), solver_parameters=parameters
    )

    def forward(m: fd.Function) -> Iterator[fd.Function]:
        state.assign(m)
        for _ in range(steps):
            old.assign(state)
            solver.solve()
            yield state

    return forward


def costs(V: fd.FunctionSpace, build: Callable[[int], Model], steps: int, columns: int = 32) -> str:
    """Taping, checking and sweeping a model that 25 sensors read at every step."""
    ticks, layout = np.linspace(0.1, 0.9, 5), Layout(V)
    sensors = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [(a, b) for a in ticks for b in ticks]), "DG", 0)
    x, y = fd.SpatialCoordinate(V.mesh())
    point, direction = (values(fd.Function(V).interpolate(field)) for field in (1 + x * y, fd.sin(5 * x + y)))
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((layout.rows, columns)))

    def measure(blocks: Sequence) -> np.ndarray:
        return np.concatenate(blocks)

    for forward in (build(2), build(steps)):  # the first warms the caches

        def readings(m: fd.Function, forward: Model = forward) -> list:
            return [fd.assemble(fd.interpolate(state, sensors)) for state in forward(m)]

        plain, _ = timed(lambda: run(readings, layout, point, "the model"))  # noqa: B023
        taping, taped = timed(lambda: Taped(readings, layout, point, "the model"))  # noqa: B023
        checking, _ = timed(lambda: taped.check({"": direction}, measure))  # noqa: B023
        forwards, tangents = timed(lambda: taped.derivatives.tangent(block))  # noqa: B023
        backwards, _ = timed(lambda: taped.derivatives.adjoint(tangents))  # noqa: B023
    return (
        f"a plain run {plain:.2f} s; in plain runs: taping {taping / plain:.2f}, the check {checking / plain:.2f}, "
        f"{columns} tangents {forwards / plain:.2f}, {columns} adjoints {backwards / plain:.2f}"
    )


def linear() -> Iterator[tuple[str, str]]:
    for cells, style in (
        (20, "a constant Jacobian"),
        (50, "a constant Jacobian"),
        (50, "a solver object"),
        (50, "plain solves"),
        (50, "a changing wind"),
    ):
        V = square(cells)
        yield f"200 steps, {V.dim():,} unknowns, {style}", costs(V, lambda steps: transport(V, steps, style), 200)  # noqa: B023


def iterative() -> Iterator[tuple[str, str]]:
    V = square(30)
    for name, parameters in (("LU", None), ("GMRES and ILU", ITERATIVE)):
        yield f"40 nonlinear steps, {V.dim():,} unknowns, {name}", costs(V, lambda n: reaction(V, n, parameters), 40)  # noqa: B023


def long() -> Iterator[tuple[str, str]]:
    """Set GOED_MEMORY_GB, and STEPS for a shorter loop."""
    V, steps = square(99), int(os.environ.get("STEPS", 1000))
    layout, point = Layout(V), values(fd.Function(V).interpolate(1 + fd.SpatialCoordinate(V.mesh())[0]))
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((layout.rows, 8)))

    def expand(count: int) -> Taped:
        def goal(m: fd.Function) -> list:
            *_, last = reaction(V, count)(m)
            return [fd.assemble(last**2 * dx)]

        return Taped(goal, layout, point, "the goal", second_order=True)

    expand(2)
    taping, taped = timed(lambda: expand(steps))
    sweeping, _ = timed(lambda: taped.derivatives.hessian(block))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    yield (
        f"A goal of {steps:,} nonlinear steps, {V.dim():,} unknowns",
        f"taping {taping:.0f} s, 8 Hessian actions {sweeping:.1f} s, {peak:.2f} GB at most",
    )


def gradients() -> Iterator[tuple[str, str]]:
    case = tracer(99)
    problem, layout, point = case.problem(check=False), Layout(case.truth.function_space()), values(case.truth)

    def goal(m: fd.Function) -> list:
        return [case.goal(m)]

    def gradient(shift: float) -> np.ndarray | None:
        return Taped(goal, layout, point + shift, "the goal").derivatives.adjoint([np.ones((1, 1))])

    for count in (2, 10):
        plain, _ = timed(lambda: [run(goal, layout, point + i / 9, "the goal") for i in range(count)])  # noqa: B023
        taped, _ = timed(lambda: [gradient(i / 9) for i in range(count)])  # noqa: B023
    yield (
        f"A gradient of the tracer's goal, {problem.prior.mean.function_space().dim():,} unknowns",
        f"{taped / plain:.2f} plain runs",
    )


def check() -> Iterator[tuple[str, str]]:
    def job(cells: int, checked: bool, numbers: bool) -> None:
        case = tracer(cells)
        V, prior = case.truth.function_space(), case.prior
        mesh, joint = V.mesh(), None
        if numbers:
            number = goed.ScalarPrior(mesh, mean=0.0, std=0.3)
            joint = goed.JointPrior(field=prior, level=number, tilt=number)

        def source(m: Unknown) -> fd.Function:
            return (
                fd.Function(V).interpolate(m.field + m.level + m.tilt * fd.SpatialCoordinate(mesh)[0]) if numbers else m
            )

        problem = goed.InverseProblem(lambda m: case.forward(source(m)), joint or prior, case.sensors, check=checked)
        goed.place_sensors(goed.GqOptimal(problem, lambda m: case.goal(source(m))), 20, "greedy")

    job(14, True, False)
    job(14, True, True)
    bare, checked, joint = (
        timed(partial(job, 315, *kind))[0] for kind in ((False, False), (True, False), (True, True))
    )
    yield (
        "The tracer, 99,856 unknowns",
        f"{bare:.1f} s; the check adds {checked / bare - 1:.0%}, and two unknown numbers {joint / checked - 1:.0%}",
    )


if __name__ == "__main__":
    rows = {row.__name__: row for row in (linear, iterative, gradients, check, long)}
    print("| Case | Result |\n| --- | --- |")
    for name in sys.argv[1:] or rows:
        for row in rows[name]():
            print("| {} | {} |".format(*row), flush=True)
