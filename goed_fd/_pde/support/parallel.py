"""Working on several ranks, so that results and errors reach them all."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from goed_fd._core.progress import progress
from goed_fd._core.ranks import agreed_seed, attempt, broadcast, on_root

T = TypeVar("T")
R = TypeVar("R")
_SAME_RTOL = 1e-6  # Copies may differ this much, as iterative solves on two partitions do.
_SOLVER_COLUMNS = 8  # The C kernels take so many columns at a time.


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks."""
    if comm.size == 1:
        return local
    result = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def anywhere(comm: MPI.Comm, flag: Any) -> bool:
    """Whether `flag` is true on any rank."""
    return bool(comm.allreduce(bool(flag), op=MPI.LOR))


def first_row(comm: MPI.Comm, rows: int) -> int:
    """The number of this rank's first row, if it owns so many."""
    return sum(comm.allgather(rows)[: comm.rank])


def bounding_box(comm: MPI.Comm, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each coordinate, over the points (rows) of all ranks."""
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


def _divide_up(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return (numerator + denominator - 1) // denominator


def _receive(comm: MPI.Comm, outcome: Any, root: int) -> Any:
    """`broadcast`, for arrays of more than 2 GB too."""
    return broadcast(pkl5.Intracomm(comm), outcome, root)


def first_ranks_result(comm: MPI.Comm, work: Callable[[], R]) -> R:
    """Do `work` on rank 0, and give every rank its result, however large, or its exception."""
    return on_root(pkl5.Intracomm(comm), work)


class Communicators:
    """The ranks of one mesh (`comm`), the ensemble `members` that each hold a copy of it, and `everyone`."""

    def __init__(self, comm: MPI.Comm, ensemble: Any = None) -> None:
        self.comm = comm
        self._ensemble = ensemble  # An Ensemble frees its communicators when it is dropped.
        self.members = MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm
        self.everyone = comm if ensemble is None else ensemble.global_comm

    @property
    def alone(self) -> "Communicators":
        """This member without the others, for work inside a share."""
        return Communicators(self.comm)

    def on_root(self, work: Callable[[], R]) -> R:
        """Do `work` on the first rank of the first member, for everyone."""
        return first_ranks_result(self.everyone, work)

    def agreed(self, value: T) -> T:
        """The first rank's value, for a decision that rounding must not make differently on another."""
        return self.on_root(lambda: value)

    def everywhere(self, work: Callable[[], R]) -> R:
        """Do local `work` on every rank. If it fails on any, it fails on all."""
        outcome = attempt(work)
        errors = self.everyone.allgather(outcome if isinstance(outcome, Exception) else None)
        if isinstance(outcome, Exception):
            raise outcome
        for error in errors:
            if error is not None:
                raise error
        return outcome

    def seed(self, seed: int | None) -> int:
        """Check a seed, or agree on a fresh one."""
        return agreed_seed(self.everyone, seed)

    def require_same(self, comm: MPI.Comm, numbers: np.ndarray, name: str) -> None:
        """Refuse numbers that should be copies on the ranks of `comm`, but are not."""
        first = _receive(comm, numbers, 0)
        atol = _SAME_RTOL * abs(first).max(initial=0.0)
        same = first.shape == numbers.shape and np.allclose(numbers, first, rtol=_SAME_RTOL, atol=atol)
        if anywhere(self.everyone, not same):
            raise ValueError(
                f"{name} differs between ranks or ensemble members. Give each the same, and seed any random numbers, "
                "as in prior.sample(1, seed=0)."
            )

    def share(self, work: Callable[[T], R], items: Sequence[T], label: str) -> Iterator[tuple[T, R]]:
        """Deal `items` to the members. Every member gets every item with its result, in order."""
        size = self.members.size
        rank = self.members.rank
        for first in progress(range(0, len(items), size), label):
            hand = items[first : first + size]
            mine = attempt(work, hand[rank]) if rank < len(hand) else None
            for owner, item in enumerate(hand):
                yield item, _receive(self.members, mine, owner)

    def add_up(self, work: Callable[[slice], Any], count: int, width: int, label: str, start: Any = 0.0) -> Any:
        """Add to `start` what `work` gives for each of the shared batches of `count` columns."""
        result = start
        for _, term in self.share(work, self.batches(count, width), label):
            result = result + term
        return result

    def batches(self, count: int, width: int) -> list[slice]:
        """Cut `count` columns into nearly equal batches of at most `width`, as many for each member."""
        members = self.members.size
        # Where each member gets at least two of the solvers' groups of columns, no group is cut.
        group = 1
        if width % _SOLVER_COLUMNS == 0 and count >= 2 * _SOLVER_COLUMNS * members:
            group = _SOLVER_COLUMNS
        groups = _divide_up(count, group)
        rounds = _divide_up(count, width * members)
        pieces = min(groups, rounds * members)
        edges = [0]
        for piece in range(1, pieces + 1):
            edges.append(min(count, group * _divide_up(groups * piece, pieces)))
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def columns(
        self, work: Callable[[slice], np.ndarray], shape: tuple[int, int], width: int, label: str
    ) -> np.ndarray:
        """Fill an array from shared batches of its columns."""
        result = np.empty(shape, order="F")
        for batch, block in self.share(work, self.batches(shape[1], width), label):
            result[:, batch] = block
        return result
