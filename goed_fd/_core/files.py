"""What every stored format needs: writing whole or not at all, a limit on an archive's size, and JSON's types."""

import os
import secrets
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from goed_fd._core.ranks import Comm, on_root

StrPath = str | os.PathLike[str]


def write_atomically(path: StrPath, content: Callable[[], bytes], comm: Comm) -> None:
    """Replace the file at `path` on rank 0. A failure leaves the old file, and is raised on every rank."""

    def write() -> None:
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with open(draft, "xb") as file:
                file.write(content())
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        except OSError as error:
            message = f"Cannot write the file ({error.strerror or error}). Choose a file in a folder you can write to"
            raise OSError(error.errno, message, os.fspath(path)) from None
        finally:
            if os.path.exists(draft):
                draft.unlink()

    on_root(comm, write)


def require_unpacked_size(archive: zipfile.ZipFile, limit: int) -> None:
    """Refuse an archive that would unpack past `limit` bytes. Python never reads past a member's stated size."""
    size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise ValueError(f"it would unpack to {size / 1e6:,.0f} MB, which is past the limit of {limit / 1e6:,.0f} MB")


def plain(value: Any) -> Any:
    """A value in the types of JSON."""
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value
