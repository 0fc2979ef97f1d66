"""Finding an iteration that a script ended on a tolerance. On the tape it keeps the length that it had then."""

from collections import defaultdict
from collections.abc import Hashable

import firedrake as fd
import numpy as np
from mpi4py import MPI

from goed_fd._pde.derivatives.scripts.replay import Replay
from goed_fd._pde.derivatives.scripts.steps import Step, places
from goed_fd._pde.linalg.sparse import values
from goed_fd._pde.support.parallel import total

# Each is a share of the iterate, or of its first update.
_ROUNDING = 1e-12
_TIGHT = 1e-6
_CONVERGED = 1e-3
_UNFINISHED = 2e-2


def _feedback(replay: Replay) -> dict[Step, list[fd.Function]]:
    """For each solve, the Functions in its equation that the script computes from its solution, as ``old``."""
    sources: dict[Hashable, set] = defaultdict(set)
    for step in replay.tape_steps:
        for place in step.writes:
            sources[place] |= step.reads
    found = {}
    for step in replay.path:
        if not step.varying or not step.is_solve:
            continue
        solution = step.outputs[0]
        fields = [one.output for one in step.block.get_dependencies() if isinstance(one.output, fd.Function)]
        fields = [one for one in fields if one.function_space() == solution.function_space() and one is not solution]
        found[step] = [one for one in fields if any(sources[place] & step.writes for place in places(one))]
    return found


def has_loop(replay: Replay) -> bool:
    """Whether some solve reads what the script computes from its own solution."""
    return any(_feedback(replay).values())


class Updates:
    """How far each pass of each loop moves its iterate. Give it to one replay, as ``after_step``."""

    def __init__(self, replay: Replay, comm: MPI.Comm) -> None:
        self._feedback = _feedback(replay)
        self._comm = comm
        self._passes: dict[tuple[int, int], list[tuple[float, float]]] = defaultdict(list)

    def __call__(self, step: Step) -> None:
        for field in self._feedback.get(step, ()):
            new = values(step.outputs[0])
            old = values(field)
            change, solution, size = np.sqrt(total(self._comm, np.square([new - old, new, old]).sum(axis=1)))
            # Picard's method solves for the next iterate, and Newton's for the update.
            self._passes[id(step.outputs[0]), id(field)].append((min(change, solution), size))

    def converged(self) -> set[tuple[int, int]]:
        """The loops whose last pass changed next to nothing, unless they only stepped through a state of rest."""
        found = set()
        for loop, passes in self._passes.items():
            first = passes[0][0]
            last, size = passes[-1]
            is_tight = last <= _TIGHT * size
            if len(passes) == 1:
                has_converged = is_tight
            else:
                has_shrunk = last <= _CONVERGED * first or (is_tight and last <= first / 2)
                has_converged = has_shrunk and first > _ROUNDING * size
            if has_converged:
                found.add(loop)
        return found

    def unfinished(self, loops: set[tuple[int, int]]) -> int:
        """The number of passes of one of these loops that has not converged, or 0."""
        for loop, passes in self._passes.items():
            first = passes[0][0]
            last, size = passes[-1]
            if loop in loops and last > max(_UNFINISHED * first, _TIGHT * size):
                return len(passes)
        return 0
