"""Holding a user's own prior to the protocol of `Prior`."""

import numpy as np
from mpi4py import MPI

from goed_fd._pde.linalg.noise import ROUGH_ACCURACY
from goed_fd._pde.priors.gaussian import Gaussian
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import BlockMap

_TOLERANCE = 1e-5  # An iterative solve can meet this.
_MIXTURE = np.array([[0.7], [-1.9], [0.4], [1.1]])  # Any weights test linearity, if they do not add up to one.


def guarded(method: BlockMap, rows: int, name: str, comm: MPI.Comm, is_users: bool) -> BlockMap:
    """A prior's method that refuses, on every rank, to return anything but a block of this many `rows`."""

    def call(block: np.ndarray) -> np.ndarray:
        shape = (rows, block.shape[1])
        if not block.shape[1]:
            return np.zeros(shape, order="F")
        result = method(np.asfortranarray(block))
        is_block = isinstance(result, np.ndarray) and result.shape == shape and result.dtype.kind in "fiu"
        if anywhere(comm, not is_block):
            found = f"one of shape {result.shape}" if isinstance(result, np.ndarray) else f"a {type(result).__name__}"
            raise ValueError(
                f"{name} must return a real NumPy array with a column for each one given and a row for each of this "
                f"rank's unknowns: here {shape}, not {found}. See help(goed_fd.Prior)."
            )
        # The caller may overwrite the result, and a user's method may have returned its own work array.
        if is_users or np.may_share_memory(result, block):
            return np.array(result, dtype=float, order="F")
        return np.asarray(result, dtype=float, order="F")

    return call


def unchanging(method: BlockMap, probe: np.ndarray, name: str, comm: MPI.Comm) -> BlockMap:
    """A method that takes one column more, the `probe`, and refuses to go on once that gives another result."""
    expected = method(probe)

    def call(block: np.ndarray) -> np.ndarray:
        result = method(np.hstack([block, probe]))
        change = result[:, -1:] - expected
        squared_change, squared_size = total(comm, np.array([np.square(change).sum(), np.square(expected).sum()]))
        if not squared_change <= _TOLERANCE**2 * squared_size:  # A NaN is a change too.
            raise ValueError(
                f"The covariance of {name} has changed since it was first used. Build it again, and then the problem."
            )
        return result[:, :-1]

    return call


def require_linear_pair(gaussian: Gaussian, name: str) -> None:
    """Refuse a `root` that is not linear, and a `root_transpose` that is not its transpose."""
    space = gaussian.space
    comm = space.comm

    def apply(method: BlockMap, block: np.ndarray) -> np.ndarray:
        given = block.copy(order="F")
        result = method(given)
        if anywhere(comm, not np.array_equal(given, block)):
            raise ValueError(f"A method of {name} changes the array that it is given. Work on a copy.")
        if anywhere(comm, not np.isfinite(result).all()):
            raise ValueError(f"A method of {name} returns values that are not finite.")
        return result.copy(order="F")

    def lengths(block: np.ndarray) -> np.ndarray:
        return np.sqrt(total(comm, np.square(block).sum(axis=0)))

    noise = space.load(space.draw(0, range(len(_MIXTURE)), ROUGH_ACCURACY))
    images = apply(gaussian.root, noise)
    if not lengths(images).all():
        raise ValueError(f"{name}.root returns zeros, so the prior has no variance.")
    nonlinearity = apply(gaussian.root, noise @ _MIXTURE) - images @ _MIXTURE
    if lengths(nonlinearity)[0] > _TOLERANCE * lengths(images).sum():
        raise ValueError(
            f"{name}.root is not a linear map of each column. It must add no mean, draw no random numbers, and solve "
            "to a relative tolerance of 1e-8 or less."
        )
    # With the images as duals, both products are the Gram matrix of the images.
    forwards = total(comm, images.T @ images)
    backwards = total(comm, noise.T @ apply(gaussian.whiten, images))
    if abs(forwards - backwards).max() > _TOLERANCE * abs(forwards).max():
        raise ValueError(
            f"{name}.root_transpose is not the transpose of {name}.root. Define it if root is not symmetric, and "
            "solve to a relative tolerance of 1e-8 or less."
        )
