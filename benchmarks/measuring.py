"""What the benchmarks' cases share."""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time of some runs, and the last result. One rank counts its processor time, which others' work
    on the machine changes less."""
    clock, seconds = time.process_time if COMM_WORLD.size == 1 else time.perf_counter, []
    for _ in range(repeats):
        result = None  # so that no run finds the factorisations of the one before
        COMM_WORLD.barrier()
        start = clock()
        result = work()
        COMM_WORLD.barrier()
        seconds.append(clock() - start)
    return min(seconds), result


def gigabytes() -> float:
    """The process's peak memory so far."""
    return max(COMM_WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9))


def main(cases: dict[str, Any]) -> None:
    """Run the case that the command line names, as in ``NAME '{"argument": ...}'``, and print its figures as JSON."""
    PETSc.Options()["options_left"] = False
    result = cases[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM_WORLD.rank == 0:
        print(json.dumps(result))
