"""Solving with a symmetric positive definite form of our own."""

from typing import Protocol

import firedrake as fd
import numpy as np

from goed_fd._pde.linalg.direct import factorise
from goed_fd._pde.linalg.iterative import RTOL, Iterative, converging, is_algebraic
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.linalg.sparse import assemble_sparse, fill, values
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.types import Form, Space


class Inverse(Protocol):
    """A solver for blocks of right-hand sides."""

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray: ...


class _ByColumn:
    """Firedrake's own solver, for a method that needs the form or the mesh, as geometric multigrid does."""

    def __init__(self, form: Form, V: Space, options: SolverOptions) -> None:
        self._right = fd.Cofunction(V.dual())
        self._solution = fd.Function(V)
        problem = fd.LinearVariationalProblem(form, self._right, self._solution, constant_jacobian=True)
        parameters = {**converging(options.parameters), "ksp_rtol": min(options.rtol, RTOL)}
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        result = np.empty(block.shape, order="F")
        for place, column in enumerate(block.T):
            fill(self._right, column)
            self._solution.zero()
            try:
                self._solver.solve()
            except fd.ConvergenceError as error:
                raise SolveError(f"A solve with the prior's solver_parameters diverged. {error}") from error
            result[:, place] = values(self._solution)
        return result


def definite_inverse(form: Form, options: SolverOptions) -> Inverse:
    """The inverse of a form without boundary conditions."""
    V = form.arguments()[0].function_space()
    if options.direct:
        return factorise(V, assemble_sparse(form).mat, singular=False)
    if is_algebraic(options):
        return Iterative(V, [assemble_sparse(form)], options)
    return _ByColumn(form, V, options)
