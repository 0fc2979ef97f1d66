"""Fields on a mesh. Each is drawn from `points` of shape (cells, corners, dimension), and its `heights` there."""

from __future__ import annotations  # so that help() shows short signatures

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from goed_fd._core.lazy import pde_module
from goed_fd.plot._figures import axes_for, colour_bar, scale_as_a_map

_MOST_DOTS = 5000  # in 3D, where more would hide the inside

# A cell's triangles, by its number of corners. Firedrake numbers a quadrilateral's corners row by row.
_TRIANGLES = {3: [[0, 1, 2]], 4: [[0, 1, 2], [1, 3, 2]]}


def _draw_graph(axes: Any, points: np.ndarray, heights: np.ndarray, style: dict) -> None:
    # The cells come in any order, so a gap keeps each from being joined to the next.
    gaps = np.full((len(points), 1), np.nan)
    x = np.hstack([points[..., 0], gaps]).ravel()
    y = np.hstack([heights, gaps]).ravel()
    axes.plot(x, y, **style)


def _draw_curve(axes: Any, points: np.ndarray, heights: np.ndarray, style: dict) -> Any:
    segments = LineCollection(list(points), array=heights.mean(axis=1), **({"linewidths": 5} | style))
    axes.add_collection(segments)
    axes.autoscale_view()
    return segments


def _draw_surface(axes: Any, points: np.ndarray, heights: np.ndarray, style: dict) -> Any:
    cells, corners, _ = points.shape
    first_corners = corners * np.arange(cells)
    triangles = np.add.outer(first_corners, _TRIANGLES[corners]).reshape(-1, 3)
    x, y = points.reshape(-1, 2).T
    defaults = {"shading": "gouraud", "rasterized": True}
    image = axes.tripcolor(x, y, heights.ravel(), triangles=triangles, **(defaults | style))
    axes.margins(0)
    return image


def _draw_dots(axes: Any, points: np.ndarray, heights: np.ndarray, style: dict) -> Any:
    some = np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS]
    centres = points[some].mean(axis=1)
    defaults = {"alpha": 0.12, "s": 40, "linewidths": 0, "depthshade": False}
    return axes.scatter(*centres.T, c=heights[some].mean(axis=1), **(defaults | style))


def field(f: Any, ax: Axes | None = None, *, colorbar: bool = True, label: str | None = None, **style: Any) -> Axes:
    """A Function or a UFL expression: a line in 1D, colours in 2D, dots in 3D. `style` goes to matplotlib."""
    points, heights = pde_module("observation.drawing", "Drawing a field").corners(f)
    _, corners, dimension = points.shape
    axes = axes_for(ax, dimension)
    if dimension == 1:
        _draw_graph(axes, points, heights, style)
        axes.set(xlabel="x", ylabel=label)
        return axes
    if dimension == 3:
        image = _draw_dots(axes, points, heights, style)
    elif corners == 2:
        image = _draw_curve(axes, points, heights, style)
    else:
        image = _draw_surface(axes, points, heights, style)
    scale_as_a_map(axes)
    if colorbar:
        colour_bar(axes, image, label)
    return axes
