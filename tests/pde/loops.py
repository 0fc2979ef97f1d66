"""A small nonlinear time loop with something of every sort to change, and a count of the work of its solver."""

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, assemble, dx, grad, inner

import goed_fd as goed
from differences import layout_of
from models import square


class Loop:
    """Diffusion with a cubic sink, from an unknown initial state."""

    def __init__(self, steps=4, cells=7, callback=None, **parameters):
        self.V, _, v = square(cells)
        self.steps = steps
        self.layout = layout_of(self.V)
        self.state, self.old, self.source = (Function(self.V) for _ in range(3))
        self.rate, self.level = Constant(0.3), Constant(1.0)
        storage = self.state - self.old + self.rate * self.state**3 - self.source
        self.residual = (storage * v + 0.02 * inner(grad(self.state), grad(v))) * dx
        problem = fd.NonlinearVariationalProblem(self.residual, self.state, fd.DirichletBC(self.V, self.level, 1))
        self.solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters={"snes_rtol": 1e-11, **parameters}, post_function_callback=callback
        )

    def forward(self, m):
        self.state.assign(m)
        for _ in range(self.steps):
            self.old.assign(self.state)
            self.solver.solve()
            yield self.state

    def goal(self, m):
        return sum(assemble(state**2 * dx) for state in self.forward(m))

    def problem(self, candidates=3, **options):
        prior = goed.BiLaplacianPrior(self.V, 1.0, 10.0, mean=1.0)
        places = np.linspace(0.13, 0.91, candidates)
        sensors = goed.Sensors([(x, y) for x in places for y in places], 1e-3)
        return goed.InverseProblem(self.forward, prior, sensors, at=prior.mean, **options)


def calls_of(monkeypatch, owner, name):
    """A list that gains the arguments of each call of a function, which goes on working."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls
