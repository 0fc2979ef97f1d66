"""The prior of a smooth field."""

import math
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl

from .._linalg.assembly import is_real
from .._linalg.solvers import Solver, SolverOptions
from .._support.errors import positive_number
from .._tape.record import untaped
from .base import Prior
from .field import as_field


def _tensor(anisotropy: Any, dimension: int) -> Any:
    """A checked anisotropy tensor: an array if it is constant, else the user's UFL expression."""
    if isinstance(anisotropy, ufl.classes.Expr) and anisotropy.ufl_shape == (dimension, dimension):
        if ufl.domain.extract_domains(anisotropy):
            return anisotropy
        anisotropy = [[float(anisotropy[i, j]) for j in range(dimension)] for i in range(dimension)]
    try:
        tensor = np.eye(dimension) if anisotropy is None else np.array(anisotropy, dtype=float)
        if tensor.shape == (dimension, dimension) and np.allclose(tensor, tensor.T, 0, 1e-12 * abs(tensor).max()):
            if np.linalg.eigvalsh(tensor).min() > 0:
                return tensor
    except (TypeError, ValueError):
        pass
    raise ValueError(f"anisotropy must be a symmetric positive definite {dimension} × {dimension} matrix.")


class BiLaplacianPrior(Prior):
    """A Gaussian field with covariance ``(δ − γ ∇·Θ∇)⁻²``.

    In coefficients that is ``A⁻¹ M A⁻¹``, with the mass matrix ``M`` and ``A = δ M + γ K``.

    Parameters
    ----------
    V
        The parameter's continuous function space, scalar or vector.
    gamma, delta
        Positive numbers. The correlation length grows as ``√(γ/δ)``.
    mean
        A number, a UFL expression or a Function. It is copied.
    robin
        Add ``√(γδ)/1.42`` on the boundary, where the variance would otherwise double.
    anisotropy
        ``Θ``: a symmetric positive definite matrix, or a UFL expression for one.
    solver_parameters
        PETSc options for solves with ``A``. The default is a factorisation, or multigrid on a large 3D mesh.
    """

    @untaped()
    def __init__(
        self,
        V: Any,
        gamma: float,
        delta: float,
        mean: Any = 0.0,
        robin: bool = False,
        anisotropy: Any = None,
        *,
        solver_parameters: dict | None = None,
    ) -> None:
        if not isinstance(V, fd.functionspaceimpl.WithGeometry):
            raise TypeError(f"V must be a Firedrake function space, not a {type(V).__name__}.")
        if len(V) > 1 or is_real(V) or V.ufl_element() not in ufl.H1:
            raise ValueError(
                'The prior needs one continuous space, such as FunctionSpace(mesh, "CG", 1). For a discontinuous '
                "coefficient, interpolate or project m inside the forward model."
            )
        V, mesh = V.collapse() if V.parent else V, V.mesh()
        self._gamma, self._delta = positive_number(gamma, "gamma"), positive_number(delta, "delta")
        tensor = _tensor(anisotropy, mesh.geometric_dimension)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        flux = fd.grad(u)
        if anisotropy is not None:
            flux = fd.dot(flux, fd.Constant(tensor) if isinstance(tensor, np.ndarray) else tensor)
        form = (fd.Constant(self.delta) * fd.inner(u, v) + fd.Constant(self.gamma) * fd.inner(flux, fd.grad(v))) * fd.dx
        if robin:
            ds = fd.ds_v + fd.ds_t + fd.ds_b if mesh.extruded else fd.ds
            form += fd.Constant(math.sqrt(self.gamma * self.delta) / 1.42) * fd.inner(u, v) * ds
        options = SolverOptions.for_definite(V, "gamg")
        if solver_parameters is not None:
            options = SolverOptions(petsctools.flatten_parameters(solver_parameters))
        self._solver = Solver(form, options)
        super().__init__(as_field(V, mean, "mean"), quick=options.direct)

    @classmethod
    def matern(
        cls, V: Any, std: float, length: float, mean: Any = 0.0, *, solver_parameters: dict | None = None
    ) -> "BiLaplacianPrior":
        """The prior with this pointwise deviation and correlation length, and the Robin term.

        It is a Matérn field of smoothness ``ν = 2 − d/2``, and `length` is ``√(8ν)/κ``: the distance at which the
        correlation has fallen to about 0.14. The mesh must resolve it, with six cells or more.
        """
        std, length = positive_number(std, "std"), positive_number(length, "length")
        dimension = V.mesh().topological_dimension
        smoothness = 2 - dimension / 2
        kappa = math.sqrt(8 * smoothness) / length
        gamma = math.sqrt(math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2)) / (std * kappa**smoothness)
        return cls(V, gamma, gamma * kappa**2, mean, robin=True, solver_parameters=solver_parameters)

    @property
    def gamma(self) -> float:
        """The coefficient of the Laplacian."""
        return self._gamma

    @property
    def delta(self) -> float:
        """The coefficient of the identity."""
        return self._delta

    def root(self, noise: np.ndarray) -> np.ndarray:
        return self._solver.solve(noise)
