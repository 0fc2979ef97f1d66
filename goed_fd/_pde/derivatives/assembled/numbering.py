"""Where the unknowns of a subspace, or of a boundary condition, lie among the rows that this rank owns."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from goed_fd._pde.derivatives.assembled.internals import subspace_path
from goed_fd._pde.linalg.sparse import as_function, rows
from goed_fd._pde.support.expressions import is_real
from goed_fd._pde.support.types import Space


def positions(W: Space, path: Sequence[int]) -> np.ndarray:
    """Where the owned unknowns of ``W.sub(path[0]).sub(path[1])...`` lie among the owned rows of `W`.

    The result has the shape (nodes, components). Unknowns that a restricted space leaves out are at -1.
    """
    # The rows are numbered from one, because those that are left out read as zero.
    part = as_function(W, 1.0 + np.arange(rows(W)))
    for index in path:
        part = part.sub(index)
    found = np.asarray(part.dat.data_ro).astype(int) - 1
    if is_real(part.function_space()) and W.comm.rank != 0:
        found = found[:0]  # Every rank sees a number's value, but only rank 0 owns it.
    components = int(np.prod(found.shape[1:]))
    return found.reshape(len(found), components)


def boundary_rows(W: Space, bc: fd.DirichletBC) -> tuple[np.ndarray, np.ndarray]:
    """The owned rows that a boundary condition fixes, numbered in `W` and in the condition's own space."""
    in_whole = positions(W, subspace_path(bc))
    in_own = np.arange(in_whole.size).reshape(in_whole.shape)
    owned_nodes = np.unique(bc.nodes[bc.nodes < len(in_whole)])
    is_present = (in_whole[owned_nodes] >= 0).all(axis=1)
    nodes = owned_nodes[is_present]
    return in_whole[nodes].ravel(), in_own[nodes].ravel()
