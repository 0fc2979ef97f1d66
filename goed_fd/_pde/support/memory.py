"""Refusing a request that cannot fit in memory, and giving memory back."""

import gc
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from goed_fd._pde.support.parallel import Communicators

_LOCAL_RANKS = (  # how launchers tell a rank how many share its node
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8").strip()
    except OSError:
        return ""


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits, in bytes, of this process's control group and of every group above it."""
    for line in (_text(root / "proc/self/cgroup") or "0::/\n0:memory:/").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / controllers  # version 2 names no controllers
        inside = Path(group.lstrip("/"))
        for folder in (inside, *inside.parents):
            limit = _text(mount / folder / ("memory.limit_in_bytes" if controllers else "memory.max"))
            if limit.isdigit():
                yield int(limit)


def slurm_limits() -> Iterator[int]:
    """The bytes that a SLURM job has asked for on this node. Only some sites put that limit in its control group."""

    def number(name: str) -> int:
        given = re.match(r"\d+", os.environ.get(name, ""))  # a list of nodes is written as "4(x2),3"
        return int(given[0]) if given else 0

    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_JOB_CPUS_PER_NODE")
    cpus = cpus or max(number("SLURM_CPUS_PER_TASK"), 1) * MPI.COMM_WORLD.size
    for megabytes in (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * cpus):
        if megabytes:  # zero stands for all of the node's memory
            yield megabytes * 2**20


def _ranks_on_this_node(comms: Communicators) -> int:
    """Ranks outside these communicators may be busy elsewhere, so only the launcher can be asked about them."""
    here = MPI.Get_processor_name()
    among_them = comms.everyone.allgather(here).count(here)
    if comms.everyone.size == MPI.COMM_WORLD.size:
        return among_them
    told = next((os.environ[name] for name in _LOCAL_RANKS if name in os.environ), "")
    counts = [int(count) for count in re.findall(r"(?:^|,)(\d+)", told)]  # SLURM writes "4(x2),3"
    return max(among_them, min(max(counts, default=1), MPI.COMM_WORLD.size))


def allowance(comms: Communicators) -> float:
    """The bytes that each rank may use: its part of its machine, within its job's and its own limits.

    ``GOED_MEMORY_GB``, in gigabytes for each rank, can lower it.
    """
    machine = min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *cgroup_limits(), *slurm_limits()])
    mine = machine / _ranks_on_this_node(comms)
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        # Libraries and MPI have mapped a good part of the address space, little of which is in use as memory.
        mapped, resident = map(int, (_text(Path("/proc/self/statm")) or "0 0").split()[:2])
        mine = min(mine, max(own - (mapped - resident) * os.sysconf("SC_PAGE_SIZE"), 0))
    shares, settings = zip(*comms.everyone.allgather((0.8 * mine, os.environ.get("GOED_MEMORY_GB"))), strict=True)
    return min([*shares, *(1e9 * _gigabytes(setting) for setting in settings if setting)])


def _gigabytes(setting: str) -> float:
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting)
    raise ValueError(f"GOED_MEMORY_GB must be a positive number of gigabytes, such as 3.5, not {setting!r}.")


def require(comms: Communicators, numbers: float, request: str, hint: str) -> None:
    """Raise `MemoryError` on all ranks unless each can hold this many floating-point numbers."""
    if 8 * numbers > (available := allowance(comms)):
        raise MemoryError(
            f"{request} needs about {8e-9 * numbers:.1f} GB of memory on each rank, "
            f"and {1e-9 * available:.1f} GB is available. {hint}"
        )


_UNKNOWNS_BETWEEN_COLLECTIONS = 100_000  # a collection takes as long as taping a few tens of thousands
_unknowns_since_collection = 0


def collect_garbage(unknowns: int) -> None:
    """Call before taping a function of this many unknowns, so that a loop of tapes does not pile up.

    Firedrake's forms and assemblers keep matrices in reference cycles, and Python's collector goes by the number of
    objects, not by their size.
    """
    global _unknowns_since_collection
    if _unknowns_since_collection > max(_UNKNOWNS_BETWEEN_COLLECTIONS, unknowns):
        gc.collect()
        _unknowns_since_collection = 0
    _unknowns_since_collection += unknowns
