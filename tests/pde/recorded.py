"""Small scripts as pyadjoint's users write them, and their true answers from plain runs.

A script takes its control, and gives the observed field and the goal.
"""

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake import DirichletBC, Function, TestFunction, TrialFunction, assemble, dx, grad, inner

import goed_fd as goed
from models import recording

ENGINES = ["assembled", "pyadjoint"]
POINTS = [(0.62, 0.31), (0.83, 0.74)]
NOISE = 0.01


def space():
    return fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)


def stepper(new, load, wall=0.0):
    """A solver for one implicit step of the heat equation."""
    V = new.function_space()
    u = TrialFunction(V)
    v = TestFunction(V)
    a = (u * v + 0.2 * inner(grad(u), grad(v))) * dx
    condition = wall if isinstance(wall, DirichletBC) else DirichletBC(V, wall, 1)
    return fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, load * v * dx, new, condition))


def steady(load, V):
    T = Function(V)
    stepper(T, load).solve()
    return T


def steps(count):
    """The steps of a time loop, which a checkpoint schedule counts."""
    if pyadjoint.annotate_tape():
        return pyadjoint.get_working_tape().timestepper(iter(range(count)))
    return range(count)


def heating(m):
    T = Function(m.function_space())
    old = Function(m.function_space()).assign(0.5, annotate=False)  # so that only a checkpoint holds it
    solver = stepper(T, old + m)
    for _ in steps(4):
        solver.solve()
        old.assign(T)
    return T, assemble(T**2 * dx)


class Recorded:
    """A script's functionals, recorded with the control at `start`, and a prior of two modes about `mean`."""

    def __init__(self, script, start=1.0, mean=1.0, schedule=None, kind=pyadjoint.ReducedFunctional, **options):
        self.V = space()
        x, y = fd.SpatialCoordinate(self.V.mesh())
        self.script = script
        self.mean = mean
        self.modes = [Function(self.V).interpolate(mode) for mode in (0.3 * x + 0.1, 0.2 * y - 0.1 * x)]
        self.prior = goed.ModalPrior(self.modes, mean)
        self.m = Function(self.V).assign(start)
        with recording() as self.tape:
            if schedule:
                self.tape.enable_checkpointing(schedule)
            control = pyadjoint.Control(self.m)
            self.field, number = script(self.m)
            self.forward = pyadjoint.ReducedFunctional(self.field, control)
            self.goal = kind(number, control, **options)

    def problem(self, engine="assembled"):
        return goed.InverseProblem(self.forward, self.prior, goed.Sensors(POINTS, NOISE), at=self.mean, engine=engine)

    def variance(self, engine="assembled"):
        """The goal's variance after both readings, from the functionals."""
        return goed.GlOptimal(self.problem(engine), self.goal)([0, 1])

    def true_variance(self):
        """The same from central differences of the script itself, and dense algebra."""
        evaluator = fd.PointEvaluator(self.V.mesh(), POINTS)

        def run(change):
            field, number = self.script(Function(self.V).assign(self.mean + change))
            return np.array([number, *evaluator.evaluate(field)])

        step = 1e-4
        slopes = np.array([run(step * mode) - run(-step * mode) for mode in self.modes]).T / (2 * step)
        gradient = slopes[0]
        readings = slopes[1:] / NOISE
        return gradient @ np.linalg.solve(np.eye(2) + readings.T @ readings, gradient)
