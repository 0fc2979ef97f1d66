"""A small aquifer whose solver keeps its state between calls, and a model of one number."""

import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, Function, assemble, ds, dx, exp, grad, inner

import goed_fd as goed
from joint import POINTS
from models import square

V, u, v = square(4)
MESH = V.mesh()
X, Y = fd.SpatialCoordinate(MESH)
MODES = [Function(V).interpolate(0.3 * shape) for shape in (1 + 0 * X, X, X * Y)]
SENSORS = goed.Sensors(POINTS, 0.01)
LINE = fd.UnitIntervalMesh(4)


def problem_of(forward, sensors=SENSORS, **options):
    return goed.InverseProblem(forward, goed.ModalPrior(MODES), sensors, **{"at": 0.0, **options})


def gradient(function, at=0.0):
    """Along the modes, from plain runs."""
    run = lambda change: float(function(Function(V).assign(at + change)))  # noqa: E731
    return np.array([run(1e-3 * mode) - run(-1e-3 * mode) for mode in MODES]) / 2e-3


class Aquifer:
    """One solver that fills one Function, with a conductivity that grows with the previous head."""

    def __init__(self):
        self.k, self.h, self.old, self.recharge = (
            Function(V),
            Function(V).assign(1),
            Function(V).assign(1),
            Constant(1.0),
        )
        a = exp(self.k) * self.old * inner(grad(u), grad(v)) * dx(degree=3)
        self.solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(a, self.recharge * v * dx, self.h, DirichletBC(V, 1, 1))
        )

    def confined(self, m):
        self.k.assign(m), self.old.assign(1), self.solver.solve()
        return self.h

    def warm(self, m):
        self.k.assign(m)
        for _ in range(99):
            self.old.assign(self.h), self.solver.solve()
            if fd.errornorm(self.old, self.h) < 1e-10:
                break
        return self.h

    def cold(self, m):
        self.h.assign(1)
        return self.warm(m)

    def wet(self, m):
        self.recharge.assign(3.0)
        return self.confined(m)

    def wet_for_a_while(self, m):
        self.wet(m), self.recharge.assign(1.0)
        return self.h

    def as_it_was_left(self, m):
        return self.h


def outflow(head):
    return lambda m: assemble(exp(m) * head(m) * ds(2, degree=3))


def on_a_line(forward=lambda m: m * fd.SpatialCoordinate(LINE)[0], **options):
    return goed.InverseProblem(forward, goed.ScalarPrior(LINE, 0.0, 1.0), goed.Sensors([0.5], 0.1, **options), at=0.0)


def level(m):
    return assemble(m * dx(LINE))
