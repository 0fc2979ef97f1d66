"""Arrays that stay in memory while there is room, and otherwise wait on disk."""

import errno
import os
import tempfile
import weakref
from typing import BinaryIO

import numpy as np
from mpi4py import MPI

from goed_fd._pde.support.sharing import count, held

_SMALLEST_ON_DISK = 128  # bytes. The note of where a smaller array lies would be as large as the array.
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def scratch_folder() -> str:
    """That of ``GOED_SCRATCH``, or else the system's folder for temporary files."""
    return os.path.expanduser(os.environ.get("GOED_SCRATCH") or tempfile.gettempdir())


class _File:
    """A file without a name. The system frees it when it is closed, or when the process ends in any way."""

    def __init__(self) -> None:
        self._file: BinaryIO = tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115
        self._end = 0
        weakref.finalize(self, self._file.close)

    def append(self, data: np.ndarray) -> int:
        """Write a flat array, and return where it starts."""
        start = self._end
        left = memoryview(data).cast("B")  # type: ignore[arg-type]
        written = 0
        while written < len(left):
            written += os.pwrite(self._file.fileno(), left[written:], start + written)
        self._end += written
        return start

    def read(self, start: int, data: np.ndarray) -> None:
        """Fill a flat array."""
        target = memoryview(data).cast("B")  # type: ignore[arg-type]
        done = 0
        while done < len(target):
            count_read = os.preadv(self._file.fileno(), [target[done:]], start + done)
            if not count_read:
                raise OSError(f"A scratch file in {scratch_folder()} has lost what was written to it.")
            done += count_read


class InMemory:
    """An array that nobody changes. It counts among what is held of its `kind`."""

    def __init__(self, data: np.ndarray, kind: str = "states") -> None:
        self.data = data
        count(self, data.nbytes, kind)


class OnDisk:
    """An array in a scratch file. Each look at its `data` reads it."""

    def __init__(self, file: _File, data: np.ndarray) -> None:
        self._file = file
        self._shape = data.shape
        self._dtype = data.dtype
        self._start = file.append(data.ravel(order="F"))

    @property
    def data(self) -> np.ndarray:
        flat = np.empty(int(np.prod(self._shape)), self._dtype)
        self._file.read(self._start, flat)
        return flat.reshape(self._shape, order="F")


Kept = InMemory | OnDisk


class Store:
    """Keeps arrays in memory while fewer than `room` bytes of their `kind` are held, and later ones on disk.

    If the disk fills up, memory serves again, up to the `allowance`. The file goes with the last of its arrays.
    """

    def __init__(self, comm: MPI.Comm, room: float = np.inf, allowance: float = np.inf, kind: str = "states") -> None:
        self._comm = comm
        self._room = room
        self._allowance = allowance
        self._kind = kind
        self._file: _File | None = None
        self._failure: tuple[int | None, str] | None = None

    def another(self, room: float, kind: str) -> "Store":
        """A store with a file of its own, for arrays that are soon dropped."""
        return Store(self._comm, room, self._allowance, kind)

    def keep(self, data: np.ndarray) -> Kept:
        """Take over an array. One rank may call this alone, so a failure waits for `require_room`."""
        fits = held(self._kind) + data.nbytes <= self._room
        if not fits and data.nbytes >= _SMALLEST_ON_DISK and self._failure is None:
            try:
                self._file = self._file or _File()
                return OnDisk(self._file, data)
            except OSError as error:
                self._failure = error.errno, error.strerror or str(error)
        return InMemory(data, self._kind)

    def require_room(self) -> None:
        """Raise `OSError` on all ranks if, on any, the folder cannot be used, or it and the memory are full."""
        mine = None
        if self._failure is not None:
            number, reason = self._failure
            if number not in _FULL or held(self._kind) > self._allowance:
                mine = number, reason, scratch_folder()
        failures = [failure for failure in self._comm.allgather(mine) if failure is not None]
        if failures:
            number, reason, folder = failures[0]
            raise OSError(
                number,
                f"The states of this model's steps do not fit in the {1e-9 * self._allowance:.2g} GB of memory that "
                f"each rank has, and cannot be written to {folder}: {reason}. Set GOED_SCRATCH to a folder with more "
                "free space, raise GOED_MEMORY_GB, or take fewer steps.",
            )
