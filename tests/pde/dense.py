"""The tests' independent reference: dense matrices from Firedrake's assembly and finite differences of the model."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner


def counts(problem):
    """The columns of forward, adjoint and Hessian actions so far."""
    return problem._taped.counts


def whole(field):
    with field.dat.vec_ro as vector:
        return np.concatenate(field.comm.allgather(vector.array_r.copy()))


def function(V, coefficients):
    field = fd.Function(V)
    with field.dat.vec_wo as vector:
        vector.array_w[:] = coefficients[slice(*vector.owner_range)]
    return field


def matrix(form):
    mat = fd.assemble(form, mat_type="aij").petscmat
    rows = mat.getValues(range(*mat.owner_range), range(mat.size[1]))
    return np.vstack(form.arguments()[0].function_space().comm.allgather(rows))


def prior_matrices(V, gamma, delta):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    mass = matrix(inner(u, v) * dx)
    inverse = np.linalg.inv(delta * mass + gamma * matrix(inner(grad(u), grad(v)) * dx))
    return mass, inverse @ mass @ inverse


def jacobian(problem, at, step=None):
    """From the user's function: by unit steps for an affine model, else by central differences of this step."""
    V, origin = at.function_space(), whole(at)

    def read(coefficients):
        return problem.simulate(function(V, coefficients), noise=False).ravel()

    if step is None:
        centre = read(origin)
        return np.column_stack([read(origin + e) - centre for e in np.eye(len(origin))])
    return np.column_stack([read(origin + e) - read(origin - e) for e in step * np.eye(len(origin))]) / (2 * step)


class Dense:
    """The formulas of the method, with explicit covariance matrices."""

    def __init__(self, problem, at=None, step=None):
        prior = problem.prior
        self.V, self.mean = prior.mean.function_space(), whole(prior.mean)
        self.M, self.C = prior_matrices(self.V, prior.gamma, prior.delta)
        self.F = jacobian(problem, prior.mean if at is None else at, step)
        self.each = len(self.F) // len(problem.sensors)
        self.noise = np.repeat(problem.sensors.noise_std, self.each)

    def rows(self, design):
        return [index * self.each + i for index in design for i in range(self.each)]

    def whitened(self, design):
        return self.F[self.rows(design)] / self.noise[self.rows(design), None]

    def covariance(self, design):
        B = self.whitened(design)
        return np.linalg.inv(np.linalg.inv(self.C) + B.T @ B)

    def A(self, design):
        return np.trace(self.covariance(design) @ self.M)

    def D(self, design):
        B = self.whitened(design)
        return -np.linalg.slogdet(np.eye(len(B)) + B @ self.C @ B.T)[1] / 2

    def Gq(self, design, b, H):
        P = self.covariance(design)
        return b @ P @ b + np.trace(self.C @ H @ P @ H) - np.trace(P @ H @ P @ H) / 2


def quadratic_goal(V):
    """The goal ``∫ w m²/2 + (1 + x) m``, with its Hessian and its gradient at zero."""
    x, u, v = fd.SpatialCoordinate(V.mesh()), fd.TrialFunction(V), fd.TestFunction(V)
    weight = fd.Function(V).interpolate(fd.exp(-20 * (x[0] - 0.3) ** 2) - 0.2)

    def goal(m):
        return fd.assemble((weight * m**2 / 2 + (1 + x[0]) * m) * dx)

    return goal, matrix(weight * u * v * dx), whole(fd.assemble((1 + x[0]) * v * dx))
