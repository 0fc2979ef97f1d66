"""The unknowns of a problem, stacked in one column."""

from collections import namedtuple
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from goed_fd._pde.linalg.sparse import as_function, rows, values
from goed_fd._pde.support.types import Space, Unknown


class Layout:
    """One function space, or named layouts one after another. A column holds each field's owned rows in turn.

    Attributes
    ----------
    spaces, names, slices
        Each field's space, its name (dotted if parts are nested; empty for a lone field) and its rows in a column.
    parts
        The named layouts, if there are any.
    rows, dim
        How many rows of a column this rank owns, and how many all ranks own together.
    """

    def __init__(self, content: "Space | Mapping[str, Layout]") -> None:
        self.parts: dict[str, Layout] = {}
        self.spaces: list[Space] = []
        self.names: list[str] = []
        self._tuple: Any = None
        if isinstance(content, Mapping):
            self.parts = dict(content)
            self._tuple = namedtuple("Unknowns", list(content))  # type: ignore[misc]
            for name, part in content.items():
                self.spaces += part.spaces
                self.names += [f"{name}.{inner}" if inner else name for inner in part.names]
        else:
            self.spaces = [content]
            self.names = [""]
        self.slices = consecutive([rows(V) for V in self.spaces])
        self.rows = self.slices[-1].stop
        self.dim = sum(V.dim() for V in self.spaces)
        self.comm = self.spaces[0].comm

    def fields(self, column: np.ndarray, name: str | None = None) -> list[fd.Function]:
        """A new Function for each field of a column."""
        fields = []
        for V, place, own_name in zip(self.spaces, self.slices, self.names, strict=True):
            full_name = " ".join(filter(None, [own_name, name]))
            fields.append(as_function(V, column[place], full_name or None))
        return fields

    def pack(self, fields: Sequence[fd.Function]) -> Unknown:
        """The fields as the user's functions take them."""
        return self._pack(iter(fields))

    def _pack(self, fields: Iterator[fd.Function]) -> Unknown:
        if self._tuple is None:
            return next(fields)
        return self._tuple(*(part._pack(fields) for part in self.parts.values()))

    def unknown(self, column: np.ndarray, name: str | None = None) -> Unknown:
        """A column as the user's functions take it."""
        return self.pack(self.fields(column, name))

    def column(self, m: Unknown) -> np.ndarray:
        """The reverse of `unknown`."""
        if not self.parts:
            return values(m)
        return np.concatenate([part.column(field) for part, field in zip(self.parts.values(), m, strict=True)])


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Slices of these sizes, one after another."""
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
