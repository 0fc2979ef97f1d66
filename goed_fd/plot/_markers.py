"""What the maps of designs and of worth share: places, kinds, markers and the mesh's outline."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection

from goed_fd._core.criteria.study import Study

ABOVE_FIELDS = 10  # the zorder of markers
FOOT = 0.04  # In 1D, markers stand at this share of the axes' height.


class Look(NamedTuple):
    """A kind's marker, and its colour where it is new."""

    marker: str
    colour: str


LOOKS = [Look("o", "crimson"), Look("s", "royalblue"), Look("^", "darkorange"), Look("D", "teal"), Look("v", "orchid")]
"""More kinds than these cannot be told apart by their markers, and are named in words."""

EXISTING = Look("s", "0.15")
"""Every existing sensor has this colour. It has this marker too, unless the marker shows its kind."""


def in_natural_order(kinds: Iterable[str]) -> list[str]:
    """The distinct kinds in alphabetical order, but with "2 h" before "10 h"."""

    def key(kind: str) -> tuple[list, str]:
        parts: list = re.split(r"(\d+(?:\.\d+)?)", kind)
        parts[1::2] = map(float, parts[1::2])  # The numbers alternate with the text between them.
        return parts, kind

    return sorted(set(kinds), key=key)


def by_place(points: np.ndarray, indices: Iterable[int]) -> list[list[int]]:
    """Some rows of `points`, in groups that are at one place. The groups and their members keep the given order."""
    groups: dict[tuple, list[int]] = {}
    for index in indices:
        groups.setdefault(tuple(points[index]), []).append(index)
    return list(groups.values())


def mark(axes: Any, points: np.ndarray, **look: Any) -> None:
    """Markers at some points. In 1D they stand along the foot of the axes."""
    look = {"ls": "", "clip_on": False, "zorder": ABOVE_FIELDS} | look
    if points.shape[1] == 1:
        heights = np.full(len(points), FOOT)
        axes.plot(points[:, 0], heights, transform=axes.get_xaxis_transform(), **look)
    else:
        axes.plot(*points.T, **look)


def write_at(axes: Any, point: np.ndarray, text: str, **look: Any) -> None:
    """Text at the place where `mark` would put a marker."""
    look = {"parse_math": False, "zorder": ABOVE_FIELDS + 1} | look
    if len(point) == 1:
        axes.text(point[0], FOOT, text, transform=axes.get_xaxis_transform(), **look)
    else:
        axes.text(*point, text, **look)


def draw_outline(axes: Any, study: Study) -> None:
    """The boundary of a criterion's mesh, if that is 2D."""
    segments = study.outline()
    if segments is not None:
        axes.add_collection(LineCollection(list(segments), colors="0.45", linewidths=0.8, zorder=0.5))
        axes.autoscale_view()
