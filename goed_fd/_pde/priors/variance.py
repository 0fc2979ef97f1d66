"""A Gaussian's variance at every node, and integrated over the domain."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from goed_fd._core.progress import progress
from goed_fd._pde.linalg.white import units
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.support.parallel import Communicators, first_ranks_result, first_row

_EXACT_UP_TO = {True: 20_000, False: 2_000}  # columns, for a prior that is quick and for one that is not
_DOMINANT, _ROUND = 256, 32  # directions that are summed exactly, and probes between looks at the error


def is_small(gaussian: Gaussian, field: int) -> bool:
    """Whether a field's variance is affordable without sampling."""
    columns = gaussian.space.dim if _by_noise(gaussian, field) else gaussian.layout.spaces[field].dim()
    return columns <= _EXACT_UP_TO[gaussian.quick]


def _by_noise(gaussian: Gaussian, field: int) -> bool:
    """Whether the noise is plain numbers, and fewer than the field's nodes."""
    return not gaussian.space.fields and gaussian.space.dim < gaussian.layout.spaces[field].dim()


def at_nodes(gaussian: Gaussian, field: int, nodes: np.ndarray, comms: Communicators) -> np.ndarray:
    """The variance at some of a field's nodes, numbered over all ranks; zero at its other owned rows."""
    space, place = gaussian.space, gaussian.layout.slices[field]

    def squares(batch: slice) -> np.ndarray:
        picked = units(space.comm, place.stop - place.start, nodes[batch])
        whitened = gaussian.whiten(gaussian.only(field, picked))
        return picked @ space.dots(whitened, whitened)

    batches = comms.share(squares, comms.batches(len(nodes), space.width), "Mapping the standard deviation")
    return sum((found for _, found in batches), np.zeros(place.stop - place.start))


def exact(gaussian: Gaussian, field: int, comms: Communicators) -> np.ndarray:
    """The variance at every node of a field, as a sum of squares."""
    space, place = gaussian.space, gaussian.layout.slices[field]

    def squares(batch: slice) -> np.ndarray:
        modes = gaussian.apply_sqrt(units(space.comm, space.rows, np.arange(batch.start, batch.stop)))
        return np.square(modes[place]).sum(axis=1)

    if not _by_noise(gaussian, field):
        return at_nodes(gaussian, field, np.arange(gaussian.layout.spaces[field].dim()), comms)
    return np.sum(
        [
            found
            for _, found in comms.share(
                squares, comms.batches(space.dim, space.width), "Mapping the standard deviation"
            )
        ],
        axis=0,
    )


def sampled(gaussian: Gaussian, field: int, comms: Communicators) -> np.ndarray:
    """The variance at every node of a field, with deviations within 5%.

    A dominant subspace is summed exactly. The rest is sampled until 5% is 4.5 standard errors at the worst node.
    """
    space, place = gaussian.space, gaussian.layout.slices[field]

    def squares(whitened: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        def of_batch(batch: slice) -> np.ndarray:
            images = gaussian.apply_sqrt(whitened(batch))[place]
            return np.einsum("ij,ij->i", images, images)

        batches = comms.share(of_batch, comms.batches(count, space.width), "Mapping the standard deviation")
        return sum((found for _, found in batches), np.zeros(place.stop - place.start))

    def dominant(batch: slice) -> np.ndarray:
        noise = space.draw(0, range(_DOMINANT)[batch], accuracy=0.5)  # any noise will find the subspace
        return gaussian.whiten(gaussian.only(field, gaussian.apply_sqrt(noise)[place]))

    def probes(first: int, batch: slice) -> np.ndarray:
        return space.without(basis, space.draw(0, range(first + batch.start, first + batch.stop), accuracy=5e-3))

    basis, _ = space.orthonormalise(
        comms.columns(dominant, (space.rows, _DOMINANT), space.width, "Finding the prior's main modes"), comms
    )
    known = squares(lambda batch: basis[:, batch], basis.shape[1])
    rest, count, needed = np.zeros_like(known), 0, _ROUND
    for _ in progress(range(4096 // _ROUND), "Mapping the standard deviation"):
        if count < needed:
            rest, count = rest + squares(partial(probes, _DOMINANT + count), _ROUND), count + _ROUND
            sampled_share = (rest / np.maximum(rest + count * known, np.finfo(float).tiny)).max(initial=0.0)
            needed = 4050 * space.comm.allreduce(sampled_share, op=MPI.MAX) ** 2
    return known + rest / count


def pointwise(gaussian: Gaussian, field: int, comms: Communicators) -> np.ndarray:
    """The variance at every node of a field: exact where that is affordable."""
    method = exact if is_small(gaussian, field) else sampled
    return gaussian.memo.remember((method.__name__, field), lambda: method(gaussian, field, comms))


def after(before: Gaussian, gaussian: Gaussian, explained: np.ndarray, field: int, comms: Communicators) -> np.ndarray:
    """`pointwise`, for a Gaussian whose covariance is an earlier one's less that of the whitened `explained`."""
    if not is_small(before, field) or _by_noise(before, field):
        return pointwise(gaussian, field, comms)
    comm, earlier = before.space.comm, pointwise(before, field, comms.alone)
    left = earlier - np.square(before.apply_sqrt(explained)[before.layout.slices[field]]).sum(axis=1)
    cancelled = left < 1e-6 * earlier  # too few digits are left, so sum squares there
    numbers = first_row(comm, len(left)) + np.flatnonzero(cancelled)
    nodes = first_ranks_result(comms.members, partial(np.concatenate, comm.allgather(numbers)))
    return np.where(cancelled, at_nodes(gaussian, field, nodes, comms), left)


def integrated(gaussian: Gaussian, field: int, outside: np.ndarray, comms: Communicators) -> float:
    """``tr(C M)`` of a small field: the part that comes from noise orthogonal to the basis `outside`."""
    space, own, place = gaussian.space, gaussian.field_space(field), gaussian.layout.slices[field]

    def over_noise(batch: slice) -> float:
        picked = units(space.comm, space.rows, np.arange(batch.start, batch.stop))
        modes = gaussian.apply_sqrt(space.without(outside, picked))[place]
        return own.dots(modes, modes).sum()

    def over_nodes(batch: slice) -> float:
        picked = units(space.comm, own.rows, np.arange(batch.start, batch.stop))
        left, right = (gaussian.whiten(gaussian.only(field, dual)) for dual in (picked, own.load(picked)))
        return space.dots(space.without(outside, left), space.without(outside, right)).sum()

    work, count = (over_noise, space.dim) if _by_noise(gaussian, field) else (over_nodes, own.dim)
    return float(
        sum(found for _, found in comms.share(work, comms.batches(count, space.width), "Summing the prior's variance"))
    )
