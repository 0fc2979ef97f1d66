"""Refusing a request that cannot fit in memory, and giving memory back."""

import gc
import os
import resource
from pathlib import Path

from mpi4py import MPI

from .parallel import Team

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _machine_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def allowance(team: Team) -> float:
    """The bytes that each rank may use: its part of its machine, within its container's and its own limits."""
    here = MPI.Get_processor_name()
    neighbours = team.everyone.allgather(here).count(here)
    mine = _machine_bytes() / neighbours
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        mine = min(mine, own)
    return 0.8 * team.everyone.allreduce(mine, op=MPI.MIN)


def require(team: Team, numbers: float, request: str, cure: str) -> None:
    """Raise `MemoryError` on all ranks unless each can hold this many floating-point numbers."""
    if 8 * numbers > (available := allowance(team)):
        raise MemoryError(
            f"{request} needs about {8e-9 * numbers:.1f} GB of memory on each rank, "
            f"and {1e-9 * available:.1f} GB is available. {cure}"
        )


_unknowns_since_collection = 0


def collect_garbage(unknowns: int) -> None:
    """Call before taping a function of this many unknowns, so that a loop of tapes does not pile up.

    Firedrake's forms and assemblers keep matrices in reference cycles, and Python's collector goes by the number of
    objects, not by their size.
    """
    global _unknowns_since_collection
    if _unknowns_since_collection > 20_000 + unknowns:
        gc.collect()
        _unknowns_since_collection = 0
    _unknowns_since_collection += unknowns
