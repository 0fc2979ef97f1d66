"""Assembling forms into `Sparse` matrices, on mixed and Real spaces too."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form

from .sparse import Sparse, as_function, rows, values


def is_real(V: Any) -> bool:
    """Whether `V` holds a single number."""
    return V.ufl_element().family() == "Real"


def primal(V: Any) -> Any:
    """`V`, or the space of which it is the dual."""
    return V.dual() if ufl.duals.is_dual(V) else V


def positions(W: Any, path: Sequence[int]) -> np.ndarray:
    """Where the owned unknowns of ``W.sub(path[0]).sub(path[1])...`` lie among those of `W`, a row for each node."""
    part = as_function(W, np.arange(rows(W), dtype=float))
    for index in path:
        part = part.sub(index)
    found = np.asarray(part.dat.data_ro).astype(int)
    if is_real(part.function_space()) and W.comm.rank != 0:
        found = found[:0]
    return found.reshape(len(found), int(np.prod(found.shape[1:])))


def embedding(W: Any, targets: np.ndarray, sources: np.ndarray, size: int) -> Sparse:
    """The matrix that copies the rows `sources`, of `size` owned ones, to the owned rows `targets` of `W`."""
    order = np.argsort(targets)
    first = W.comm.scan(size) - size
    return Sparse.from_entries((rows(W), size), targets[order], first + sources[order], np.ones(len(order)), W.comm)


def subspace_embedding(W: Any, index: int) -> Sparse:
    """The matrix that puts a field of ``W.sub(index)`` into `W`."""
    targets = positions(W, [index] if len(W) > 1 else []).ravel()
    return embedding(W, targets, np.arange(len(targets)), len(targets))


def boundary_rows(W: Any, bc: fd.DirichletBC) -> tuple[np.ndarray, np.ndarray]:
    """The owned rows that a boundary condition fixes, numbered in `W` and in the condition's own space."""
    found = positions(W, bc._indices)
    nodes = np.unique(bc.nodes[bc.nodes < len(found)])
    return found[nodes].ravel(), np.arange(found.size).reshape(found.shape)[nodes].ravel()


def assemble_matrix(form: Any, parameters: dict | None = None) -> Sparse:
    """Assemble a bilinear form or an interpolation, whose unknowns follow Firedrake's own layout."""
    test, trial = form.arguments()
    left, right = primal(test.function_space()), trial.function_space()
    if not any(is_real(V) for V in (*left, *right)):
        options = {"form_compiler_parameters": parameters} if parameters else {}
        return Sparse(fd.assemble(form, mat_type="aij", **options).petscmat)
    if len(left) > 1 or len(right) > 1:
        pieces = [
            subspace_embedding(left, i).times(assemble_matrix(piece, parameters)).times(subspace_embedding(right, j).T)
            for (i, j), piece in split_form(form)
            if not is_zero(piece)
        ]
        return reduce(Sparse.plus, pieces)
    # Firedrake has no sparse matrix for a Real space, but such a matrix is just one column or one row.
    one = fd.Constant(1.0)
    if not is_real(right):
        row = fd.assemble(ufl.replace(form, {test: one, trial: fd.TestFunction(right)}))
        return Sparse.column(values(row), left.comm).T
    return Sparse.column(values(fd.assemble(ufl.replace(form, {trial: one}))), left.comm)


def interpolation_matrix(linear: Any, V: Any) -> Sparse:
    """The matrix that interpolates an expression in a trial function into `V`.

    At a node that cells share, interpolation keeps one cell's value, but Firedrake's matrix mixes the rows of them
    all, which is wrong for a gradient. So interpolate cell by cell, and pick the cells that interpolation would.
    """
    if len(V) > 1 or V.finat_element.is_dg() or ufl.domain.extract_unique_domain(linear) != V.mesh():
        return assemble_matrix(fd.interpolate(linear, V))
    broken = V.broken_space()
    numbers = as_function(broken, np.arange(*broken.dof_dset.layout_vec.owner_range, dtype=float))
    kept = np.rint(values(fd.assemble(fd.interpolate(numbers, V))))
    pick = Sparse.from_entries((rows(V), rows(broken)), np.arange(rows(V)), kept, np.ones(rows(V)), V.comm)
    return pick.times(assemble_matrix(fd.interpolate(linear, broken)))


def is_zero(form: Any) -> bool:
    """Whether UFL has simplified a form or an expression to nothing."""
    return isinstance(form, ufl.ZeroBaseForm | ufl.classes.Zero) or (isinstance(form, ufl.Form) and form.empty())
