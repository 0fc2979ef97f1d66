"""What all the figures share: their axes, colour bars and legends, and their files."""

from __future__ import annotations  # so that help() shows short signatures

import io
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.ticker import ScalarFormatter

from goed_fd._core.files import StrPath, write_atomically
from goed_fd._core.ranks import Comm, world

_LONG_AND_LOW = 3  # the ratio of a map's width to its height, beyond which its colour bar goes above it
_MOST_ELONGATION = 20  # of a map that is true to scale; a thinner one, such as a section in depth, is stretched
_MOST_ELONGATION_IN_3D = 5  # beyond which the numbers on the shortest axis run into each other
_PLAIN_POWERS = (-4, 8)  # Coordinates between these powers of ten, such as a national grid's, are written in full.
_LEGEND_GAP = 0.07  # between a legend and the data below it, as a share of the axes' height


def axes_for(ax: Axes | None, dimension: int = 2) -> Any:
    """The user's axes, checked, or new ones."""
    if ax is None:
        return plt.figure().add_subplot(projection="3d" if dimension == 3 else None)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib axes, not a {type(ax).__name__}.")
    if dimension == 3 and ax.name != "3d":
        raise ValueError('A 3D mesh needs 3D axes. Create them with projection="3d", or leave ax out.')
    return ax


def scale_as_a_map(axes: Any) -> None:
    """Make the axes true to scale, unless that would leave only a sliver, and write their coordinates in full."""
    if axes.name == "3d":
        extents = [*axes.xy_dataLim.size, axes.zz_dataLim.width]
        most_elongation = _MOST_ELONGATION_IN_3D
    else:
        extents = list(axes.dataLim.size)
        most_elongation = _MOST_ELONGATION
    is_sliver = max(extents) > most_elongation * min(extents)
    axes.set_aspect("auto" if is_sliver else "equal")
    for axis in (axes.xaxis, axes.yaxis):
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits(_PLAIN_POWERS)


def colour_bar(axes: Any, image: Any, label: str | None) -> None:
    """Beside a map, or above one that is long and low."""
    width = np.ptp(axes.get_xlim())
    height = np.ptp(axes.get_ylim())
    place: dict[str, Any]
    if axes.name == "3d":
        place = {"shrink": 0.8, "pad": 0.12}  # The numbers of the z axis stand outside the axes.
    elif axes.get_aspect() != "auto" and width > _LONG_AND_LOW * height:
        place = {"location": "top", "shrink": 0.6}
    else:
        place = {"shrink": 0.8, "pad": 0.04}
    bar = axes.figure.colorbar(image, ax=axes, label=label, **place)
    bar.solids.set_alpha(1)


def legend_below(axes: Any, is_own_figure: bool, columns: int, **options: Any) -> Legend:
    """For a map, which has no empty corner. A figure that the user made keeps its own margins."""
    clearance = 3.8 if axes.get_xlabel() else 2.2  # in font sizes, for the axis's numbers and its label
    legend = axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=clearance,
        ncols=columns,
        frameon=False,
        fontsize="small",
        **options,
    )
    if is_own_figure:
        _extend_downwards(axes.figure, -legend.get_window_extent().y0)
    return legend


def _extend_downwards(figure: Any, pixels: float) -> None:
    """Make a figure so much taller at its foot, with its axes as large as they were."""
    if pixels <= 0 or figure.get_layout_engine() is not None:
        return
    old_height = figure.get_figheight()
    new_height = old_height + pixels / figure.dpi
    shrinking = old_height / new_height
    margins = figure.subplotpars
    figure.set_figheight(new_height)
    figure.subplots_adjust(bottom=1 - (1 - margins.bottom) * shrinking, top=1 - (1 - margins.top) * shrinking)


def legend_above_data(axes: Any) -> float:
    """For a plot that starts at 0: raise its top until the legend is clear of the data. Returns the data's share."""
    legend = axes.legend(loc="upper right", fontsize="small")
    legend_share = legend.get_window_extent().height / axes.get_window_extent().height
    data_share = max(1 - legend_share - _LEGEND_GAP, 1 / 3)  # A very long legend must not flatten the data.
    highest = axes.dataLim.y1
    if highest > 0:
        axes.set_ylim(0, highest / data_share)
    return data_share


def save(figure: Any, path: StrPath, *, comm: Comm = None, dpi: int = 150) -> None:
    """Write a figure, or the figure of some axes, atomically on rank 0 of `comm` (or of all ranks), and close it."""
    figure = figure.figure
    file_format = Path(path).suffix.removeprefix(".") or "png"

    def render() -> bytes:
        image = io.BytesIO()
        figure.savefig(image, format=file_format, dpi=dpi, bbox_inches="tight")
        return image.getvalue()

    write_atomically(path, render, world() if comm is None else comm)
    plt.close(figure)
