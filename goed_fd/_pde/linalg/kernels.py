"""Calling the C files in this folder. They only save time: each has a counterpart in PETSc or SciPy."""

import ctypes
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import petsctools
from mpi4py import MPI

from goed_fd._core.ranks import warn, world


def _compile(source: str) -> ctypes.CDLL:
    """Compile and cache C code as Firedrake's own kernels are. It may call PETSc."""
    from pyop2 import compilation  # A later Firedrake may lack it, which `kernels` must survive.

    headers = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    libraries = petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
    run_paths = petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    linking = (*libraries, *run_paths, "-lpetsc")
    return compilation.load(source, "c", cppargs=tuple(headers), ldargs=linking, comm=MPI.COMM_SELF)


@cache
def kernels(name: str) -> Any:
    """The functions of ``name.c``, or ``None`` with a warning if it does not compile."""
    try:
        return _compile(files(__package__).joinpath(f"{name}.c").read_text(encoding="utf-8"))
    except Exception as error:
        cause = " ".join(str(error).split())[:300]  # A compiler's report can run to pages.
    warn(
        world(),
        f"goed_fd could not compile {name}.c, so it is slower, with the same results. Try a newer C compiler. {cause}",
    )
    return None


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    """The address of an array, which the caller must keep alive."""
    return ctypes.c_void_p(array.ctypes.data)
