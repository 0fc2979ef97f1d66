"""The map of what the next sensor would be worth."""

from __future__ import annotations  # so that help() shows short signatures

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.criteria.criterion import Criterion, study_of
from goed_fd._core.criteria.study import Study
from goed_fd._core.designs.crew import fixed_of
from goed_fd._core.designs.design import Design, DesignLike, indices_of
from goed_fd.plot._figures import axes_for, colour_bar, legend_below, scale_as_a_map
from goed_fd.plot._markers import EXISTING, LOOKS, Look, by_place, draw_outline, in_natural_order, mark, write_at

_NEW = Look("o", "mediumblue")  # Red would be lost among the colours of worth.

# The markers share this area, in square points, within a least and a most for each.
_TOTAL_AREA = 25_000
_LEAST_AREA = 6
_MOST_AREA = 110

_MOST_NAMED = 8  # places at which the best of many kinds is written
_NAME_CLEARANCE = (0.14, 0.05)  # between two such places, as shares of the map's width and height
_MOST_TICKS = 24  # on an axis of kinds


def _dots(axes: Any, points: np.ndarray, gains: np.ndarray, places: int, most: float, style: dict) -> Any:
    """Markers that are coloured by their gains, with the best on top, and sized for a map of so many `places`."""
    order = np.argsort(gains)
    defaults = {
        "s": np.clip(_TOTAL_AREA / max(places, 1), _LEAST_AREA, _MOST_AREA),
        "vmin": 0,
        "vmax": most,
        "cmap": "YlOrRd",
        "edgecolors": "0.4",
        "linewidths": 0.3,
        "clip_on": False,
    }
    if axes.name == "3d":
        defaults["depthshade"] = False  # Fading with distance would read as less worth.
    return axes.scatter(*points[order].T, c=gains[order], **(defaults | style))


def _of_kind(sensors: Sensors, indices: np.ndarray, kind: str | None) -> np.ndarray:
    """Those of the `indices` that have this kind. With ``None``, all of them."""
    if kind is None:
        return indices
    return indices[np.array(sensors.kinds)[indices] == kind]


def _draw_graphs(axes: Any, sensors: Sensors, offered: np.ndarray, gains: np.ndarray, kinds: list, style: dict) -> None:
    """In 1D, each of a few kinds' worth against the place."""
    for kind, look in zip(kinds, LOOKS, strict=False):
        members = _of_kind(sensors, offered, kind)
        defaults = {"marker": look.marker, "ls": "", "label": kind}
        axes.plot(sensors.points[members, 0], gains[members], **(defaults | style))


def _label_axis_of_kinds(axes: Any, sensors: Sensors) -> np.ndarray:
    """For 1D, make the y axis one of kinds, in the candidates' order. Returns each candidate's (x, row of its kind)."""
    kinds = sensors.kinds or []
    rows = {kind: row for row, kind in enumerate(dict.fromkeys(kinds))}
    names = {row: kind for kind, row in rows.items()}
    axes.yaxis.set_major_locator(MaxNLocator(_MOST_TICKS + 2, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda row, _: names.get(row, "")))
    axes.set(xlabel="x", ylabel="kind")
    return np.column_stack([sensors.points[:, 0], [rows[kind] for kind in kinds]])


def _draw_best_at_each_place(
    axes: Any, sensors: Sensors, offered: np.ndarray, gains: np.ndarray, kinds: list, style: dict
) -> tuple[Any, list[Line2D]]:
    """One marker for each place, coloured by its best gain. The kind shows in its shape, or in text if there are many.

    Returns a collection of markers for the colour bar, whose scale they all share, and entries for the legend.
    """
    best_first = offered[np.argsort(-gains[offered], kind="stable")]
    best = np.array([place[0] for place in by_place(sensors.points, best_first.tolist())], dtype=int)
    most = gains[best].max(initial=0.0)
    if len(kinds) == 1 or len(kinds) > len(LOOKS):
        dots = _dots(axes, sensors.points[best], gains[best], len(best), most, style)
        if len(kinds) > 1:
            _name_best_kinds(axes, sensors, best[gains[best] > 0])
        return dots, []

    entries = []
    for kind, look in zip(kinds, LOOKS, strict=False):
        members = _of_kind(sensors, best, kind)
        dots = _dots(axes, sensors.points[members], gains[members], len(best), most, {"marker": look.marker} | style)
        if len(members):
            entries.append(Line2D([], [], ls="", marker=look.marker, mfc="0.85", mec="0.4", label=f"{kind} is best"))
    return dots, entries


def _name_best_kinds(axes: Any, sensors: Sensors, best_first: np.ndarray) -> None:
    """Write the kind beside the best candidates, but not where it would cover a better one's."""
    kinds = sensors.kinds or []
    plane = sensors.points[:, :2]
    clearance = np.ptp(plane, axis=0) * _NAME_CLEARANCE
    look = {"size": "small", "va": "center_baseline", "path_effects": [withStroke(linewidth=2.5, foreground="white")]}
    named: list[int] = []
    for index in best_first:
        is_near = (abs(plane[named] - plane[index]) <= clearance).all(axis=1)
        if not is_near.any():
            named.append(index)
            write_at(axes, sensors.points[index], f"   {kinds[index]}", **look)
        if len(named) == _MOST_NAMED:
            break


def _ring_the_design(axes: Any, points: np.ndarray, indices: np.ndarray, existing: set[int]) -> None:
    """Rings leave the colour of any other candidate at their places in sight."""
    is_existing = np.isin(indices, list(existing))
    new_label = "new in the design" if is_existing.any() else "in the design"
    for members, look, label in ((is_existing, EXISTING, "existing"), (~is_existing, _NEW, new_label)):
        if members.any():
            ring = {"marker": look.marker, "ms": 12, "mfc": "none", "mec": look.colour, "mew": 1.8}
            mark(axes, points[indices[members]], label=label, **ring)


def _gains(criterion: Criterion, study: Study, indices: np.ndarray) -> tuple[np.ndarray, str]:
    """Each candidate's worth, in per cent or as information, and the label for it."""
    measure = study.description.measure
    gains = criterion.worth(indices)
    if measure.scale == "gain":
        return gains, "information from one more sensor"
    value = abs(study.value(indices.tolist())) or 1.0
    return 100 * gains / value, f"fall in {measure.quantity} from one more sensor (%)"


def _kinds_to_show(sensors: Sensors, kind: str | None) -> list:
    """``None`` stands for the one kind of candidates that have no kinds."""
    kinds = in_natural_order(sensors.kinds or ())
    if kind is None:
        return kinds or [None]
    if kind not in kinds:
        raise ValueError(f"No candidate is of the kind {kind!r}. Their kinds are {kinds}.")
    return [kind]


def worth(
    criterion: Criterion, chosen: DesignLike = (), ax: Axes | None = None, *, kind: str | None = None, **style: Any
) -> Axes:
    """A map of what the next sensor would be worth beside those `chosen`, at all candidates or those of one `kind`.

    The colour is the fall in the criterion, in per cent; for D, the information gained. A place with several kinds
    shows its best. In 1D every candidate is shown: many kinds, such as times, make a second axis. `style` goes to
    matplotlib.
    """
    study = study_of(criterion)
    sensors = study.measured
    indices = indices_of(sensors, () if chosen is None else chosen)
    kinds = _kinds_to_show(sensors, kind)
    gains, label = _gains(criterion, study, indices)
    offered = _of_kind(sensors, np.setdiff1d(np.arange(len(sensors)), indices), kind)

    points = sensors.points
    dimension = points.shape[1]
    axes = axes_for(ax, dimension)
    entries: list[Line2D] = []
    dots = None
    if dimension > 1:
        dots, entries = _draw_best_at_each_place(axes, sensors, offered, gains, kinds, style)
    elif len(kinds) > len(LOOKS):
        points = _label_axis_of_kinds(axes, sensors)
        most = gains[offered].max(initial=0.0)
        dots = _dots(axes, points[offered], gains[offered], len(offered), most, style)
    else:
        _draw_graphs(axes, sensors, offered, gains, kinds, style)
        axes.set(xlabel="x", ylabel=label, ylim=(0, None))

    draw_outline(axes, study)
    existing = fixed_of(chosen) if isinstance(chosen, Design) else set()
    _ring_the_design(axes, points, indices, existing)
    if dimension > 1:
        scale_as_a_map(axes)
    if dots is not None:
        colour_bar(axes, dots, label)
    entries += axes.get_legend_handles_labels()[0]
    if entries:
        # A wider legend would run into the colour bar.
        legend_below(axes, is_own_figure=ax is None, columns=3 if len(entries) <= 3 else 2, handles=entries)
    return axes
