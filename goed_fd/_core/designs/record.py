"""The versioned JSON of a saved design."""

import json
import os
from typing import Any, TypeAlias

import numpy as np

from goed_fd._core.candidates.attributes import NoiseStd, correlations, noise_rows, site_prices
from goed_fd._core.files import StrPath, plain

Contents: TypeAlias = dict[str, Any]
"""A design's attributes, by name."""

_FORMAT, _NEWEST = "goed_fd design", 3
_MAX_BYTES = 1_000_000_000  # a correlation over 6,000 readings
_CRITERIA = ("A", "D", "Gl", "Gq", "Gs")
_OF_EACH_GOAL = ("weights", "goal_std_before", "goal_std_after")
_SINCE_VERSION_2 = (
    "kinds",
    "bias_std",
    "correlation",
    "rests_on",
    "standard_error",
    "of",
    "goals",
    *_OF_EACH_GOAL,
    "variance_shares",
)


_SINCE_VERSION_3 = ("sites", "site_cost", "survive", "worst_value", "limit", "probability", "bound")
_RESTS_ON = (None, "exact", "approximation", "point", "samples")
RESTS_ON = (*_RESTS_ON, "points", "matrices")


def has_noise_rows(noise_std: NoiseStd) -> bool:
    """Whether any sensor has a noise for each of its readings."""
    return any(np.ndim(row) for row in noise_std)


def _oldest_version(record: dict[str, Any]) -> int:
    is_known = record["criterion"] in _CRITERIA and record["rests_on"] in _RESTS_ON
    if (
        not is_known
        or record["standard_error"] is None
        or record["bound"] is not None
        or any(record[name] for name in _SINCE_VERSION_3)
    ):
        return 3
    uses_nothing_new = all(record[name] in (None, 0.0) for name in _SINCE_VERSION_2)
    return 1 if uses_nothing_new and record["criterion"] != "Gs" and not has_noise_rows(record["noise_std"]) else 2


def as_record(design: Contents) -> dict[str, Any]:
    """Lists and numbers. A design that uses no newer field is given in the oldest format."""
    record = {name.lstrip("_"): plain(value) for name, value in design.items()}
    if np.isnan(record["standard_error"]):
        record["standard_error"] = None
    version = _oldest_version(record)
    newer = _SINCE_VERSION_2 * (version < 2) + _SINCE_VERSION_3 * (version < 3)
    record = {name: value for name, value in record.items() if name not in newer}
    return {"format": _FORMAT, "version": version, "dimension": design["points"].shape[1], **record}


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
            parts = [read_part(record) for read_part in (_version_1, _version_2, _version_3)[: int(record["version"])]]
            return {name: value for part in parts for name, value in part.items()}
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
    count = len(record["indices"])
    indices = _numbers(record, "indices", (count,), "i").astype(int)
    if len(set(indices)) < count or (indices < 0).any():
        raise ValueError("its indices are repeated or negative")
    if not isinstance(record["criterion"], str) or (record["version"] < 3 and record["criterion"] not in _CRITERIA):
        raise ValueError(f"its criterion {record['criterion']!r} is unknown")
    return {
        "indices": indices,
        "points": _numbers(record, "points", (count, record["dimension"])),
        "names": _texts(record, "names", count),
        "noise_std": _noise(record, count),
        "cost": None if record["cost"] is None else _numbers(record, "cost", (count,)),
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
        "bias_std": None if record["bias_std"] is None else _numbers(record, "bias_std", (count,)),
        "correlation": correlations(correlation, list(correlation) if isinstance(correlation, dict) else None),
        "rests_on": record["rests_on"],
        "standard_error": np.nan if record["standard_error"] is None else float(_numbers(record, "standard_error", ())),
        "of": record["of"],
        "goals": goals,
        **{name: None if goals is None else _numbers(record, name, (len(goals),)) for name in _OF_EACH_GOAL},
    }


def _version_3(record: dict[str, Any]) -> Contents:
    count = len(record["indices"])

    def optional(name: str) -> float | None:
        return None if record[name] is None else float(_numbers(record, name, ()))

    sites = _texts(record, "sites", count)
    prices = None if record["site_cost"] is None else _numbers(record, "site_cost", (count,))
    if record["survive"] not in (0, 1, 2) or bool(record["survive"]) == (record["worst_value"] is None):
        raise ValueError("its survive should be 0, or else 1 or 2 with a worst_value")
    if (record["limit"] is None) != (record["probability"] is None):
        raise ValueError("its limit and its probability should come together")
    return {
        "sites": sites,
        "site_cost": None if prices is None else site_prices(prices, sites, "sensor {}".format),
        "survive": int(record["survive"]),
        **{name: optional(name) for name in ("worst_value", "limit", "probability")},
        "_bound": optional("bound"),
    }
