"""A small model of four unknowns, and its dense algebra. Nothing here uses the package's own linear algebra."""

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner
from scipy.linalg import block_diag

import goed_fd as goed
from dense import function, matrix, prior_matrices, whole

POINTS = np.array([(0.21, 0.33), (0.52, 0.57), (0.83, 0.14), (0.71, 0.88), (0.13, 0.79), (0.94, 0.48)])


def fields(m):
    return list(m) if isinstance(m, tuple) else [m]


def column(m):
    return np.concatenate([whole(field) for field in fields(m)])


def unknown(like, coefficients):
    parts = np.split(coefficients, np.cumsum([field.function_space().dim() for field in fields(like)])[:-1])
    made = [function(field.function_space(), part) for field, part in zip(fields(like), parts, strict=True)]
    return type(like)(*made) if isinstance(like, tuple) else made[0]


def derivative(read, like, at, steps):
    """By central differences, with a step for each coefficient."""
    moves = np.diag(steps)
    columns = [read(unknown(like, at + move)) - read(unknown(like, at - move)) for move in moves]
    return np.array(columns).T / (2 * steps)


class Algebra:
    """A Gaussian with the covariance C, and the readings F m with the noise covariance N."""

    def __init__(self, problem, C, N=None, at=None, step=1.0):
        like = problem.prior.mean
        self.C, self.mean = C, column(like)
        self.counts = [np.size(row) for row in problem.simulate(like, noise=False)]

        def read(m):
            return np.hstack(list(problem.simulate(m, noise=False)))

        self.F = derivative(read, like, self.mean if at is None else column(at), step * (C.diagonal() ** 0.5 + 1e-300))
        self.offset = read(like)
        self.N = np.diag(np.repeat(problem.sensors.noise_std, self.counts) ** 2) if N is None else N

    def rows(self, design):
        starts = np.cumsum([0, *self.counts])
        return np.array([row for index in design for row in range(starts[index], starts[index + 1])], dtype=int)

    def gain(self, rows):
        F = self.F[rows]
        return self.C @ F.T @ np.linalg.inv(F @ self.C @ F.T + self.N[np.ix_(rows, rows)])

    def covariance(self, rows):
        return self.C - self.gain(rows) @ self.F[rows] @ self.C

    def posterior_mean(self, rows, data):
        return self.mean + self.gain(rows) @ (data - self.offset[rows])

    def D(self, rows):
        F, N = self.F[rows], self.N[np.ix_(rows, rows)]
        return (np.linalg.slogdet(N)[1] - np.linalg.slogdet(F @ self.C @ F.T + N)[1]) / 2

    def Gq(self, rows, b, H):
        P = self.covariance(rows)
        return b @ P @ b + np.trace(self.C @ H @ P @ H) - np.trace(P @ H @ P @ H) / 2


class Mixture:
    """A source field, zones on another mesh, a flux of the order of 1e-9 and a boundary level of the order of 1e6."""

    def __init__(self, comm=fd.COMM_WORLD):
        mesh, coarse = fd.UnitSquareMesh(3, 3, comm=comm), fd.RectangleMesh(1, 2, 1.07, 1.03, comm=comm)
        self.V, self.Z = V, Z = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(coarse, "DG", 0)
        x, y = fd.SpatialCoordinate(coarse)
        modes = [fd.Function(Z).interpolate(shape) for shape in (fd.conditional(y > 0.5, 1, 0), x, x + y)]
        self.prior = goed.JointPrior(
            source=goed.BiLaplacianPrior(V, 0.1, 1.0, mean=0.5),
            zones=goed.ModalPrior(modes, mean=0.2),
            flux=goed.ScalarPrior(mesh, 2e-9, 1e-9),
            level=goed.ScalarPrior(mesh, 1e6, 3e5),
        )
        self.mass, covariance = prior_matrices(V, 0.1, 1.0)
        shapes = np.array([whole(mode) for mode in modes])
        self.C = block_diag(covariance, shapes.T @ shapes, 1e-18, 9e10)
        self.zone_mass = matrix(fd.TrialFunction(Z) * fd.TestFunction(Z) * dx)
        self.places = {"source": slice(0, 16), "zones": slice(16, 20), "flux": slice(20, 21), "level": slice(21, 22)}
        self.cells = fd.FunctionSpace(mesh, "DG", 0)

    def forward(self, m):
        u, v, state = fd.TrialFunction(self.V), fd.TestFunction(self.V), fd.Function(self.V)
        load = (m.source + fd.Function(self.cells).interpolate(m.zones)) * v * dx + 1e9 * m.flux * v * ds(2)
        fd.solve(inner(grad(u), grad(v)) * dx == load, state, fd.DirichletBC(self.V, 1e-6 * m.level, 1))
        return state

    def goal(self, m):
        """A quadratic that couples the field with both numbers."""
        return fd.assemble((m.source**2 / 2 + 1e9 * m.flux * m.source + 1e-6 * m.level) * dx)

    def derivatives(self, at):
        """The goal's gradient at the column `at`, and its Hessian."""
        H, g, weights = np.zeros((22, 22)), np.zeros(22), self.mass.sum(axis=0)
        H[:16, :16], H[:16, 20], H[20, :16], g[21] = self.mass, 1e9 * weights, 1e9 * weights, 1e-6
        return g + H @ at, H

    def problem(self, **options):
        return goed.InverseProblem(self.forward, self.prior, goed.Sensors(POINTS, 0.05), **options)
