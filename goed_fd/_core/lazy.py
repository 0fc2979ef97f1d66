"""What is imported only on first use: the PDE half, which needs Firedrake, and SciPy's k-d tree."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np

_PDE_PACKAGES = ("firedrake", "petsc4py", "slepc4py", "mpi4py", "pyadjoint", "petsctools", "ufl", "FIAT", "finat")


def pde_module(name: str, wanted_by: str) -> ModuleType:
    """A module of the PDE half. This is the only way from the core to that half."""
    try:
        importlib.import_module("goed_fd._pde.versions").require_supported_firedrake()
        return importlib.import_module(f"goed_fd._pde.{name}")
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in _PDE_PACKAGES:
            raise
        raise ImportError(
            f"{wanted_by} needs Firedrake with SLEPc, which this Python cannot import ({error}). Install it as at "
            "https://www.firedrakeproject.org/install, or use ./run in a checkout of goed_fd. Without it you can load "
            "a saved criterion, or make one with from_matrices, and place sensors."
        ) from error


def tree_of(points: np.ndarray) -> Any:
    """A k-d tree that is safe to build beside Firedrake.

    Loading a compiled kernel can make the process flush subnormal numbers to zero. SciPy's balanced tree then recurses
    without end where a median is exactly zero, as it splits at the next number above.
    """
    from scipy.spatial import KDTree  # slow to import, and few searches need it

    return KDTree(points, balanced_tree=False)
