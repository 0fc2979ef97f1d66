"""Figures that are not maps: results against the budget, densities and spectra."""

from __future__ import annotations  # so that help() shows short signatures

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from goed_fd._core.criteria.criterion import Criterion, study_of
from goed_fd._core.designs.crew import fixed_of
from goed_fd._core.designs.design import Design, indices_of
from goed_fd._core.forecast import Forecast
from goed_fd._core.placement import place_sensors
from goed_fd._core.search.constraints import Infeasible
from goed_fd.plot._figures import axes_for, legend_above_data

_DENSITY_POINTS = 300
_FEWEST_BINS = 8
_MOST_BINS = 50
_SPELLINGS = {"Gl": "G_l", "Gq": "G_q", "Gs": "G_s"}  # "Gl" reads as "GI"


def _within_budget(criterion: Criterion, budget: float, constraints: dict) -> Design:
    """If the budget buys no sensor, the design has only the fixed ones."""
    try:
        return place_sensors(criterion, budget=budget, **constraints)
    except Infeasible:
        if "k" in constraints:
            raise
    fixed = constraints.get("fixed")
    if fixed is None:
        fixed = []
    elif isinstance(fixed, str):
        fixed = [fixed]
    return place_sensors(criterion, len(fixed), budget=budget, **constraints)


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

    Give either `budgets` or `sizes`. The other keywords go to `place_sensors`. D gives the information gain. Level
    lines show the result with every candidate, and with the fixed sensors alone if there are any.
    """
    steps: list
    if budgets is not None and sizes is None:
        steps = list(budgets)
        designs = [_within_budget(criterion, budget, constraints) for budget in steps]
    elif sizes is not None and budgets is None:
        steps = list(sizes)
        designs = [place_sensors(criterion, size, **constraints) for size in steps]
    else:
        raise ValueError("Give either budgets= or sizes=, a list of the values to try.")
    if not steps:
        raise ValueError("There are no budgets or sizes to try. Give at least one.")

    axes = axes_for(ax)
    measure = study_of(criterion).description.measure
    results = [measure.shown(design.value) for design in designs]
    (curve,) = axes.plot(steps, results, marker="o", label=label)

    # Several labelled curves may share the axes, and each has level lines in its own colour.
    first = designs[0]
    levels = [(first.full_value, ":", "every candidate")]
    if fixed_of(first) and first.fixed_value is not None:
        levels.append((first.fixed_value, "--", "the existing sensors alone"))
    for value, dashes, meaning in levels:
        is_listed = meaning in axes.get_legend_handles_labels()[1]
        axes.axhline(measure.shown(value), color=curve.get_color(), ls=dashes, label=None if is_listed else meaning)

    is_one_deviation = measure.scale == "root" and not first.goals
    axes.set_xlabel("budget" if sizes is None else "sensors")
    axes.set_ylabel("expected deviation" if is_one_deviation else measure.label)
    axes.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=sizes is not None))
    legend_above_data(axes)
    return axes


def goal_densities(samples: Mapping[str, ArrayLike], ax: Axes | None = None, *, truth: float | None = None) -> Axes:
    """A smoothed density for each named `Forecast` or array of `goal_samples`, and the true value."""
    from scipy.stats import gaussian_kde  # slow to import

    axes = axes_for(ax)
    for name, given in samples.items():
        drawn = np.asarray(given, dtype=float)
        if drawn.ndim != 1 or not np.isfinite(drawn).all() or len(set(drawn)) < 2:
            raise ValueError(f"A density needs a flat array of finite, differing samples, and {name!r} is not one.")
        grid = np.linspace(drawn.min() - drawn.std(), drawn.max() + drawn.std(), _DENSITY_POINTS)
        density = gaussian_kde(drawn)(grid)
        (line,) = axes.plot(grid, density, label=name)
        axes.fill_between(grid, density, color=line.get_color(), alpha=0.2)
    axes.set(xlabel="goal", ylabel="density")
    if truth is None:
        legend_above_data(axes)
    else:
        upright = axes.axvline(truth, color="black", ls="--", label="true value")
        upright.set_ydata([0, legend_above_data(axes)])
    return axes


def forecast(found: Forecast, ax: Axes | None = None, *, limit: float | None = None, level: float = 0.95) -> Axes:
    """A forecast's histogram, with its central interval and the probability that it exceeds a `limit`."""
    axes = axes_for(ax)
    low, high = found.interval(level)
    bins = int(np.clip(np.sqrt(found.effective_samples), _FEWEST_BINS, _MOST_BINS))
    axes.hist(found.samples, bins=bins, density=True, color="steelblue", alpha=0.8)
    band = axes.axvspan(low, high, color="0.9", zorder=0, label=f"{100 * level:g}% interval: {low:.4g} to {high:.4g}")
    upright = None
    if limit is not None:
        label = f"limit, exceeded with probability {found.exceedance(limit):.2g}"
        upright = axes.axvline(limit, color="crimson", ls="--", label=label)
    axes.set(xlabel="goal", ylabel="density")
    data_share = legend_above_data(axes)
    band.set_height(data_share)
    if upright is not None:
        upright.set_ydata([0, data_share])
    return axes


def criterion_curve(criterion: Criterion, designs: Sequence, ax: Axes | None = None, **style: Any) -> Axes:
    """A criterion against the number of sensors, for a list of designs or for the growing prefixes of one."""
    axes = axes_for(ax)
    study = study_of(criterion)
    is_one_design = len(designs) > 0 and not np.iterable(designs[0])
    if is_one_design:
        indices = indices_of(study.measured, designs)
        designs = [indices[:size] for size in range(len(indices) + 1)]
    sizes = [len(design) for design in designs]
    values = [study.value(indices_of(study.measured, design).tolist()) for design in designs]
    axes.plot(sizes, values, **({"marker": "o"} | style))

    name = study.description.name
    axes.set(xlabel="sensors", ylabel=f"{_SPELLINGS.get(name, name)} criterion")
    axes.set_yscale("log" if min(values, default=0) > 0 else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def spectrum(eigenvalues: ArrayLike, ax: Axes | None = None, **style: Any) -> Axes:
    """The eigenvalues from `misfit_eigenpairs`. Above the line at 1, the data say more than the prior."""
    axes = axes_for(ax)
    drawn = np.asarray(eigenvalues)
    axes.semilogy(np.arange(1, len(drawn) + 1), drawn, **({"marker": "."} | style))
    axes.axhline(1.0, color="0.5", ls=":")
    axes.set(xlabel="index", ylabel="misfit eigenvalue")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes
