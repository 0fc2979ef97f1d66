"""Checks that the ranks, and the members of an ensemble, have been given the same problem."""

import hashlib

import firedrake as fd
import numpy as np
from mpi4py import MPI

from goed_fd._core.candidates.sensors import Sensors, fingerprint
from goed_fd._pde.linalg.layout import Layout
from goed_fd._pde.priors.field import as_column
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.support.expressions import checksum
from goed_fd._pde.support.parallel import Communicators, anywhere
from goed_fd._pde.support.types import Field, Mesh


def _partition(mesh: Mesh) -> tuple[int, int]:
    """Checksums of this rank's vertices and of its cells. Two partitions can differ in their cells alone."""
    coordinates = mesh.coordinates
    corners = coordinates.dat.data_ro_with_halos[coordinates.function_space().cell_node_list]
    return checksum(coordinates), checksum(corners)


def communicators_of(layout: Layout, ensemble: fd.Ensemble | None) -> Communicators:
    """The ranks that work on a problem."""
    if ensemble is None:
        return Communicators(layout.comm)
    if not isinstance(ensemble, fd.Ensemble):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not a {type(ensemble).__name__}.")
    is_on_the_ensemble = MPI.Comm.Compare(layout.comm, ensemble.comm) in (MPI.IDENT, MPI.CONGRUENT)
    if anywhere(ensemble.global_comm, not is_on_the_ensemble):
        raise ValueError("The mesh is not on the ensemble's communicator. Create it with comm=ensemble.comm.")
    comms = Communicators(layout.comm, ensemble)
    for V in layout.spaces:
        mine = (layout.rows, *_partition(V.mesh().unique()))
        if anywhere(comms.everyone, len(set(comms.members.allgather(mine))) > 1):
            raise ValueError(
                "The ensemble's members have different meshes or partitions. Build the same mesh on each. If a member "
                "has several ranks, give its mesh distribution_parameters={'partitioner_type': 'simple'}, as the "
                "default partitioner may cut one mesh differently each time."
            )
    return comms


def require_same_sensors(sensors: Sensors, comms: Communicators) -> None:
    """Refuse candidates that differ between ranks."""
    # The points are compared by their digest, as a relative tolerance would be metres on a map.
    digest = hashlib.sha256(f"{fingerprint(sensors)} {sensors.kinds}".encode()).digest()
    if isinstance(sensors.noise_std, np.ndarray):
        deviations = np.ravel(sensors.noise_std)
    else:
        deviations = np.hstack(sensors.noise_std)
    matrices = sensors.correlation.values() if isinstance(sensors.correlation, dict) else [sensors.correlation]
    others = [np.ravel(given) for given in (sensors.bias_std, *matrices) if given is not None]
    for numbers in (np.array(list(digest)), np.log(deviations), np.concatenate([np.zeros(0), *others])):
        comms.require_same(comms.everyone, numbers, "The list of candidates")


def column_of(prior: Gaussian, comms: Communicators, value: Field, name: str) -> np.ndarray:
    """A user's value for m, checked."""
    column = as_column(prior.layout, value, name)
    for rows in prior.layout.slices:  # each in its own units
        comms.require_same(comms.members, column[rows], name)
    return column
