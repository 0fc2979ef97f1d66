"""Two models whose posteriors are known by importance sampling or in closed form."""

import firedrake as fd
import numpy as np
from firedrake import Function, assemble, ds, dx, exp
from mpi4py import MPI

import goed_fd as goed

CELLS = 4
CENTRES = (np.arange(CELLS) + 0.5) / CELLS


class Strip:
    """Flow along a line of cells, each with its own log conductivity. The head at a node has a closed form."""

    def __init__(self, noise, std=1.0, **options):
        mesh = fd.UnitIntervalMesh(CELLS, comm=options["ensemble"].comm if "ensemble" in options else MPI.COMM_WORLD)
        V, D, x = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)[0]
        u, v, self.k, self.h, self.std = fd.TrialFunction(V), fd.TestFunction(V), Function(D), Function(V), std
        flow = fd.LinearVariationalProblem(
            exp(self.k) * u.dx(0) * v.dx(0) * dx, v * dx, self.h, fd.DirichletBC(V, 0, 1)
        )
        self.solver, self.runs = fd.LinearVariationalSolver(flow), 0
        zones = [
            Function(D).interpolate(fd.conditional(abs(x - fd.Constant(at)) < 0.1, fd.Constant(std), 0))
            for at in CENTRES
        ]
        self.problem = goed.InverseProblem(
            self.head, goed.ModalPrior(zones), goed.Sensors([0.25, 0.5, 0.75], noise), at=0.0, **options
        )

    def head(self, m):
        self.k.assign(m), self.solver.solve()
        return self.h

    def goal(self, m):
        self.runs += 1
        return assemble(self.head(m) * ds(2))

    def heads(self, count):
        """At the three candidates and at the end, for prior samples."""
        return (
            (1 - CENTRES) / CELLS * np.exp(-self.std * np.random.default_rng(0).standard_normal((count, CELLS)))
        ).cumsum(axis=1)

    def posterior(self, reading, noise):
        """Values of the goal and their weights, after a reading of the last candidate."""
        heads = self.heads(2_000_000)
        weights = np.exp(-(((heads[:, 2] - reading) / noise) ** 2) / 2)
        return heads[:, 3], weights / weights.sum()


def on_a_line(reading, noise=0.3):
    mesh = fd.UnitIntervalMesh(CELLS)
    prior = goed.JointPrior(a=goed.ScalarPrior(mesh, 0.0, 1.0), b=goed.ScalarPrior(mesh, 1.0, 2.0))
    x = fd.SpatialCoordinate(mesh)[0]
    return goed.InverseProblem(
        lambda m: reading(m, x), prior, goed.Sensors([0.2, 0.9], noise), at=prior.mean
    ), lambda m: assemble((m.a + m.b) * dx(mesh))
