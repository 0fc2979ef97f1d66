"""The file of a saved criterion: a NumPy archive of plain arrays, and a header in JSON. See docs/reference/files.md."""

import io
import json
import math
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np

from goed_fd._core.candidates.sensors import Sensors, attributes_at
from goed_fd._core.criteria.arrays import Arrays, Projection, ReducedModel, Shares
from goed_fd._core.criteria.exceedance import ExceedanceArrays, Ways
from goed_fd._core.criteria.reduced import Hessian
from goed_fd._core.criteria.study import Description, Saved
from goed_fd._core.errors import finite_number, positive_number, whole_number
from goed_fd._core.files import StrPath, plain, require_unpacked_size
from goed_fd._core.measures import BUILT_IN, RESTS_ON

_FORMAT = "goed_fd criterion"
_NEWEST = 2
_NPY_HEADER_BYTES = 128
MAX_UNPACKED_BYTES = 2_000_000_000


class _Newer(Exception):
    """The file has a version that a later release wrote."""


def _packed(value: Any, members: dict[str, np.ndarray]) -> Any:
    """A value for the header. Each array in it goes into `members`, and is replaced by its name there."""
    if isinstance(value, np.ndarray):
        name = f"array{len(members)}"
        members[name] = np.ascontiguousarray(value, dtype="<f8")
        return {"array": name}
    if hasattr(value, "_asdict"):
        return {name: _packed(entry, members) for name, entry in value._asdict().items()}
    if isinstance(value, list | tuple):
        return [_packed(entry, members) for entry in value]
    return value


def as_bytes(saved: Saved) -> bytes:
    """The content of the file."""
    description, sensors, arrays, outline = saved
    members: dict[str, np.ndarray] = {}
    header = {
        "format": _FORMAT,
        "version": 1,
        "description": asdict(description),
        "sensors": plain(attributes_at(sensors, range(len(sensors)))),
        "probability": arrays.probability if isinstance(arrays, ExceedanceArrays) else None,
        "models": _packed(arrays.models, members),
        "weights": _packed(arrays.weights, members),
        "errors": _packed(arrays.errors, members),
        "shares": _packed(arrays.shares, members),
        "outline": _packed(outline, members),
    }
    if isinstance(arrays, ExceedanceArrays) and arrays.ways is not None:
        header |= {"version": 2, "ways": plain(arrays.ways._asdict())}  # a reader of version 1 would misread it
    text = json.dumps(header, allow_nan=False)
    members = {"header": np.frombuffer(text.encode(), np.uint8), **members}
    size = sum(array.nbytes + _NPY_HEADER_BYTES for array in members.values())
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"This criterion has {size / 1e9:.1f} GB of arrays, and a file may hold {MAX_UNPACKED_BYTES / 1e9:g} GB. "
            "Build it with a lower rank=, fewer samples or fewer candidates."
        )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in members.items():
            entry = zipfile.ZipInfo(f"{name}.npy")  # without a date, so that equal criteria give equal files
            entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
    return content.getvalue()


def _member(archive: zipfile.ZipFile, name: str, dtype: str) -> np.ndarray:
    """An array. Memory is taken for the bytes that are there, and not for the shape that the header states."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, is_fortran, found = np.lib.format.read_array_header_1_0(member)
        if found != np.dtype(dtype):
            raise ValueError(f"its {name} holds {found}, not {np.dtype(dtype)}")
        return np.frombuffer(member.read(), dtype).reshape(shape, order="F" if is_fortran else "C").copy()


class _Reader:
    """Turns a header into checked objects."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._taken: set[str] = set()

    def array(self, entry: dict, *shape: int | None, finite: bool = True) -> np.ndarray:
        """An array of this shape, in which ``None`` stands for any length."""
        name = entry["array"]
        if name in self._taken:  # which would get round the limit on the size
            raise ValueError(f"it uses its {name} twice")
        self._taken.add(name)
        array = _member(self._archive, name, "<f8")
        fits = all(wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=False))
        if array.ndim != len(shape) or not fits:
            raise ValueError(f"its {name} has the shape {array.shape}, which does not fit the rest")
        if finite and not np.isfinite(array).all():
            raise ValueError(f"its {name} has values that are not finite")
        return array

    def projection(self, entry: dict, rank: int) -> Projection:
        hessians = []
        for hessian in entry["hessians"]:
            values = self.array(hessian["values"], None)
            hessians.append(Hessian(values, self.array(hessian["axes"], rank, len(values))))
        rest = positive_number(entry["rest"], "a constant", or_zero=True)
        return Projection(self.array(entry["gradients"], rank, None), hessians, rest)

    def model(self, entry: dict, candidates: int, goals: int) -> ReducedModel:
        jacobian = self.array(entry["jacobian"], candidates, None, None)
        if not jacobian.shape[1] or any(len(row) != goals for row in entry["projections"]):
            raise ValueError("it lacks readings or goals")
        rank = jacobian.shape[2]
        return ReducedModel(jacobian, [[self.projection(part, rank) for part in row] for row in entry["projections"]])

    def shares(self, entry: dict, rank: int) -> Shares:
        names = [str(name) for name in entry["names"]]
        along = self.array(entry["along"], rank, None)
        grams = self.array(entry["grams"], len(names), rank, rank)
        crosses = self.array(entry["crosses"], len(names), *along.shape)
        return Shares(names, along, grams, crosses, self.array(entry["rests"], len(names)))

    def arrays(self, header: dict, description: Description, candidates: int) -> Arrays:
        goals = len(description.goals) if description.goals else 1
        models = [self.model(entry, candidates, goals) for entry in header["models"]]
        needs_goals = description.name != "D"
        if not models or any(bool(model.projections) != needs_goals for model in models):
            raise ValueError(f"its arrays are not those of the {description.name} criterion")
        weights = self.array(header["weights"], goals)
        errors = self.array(header["errors"], goals, finite=False)
        if (weights < 0).any():
            raise ValueError("it has a negative weight")

        probability = header["probability"]
        if description.name == "Exceedance":
            if description.limit is not None and 0 < probability < 1:
                ways = _ways(header["ways"], models) if header["version"] >= 2 else None
                return ExceedanceArrays(models, weights, errors, probability=probability, ways=ways)
        elif description.limit is None and probability is None:
            rank = models[0].jacobian.shape[2]
            shares = self.shares(header["shares"], rank) if header["shares"] else None
            return Arrays(models, weights, errors, shares)
        raise ValueError("its limit and its probability do not fit its criterion")

    def saved(self, header: dict) -> Saved:
        description = _description(header["description"])
        sensors = Sensors(**header["sensors"])
        arrays = self.arrays(header, description, len(sensors))
        outline = self.array(header["outline"], None, 2, 2) if header["outline"] else None
        return Saved(description, sensors, arrays, outline)


def _ways(entry: dict, models: list[ReducedModel]) -> Ways:
    of_points = [whole_number(way, "the number of a way", 0) for way in entry["of_points"]]
    distances = [finite_number(distance, "a distance") for distance in entry["distances"]]
    doubts = [positive_number(doubt, "a doubt") for doubt in entry["doubts"]]
    points = sum(len(model.projections) for model in models)
    if len(of_points) != points or set(of_points) != set(range(len(distances))) or len(doubts) != len(distances):
        raise ValueError("its ways do not fit its projections")
    return Ways(of_points, distances, doubts, positive_number(entry["overlap"], "its overlap", or_zero=True))


def _description(entry: dict) -> Description:
    found = Description(**entry)
    texts = [text for text in (found.method, found.of) if text is not None] + list(found.goals or ())
    is_known = found.name in BUILT_IN and found.rests_on in RESTS_ON and isinstance(found.goals, list | None)
    if not is_known or not all(isinstance(text, str) for text in texts) or not math.isfinite(found.limit or 0.0):
        raise ValueError("its description is not that of a known criterion")
    return found


def read(path: StrPath) -> Saved:
    """The checked contents of a file."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            require_unpacked_size(archive, MAX_UNPACKED_BYTES)
            has_header = "header.npy" in archive.namelist()
            header = json.loads(_member(archive, "header", "u1").tobytes()) if has_header else {}
            if header.get("format") != _FORMAT:
                raise ValueError("it does not say that it is one")
            if header["version"] not in range(1, _NEWEST + 1):
                raise _Newer(header["version"])
            return _Reader(archive).saved(header)
        except _Newer as version:
            message = f"{path} has format version {version}, but this goed_fd reads up to {_NEWEST}. Upgrade it."
        except Exception as error:  # a damaged archive can raise nearly anything
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            message = f"{path} is not a whole saved criterion: {cause}. Load a file that criterion.save wrote."
    raise ValueError(message)
