"""One HTML file that holds a criterion, and the script that evaluates it."""

import base64
import csv
import html
import io
import json
import shlex
import statistics
from dataclasses import asdict
from importlib.resources import files
from string import Template

import numpy as np

from goed_fd._core.candidates.costs import Costs
from goed_fd._core.candidates.lookup import Lookup
from goed_fd._core.candidates.sensors import Sensors, subset
from goed_fd._core.criteria.arrays import Arrays
from goed_fd._core.criteria.exceedance import ExceedanceArrays
from goed_fd._core.criteria.reduced import Variance
from goed_fd._core.criteria.study import Saved
from goed_fd._core.designs.crew import crew_rows
from goed_fd._core.files import plain

MOST_NUMBERS, MOST_CANDIDATES = 5_000_000, 20_000
_MOST_PRODUCTS = 2e9  # for one click, which then takes a few seconds


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(np.ascontiguousarray(array, dtype="<f8").tobytes()).decode()


def _models(arrays: Arrays) -> list[dict]:
    groups = [(model.jacobian, arrays.variances(model)) for model in arrays.models]
    numbers = products = 0
    for jacobian, terms in groups:
        columns = sum(term.columns for term in terms)
        numbers += jacobian.size + jacobian.shape[2] * columns
        products += jacobian.size * (columns + 40)
    if (count := len(groups[0][0])) > MOST_CANDIDATES or numbers > MOST_NUMBERS or products > _MOST_PRODUCTS:
        raise ValueError(
            f"This criterion is too large for a page: it has {count:,} candidates and {numbers:,} numbers, and a click "
            f"would take {products:.0e} products. The limits are {MOST_CANDIDATES:,}, {MOST_NUMBERS:,} and "
            f"{_MOST_PRODUCTS:.0e}. Use goed design with --fix and --forbid, or build the criterion with fewer "
            "candidates or samples, or a lower rank=."
        )

    def term(variance: Variance) -> dict:
        hessians = [{"values": values.tolist(), "axes": _packed(axes.T)} for values, axes in variance.hessians]
        return {"rest": variance.rest, "gradients": _packed(variance.gradients.T), "hessians": hessians}

    return [
        {
            "rows": jacobian.shape[1],
            "rank": jacobian.shape[2],
            "jacobian": _packed(jacobian),
            "terms": list(map(term, terms)),
        }
        for jacobian, terms in groups
    ]


def _sheet_lines(sensors: Sensors) -> list[str]:
    """The header of the crew's sheet, and the line of each candidate."""
    lines = []
    for row in crew_rows(sensors, range(len(sensors))):
        csv.writer(line := io.StringIO()).writerow(row)
        lines.append(line.getvalue())
    return lines


def page(study: Saved, chosen: list[int], file_name: str) -> str:
    """The page, with these sensors chosen at first. Its command names the saved criterion as `file_name`."""
    about, sensors = study.description, subset(study.sensors)
    probability = study.arrays.probability if isinstance(study.arrays, ExceedanceArrays) else None
    models, lookup = _models(study.arrays), Lookup(sensors)
    if not about.kinds_matter:
        sensors.kinds = None
    costs = Costs.of(len(sensors), sensors.cost, sensors.sites, sensors.site_cost)
    data = {
        "models": models,
        "measure": asdict(about.measure),
        "beta": None if probability is None else statistics.NormalDist().inv_cdf(probability),
        "chosen": chosen,
        "outline": plain(study.outline),
        "study": shlex.quote(f"./{file_name}" if file_name.startswith("-") else file_name),
        "words": [lookup.word(index) for index in range(len(sensors))],
        "sheet": _sheet_lines(sensors),
        "costs": {**plain(asdict(costs)), "given": sensors.cost is not None or sensors.site_cost is not None},
        **{name: plain(getattr(sensors, name)) for name in ("points", "names", "kinds", "sites")},
    }
    template, style, mathematics, script = (
        files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.html", "page.css", "criterion.js", "page.js")
    )
    subject = f"the {about.name} criterion"
    if about.limit is not None:
        subject = f"whether the goal exceeds {about.limit:.10g}; p is the probability of that, now {probability:.3g}"
    return Template(template).substitute(
        title=html.escape(file_name),
        subject=html.escape(subject),
        style=style,
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),  # so that no name can end the element
        script=mathematics + script,
    )
