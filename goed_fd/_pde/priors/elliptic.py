"""The operator whose inverse is the root of a smooth field's covariance."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from goed_fd._pde.linalg.definite import Inverse, definite_inverse
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.support.types import Expression, Field, Form, Space

_ROBIN_DIVISOR = 1.42  # With this, the variance at a lone wall is about that of free space.


@dataclass(frozen=True)
class Elliptic:
    """``δ − γ ∇·Θ∇`` on the space `V`, for any γ and δ. Without a `tensor`, Θ is the identity."""

    V: Space
    tensor: np.ndarray | Expression | None
    options: SolverOptions

    def on_boundary(self, weight: Field, integrand: Expression) -> Form:
        """An integral over the whole boundary. A weight that varies does not raise its quadrature degree."""
        mesh = self.V.mesh()
        if not mesh.extruded:
            measures = [fd.ds]
        elif mesh.extruded_periodic:
            measures = [fd.ds_v]
        else:
            measures = [fd.ds_v, fd.ds_t, fd.ds_b]
        if not isinstance(weight, float):
            degree = int(np.max(self.V.ufl_element().degree()))
            measures = [measure(degree=2 * degree) for measure in measures]
        return sum(weight * integrand * measure for measure in measures)

    def inverse(self, gamma: float, delta: float, robin: Field | None) -> Inverse:
        """The solver, with `robin` times the usual Robin term."""
        u = fd.TrialFunction(self.V)
        v = fd.TestFunction(self.V)
        flux = fd.grad(u)
        if isinstance(self.tensor, np.ndarray):
            flux = fd.dot(flux, fd.Constant(self.tensor))
        elif self.tensor is not None:
            flux = fd.dot(flux, self.tensor)
        form = (fd.Constant(delta) * fd.inner(u, v) + fd.Constant(gamma) * fd.inner(flux, fd.grad(v))) * fd.dx
        if robin is not None:
            coefficient = fd.Constant(math.sqrt(gamma * delta) / _ROBIN_DIVISOR)
            form += self.on_boundary(robin, coefficient * fd.inner(u, v))
        return definite_inverse(form, self.options)
