"""A Gaussian's variance at every node, and integrated over the domain."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from goed_fd._core.progress import announce
from goed_fd._pde.linalg.white import WhiteSpace, units
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.support.parallel import Communicators, first_ranks_result, first_row

# A variance is exact if it takes at most so many columns, for a prior that is quick and for one that is not.
_EXACT_UP_TO = {True: 20_000, False: 2_000}
_DOMINANT = 256  # On a larger mesh, so many directions are still summed exactly.
_ROUND = 32  # So many probes are drawn between looks at the error.
_MOST_PROBES = 4096
# If a share s of a variance is sampled with n probes, the deviation has a relative standard error of s / √(2 n).
# For 5% to be 4.5 such errors, n must be s² times this.
_PROBES_FOR_A_WHOLE_VARIANCE = (4.5 / 0.05) ** 2 / 2
_PROBE_ACCURACY = 5e-3  # This error in the probes' covariance is small beside that 5%.
_SAFE_DIFFERENCE = 1e-6  # A difference that is a smaller fraction of its terms has too few digits.
_MAPPING = "Mapping the standard deviation"


def is_small(gaussian: Gaussian, field: int) -> bool:
    """Whether a field's variance is affordable without sampling."""
    columns = gaussian.space.dim if _by_noise(gaussian, field) else gaussian.layout.spaces[field].dim()
    return columns <= _EXACT_UP_TO[gaussian.quick]


def _by_noise(gaussian: Gaussian, field: int) -> bool:
    """Whether the noise is plain numbers, and fewer than the field's nodes."""
    return not gaussian.space.fields and gaussian.space.dim < gaussian.layout.spaces[field].dim()


def _unit_columns(space: WhiteSpace, batch: slice) -> np.ndarray:
    return units(space.comm, space.rows, np.arange(batch.start, batch.stop))


def at_nodes(gaussian: Gaussian, field: int, nodes: np.ndarray, comms: Communicators) -> np.ndarray:
    """The variance at some of a field's nodes, numbered over all ranks; zero at its other owned rows."""
    space = gaussian.space
    place = gaussian.layout.slices[field]
    rows = place.stop - place.start

    def variances(batch: slice) -> np.ndarray:
        # A node's value is a linear goal, whose variance is the squared norm of its whitened gradient.
        picked = units(space.comm, rows, nodes[batch])
        gradients = gaussian.whiten(gaussian.only(field, picked))
        return picked @ space.dots(gradients, gradients)

    return comms.add_up(variances, len(nodes), space.width, _MAPPING, start=np.zeros(rows))


def exact(gaussian: Gaussian, field: int, comms: Communicators) -> np.ndarray:
    """The variance at every node of a field, as a sum of squares."""
    if not _by_noise(gaussian, field):
        return at_nodes(gaussian, field, np.arange(gaussian.layout.spaces[field].dim()), comms)
    space = gaussian.space

    def squares(batch: slice) -> np.ndarray:
        modes = gaussian.apply_sqrt(_unit_columns(space, batch))
        return np.square(modes[gaussian.layout.slices[field]]).sum(axis=1)

    return comms.add_up(squares, space.dim, space.width, _MAPPING)


def sampled(gaussian: Gaussian, field: int, comms: Communicators) -> np.ndarray:
    """The variance at every node of a field, with deviations within 5%.

    A dominant subspace is summed exactly. The rest is sampled until 5% is 4.5 standard errors at the worst node.
    """
    space = gaussian.space
    place = gaussian.layout.slices[field]

    def sum_of_squares(whitened: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        """At each owned node, over the fields that `count` whitened columns give."""

        def of_batch(batch: slice) -> np.ndarray:
            images = gaussian.apply_sqrt(whitened(batch))[place]
            return np.einsum("ij,ij->i", images, images)

        return comms.add_up(of_batch, count, space.width, _MAPPING, start=np.zeros(place.stop - place.start))

    def dominant(batch: slice) -> np.ndarray:
        """One step of the power method. Any noise will start it, so its covariance need not be right."""
        noise = space.draw(0, range(_DOMINANT)[batch], accuracy=0.5)
        return gaussian.whiten(gaussian.only(field, gaussian.apply_sqrt(noise)[place]))

    def probes(first: int, batch: slice) -> np.ndarray:
        columns = range(first + batch.start, first + batch.stop)
        return space.without(basis, space.draw(0, columns, _PROBE_ACCURACY))

    with announce(_MAPPING):
        basis = comms.columns(dominant, (space.rows, _DOMINANT), space.width, "Finding the main modes")
        basis, _ = space.orthonormalise(basis, comms)
        known = sum_of_squares(lambda batch: basis[:, batch], basis.shape[1])
        rest = np.zeros_like(known)
        count = 0
        needed = _ROUND
        while count < min(needed, _MOST_PROBES):
            rest += sum_of_squares(partial(probes, _DOMINANT + count), _ROUND)
            count += _ROUND
            sampled_shares = rest / np.maximum(rest + count * known, np.finfo(float).tiny)
            worst_share = space.comm.allreduce(sampled_shares.max(initial=0.0), op=MPI.MAX)
            needed = _PROBES_FOR_A_WHOLE_VARIANCE * worst_share**2
    return known + rest / count


def pointwise(gaussian: Gaussian, field: int, comms: Communicators) -> np.ndarray:
    """The variance at every node of a field: exact where that is affordable."""
    method = exact if is_small(gaussian, field) else sampled
    return gaussian.memo.remember((method.__name__, field), method, gaussian, field, comms)


def after(before: Gaussian, gaussian: Gaussian, explained: np.ndarray, field: int, comms: Communicators) -> np.ndarray:
    """`pointwise`, for a Gaussian whose covariance is an earlier one's less that of the whitened `explained`."""
    if not is_small(before, field) or _by_noise(before, field):
        return pointwise(gaussian, field, comms)
    comm = before.space.comm
    earlier = pointwise(before, field, comms.alone)
    explained_fields = before.apply_sqrt(explained)[before.layout.slices[field]]
    left = earlier - np.square(explained_fields).sum(axis=1)
    # Where the difference has too few digits, the variance is found anew as a sum of squares.
    has_cancelled = left < _SAFE_DIFFERENCE * earlier
    own_nodes = first_row(comm, len(left)) + np.flatnonzero(has_cancelled)
    all_nodes = np.concatenate(comm.allgather(own_nodes))
    nodes = first_ranks_result(comms.members, lambda: all_nodes)  # The members must share the same work.
    return np.where(has_cancelled, at_nodes(gaussian, field, nodes, comms), left)


def integrated(gaussian: Gaussian, field: int, outside: np.ndarray, comms: Communicators) -> float:
    """``tr(C M)`` of a small field: the part that comes from noise orthogonal to the basis `outside`."""
    space = gaussian.space
    own = gaussian.field_space(field)

    def over_noise(batch: slice) -> float:
        """The squared L2 norms of the fields that some unit columns of noise give."""
        noise = space.without(outside, _unit_columns(space, batch))
        modes = gaussian.apply_sqrt(noise)[gaussian.layout.slices[field]]
        return own.dots(modes, modes).sum()

    def gradients(duals: np.ndarray) -> np.ndarray:
        return space.without(outside, gaussian.whiten(gaussian.only(field, duals)))

    def over_nodes(batch: slice) -> float:
        """``eᵀ C M e``, for the unit columns e of some nodes."""
        picked = _unit_columns(own, batch)
        return space.dots(gradients(picked), gradients(own.load(picked))).sum()

    label = "Summing the prior's variance"
    if _by_noise(gaussian, field):
        return float(comms.add_up(over_noise, space.dim, space.width, label))
    return float(comms.add_up(over_nodes, own.dim, space.width, label))
