"""One HTML file that holds a criterion, a design with its constraints, and the scripts that show them."""

import csv
import html
import io
import json
import shlex
from dataclasses import asdict
from importlib.resources import files
from string import Template

from goed_fd._core.candidates.costs import Costs
from goed_fd._core.candidates.lookup import Lookup
from goed_fd._core.candidates.sensors import Sensors, subset
from goed_fd._core.criteria.exceedance import ExceedanceArrays
from goed_fd._core.criteria.study import Saved
from goed_fd._core.designs.crew import crew_rows
from goed_fd._core.designs.design import Design, indices_of, request_of
from goed_fd._core.designs.request import Request
from goed_fd._core.files import plain
from goed_fd._core.measures import PURPOSES, RESTS_ON
from goed_fd._core.page.packing import packed_criterion

_STYLE_SHEETS = ("page.css", "map.css", "table.css", "print.css")

# They are joined into one script, in which each may use the names of those before it.
_SCRIPTS = (
    "criterion.js",
    "text.js",
    "choice.js",
    "summary.js",
    "view.js",
    "gestures.js",
    "layout.js",
    "map.js",
    "table.js",
    "export.js",
    "page.js",
)


def _read(*names: str) -> str:
    folder = files(__package__)
    return "\n".join(folder.joinpath(name).read_text("utf-8") for name in names)


def _request(design: Design | None) -> Request:
    """What is known of what was asked. An older file holds only the design's size, and the losses that it survives."""
    if design is None:
        return Request()
    return request_of(design) or Request(size=len(design), survive=design.survive)


def _constraints(request: Request) -> dict:
    quotas = [{"members": list(indices), "least": least, "most": most} for indices, least, most in request.quotas]
    return {
        "size": request.size,
        "budget": request.budget,
        "targetStd": request.target_std,
        "fixed": list(request.fixed),
        "forbidden": list(request.forbidden),
        "minDistance": request.min_distance,
        "quotas": quotas,
        "survive": request.survive,
    }


def _sheet_lines(sensors: Sensors, request: Request) -> list[str]:
    """The header of the crew's sheet, and the line of each candidate."""
    lines = []
    for row in crew_rows(sensors, range(len(sensors)), set(request.fixed)):
        line = io.StringIO()
        csv.writer(line).writerow(row)
        lines.append(line.getvalue())
    return lines


def _candidates(sensors: Sensors) -> dict:
    """Their attributes, and the word for each in a command."""
    lookup = Lookup(sensors)
    costs = Costs.of(len(sensors), sensors.cost, sensors.sites, sensors.site_cost)
    has_costs = sensors.cost is not None or sensors.site_cost is not None
    return {
        "points": plain(sensors.points),
        "names": sensors.names,
        "kinds": sensors.kinds,
        "sites": sensors.sites,
        "costs": {
            "unit": plain(costs.unit),
            "site": plain(costs.site),
            "price": plain(costs.price),
            "given": has_costs,
        },
        "words": [lookup.word(index) for index in range(len(sensors))],
    }


def _introduction(study: Saved, probability: float | None, design: Design | None) -> str:
    """What the sensors are for, and how far the values can be trusted."""
    about = study.description
    purpose = PURPOSES.get(about.name, f"to minimise the criterion {about.name}")
    sentences = [f"The aim is {purpose}."]
    if probability is not None:
        sentences.append(
            f"p is the probability that the goal exceeds {about.limit:.10g}. Before the survey it is {probability:.3g}."
        )
    sentences.append(RESTS_ON[about.rests_on])
    if design is not None and request_of(design) is None:
        sentences.append("The design's file is from an earlier release, and does not hold its constraints.")
    return " ".join(sentences)


def page(study: Saved, design: Design | None, file_name: str) -> str:
    """The page, which starts from the design if there is one. Its command names the saved criterion as `file_name`."""
    about = study.description
    criterion = packed_criterion(study.arrays)
    probability = study.arrays.probability if isinstance(study.arrays, ExceedanceArrays) else None
    chosen = [] if design is None else indices_of(study.sensors, design).tolist()
    request = _request(design)
    sensors = subset(study.sensors)
    if not about.kinds_matter:
        sensors.kinds = None

    # A name that starts with a hyphen would be taken for a flag.
    path = f"./{file_name}" if file_name.startswith("-") else file_name
    data = {
        "criterion": criterion,
        "measure": asdict(about.measure),
        "goals": about.goals,
        "probability": probability,
        "chosen": chosen,
        "request": _constraints(request),
        "outline": plain(study.outline),
        "study": shlex.quote(path),
        "sheet": _sheet_lines(sensors, request),
        **_candidates(sensors),
    }
    return Template(_read("page.html")).substitute(
        title=html.escape(file_name),
        about=html.escape(_introduction(study, probability, design)),
        style=_read(*_STYLE_SHEETS),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),  # so that no name can end the element
        script=_read(*_SCRIPTS),
    )
