"""The versioned JSON of a saved design."""

import json
import os
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np

from goed_fd._core.candidates.attributes import NoiseStd, correlations, noise_rows, site_prices
from goed_fd._core.designs.request import Quota, Request
from goed_fd._core.errors import positive_number, whole_number
from goed_fd._core.files import StrPath, plain
from goed_fd._core.measures import RESTS_ON

Contents: TypeAlias = dict[str, Any]
"""A design's attributes, by name."""

_FORMAT = "goed_fd design"
_NEWEST = 4
_MAX_BYTES = 1_000_000_000  # a correlation over 6,000 readings
_CRITERIA_BEFORE_VERSION_3 = ("A", "D", "Gl", "Gq", "Gs")
_OF_EACH_GOAL = ("weights", "goal_std_before", "goal_std_after")
_OF_THE_REQUEST = ("request", "fixed_value", "goal_std_fixed", "worst_bound")


def has_noise_rows(noise_std: NoiseStd) -> bool:
    """Whether any sensor has a noise for each of its readings."""
    return any(np.ndim(row) for row in noise_std)


def as_record(design: Contents) -> dict[str, Any]:
    """The design in the newest format, as lists and numbers."""
    record = {name.lstrip("_"): plain(value) for name, value in design.items()}
    if np.isnan(record["standard_error"]):
        record["standard_error"] = None
    if record["request"] is not None:
        request = record["request"]
        record["request"] = plain(asdict(request) | {"quotas": [quota._asdict() for quota in request.quotas]})
    return {"format": _FORMAT, "version": _NEWEST, "dimension": design["points"].shape[1], **record}


def are_equal(first: Contents, second: Contents) -> bool:
    """Whether two designs have the same sensors and values, whatever was asked of each."""
    ignored = dict.fromkeys(_OF_THE_REQUEST)
    return as_record(first) | ignored == as_record(second) | ignored


def as_json(design: Contents) -> bytes:
    """The content of the file."""
    return (json.dumps(as_record(design), indent=1, allow_nan=False) + "\n").encode()


def read(path: StrPath) -> Contents:
    """The checked contents of a file of any version."""
    with open(path, "rb") as file:
        content = file.read() if os.path.getsize(path) <= _MAX_BYTES else b"{}"
    try:
        record = json.loads(content)
        if not isinstance(record, dict) or record.get("format") != _FORMAT:
            raise ValueError("it does not say that it is one")
        if record["version"] in range(1, _NEWEST + 1):
            contents: Contents = {}
            for read_additions in (_version_1, _version_2, _version_3, _version_4)[: int(record["version"])]:
                contents |= read_additions(record)
            return contents
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is not a whole design file: {cause}. Load a file that Design.save wrote.") from None
    raise ValueError(
        f"{path} has format version {record['version']!r}, but this goed_fd reads up to {_NEWEST}. Upgrade it."
    )


def _numbers(record: dict[str, Any], name: str, shape: tuple, types: str = "if") -> np.ndarray:
    array = np.array(record[name])
    if array.size == 0 and 0 in shape:
        return np.zeros(shape)
    if array.shape != shape or array.dtype.kind not in types or not np.isfinite(array).all():
        raise ValueError(f"its {name} should be finite numbers of shape {shape}")
    return array.astype(float)


def _optional_numbers(record: dict[str, Any], name: str, count: int) -> np.ndarray | None:
    return None if record[name] is None else _numbers(record, name, (count,))


def _optional_number(record: dict[str, Any], name: str) -> float | None:
    return None if record[name] is None else float(_numbers(record, name, ()))


def _indices(record: dict[str, Any], name: str) -> np.ndarray:
    indices = _numbers(record, name, (len(record[name]),), "i").astype(int)
    if len(set(indices)) < len(indices) or (indices < 0).any():
        raise ValueError(f"its {name} are repeated or negative")
    return indices


def _texts(record: dict[str, Any], name: str, count: int) -> list[str] | None:
    texts = record[name]
    if texts is not None and (not isinstance(texts, list) or [type(text) for text in texts] != [str] * count):
        raise ValueError(f"its {name} should be {count} strings")
    return texts


def _noise(record: dict[str, Any], count: int) -> NoiseStd:
    if record["version"] > 1 and any(isinstance(row, list) for row in record["noise_std"]):
        return noise_rows(record["noise_std"], count, "sensor {}".format)
    return _numbers(record, "noise_std", (count,))


def _version_1(record: dict[str, Any]) -> Contents:
    indices = _indices(record, "indices")
    count = len(indices)
    may_be_any = record["version"] >= 3 and isinstance(record["criterion"], str)
    if not may_be_any and record["criterion"] not in _CRITERIA_BEFORE_VERSION_3:
        raise ValueError(f"its criterion {record['criterion']!r} is unknown")
    return {
        "indices": indices,
        "points": _numbers(record, "points", (count, record["dimension"])),
        "names": _texts(record, "names", count),
        "noise_std": _noise(record, count),
        "cost": _optional_numbers(record, "cost", count),
        "criterion": record["criterion"],
        **{name: float(_numbers(record, name, ())) for name in ("value", "empty_value", "full_value")},
        "failure_values": _numbers(record, "failure_values", (count,)),
        "_candidates": str(record["candidates"]),
    }


def _version_2(record: dict[str, Any]) -> Contents:
    count = len(record["indices"])
    kinds = _texts(record, "kinds", count)
    correlation = record["correlation"]
    goals = _texts(record, "goals", len(record["goals"] or ()))
    if record["rests_on"] not in RESTS_ON:
        raise ValueError(f"its rests_on {record['rests_on']!r} is unknown")
    if not isinstance(record["of"], str | None):
        raise ValueError("its of should be a string")
    shares = record["variance_shares"]
    if not isinstance(shares, dict | None):
        raise ValueError("its variance_shares should have a pair of numbers for each name")
    return {
        "variance_shares": shares and {name: tuple(_numbers(shares, name, (2,)).tolist()) for name in shares},
        "kinds": kinds,
        "bias_std": _optional_numbers(record, "bias_std", count),
        "correlation": correlations(correlation, list(correlation) if isinstance(correlation, dict) else None),
        "rests_on": record["rests_on"],
        "standard_error": np.nan if record["standard_error"] is None else float(_numbers(record, "standard_error", ())),
        "of": record["of"],
        "goals": goals,
        **{name: None if goals is None else _numbers(record, name, (len(goals),)) for name in _OF_EACH_GOAL},
    }


def _version_3(record: dict[str, Any]) -> Contents:
    count = len(record["indices"])
    sites = _texts(record, "sites", count)
    prices = _optional_numbers(record, "site_cost", count)
    if record["survive"] not in (0, 1, 2) or bool(record["survive"]) == (record["worst_value"] is None):
        raise ValueError("its survive should be 0, or else 1 or 2 with a worst_value")
    if (record["limit"] is None) != (record["probability"] is None):
        raise ValueError("its limit and its probability should come together")
    return {
        "sites": sites,
        "site_cost": None if prices is None else site_prices(prices, sites, "sensor {}".format),
        "survive": int(record["survive"]),
        **{name: _optional_number(record, name) for name in ("worst_value", "limit", "probability")},
        "_bound": _optional_number(record, "bound"),
    }


def _request(record: dict[str, Any]) -> Request:
    def quota(entry: dict[str, Any]) -> Quota:
        least = whole_number(entry["least"], "the least of a quota", 0)
        most = None if entry["most"] is None else whole_number(entry["most"], "the most of a quota", 0)
        return Quota(tuple(_indices(entry, "indices").tolist()), least, most)

    return Request(
        size=None if record["size"] is None else whole_number(record["size"], "its size", 0),
        budget=_optional_number(record, "budget"),
        target_std=_optional_number(record, "target_std"),
        fixed=tuple(_indices(record, "fixed").tolist()),
        forbidden=tuple(_indices(record, "forbidden").tolist()),
        min_distance=positive_number(record["min_distance"], "its min_distance", or_zero=True),
        quotas=tuple(map(quota, record["quotas"])),
        survive=whole_number(record["survive"], "its survive", 0),
        search=str(record["search"]),
        seed=whole_number(record["seed"], "its seed", 0),
        prove=positive_number(record["prove"], "its prove", or_zero=True),
    )


def _version_4(record: dict[str, Any]) -> Contents:
    if record["request"] is None:  # the design was read from an older file, and saved again
        return {}
    request = _request(record["request"])
    chosen = set(record["indices"])
    if not chosen >= set(request.fixed) or chosen & set(request.forbidden) or request.survive != record["survive"]:
        raise ValueError("its sensors do not fit its request")
    goals = record["goals"]
    return {
        "_request": request,
        "fixed_value": float(_numbers(record, "fixed_value", ())),
        "_goal_std_fixed": None if goals is None else _numbers(record, "goal_std_fixed", (len(goals),)),
        "_worst_bound": _optional_number(record, "worst_bound"),
    }
