"""The prior of a smooth field."""

from __future__ import annotations  # so that help() shows short signatures

from contextlib import suppress

import firedrake as fd
import numpy as np
import petsctools
import ufl
from numpy.typing import ArrayLike

from goed_fd._core.errors import positive_number
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.priors import matern
from goed_fd._pde.priors.base import Prior
from goed_fd._pde.priors.elliptic import Elliptic
from goed_fd._pde.priors.field import as_field
from goed_fd._pde.priors.footprint import on_footprint
from goed_fd._pde.support.expressions import checksum, is_real
from goed_fd._pde.support.types import Expression, Field, Mesh, Space

_SYMMETRY_RTOL = 1e-12


def _spaces(V: Space) -> tuple[Space, Space]:
    """The unknown's checked space, and the one with the same coefficients on which the covariance is defined."""
    if not isinstance(V, fd.functionspaceimpl.WithGeometry):
        raise TypeError(f"V must be a Firedrake function space, not a {type(V).__name__}.")
    if len(V) == 1 and not is_real(V):
        if V.parent:
            V = V.collapse()
        own = on_footprint(V)
        if own.ufl_element() in ufl.H1:
            return V, own
    raise ValueError(
        'The prior needs one continuous space, such as FunctionSpace(mesh, "CG", 1). For a discontinuous '
        "coefficient, interpolate or project m inside the forward model."
    )


def _is_symmetric_definite(tensor: np.ndarray) -> bool:
    is_symmetric = np.allclose(tensor, tensor.T, rtol=0, atol=_SYMMETRY_RTOL * abs(tensor).max())
    return bool(is_symmetric and np.linalg.eigvalsh(tensor).min() > 0)


def _tensor(anisotropy: ArrayLike | Expression, mesh: Mesh) -> np.ndarray | Expression:
    """A checked anisotropy tensor: an array if it is constant, else the user's UFL expression."""
    dimension = mesh.geometric_dimension
    shape = (dimension, dimension)
    if isinstance(anisotropy, ufl.classes.Expr) and anisotropy.ufl_shape == shape:
        domains = set(ufl.domain.extract_domains(anisotropy))
        if domains == {mesh}:
            return anisotropy
        if domains:
            raise ValueError(
                "anisotropy must live on the prior's mesh, and be constant for a field that is constant in the "
                "vertical."
            )
        anisotropy = [[float(anisotropy[i, j]) for j in range(dimension)] for i in range(dimension)]
    with suppress(TypeError, ValueError):  # What is no array of numbers gets the message below.
        tensor = np.array(anisotropy, dtype=float)
        if tensor.shape == shape and _is_symmetric_definite(tensor):
            return tensor
    raise ValueError(f"anisotropy must be a symmetric positive definite {dimension} × {dimension} matrix.")


class BiLaplacianPrior(Prior):
    """A Gaussian field with covariance ``(δ − γ ∇·Θ∇)⁻²``.

    In coefficients that is ``A⁻¹ M A⁻¹``, with the mass matrix ``M`` and ``A = δ M + γ K``.

    Parameters
    ----------
    V
        The parameter's continuous function space, scalar or vector. One that is constant in the vertical of an extruded
        mesh (``vfamily="R"``) gets the prior of the mesh's footprint.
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

    Raises
    ------
    ValueError
        If the space is not continuous, or a coefficient is not positive.

    Examples
    --------
    >>> smooth = goed.BiLaplacianPrior.matern(V, std=2.0, length=0.4)
    >>> round(assemble(smooth.std() * dx))
    2
    """

    @untaped()
    def __init__(
        self,
        V: Space,
        gamma: float,
        delta: float,
        mean: Field = 0.0,
        robin: bool = False,
        anisotropy: ArrayLike | Expression = None,
        *,
        solver_parameters: dict | None = None,
    ) -> None:
        V, own = _spaces(V)
        self._gamma = positive_number(gamma, "gamma")
        self._delta = positive_number(delta, "delta")
        tensor = None if anisotropy is None else _tensor(anisotropy, own.mesh())
        if solver_parameters is None:
            options = SolverOptions.for_definite(own, "gamg")
        else:
            options = SolverOptions(petsctools.flatten_parameters(solver_parameters))
        self._operator = Elliptic(own, tensor, options)
        self._solver = self._operator.inverse(self._gamma, self._delta, 1.0 if robin else None)
        self._scale: np.ndarray | None = None
        self._asked_for: dict[str, str] = {}
        super().__init__(as_field(V, mean, "mean"), own, quick=options.direct)
        # A footprint is a copy, which does not move with the mesh, so the mesh itself is watched too.
        self._anchors.append(V)
        self._coordinates.append(checksum(V.mesh().coordinates))

    @classmethod
    @untaped()
    def matern(
        cls, V: Space, std: Field, length: ArrayLike, mean: Field = 0.0, *, solver_parameters: dict | None = None
    ) -> BiLaplacianPrior:
        """The prior with this pointwise deviation and correlation length.

        It is a Matérn field of smoothness ``ν = 2 − d/2``, with the Robin term, and `length` is ``√(8ν)/κ``. On a
        domain that is thinner than `length`, such as a channel or a shell, it is fitted to the domain instead.
        If away from edges and corners the deviation is more than 10% off, or the correlation at one `length` is not
        between 0.07 and 0.21, a warning gives both.

        Parameters
        ----------
        V, mean, solver_parameters
            As for the class.
        std
            The deviation: a positive number, or a UFL expression or a Function that varies in space.
        length
            The distance at which the correlation has fallen to about 0.14: one number, or one for each axis. The
            mesh must resolve it, with six cells or more.

        Returns
        -------
        BiLaplacianPrior

        Raises
        ------
        ValueError
            If a deviation or a length is not positive.
        """
        V, own = _spaces(V)
        level, profile = matern.deviation(V, std)
        lengths = matern.lengths(length, own.mesh().geometric_dimension, V.mesh().geometric_dimension)
        typical, tensor = matern.stretching(lengths)
        gamma, delta = matern.coefficients(own.mesh().topological_dimension, level, typical)
        prior = cls(V, gamma, delta, mean, robin=True, anisotropy=tensor, solver_parameters=solver_parameters)
        usual = matern.Root(gamma, delta, prior._solver, None)
        fitted = matern.fitted(prior._operator, prior._space.fields[0].mass, usual, level, lengths)
        prior._gamma = fitted.gamma
        prior._delta = fitted.delta
        prior._solver = fitted.solver
        prior._scale = fitted.scale
        if profile is not None:
            prior._scale = profile if fitted.scale is None else profile * fitted.scale
        prior._asked_for = {
            "std": f"{level:.4g}" if profile is None else "a field",
            "correlation length": " by ".join(f"{one:.4g}" for one in (lengths if np.ptp(lengths) else lengths[:1])),
        }
        return prior

    @property
    def gamma(self) -> float:
        """The coefficient of the Laplacian."""
        return self._gamma

    @property
    def delta(self) -> float:
        """The coefficient of the identity."""
        return self._delta

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), **self._asked_for, "gamma": f"{self.gamma:.4g}", "delta": f"{self.delta:.4g}"}

    def _scaled(self, block: np.ndarray) -> np.ndarray:
        return block if self._scale is None else self._scale[:, None] * block

    def root(self, noise: np.ndarray) -> np.ndarray:
        return self._scaled(self._solver.solve(noise))

    def root_transpose(self, duals: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._scaled(duals))
