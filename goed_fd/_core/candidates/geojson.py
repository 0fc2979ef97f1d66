"""A layer of GeoJSON points as a table, with a row for each feature and a column for each property."""

import json
import re
from typing import Any

from goed_fd._core.candidates.spelling import as_cell
from goed_fd._core.candidates.table import Options, Table

_AXES = {"x": "geometry x", "y": "geometry y", "z": "geometry z"}
# These ranges hold all of EPSG's codes for systems in degrees, and Esri's block of them.
_GEOGRAPHIC_CODES = (range(3819, 3825), range(3888, 20047), range(104_000, 105_000))


def _may_be_in_degrees(crs: Any) -> bool:
    """Whether a layer's ``crs`` member allows degrees. Without one, RFC 7946 prescribes them.

    Some projected systems have codes among the geographic ones. That does no harm, since degrees are warned of only
    where the coordinates are small enough to be degrees.
    """
    if not crs:
        return True
    text = json.dumps(crs)
    if re.search(r'CRS:?(84|83|27)|longlat|latlong|"GEOG(CS|CRS)', text, re.IGNORECASE):
        return True
    # The code comes last, after any version of the register. In well-known text it follows the codes of the parts.
    codes = re.findall(r"\d{4,6}", text)
    return bool(codes) and any(int(codes[-1]) in geographic for geographic in _GEOGRAPHIC_CODES)


def _position(shape: str, coordinates: list, number: int) -> list:
    """The x, y and z of the feature with this `number`, with ``None`` for any that it lacks."""
    if shape == "MultiPoint" and len(coordinates) == 1 and isinstance(coordinates[0], list):
        # Some programs export a point so.
        coordinates = coordinates[0]
    elif shape != "Point":
        raise ValueError(f"feature {number} is a {shape}, not a Point. Export one point for each candidate.")
    padded = coordinates + [None] * len(_AXES)
    return padded[: len(_AXES)]


def geojson_table(text: str, options: Options) -> Table:
    """The features are numbered from 1, in the place of lines."""
    try:
        document = json.loads(text)
        features = [document] if document["type"] == "Feature" else document["features"]
        geometries = [feature.get("geometry") or {"type": "Point"} for feature in features]
        shapes = [geometry["type"] for geometry in geometries]
        coordinates = [list(geometry.get("coordinates") or []) for geometry in geometries]
        properties = [dict(feature.get("properties") or {}) for feature in features]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"it is not a GeoJSON FeatureCollection ({error!r}). Export the layer again.") from None

    headings = list(dict.fromkeys(key for entries in properties for key in entries))
    if not options.as_header(headings).options("name") and "id" not in headings:
        headings.append("id")
        for feature, entries in zip(features, properties, strict=True):
            entries["id"] = feature.get("id")
    header = options.header_class([*_AXES.values(), *headings], {**_AXES, **options.columns})

    rows = []
    for index, entries in enumerate(properties):
        position = _position(shapes[index], coordinates[index], index + 1)
        values = [*position, *map(entries.get, headings)]
        rows.append((index + 1, [as_cell(value) for value in values]))
    in_degrees = "x" not in options.columns and _may_be_in_degrees(document.get("crs"))
    return Table(header, rows, in_degrees=in_degrees)
