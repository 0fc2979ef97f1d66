"""The factored tape: a chain of sparse products and solves, swept with many columns at once."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from mpi4py import MPI

from goed_fd._pde.linalg.definite import Inverse
from goed_fd._pde.linalg.sparse import Operator
from goed_fd._pde.support.parallel import anywhere
from goed_fd._pde.support.scratch import InMemory, Kept, Store
from goed_fd._pde.support.types import Blocks

Curvature = list[tuple[int, int, Operator]]
"""Second derivatives, each as (row variable, column variable, matrix)."""


@dataclass(eq=False)
class Step:
    """``d output = solver⁻¹ Σ matrix @ d input``."""

    output: int
    inputs: list[tuple[int, Operator]]
    solver: Inverse | None = None
    where: str = ""
    """The user's file and line, unless the step only copies or adds."""

    @property
    def needs(self) -> list[int]:
        return [variable for variable, _ in self.inputs]


@dataclass
class Graph:
    """The derivatives of a taped function at one point. Rank 0 owns the one row of a number."""

    sources: list[slice]
    """The rows of the variables 0, 1, ... in a block of directions."""
    outputs: list[int | None]
    steps: list[Step]
    curvature: Curvature = field(default_factory=list)
    """That of the Lagrangian."""
    kept_rows: int = 0
    """How many unknowns a Hessian action keeps for each column, between its two sweeps."""
    has_curved_solve: bool = False
    """Whether any of the curvature is that of an equation, which no polynomial in m solves."""
    new_store: Callable[[], Store] | None = None
    """Gives a place for what one sweep keeps for the next. Without it, all stays in memory."""

    @cached_property
    def _last_use(self) -> dict[int, Step]:
        return {variable: step for step in self.steps for variable in step.needs}

    def _forwards(self, directions: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each variable that the directions reach, with its perturbations. Those are dropped after their last use."""
        live = {number: np.asfortranarray(directions[rows]) for number, rows in enumerate(self.sources)}
        yield from list(live.items())
        for step in self.steps:
            right: dict = {}
            for variable, matrix in step.inputs:
                if variable in live:
                    _add(right, step.output, matrix @ live[variable])
            for variable in step.needs:
                if self._last_use[variable] is step:
                    live.pop(variable, None)
            if right:
                block = right.pop(step.output)
                if step.solver:
                    block = step.solver.solve(block)
                if step.output in self._last_use:
                    live[step.output] = block
                yield step.output, block

    def most_live_rows(self, rows: list[int]) -> int:
        """The most rows that a sweep holds at once, given those of each variable."""
        outputs = set(self.outputs)
        live = self.sources[-1].stop
        most = live
        for step in self.steps:
            live += rows[step.output]
            most = max(most, live + 2 * rows[step.output])  # A product and a sum are in hand too.
            live -= sum(rows[one] for one in set(step.needs) - outputs if self._last_use[one] is step)
        return most

    def _keeper(self) -> Callable[[np.ndarray], Kept]:
        if self.new_store is None:
            return InMemory
        store = self.new_store()

        def keep(block: np.ndarray) -> Kept:
            kept = store.keep(block)
            store.require_room()
            return kept

        return keep

    def backwards(self, weights: dict, sources: dict, note: Callable | None = None) -> np.ndarray | None:
        """Sweep back from dual `weights`, which are used up. Returns the gradients, or ``None`` for zero.

        Both dictionaries go by variable. `sources` has pairs of a matrix and a block, whose products are added to a
        weight when its turn comes. `note` is shown each step's output and its Lagrange multiplier.
        """

        def collect(variable: int) -> np.ndarray | None:
            for matrix, kept in sources.pop(variable, []):
                _add(weights, variable, matrix @ kept.data)
            return weights.pop(variable, None)

        for step in reversed(self.steps):
            weight = collect(step.output)
            if weight is None:
                continue
            if step.solver:
                weight = step.solver.solve(weight, transposed=True)
            if note is not None:
                note(step.output, weight)
            for variable, matrix in step.inputs:
                _add(weights, variable, matrix.T @ weight)
        return self._stacked([collect(number) for number in range(len(self.sources))])

    def _stacked(self, gradients: Blocks) -> np.ndarray | None:
        """One block, from that of each unknown."""
        found = [gradient for gradient in gradients if gradient is not None]
        if not found:
            return None
        if len(gradients) == 1:
            return found[0]
        stacked = np.zeros((self.sources[-1].stop, found[0].shape[1]), order="F")
        for rows, gradient in zip(self.sources, gradients, strict=True):
            if gradient is not None:
                stacked[rows] = gradient
        return stacked

    def multipliers(self, seeds: Blocks, wanted: Container[int]) -> tuple[dict[int, Kept], bool]:
        """For a weighted sum of the outputs, the Lagrange multiplier of each step whose output is `wanted`.

        Also tells whether the gradient and all multipliers are finite on this rank.
        """
        found = {}
        are_finite = []
        keep = self._keeper()

        def note(variable: int, multiplier: np.ndarray) -> None:
            are_finite.append(np.isfinite(multiplier).all())
            if variable in wanted:
                found[variable] = keep(multiplier)

        gradient = self.backwards(self._seeded(seeds), {}, note)
        return found, all(are_finite) and (gradient is None or bool(np.isfinite(gradient).all()))

    def _seeded(self, seeds: Blocks) -> dict:
        weights: dict = {}
        for output, seed in zip(self.outputs, seeds, strict=True):
            if seed is not None and output is not None:
                _add(weights, output, seed.copy(order="F"))
        return weights

    def tangent(self, directions: np.ndarray) -> Blocks:
        """Primal directions in; the outputs' primal perturbations out, which may share their memory."""
        outputs = set(self.outputs)
        found: dict = {variable: block for variable, block in self._forwards(directions) if variable in outputs}
        return [found.get(output) for output in self.outputs]

    def adjoint(self, seeds: Blocks) -> np.ndarray | None:
        """Dual weights of the outputs in; dual gradients out, or ``None`` for zero."""
        return self.backwards(self._seeded(seeds), {})

    def hessian(self, directions: np.ndarray) -> np.ndarray:
        """Primal directions in; the dual Hessian actions of the weighted outputs out.

        This is the second-order adjoint method: a tangent sweep, and then an adjoint one whose sources are the
        `curvature` applied to the tangents.
        """
        columns = {column for _, column, _ in self.curvature}
        keep = self._keeper()
        tangents = {variable: keep(block) for variable, block in self._forwards(directions) if variable in columns}
        sources: dict = {}
        for row, column, matrix in self.curvature:
            if column in tangents:
                sources.setdefault(row, []).append((matrix, tangents[column]))
        del tangents  # The sweep back can then free each one as it passes.
        result = self.backwards({}, sources)
        return np.zeros_like(directions) if result is None else result

    def first_not_finite(self, comm: MPI.Comm) -> str:
        """The line of the first step that has an infinite or NaN entry in a matrix, or "" if none has."""
        sizes = {number: rows.stop - rows.start for number, rows in enumerate(self.sources)}
        for step in self.steps:
            with np.errstate(all="ignore"):
                row_sums = [matrix @ np.ones((sizes[one], 1)) for one, matrix in step.inputs if one in sizes]
            if anywhere(comm, not np.isfinite(row_sums).all()):
                return step.where
            if row_sums:
                sizes[step.output] = len(row_sums[0])
        return ""


def _add(sums: dict, key: int | None, block: np.ndarray) -> None:
    """Add a block of our own to a running sum."""
    if key in sums:
        sums[key] += block
    else:
        sums[key] = block
