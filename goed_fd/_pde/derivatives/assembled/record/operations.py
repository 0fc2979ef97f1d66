"""What a user's function did with values that depend on m. Variables are numbered in the order of their making."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pyadjoint

from goed_fd._pde.derivatives.assembled.internals import BlockVariable
from goed_fd._pde.derivatives.assembled.record.checkpoints import Checkpoint, Values
from goed_fd._pde.linalg.options import SolverOptions
from goed_fd._pde.linalg.sparse import Operator
from goed_fd._pde.support.types import Expression, Form, Space


@dataclass(kw_only=True, eq=False)
class Operation:
    """Makes the variable `output` from the variables that it `needs`, at a line of the user's code."""

    needs: list[int]
    output: int = -1
    where: str = ""


@dataclass(eq=False)
class Combination(Operation):
    """A sum of linear maps of variables, as a copy is. It is its own derivative, and has no line of the user's."""

    terms: list[tuple[int, Operator]]


@dataclass(eq=False)
class Assembly(Operation):
    """``assemble(form)``, of a functional or a linear form."""

    form: Form
    checkpoint: Checkpoint
    compiler: dict | None = None


@dataclass(eq=False)
class Interpolation(Operation):
    """``interpolate(expression, V, **options)``."""

    expression: Expression
    V: Space
    checkpoint: Checkpoint
    options: dict = field(default_factory=dict)


@dataclass(eq=False)
class Number(Operation):
    """The value of a scalar expression in Constants and Real Functions."""

    expression: Expression
    checkpoint: Checkpoint


@dataclass(eq=False)
class Product(Operation):
    """A number that depends on m, times the entries of a field."""

    number: int
    """The number's variable."""
    factor: float
    """The number's value."""
    field: int | None
    """The field's variable, if it depends on m too."""
    entries: np.ndarray
    """The field's owned values."""


@dataclass(eq=False)
class Solve(Operation):
    """A variational solve of ``residual == 0`` for `state`, whose saved value in `checkpoint` is the initial guess."""

    residual: Form
    jacobian: Form
    preconditioner: Form | None
    state: fd.Function
    bcs: list[fd.DirichletBC]
    options: SolverOptions
    checkpoint: Checkpoint
    matrix_checkpoint: Checkpoint
    """The values with which the matrices were assembled."""
    fixed: np.ndarray
    """The owned rows that the boundary conditions fix."""
    lifted: int | None
    """The boundary values in those rows, and zeros elsewhere."""
    linear: bool
    """Whether the residual is ``jacobian * state`` less terms without the state."""
    settled: bool
    """Whether an exact inverse of the Jacobian leaves no residual. If not, the solve was one Newton step."""
    keeps_guess: bool
    """Whether the solver started from the state as it was, without the boundary values."""
    own_jacobian: bool
    """False if the Jacobian may be a mere stand-in for the derivative, as in a Picard iteration."""
    tolerance: float
    """The relative residual at which the solver was allowed to stop; zero if it is exact, or stops by count."""
    solution: Values = field(init=False)


@dataclass(eq=False)
class Foreign(Operation):
    """One output of pyadjoint blocks that we did not make: the last of `blocks`, after those whose results it uses."""

    blocks: list[pyadjoint.Block]
    inputs: list[BlockVariable]
    result: BlockVariable


@dataclass(eq=False)
class Refusal(Operation):
    """Something that has no derivative for us. It is an error only if a result depends on it."""

    what: str
    hint: str
