"""Names for the Firedrake and UFL objects that have no one class, or none that a type checker can follow."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

Space: TypeAlias = Any
"""A Firedrake function space, or its dual."""
Mesh: TypeAlias = Any
"""A Firedrake mesh."""
Form: TypeAlias = Any
"""A UFL form, a sum of them, or an interpolation."""
Expression: TypeAlias = Any
"""A UFL expression, such as a Function."""
Field: TypeAlias = Any
"""What a user gives for a field: a Function, a UFL expression or a number."""
Unknown: TypeAlias = Any
"""What the user's functions take as ``m``: a Function or, for a joint prior, a named tuple of them."""
Data: TypeAlias = Any
"""A design's readings: an array or, where its sensors take unequal numbers, a list with an array for each."""
Goal: TypeAlias = Callable[[Unknown], float]
"""A user's function from ``m`` to the number that they want to know."""
BlockMap: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""A linear map of blocks. A block is column-major, with this rank's rows and a column for each vector."""
Terminal: TypeAlias = Any
"""A Function, a Cofunction or a Constant."""
NullBasis: TypeAlias = Any
"""A VectorSpaceBasis or a MixedVectorSpaceBasis."""
Blocks: TypeAlias = Sequence[np.ndarray | None]
"""An array for each result of a function, with this rank's rows and any number of columns. ``None`` stands for zero."""
