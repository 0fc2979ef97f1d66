"""A design as a person reads it."""

import math
from typing import Any

import numpy as np

from goed_fd._core.designs.crew import sensor_columns
from goed_fd._core.designs.record import has_noise_rows
from goed_fd._core.measures import BUILT_IN, Measure, measure_of
from goed_fd._core.tables import html_table, text_table

_RESTS_ON = {
    "exact": "These values are exact.",
    "approximation": "These values are approximations, from a truncated basis, random probes or a Laplace prior.",
    "point": "These values are estimates, from a model at one point. A rehearsal checks them.",
    "points": "These values are estimates, averaged over the points given as at=. A rehearsal checks them.",
    "samples": "These values are averages over samples of the prior.",
    "matrices": "These values are exact for the given matrices.",
}
_MATERIAL_ERROR = 1e-3  # of the variance; a smaller one hardly shows in four digits of the deviation
_PROVED = 1e-5  # a bound this near the value shows as the value


def _measure(design: Any) -> Measure:
    return measure_of(design.criterion, design.of, design.goals)


def _shown(design: Any, value: float) -> str:
    return f"{_measure(design).shown(value):.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _title(design: Any) -> str:
    title = f"{design.criterion}-optimal design of {_counted(len(design), 'sensor')}"
    if design.sites is not None:
        title += f" at {_counted(len(set(design.sites) - {''}) + design.sites.count(''), 'site')}"
    return title if design.total_cost is None else f"{title}, costing {design.total_cost:.10g}"


def _span(noise: float | list[float]) -> str:
    low, high = np.min(noise), np.max(noise)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _columns(design: Any) -> dict[str, list[str]]:
    columns = sensor_columns(design, design.indices)
    columns["noise_std"] = [_span(noise) for noise in columns["noise_std"]]
    is_plain = design.kinds is None and design.bias_std is None and design.correlation is None
    if is_plain and not has_noise_rows(design.noise_std):
        del columns["noise_std"]
    for heading in {"cost", "site_cost"} & set(columns):
        columns[heading] = [f"{cost:.8g}" for cost in columns[heading]]
    columns[f"{_measure(design).label} if it fails"] = [_shown(design, value) for value in design.failure_values]
    digits = 4 + int(np.log10(max(abs(design.points).max(initial=1.0), 1.0)))
    return {
        heading: [f"{entry:.{digits}g}" if isinstance(entry, float) else str(entry) for entry in column]
        for heading, column in columns.items()
    }


def _results(design: Any) -> list[str]:
    label = _measure(design).label
    before, after, best = (_shown(design, value) for value in (design.empty_value, design.value, design.full_value))
    lines = [f"{label[0].upper()}{label[1:]}: {before} before, {after} after ({best} with every candidate)"]
    if design.goals is not None:
        each = zip(design.goals, design.weights, design.goal_std_before, design.goal_std_after, strict=True)
        for goal, weight, prior, posterior in each:
            lines.append(f"  Deviation of {goal}: {prior:.4g} before, {posterior:.4g} after (weight {weight:.4g})")
    if design.survive:
        lines.append(
            f"After the worst loss of {_counted(design.survive, 'sensor')}: {_shown(design, design.worst_value)}"
        )
    if design.bound is not None:
        intact = ", with no sensor lost" * bool(design.survive)
        is_best = design.value - design.bound <= _PROVED * abs(design.value)
        verdict = ": this one is the best." if is_best else "."
        lines.append(f"No design within these constraints can beat {_shown(design, design.bound)}{intact}{verdict}")
    return lines


def _decision(design: Any) -> list[str]:
    """For a limit. The chance of a wrong call is ``E min(p, 1 − p)``, which lies between the value and twice it."""
    if design.probability is None:
        return []
    before = min(design.probability, 1 - design.probability)
    return [
        f"p is the probability that the goal exceeds {design.limit:.10g}. "
        f"Before the survey it is {design.probability:.3g}.",
        f"The chance of a wrong call is {100 * before:.3g}% before, and on average between "
        f"{100 * design.value:.2g}% and {100 * min(2 * design.value, before):.2g}% after.",
    ]


def _notes(design: Any) -> str:
    lines = []
    if design.correlation is not None:
        which = f" of kind {' or '.join(design.correlation)}" if isinstance(design.correlation, dict) else ""
        lines.append(f"The noise is correlated between the readings of a sensor{which}.")
    lines += _results(design) + _decision(design)
    for name, (prior, posterior) in (design.variance_shares or {}).items():
        lines.append(f"Share of the variance from {name}: {prior:.0%} before, {posterior:.0%} after")
    if design.criterion in BUILT_IN and design.empty_value - design.full_value < 1e-3 * (design.empty_value or 1.0):
        lines.append("All the candidates together tell almost nothing. Check the units of noise_std.")
    basis = [_RESTS_ON[design.rests_on]] if design.rests_on else []
    value, error = design.value, design.standard_error
    if math.isnan(error):
        basis.append(f"The standard error of {_shown(design, value)} is unknown: use more than one probe.")
    elif error > _MATERIAL_ERROR * abs(value) > 0:
        basis.append(
            f"The standard error of {_shown(design, value)} is {_measure(design).shown_error(value, error):.2g}."
        )
    return "\n".join([*lines, " ".join(basis)] if basis else lines)


def as_text(design: Any) -> str:
    """A `Design` for a terminal."""
    return "\n".join([_title(design), text_table(_columns(design)), _notes(design)])


def as_html(design: Any) -> str:
    """A `Design` for a notebook."""
    return html_table(_columns(design), _title(design), _notes(design))
