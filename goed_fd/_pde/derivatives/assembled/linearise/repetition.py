"""Time loops that repeat one linear step. See "Long series" in docs/explanation/method.md.

The adjoint of the last reading then passes through those of all earlier ones, shifted in time.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from goed_fd._pde.derivatives.assembled.linearise.graph import Graph, Step
from goed_fd._pde.linalg.sparse import Diagonal, Operator, Selection

_LONGEST_START = 3  # readings before the steps repeat


def _same(one: Operator, other: Operator) -> bool:
    """Assembled matrices are shared between equal steps. The small ones are made anew, and compared by value."""
    if one is other:
        return True
    if type(one) is not type(other) or not isinstance(one, Diagonal | Selection):
        return False
    return all(np.array_equal(a, b) for a, b in zip(vars(one).values(), vars(other).values(), strict=True))


def _alike(step: Step, twin: Step) -> bool:
    """Whether two steps have the same solver and the same matrices."""
    if step.solver != twin.solver or len(step.inputs) != len(twin.inputs):
        return False
    return all(_same(own, other) for (_, own), (_, other) in zip(step.inputs, twin.inputs, strict=True))


def _match(later: Sequence[Step], earlier: Sequence[Step], shift: dict[int, int]) -> bool:
    """Whether two runs of steps differ only in their variables. If so, `shift` gains the earlier one for each."""
    if len(later) != len(earlier) or not all(map(_alike, later, earlier)):
        return False
    extended = dict(shift)
    for step, twin in zip(later, earlier, strict=True):
        for variable, previous in zip([step.output, *step.needs], [twin.output, *twin.needs], strict=True):
            if extended.setdefault(variable, previous) != previous:
                return False
    shift.update(extended)
    return True


class Repetition:
    """A graph with an output after each run of steps, in which the runs from number `first` on are the same.

    `shift` takes each variable of those runs to the one that plays its part one run earlier.
    """

    def __init__(self, graph: Graph, runs: list[list[Step]], first: int, shift: dict[int, int]) -> None:
        self._graph = graph
        self._runs = runs
        self._first = first
        self._shift = shift
        self._start = Graph(graph.sources, graph.outputs, [step for run in runs[:first] for step in run])

    @classmethod
    def of(cls, graph: Graph, comm: MPI.Comm) -> "Repetition | None":
        """The repetition, if all ranks find the same one."""
        ends: dict[int | None, int] = {step.output: place + 1 for place, step in enumerate(graph.steps)}
        cuts = [0, *(ends.get(output, 0) for output in graph.outputs)]
        runs = [graph.steps[start:stop] for start, stop in itertools.pairwise(cuts)]
        first = len(runs) - 1
        shift: dict[int, int] = {}
        if all(runs):  # an output that is out of order, or that does not depend on m, has an empty run
            while first > 0 and _match(runs[first], runs[first - 1], shift):
                first -= 1
        ranks_agree = len(set(comm.allgather(first))) == 1
        repeats = len(runs) - first
        if not ranks_agree or first > _LONGEST_START or repeats < 2:
            return None
        return cls(graph, runs, first, shift)

    def adjoints(self, seed: np.ndarray) -> Iterator[np.ndarray | None]:
        """For each output in turn, the dual gradients that it has with these weights, a column for each.

        After one sweep has gone back through k runs, its weights are those that the k-th repeated output has at the
        end of the start, but for the variables that carry them. So they are shifted there, and swept through the start.
        """
        for output in self._graph.outputs[: self._first]:
            yield self._start.backwards({output: seed.copy(order="F")}, {})
        weights: dict = {self._graph.outputs[-1]: seed.copy(order="F")}
        for index in reversed(range(self._first, len(self._runs))):
            Graph([], [], self._runs[index]).backwards(weights, {})
            yield self._start.backwards(self._shifted(weights, index - self._first), {})

    def _shifted(self, weights: dict, lag: int) -> dict:
        """Copies of the weights, on the variables of `lag` runs earlier."""
        shifted: dict = {}
        for variable, weight in weights.items():
            for _ in range(lag):
                variable = self._shift[variable]
            if variable in shifted:
                shifted[variable] += weight
            else:
                shifted[variable] = weight.copy(order="F")
        return shifted
