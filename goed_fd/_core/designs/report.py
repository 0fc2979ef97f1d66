"""A design as a person reads it."""

import math
from typing import Any

import numpy as np

from goed_fd._core.designs.crew import fixed_of, sensor_columns
from goed_fd._core.designs.record import Contents, has_noise_rows
from goed_fd._core.measures import BUILT_IN, PURPOSES, RESTS_ON, Measure, measure_of
from goed_fd._core.tables import html_table, text_table

_MATERIAL_ERROR = 1e-3  # of the variance; a smaller one hardly shows in four digits of the deviation
_PROVED = 1e-5  # a bound this near the value shows as the value
_ALMOST_NOTHING = 1e-3  # of the criterion without a sensor
_LEAST_DIGITS = 4  # of a coordinate


def _measure(design: Any) -> Measure:
    return measure_of(design.criterion, design.of, design.goals)


def _shown(design: Any, value: float) -> str:
    return f"{_measure(design).shown(value):.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _title(design: Any) -> str:
    title = f"A design of {_counted(len(design), 'sensor')}"
    existing = len(fixed_of(design))
    if existing:
        title += f" ({existing} existing, {len(design) - existing} new)"
    if design.sites is not None:
        sites = len(set(design.sites) - {""}) + design.sites.count("")
        title += f" at {_counted(sites, 'site')}"
    if design.total_cost is not None:
        title += f", costing {design.total_cost:.10g}"
    purpose = PURPOSES.get(design.criterion, f"by the criterion {design.criterion}")
    return f"{title}, chosen {purpose}"


def _span(noise: float | list[float]) -> str:
    low = np.min(noise)
    high = np.max(noise)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _columns(design: Any) -> dict[str, list[str]]:
    columns = sensor_columns(design, design.indices, fixed_of(design))
    columns["noise_std"] = [_span(noise) for noise in columns["noise_std"]]
    is_plain = design.kinds is None and design.bias_std is None and design.correlation is None
    if is_plain and not has_noise_rows(design.noise_std):
        del columns["noise_std"]
    for heading in {"cost", "site_cost"} & set(columns):
        columns[heading] = [f"{cost:.8g}" for cost in columns[heading]]
    columns[f"{_measure(design).label} if it fails"] = [_shown(design, value) for value in design.failure_values]
    digits = _LEAST_DIGITS + int(np.log10(abs(design.points).max(initial=1.0)))
    return {
        heading: [f"{entry:.{digits}g}" if isinstance(entry, float) else str(entry) for entry in column]
        for heading, column in columns.items()
    }


def _progress(design: Any, before: float, with_fixed: float | None, after: float) -> str:
    """A figure without any sensor, with the fixed ones if there are any, and with the whole design."""
    existing = len(fixed_of(design))
    if not existing:
        return f"{before:.4g} before, {after:.4g} after"
    text = f"{before:.4g} with no sensor, {with_fixed:.4g} with the {existing} existing"
    if len(design) > existing:
        text += f", {after:.4g} with the {len(design) - existing} new as well"
    return text


def _results(design: Any, contents: Contents) -> list[str]:
    measure = _measure(design)
    label = measure.label[0].upper() + measure.label[1:]
    with_fixed = None if design.fixed_value is None else measure.shown(design.fixed_value)
    figures = _progress(design, measure.shown(design.empty_value), with_fixed, measure.shown(design.value))
    lines = [f"{label}: {figures} ({_shown(design, design.full_value)} with every candidate)"]
    of_fixed = contents["_goal_std_fixed"]
    for number, goal in enumerate(design.goals or ()):
        with_fixed = None if of_fixed is None else of_fixed[number]
        figures = _progress(design, design.goal_std_before[number], with_fixed, design.goal_std_after[number])
        lines.append(f"  Deviation of {goal}: {figures} (weight {design.weights[number]:.4g})")
    return lines


def _reaches(value: float, bound: float) -> bool:
    return value - bound <= _PROVED * abs(value)


def _bounds(design: Any, contents: Contents) -> list[str]:
    """How good other designs could be. Only the value that was minimised can make this one the best."""
    if not design.survive:
        if design.bound is None:
            return []
        verdict = ": this one is the best." if _reaches(design.value, design.bound) else "."
        return [f"No design within these constraints can beat {_shown(design, design.bound)}{verdict}"]
    worst = _shown(design, design.worst_value)
    lines = [f"After the worst loss of {_counted(design.survive, 'sensor')}: {worst}"]
    if contents["_worst_bound"] is not None:
        lines.append("No design within these constraints does better after such a loss: this one is the best.")
    elif design.bound is not None:
        lines.append(
            f"No design within these constraints can beat {_shown(design, design.bound)}, with no sensor lost."
        )
    return lines


def _decision(design: Any) -> list[str]:
    """For a limit. The chance of a wrong call is ``E min(p, 1 − p)``, which lies between the value and twice it."""
    before = min(design.probability, 1 - design.probability)

    def chance(value: float) -> str:
        return f"between {100 * value:.2g}% and {100 * min(2 * value, before):.2g}%"

    if fixed_of(design):
        chances = (
            f"{100 * before:.3g}% with no sensor. On average it is {chance(design.fixed_value)} with the existing "
            f"ones, and {chance(design.value)} with the new as well"
        )
    else:
        chances = f"{100 * before:.3g}% before, and on average {chance(design.value)} after"
    return [
        f"p is the probability that the goal exceeds {design.limit:.10g}. "
        f"Before the survey it is {design.probability:.3g}.",
        f"The chance of a wrong call is {chances}.",
    ]


def _accuracy(design: Any) -> str:
    sentences = [RESTS_ON[design.rests_on]]
    value = design.value
    error = design.standard_error
    if math.isnan(error):
        sentences.append(f"The standard error of {_shown(design, value)} is unknown: use more than one probe.")
    elif value and error > _MATERIAL_ERROR * abs(value):
        shown_error = _measure(design).shown_error(value, error)
        sentences.append(f"The standard error of {_shown(design, value)} is {shown_error:.2g}.")
    return " ".join(sentences).strip()


def _notes(design: Any, contents: Contents) -> str:
    lines = []
    if design.correlation is not None:
        which = f" of kind {' or '.join(design.correlation)}" if isinstance(design.correlation, dict) else ""
        lines.append(f"The noise is correlated between the readings of a sensor{which}.")
    lines += _results(design, contents)
    lines += _bounds(design, contents)
    if design.probability is not None:
        lines += _decision(design)
    for name, (prior, posterior) in (design.variance_shares or {}).items():
        lines.append(f"Share of the variance from {name}: {prior:.0%} before, {posterior:.0%} after")
    best_gain = design.empty_value - design.full_value
    if design.criterion in BUILT_IN and best_gain < _ALMOST_NOTHING * (design.empty_value or 1.0):
        lines.append("All the candidates together tell almost nothing. Check the units of noise_std.")
    lines.append(_accuracy(design))
    return "\n".join(filter(None, lines))


def as_text(design: Any, contents: Contents, encoding: str | None) -> str:
    """A `Design` for a terminal. Letters that the terminal's `encoding` lacks are given as escapes."""

    def printable(text: str) -> str:
        return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")

    columns = {printable(heading): list(map(printable, column)) for heading, column in _columns(design).items()}
    return "\n".join([printable(_title(design)), text_table(columns), printable(_notes(design, contents))])


def as_html(design: Any, contents: Contents) -> str:
    """A `Design` for a notebook."""
    return html_table(_columns(design), _title(design), _notes(design, contents))
