"""The map of a design."""

from __future__ import annotations  # so that help() shows short signatures

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.criteria.criterion import Criterion, study_of
from goed_fd._core.designs.crew import fixed_of
from goed_fd._core.designs.design import Design
from goed_fd.plot._fields import field
from goed_fd.plot._figures import axes_for, legend_below, scale_as_a_map
from goed_fd.plot._markers import EXISTING, LOOKS, Look, by_place, draw_outline, in_natural_order, mark, write_at

# The sizes of markers, in points. A small one shows on top of a large one at the same place.
_SMALL = 8
_LARGE = 12
_NUMBERED = 13

_SHORT_KEY = 8  # places
_MOST_IN_A_KEY = 30
_STRIP_HEIGHT = 1.6  # inches
_KEY_WIDTH = 40  # characters in each of its two columns


def _mark_old_and_new(axes: Any, points: np.ndarray, is_existing: np.ndarray, noun: str, size: float) -> None:
    for members, look, status in ((is_existing, EXISTING, "existing"), (~is_existing, LOOKS[0], "new")):
        if members.any():
            label = f"{status} {noun}" if is_existing.any() else noun
            mark(axes, points[members], marker=look.marker, ms=size, mfc=look.colour, mec="white", label=label)


def _markers_show_every_kind(chosen: Design, kinds: list[str]) -> bool:
    """There must be a look for each kind, and no more than a small and a large marker at any place."""
    places = by_place(chosen.points, range(len(chosen)))
    return len(set(kinds)) <= len(LOOKS) and all(len(place) <= 2 for place in places)


def _mark_in_two_sizes(axes: Any, points: np.ndarray, is_large: np.ndarray, look: Look, label: str) -> None:
    style = {"marker": look.marker, "mfc": look.colour, "mec": "white"}
    for members, size in ((~is_large, _SMALL), (is_large, _LARGE)):
        if members.any():
            mark(axes, points[members], ms=size, label=label, **style)
            label = "_"  # The legend has one entry for both sizes, and leaves this label out.


def _mark_by_kind(axes: Any, chosen: Design, kinds: list[str], is_existing: np.ndarray) -> None:
    """Of two kinds at one place, the later in the legend is drawn larger, and underneath."""
    ordered = in_natural_order(kinds)
    numbers = np.array([ordered.index(kind) for kind in kinds])
    is_underneath = np.zeros(len(chosen), dtype=bool)
    for place in by_place(chosen.points, np.argsort(numbers, kind="stable").tolist()):
        is_underneath[place[1:]] = True

    for number, kind in reversed(list(enumerate(ordered))):
        new = (numbers == number) & ~is_existing
        old = (numbers == number) & is_existing
        new_label = f"new {kind}" if is_existing.any() else kind
        old_look = Look(LOOKS[number].marker, EXISTING.colour)
        _mark_in_two_sizes(axes, chosen.points[old], is_underneath[old], old_look, f"existing {kind}")
        _mark_in_two_sizes(axes, chosen.points[new], is_underneath[new], LOOKS[number], new_label)


def _key_entry(chosen: Design, kinds: list[str], place: list[int], is_existing: np.ndarray) -> str:
    """The name of a place, if it has one, and the kinds that are chosen there."""
    visits = [f"{kinds[sensor]} (existing)" if is_existing[sensor] else kinds[sensor] for sensor in place]
    entry = ", ".join(visits)
    names = {chosen.names[sensor] for sensor in place} if chosen.names else set()
    if len(names) == 1 and "" not in names:
        entry = f"{names.pop()}: {entry}"
    return entry


def _mark_by_place(axes: Any, chosen: Design, kinds: list[str], is_existing: np.ndarray) -> list[str]:
    """One marker for each place, numbered from left to right. Returns a key's lines, with each place's kinds."""
    places = by_place(chosen.points, np.argsort(chosen.indices).tolist())
    places.sort(key=lambda place: chosen.points[place[0]].tolist())
    points = chosen.points[[place[0] for place in places]]
    has_nothing_new = np.array([is_existing[place].all() for place in places])
    _mark_old_and_new(axes, points, has_nothing_new, "sensors", _NUMBERED)

    if len(places) > _MOST_IN_A_KEY:
        numbers = [len(place) for place in places]
        key = ["A number counts the sensors at its place."]
    else:
        numbers = list(range(1, len(places) + 1))
        key = []
        for number, place in zip(numbers, places, strict=True):
            entry = _key_entry(chosen, kinds, place, is_existing)
            key.append(textwrap.fill(f"{number}. {entry}", _KEY_WIDTH, subsequent_indent="    "))
    for point, number in zip(points, numbers, strict=True):
        write_at(axes, point, str(number), color="white", size=7, weight="bold", ha="center", va="center_baseline")
    return key


def _shrink_to_a_strip(axes: Any) -> None:
    """For sensors along a line, with no field to draw above them."""
    axes.figure.set_figheight(_STRIP_HEIGHT)
    axes.figure.subplots_adjust(bottom=0.35)  # for the axis's numbers and its label
    axes.set(xlabel="x", yticks=[])
    axes.spines[["left", "right", "top"]].set_visible(False)


def _draw_legend(axes: Any, key: list[str], is_own_figure: bool) -> None:
    """The markers, in the order in which they lie on top of each other, and then any key."""
    handles, labels = axes.get_legend_handles_labels()
    handles.reverse()
    labels.reverse()
    if not key:
        legend_below(axes, is_own_figure, columns=4 if len(labels) <= 4 else 3, handles=handles, labels=labels)
        return
    if len(key) <= _SHORT_KEY:
        labels += [""] * (len(key) - len(labels))  # so that the key has the second column to itself
    labels += [line.replace("$", r"\$") for line in key]  # Two dollar signs would start a formula.
    handles += [Line2D([], [], ls="")] * (len(labels) - len(handles))
    legend_below(axes, is_own_figure, columns=2, handles=handles, labels=labels, handlelength=1)


def design(
    chosen: Design,
    over: Any = None,
    ax: Axes | None = None,
    *,
    candidates: Sensors | ArrayLike | None = None,
    **style: Any,
) -> Axes:
    """A design's sensors, over a field (drawn by `field`, with `style`) and the points of the `candidates`.

    `over` may also be a criterion, for its candidates and the outline of its mesh. Sensors that were fixed are black.
    Each of a few kinds has a marker of its own. With many, such as times, each place has one marker, and a key lists
    its kinds.

    Examples
    --------
    >>> axes = goed.plot.design(goed.place_sensors(criterion, 2), over=criterion)
    >>> goed.plot.save(axes, "design.png")
    """
    dimension = chosen.points.shape[1]
    axes = axes_for(ax, dimension)
    if isinstance(over, Criterion):
        draw_outline(axes, study_of(over))
        if candidates is None:
            candidates = over.sensors
    elif over is not None:
        field(over, axes, **style)
    if candidates is not None:
        given = candidates.points if isinstance(candidates, Sensors) else candidates
        points = np.reshape(given, (-1, dimension))
        mark(axes, points, marker="o", ms=2.5, mfc="white", mec="0.3", mew=0.4, label="candidate")

    is_existing = np.isin(chosen.indices, list(fixed_of(chosen)))
    key = []
    if not chosen.kinds:
        _mark_old_and_new(axes, chosen.points, is_existing, "sensor", _SMALL)
    elif _markers_show_every_kind(chosen, chosen.kinds):
        _mark_by_kind(axes, chosen, chosen.kinds, is_existing)
    else:
        key = _mark_by_place(axes, chosen, chosen.kinds, is_existing)
    if dimension > 1:
        scale_as_a_map(axes)
    elif ax is None and (over is None or isinstance(over, Criterion)):
        _shrink_to_a_strip(axes)
    if chosen.kinds or is_existing.any():
        _draw_legend(axes, key, is_own_figure=ax is None)
    return axes
