"""Assembling forms into `Sparse` matrices, on mixed and Real spaces too."""

from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from goed_fd._pde.derivatives.assembled.internals import get_assembler, layout_vector, notes, split_form
from goed_fd._pde.derivatives.assembled.numbering import positions
from goed_fd._pde.linalg.sparse import Sparse, as_function, rows, values
from goed_fd._pde.support.expressions import is_real, primal
from goed_fd._pde.support.parallel import first_row
from goed_fd._pde.support.types import Expression, Form, Space


def _embedding(W: Space, index: int) -> Sparse:
    """The matrix that puts a field of ``W.sub(index)`` into `W`."""
    path = [index] if len(W) > 1 else []
    targets = positions(W, path).ravel()
    size = len(targets)
    sources = first_row(W.comm, size) + np.arange(size)
    return Sparse.from_entries((rows(W), size), targets, sources, np.ones(size), W.comm)


def _assemble(form: Form, parameters: dict | None) -> Sparse:
    """From its second time on, a form keeps its assembler and its sparsity, which cost more than its entries."""
    options = {"form_compiler_parameters": parameters} if parameters else {}
    known = notes(form)
    key = ("matrix", repr(parameters))
    if key not in known:
        known[key] = None
        return Sparse(fd.assemble(form, mat_type="aij", **options).petscmat)
    if known[key] is None:
        known[key] = (get_assembler(form, mat_type="aij", **options), None)
    assembler, tensor = known[key]
    tensor = assembler.assemble(tensor=tensor)
    known[key] = (assembler, tensor)
    return Sparse(tensor.petscmat.copy())


def assemble_matrix(form: Form, parameters: dict | None = None) -> Sparse:
    """Assemble a bilinear form or an interpolation, whose unknowns follow Firedrake's own layout."""
    test, trial = form.arguments()
    left = primal(test.function_space())
    right = trial.function_space()
    if not any(is_real(V) for V in (*left, *right)):
        return _assemble(form, parameters)
    if len(left) > 1 or len(right) > 1:
        pieces = []
        for (i, j), piece in split_form(form):
            if not is_zero(piece):
                in_all_rows = _embedding(left, i).times(assemble_matrix(piece, parameters))
                pieces.append(in_all_rows.times(_embedding(right, j).T))
        return reduce(Sparse.plus, pieces)
    # Firedrake has no sparse matrix for a Real space, but such a matrix is just one column or one row.
    if is_real(right):
        column = ufl.replace(form, {trial: fd.Constant(1.0)})
        return Sparse.column(assemble_vector(column, parameters), left.comm)
    row = ufl.replace(form, {test: fd.Constant(1.0), trial: fd.TestFunction(right)})
    return Sparse.column(assemble_vector(row, parameters), left.comm).T


def constrained_matrix(form: Form, parameters: dict | None, fixed: np.ndarray | None) -> Sparse:
    """A bilinear form's matrix, with the identity in these owned rows and their columns."""
    matrix = assemble_matrix(form, parameters)
    if fixed is not None:
        matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        first, _ = matrix.mat.owner_range
        matrix.mat.zeroRowsColumns((first + fixed).astype(PETSc.IntType))
    return matrix


def assemble_vector(form: Form, parameters: dict | None = None) -> np.ndarray:
    """The owned rows of a linear form."""
    return values(fd.assemble(form, form_compiler_parameters=parameters))


def interpolation_matrix(linear: Expression, V: Space, **options: object) -> Sparse:
    """The matrix that interpolates an expression in a trial function into `V`.

    At a node that cells share, interpolation keeps one cell's value, but Firedrake's matrix mixes the rows of them
    all, which is wrong for a gradient. So interpolate cell by cell, and pick the cells that interpolation would.
    """
    if len(V) > 1 or V.finat_element.is_dg() or ufl.domain.extract_unique_domain(linear) != V.mesh():
        return assemble_matrix(fd.interpolate(linear, V, **options))
    broken = V.broken_space()
    # Interpolating the rows' own numbers shows which cell's value each node keeps.
    numbers = as_function(broken, np.arange(*layout_vector(broken).owner_range, dtype=float))
    kept = np.rint(values(fd.assemble(fd.interpolate(numbers, V, **options))))
    pick = Sparse.from_entries((rows(V), rows(broken)), np.arange(rows(V)), kept, np.ones(rows(V)), V.comm)
    return pick.times(assemble_matrix(fd.interpolate(linear, broken)))


def is_zero(form: Form) -> bool:
    """Whether UFL has simplified a form or an expression to nothing."""
    return isinstance(form, ufl.ZeroBaseForm | ufl.classes.Zero) or (isinstance(form, ufl.Form) and form.empty())
