"""A function space under the L2 inner product."""

import firedrake as fd

from .._support.types import Space
from .assembly import assemble_matrix
from .sparse import rows


class FieldSpace:
    """A function space with its mass matrix."""

    def __init__(self, V: Space) -> None:
        self.V, self.comm, self.rows, self.dim = V, V.comm, rows(V), V.dim()
        self.mass = assemble_matrix(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx)
