"""Priors of finitely many numbers."""

from __future__ import annotations  # so that help() shows short signatures

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl

from goed_fd._core.errors import positive_number
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.linalg.sparse import values
from goed_fd._pde.linalg.white import combine
from goed_fd._pde.priors.base import Prior
from goed_fd._pde.priors.field import as_field
from goed_fd._pde.support.expressions import is_real
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Field, Mesh


def _checked_modes(modes: Iterable[fd.Function]) -> list[fd.Function]:
    """A list of at least one Function, all in one space."""
    if isinstance(modes, ufl.classes.Expr) or not isinstance(modes, Iterable):
        raise TypeError(f"modes must be a list of Functions, not a {type(modes).__name__}.")
    modes = list(modes)
    if not modes:
        raise ValueError("There are no modes. Give at least one Function.")
    for index, mode in enumerate(modes):
        if not isinstance(mode, fd.Function):
            raise TypeError(
                f"Mode {index} is a {type(mode).__name__}, not a Function. Write Function(V).interpolate(...)."
            )
        if mode.function_space() != modes[0].function_space():
            raise ValueError(
                f"Modes 0 and {index} are in different function spaces. Interpolate all into one space, or give "
                "each space its own part of a JointPrior."
            )
    return modes


class ModalPrior(Prior):
    """``mean + Σ ξᵢ modes[i]``, with independent standard normal numbers ξᵢ.

    Parameters
    ----------
    modes
        Functions of any one space, each as large as one deviation: the indicators of zones, or the shapes of pilot
        points. They may be dependent, and outnumber the unknowns. They are copied. An ensemble's anomalies over
        ``√(members − 1)`` serve only if there are very many: with few, a design promises far too much.
    mean
        A number, a UFL expression or a Function. It is copied.

    Raises
    ------
    ValueError
        If there are no modes, or they lie in different spaces, or are all zero or not finite.

    Examples
    --------
    >>> zones = goed.ModalPrior([Function(V).assign(3.0), Function(V).assign(4.0)])
    >>> round(assemble(zones.std() * dx))
    5
    """

    @untaped()
    def __init__(self, modes: Iterable[fd.Function], mean: Field = 0.0) -> None:
        modes = _checked_modes(modes)
        V = modes[0].function_space()
        if any(is_real(W) and W.value_shape for W in V):
            raise ValueError(
                "Firedrake cannot differentiate with respect to a vector in the Real space. Give each number a "
                "ScalarPrior in a JointPrior. For correlated numbers take standard ones, and mix them in the model, as "
                "in as_vector([0.3 * m.a, 0.2 * m.a + 0.1 * m.b])."
            )
        self._modes = np.array([values(mode) for mode in modes]).T
        self._comm = V.comm
        bad_values = total(V.comm, (~np.isfinite(self._modes)).sum(axis=0))
        if bad_values.any():
            index = np.flatnonzero(bad_values)[0]
            raise ValueError(f"Mode {index} has values that are not finite. Replace its NaN and infinite values.")
        if not anywhere(V.comm, self._modes.any()):
            raise ValueError("The modes are all zero, so the prior has no variance. Scale each to one deviation.")
        if V.parent:
            V = V.collapse()
        super().__init__(as_field(V, mean, "mean"), len(modes), quick=True)

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), "modes": f"{self._modes.shape[1]:,}"}

    def root(self, noise: np.ndarray) -> np.ndarray:
        # Rank 0 alone owns the numbers ξ.
        return combine(self._modes, self._comm.bcast(noise))

    def root_transpose(self, duals: np.ndarray) -> np.ndarray:
        weights = total(self._comm, self._modes.T @ duals)
        return weights if self._comm.rank == 0 else weights[:0]


class ScalarPrior(ModalPrior):
    """One unknown number. The model gets it as a Function in the Real space, which forms take as they take a Constant.

    Parameters
    ----------
    mesh
        The mesh of the forms that it enters.
    mean, std
        Its mean, and its positive standard deviation.

    Raises
    ------
    ValueError
        If `std` is not a positive number.

    Examples
    --------
    >>> float(goed.ScalarPrior(mesh, mean=5.0, std=0.5).std())
    0.5
    """

    @untaped()
    def __init__(self, mesh: Mesh, mean: float, std: float) -> None:
        if not isinstance(mesh, ufl.AbstractDomain):
            raise TypeError(f"mesh must be a Firedrake mesh, not a {type(mesh).__name__}.")
        R = fd.FunctionSpace(mesh, "R", 0)
        self._std = positive_number(std, "std")
        super().__init__([as_field(R, self._std, "std")], mean)

    def _facts(self) -> dict[str, str]:
        # Every rank holds a copy of a number in the Real space.
        mean = f"{self.mean.dat.data_ro.item():g}" if isinstance(self.mean, fd.Function) else str(self.mean)
        return {"mean": mean, "std": f"{self._std:g}"}
