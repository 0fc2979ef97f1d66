"""Figures. Each function draws on the matplotlib axes it is given, or on new ones, and returns them.

Under ``mpiexec`` call them on every rank of the mesh: each draws the whole figure, and `save` writes it once.
(`firedrake.pyplot` refuses a distributed mesh.)
"""

from __future__ import annotations  # so that help() shows short signatures

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from goed_fd._core.candidates.sensors import Sensors
from goed_fd._core.criteria.criterion import Criterion, study_of
from goed_fd._core.criteria.study import Study
from goed_fd._core.designs.design import Design, DesignLike, indices_of
from goed_fd._core.files import StrPath, write_atomically
from goed_fd._core.forecast import Forecast
from goed_fd._core.lazy import pde_module
from goed_fd._core.placement import place_sensors
from goed_fd._core.ranks import Comm, world
from goed_fd._core.search.constraints import Infeasible

__all__ = [
    "budget_curve",
    "criterion_curve",
    "design",
    "field",
    "forecast",
    "goal_densities",
    "save",
    "spectrum",
    "worth",
]
_LOOKS = [("o", "crimson"), ("s", "royalblue"), ("^", "darkorange"), ("D", "black"), ("v", "orchid")]  # of kinds


def _axes(ax: Axes | None, dimension: int = 2) -> Any:
    if ax is None:
        return plt.figure().add_subplot(projection="3d" if dimension == 3 else None)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib axes, not a {type(ax).__name__}.")
    if dimension == 3 and ax.name != "3d":
        raise ValueError('A 3D mesh needs 3D axes. Create them with projection="3d", or leave ax out.')
    return ax


def _colour_bar(axes: Any, image: Any, label: str | None) -> None:
    """Beside a map, or above one that is long and low."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    if axes.name != "3d" and right - left > 3 * (top - bottom):
        place = {"location": "top", "shrink": 0.6}
    else:
        place = {"shrink": 0.8, "pad": 0.12 if axes.name == "3d" else 0.04}
    axes.figure.colorbar(image, ax=axes, label=label, **place).solids.set_alpha(1)


def field(f: Any, ax: Axes | None = None, *, colorbar: bool = True, label: str | None = None, **style: Any) -> Axes:
    """A Function or a UFL expression: a line in 1D, colours in 2D, dots in 3D. `style` goes to matplotlib."""
    points, heights = pde_module("observation.drawing", "Drawing a field").corners(f)
    cells, corners, dimension = points.shape
    axes = _axes(ax, dimension)
    if dimension == 1:
        gaps = np.full((cells, 1), np.nan)
        axes.plot(np.hstack([points[..., 0], gaps]).ravel(), np.hstack([heights, gaps]).ravel(), **style)
        axes.set(xlabel="x", ylabel=label)
        return axes
    if (dimension, corners) == (2, 2):  # a boundary, or another curve
        image = axes.add_collection(
            LineCollection(list(points), array=heights.mean(axis=1), **{"linewidths": 5, **style})
        )
        axes.autoscale_view()
    elif dimension == 2:
        shape = np.array([[0, 1, 2]] if corners == 3 else [[0, 1, 2], [1, 3, 2]])
        triangles = (corners * np.arange(cells)[:, None, None] + shape).reshape(-1, 3)
        style = {"shading": "gouraud", "rasterized": True, **style}
        image = axes.tripcolor(*points.reshape(-1, 2).T, heights.ravel(), triangles=triangles, **style)
        axes.margins(0)
    else:
        some = np.random.default_rng(0).permutation(cells)[:5000]
        style = {"alpha": 0.12, "s": 40, "linewidths": 0, "depthshade": False, **style}
        image = axes.scatter(*points[some].mean(axis=1).T, c=heights[some].mean(axis=1), **style)
    axes.set_aspect("equal")
    if colorbar:
        _colour_bar(axes, image, label)
    return axes


def _mark(axes: Any, points: np.ndarray, **look: Any) -> None:
    if points.shape[1] == 1:  # along the foot of the axes
        axes.plot(points[:, 0], np.full(len(points), 0.03), transform=axes.get_xaxis_transform(), ls="", **look)
    else:
        axes.plot(*points.T, ls="", clip_on=False, zorder=10, **look)


def _outline(axes: Any, study: Study) -> None:
    if (segments := study.outline()) is not None:
        axes.add_collection(LineCollection(list(segments), colors="0.45", linewidths=0.8, zorder=0.5))
        axes.autoscale_view()


def _legend_below(axes: Axes) -> None:
    """A map has no empty corner."""
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=2.2, ncols=4, frameon=False, fontsize="small"
    )


def _by_kind(kinds: Sequence[str] | None, count: int) -> list[tuple[str | None, np.ndarray, int]]:
    """Each kind, its members, and its number in alphabetical order."""
    if not kinds:
        return [(None, np.arange(count), 0)]
    return [(kind, np.flatnonzero(np.array(kinds) == kind), number) for number, kind in enumerate(sorted(set(kinds)))]


def design(
    chosen: Design,
    over: Any = None,
    ax: Axes | None = None,
    *,
    candidates: Sensors | ArrayLike | None = None,
    **style: Any,
) -> Axes:
    """A design's sensors, over a field (drawn by `field`, with `style`) and the points of the `candidates`.

    `over` may also be a criterion, for its candidates and the outline of its mesh.

    Examples
    --------
    >>> axes = goed.plot.design(goed.place_sensors(criterion, 2), over=criterion)
    >>> goed.plot.save(axes, "design.png")
    """
    dimension = chosen.points.shape[1]
    axes = _axes(ax, dimension)
    if isinstance(over, Criterion):
        _outline(axes, study_of(over))
        candidates = over.sensors if candidates is None else candidates
    elif over is not None:
        field(over, axes, **style)
    if candidates is not None:
        points = np.reshape(candidates.points if isinstance(candidates, Sensors) else candidates, (-1, dimension))
        _mark(axes, points, marker="o", ms=2.5, mfc="white", mec="0.3", mew=0.4, label="candidate")
    for kind, members, number in reversed(_by_kind(chosen.kinds, len(chosen))):
        marker, colour = _LOOKS[number % len(_LOOKS)]
        size = 8 if number == 0 else 11  # the first kind shows on top of another at the same place
        _mark(axes, chosen.points[members], marker=marker, ms=size, mfc=colour, mec="white", label=kind or "sensor")
    if dimension > 1:
        axes.set_aspect("equal")
    if chosen.kinds:
        _legend_below(axes)
    return axes


def worth(
    criterion: Criterion, chosen: DesignLike = (), ax: Axes | None = None, *, kind: str | None = None, **style: Any
) -> Axes:
    """A map of what the next sensor would be worth beside those `chosen`, at all candidates or those of one `kind`.

    The colour is the fall in the criterion, in per cent; for D, the information gained. `style` goes to matplotlib.
    """
    known = study_of(criterion)
    sensors, measure = known.measured, known.description.measure
    indices = indices_of(sensors, () if chosen is None else chosen)
    gains, label = criterion.worth(indices), "information from one more sensor"
    if measure.scale != "gain":
        gains, label = (
            100 * gains / (abs(known.value(indices.tolist())) or 1.0),
            f"fall in {measure.quantity} from one more sensor (%)",
        )
    groups = [group for group in _by_kind(sensors.kinds, len(sensors)) if kind in (None, group[0])]
    if not groups:
        raise ValueError(f"No candidate is of the kind {kind!r}. Their kinds are {sorted(set(sensors.kinds or ()))}.")
    dimension, shown = sensors.points.shape[1], np.concatenate([members for _, members, _ in groups])
    axes = _axes(ax, dimension)
    for place, (name, members, number) in enumerate(reversed(groups)):
        members = np.setdiff1d(members, indices)
        members, marker = members[np.argsort(gains[members])], _LOOKS[number % len(_LOOKS)][0]
        if dimension == 1:
            axes.plot(
                sensors.points[members, 0], gains[members], **{"marker": marker, "ls": "", "label": name, **style}
            )
            continue
        area = np.clip(25_000 / len(shown), 6, 110) * 0.35**place  # kinds at one place lie inside each other
        look = {"s": area, "marker": marker, "vmin": 0, "vmax": gains[shown].max(), "cmap": "YlOrRd", "label": name}
        outline = {"edgecolors": "0.4", "linewidths": 0.3, "clip_on": False}
        dots = axes.scatter(*sensors.points[members].T, c=gains[members], **{**look, **outline, **style})
    _outline(axes, known)
    if len(indices):
        _mark(axes, sensors.points[indices], marker="X", ms=9, mfc="black", mec="white", label="in the design")
    if dimension == 1:
        axes.set(xlabel="x", ylabel=label, ylim=(0, None))
    else:
        axes.set_aspect("equal")
        _colour_bar(axes, dots, label)
    if len(groups) > 1 or len(indices):
        _legend_below(axes)
    return axes


def budget_curve(
    criterion: Criterion,
    ax: Axes | None = None,
    *,
    budgets: Sequence[float] | None = None,
    sizes: Sequence[int] | None = None,
    label: str | None = None,
    **constraints: Any,
) -> Axes:
    """The deviation left against the budget, or against the number of sensors, from a new design for each.

    Give either `budgets` or `sizes`. The other keywords go to `place_sensors`. D gives the information gain.
    """
    if (budgets is None) == (sizes is None):
        raise ValueError("Give either budgets= or sizes=, a list of the values to try.")
    name, steps = ("k", list(sizes)) if sizes is not None else ("budget", list(budgets))  # type: ignore[arg-type]
    if not steps:
        raise ValueError("There are no budgets or sizes to try. Give at least one.")

    def best(step: float) -> Design:
        try:
            return place_sensors(criterion, **{name: step, **constraints})
        except Infeasible:
            if name == "k" or "k" in constraints:
                raise
            return place_sensors(criterion, len(constraints.get("fixed", ())), budget=step, **constraints)  # buys none

    designs = [best(step) for step in steps]
    axes, measure = _axes(ax), study_of(criterion).description.measure
    (line,) = axes.plot(steps, [measure.shown(one.value) for one in designs], marker="o", label=label)
    full = measure.shown(designs[0].full_value)
    axes.axhline(full, color=line.get_color(), ls=":", label=None if label else "every candidate")
    is_plain_std = measure.scale == "root" and not designs[0].goals
    axes.set(
        xlabel="budget" if sizes is None else "sensors", ylabel="expected deviation" if is_plain_std else measure.label
    )
    axes.set_ylim(0, 1.08 * max(max(drawn.get_ydata()) for drawn in axes.lines))
    axes.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=sizes is not None))
    axes.legend()
    return axes


def goal_densities(samples: Mapping[str, ArrayLike], ax: Axes | None = None, *, truth: float | None = None) -> Axes:
    """A smoothed density for each named `Forecast` or array of `goal_samples`, and the true value."""
    from scipy.stats import gaussian_kde  # slow to import

    axes = _axes(ax)
    for name, given in samples.items():
        drawn = np.asarray(given, dtype=float)
        if drawn.ndim != 1 or not np.isfinite(drawn).all() or len(set(drawn)) < 2:
            raise ValueError(f"A density needs a flat array of finite, differing samples, and {name!r} is not one.")
        grid = np.linspace(drawn.min() - drawn.std(), drawn.max() + drawn.std(), 300)
        (line,) = axes.plot(grid, density := gaussian_kde(drawn)(grid), label=name)
        axes.fill_between(grid, density, color=line.get_color(), alpha=0.2)
    if truth is not None:
        axes.axvline(truth, color="black", ls="--", label="true value")
    axes.set(xlabel="goal", ylabel="density", ylim=(0, None))
    axes.legend()
    return axes


def forecast(found: Forecast, ax: Axes | None = None, *, limit: float | None = None, level: float = 0.95) -> Axes:
    """A forecast's histogram, with its central interval and the probability that it exceeds a `limit`."""
    axes, (low, high) = _axes(ax), found.interval(level)
    bins = int(np.clip(np.sqrt(found.effective_samples), 8, 50))
    axes.hist(found.samples, bins=bins, density=True, color="steelblue", alpha=0.8)
    axes.axvspan(low, high, color="0.9", zorder=0, label=f"{100 * level:g}% interval: {low:.4g} to {high:.4g}")
    if limit is not None:
        axes.axvline(
            limit, color="crimson", ls="--", label=f"limit, exceeded with probability {found.exceedance(limit):.2g}"
        )
    axes.set(xlabel="goal", ylabel="density", ylim=(0, 1.25 * axes.get_ylim()[1]))
    axes.legend(loc="upper right")
    return axes


def criterion_curve(criterion: Criterion, designs: Sequence, ax: Axes | None = None, **style: Any) -> Axes:
    """A criterion against the number of sensors, for a list of designs or for the growing prefixes of one."""
    axes, known = _axes(ax), study_of(criterion)
    if len(designs) and not np.iterable(designs[0]):
        indices = indices_of(known.measured, designs)
        designs = [indices[:size] for size in range(len(indices) + 1)]
    heights = [known.value(indices_of(known.measured, each).tolist()) for each in designs]
    axes.plot([len(each) for each in designs], heights, **{"marker": "o", **style})
    axes.set(
        xlabel="sensors",
        ylabel=f"{known.description.name} criterion",
        yscale="log" if min(heights, default=0) > 0 else "linear",
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def spectrum(eigenvalues: ArrayLike, ax: Axes | None = None, **style: Any) -> Axes:
    """The eigenvalues from `misfit_eigenpairs`. Above the line at 1, the data say more than the prior."""
    axes, drawn = _axes(ax), np.asarray(eigenvalues)
    axes.semilogy(np.arange(1, len(drawn) + 1), drawn, **{"marker": ".", **style})
    axes.axhline(1.0, color="0.5", ls=":")
    axes.set(xlabel="index", ylabel="misfit eigenvalue")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def save(figure: Any, path: StrPath, *, comm: Comm = None, dpi: int = 150) -> None:
    """Write a figure, or the figure of some axes, atomically on rank 0 of `comm` (or of all ranks), and close it."""
    figure = figure.figure

    def render() -> bytes:
        image = io.BytesIO()
        figure.savefig(image, format=Path(path).suffix[1:] or "png", dpi=dpi, bbox_inches="tight")
        return image.getvalue()

    write_atomically(path, render, world() if comm is None else comm)
    plt.close(figure)
