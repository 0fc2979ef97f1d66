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

_USABLE_SHARE = 0.8  # The rest of a rank's memory is left to the system.
# In these variables, launchers tell a rank how many share its node.
_LOCAL_RANKS = (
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
    groups = _text(root / "proc/self/cgroup").splitlines()
    if not groups:
        groups = ["0::/", "0:memory:/"]  # These are the top groups of versions 2 and 1.
    for line in groups:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / controllers
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # Version 2 names no controllers.
        inside = Path(group.lstrip("/"))
        for folder in (inside, *inside.parents):
            limit = _text(mount / folder / name)
            if limit.isdigit():
                yield int(limit)


def slurm_limits() -> Iterator[int]:
    """The bytes that a SLURM job has asked for on this node. Only some sites put that limit in its control group."""

    def number(name: str) -> int:
        given = re.match(r"\d+", os.environ.get(name, ""))  # A list of nodes is written as "4(x2),3".
        return int(given[0]) if given else 0

    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_JOB_CPUS_PER_NODE")
    if not cpus:
        cpus = max(number("SLURM_CPUS_PER_TASK"), 1) * MPI.COMM_WORLD.size
    for megabytes in (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * cpus):
        if megabytes:  # Zero stands for all of the node's memory.
            yield megabytes * 2**20


def _ranks_on_this_node(comms: Communicators) -> int:
    """Ranks outside these communicators may be busy elsewhere, so only the launcher can be asked about them."""
    here = MPI.Get_processor_name()
    among_them = comms.everyone.allgather(here).count(here)
    if comms.everyone.size == MPI.COMM_WORLD.size:
        return among_them
    told = next((os.environ[name] for name in _LOCAL_RANKS if name in os.environ), "")
    counts = [int(count) for count in re.findall(r"(?:^|,)(\d+)", told)]  # SLURM writes "4(x2),3".
    by_launcher = min(max(counts, default=1), MPI.COMM_WORLD.size)
    return max(among_them, by_launcher)


def allowance(comms: Communicators) -> float:
    """The bytes that each rank may use: its part of its machine, within its job's and its own limits.

    ``GOED_MEMORY_GB``, in gigabytes for each rank, can lower it.
    """
    page = os.sysconf("SC_PAGE_SIZE")
    machine = min([os.sysconf("SC_PHYS_PAGES") * page, *cgroup_limits(), *slurm_limits()])
    mine = machine / _ranks_on_this_node(comms)
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        # Libraries and MPI have mapped a good part of the address space, little of which is in use as memory.
        pages = _text(Path("/proc/self/statm")) or "0 0"
        mapped, resident = map(int, pages.split()[:2])
        mine = min(mine, max(address_space - (mapped - resident) * page, 0))
    # The setting is read after it has been gathered, so that a bad one is an error on every rank.
    limits = []
    for share, setting in comms.everyone.allgather((_USABLE_SHARE * mine, os.environ.get("GOED_MEMORY_GB"))):
        limits.append(share)
        if setting:
            limits.append(1e9 * _gigabytes(setting))
    return min(limits)


def _gigabytes(setting: str) -> float:
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting)
    raise ValueError(f"GOED_MEMORY_GB must be a positive number of gigabytes, such as 3.5, not {setting!r}.")


def require(comms: Communicators, numbers: float, request: str, hint: str) -> None:
    """Raise `MemoryError` on all ranks unless each can hold this many floating-point numbers."""
    available = allowance(comms)
    if 8 * numbers > available:
        raise MemoryError(
            f"{request} needs about {8e-9 * numbers:.1f} GB of memory on each rank, "
            f"and {1e-9 * available:.1f} GB is available. {hint}"
        )


_UNKNOWNS_BETWEEN_COLLECTIONS = 100_000  # A collection takes as long as taping a few tens of thousands.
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
