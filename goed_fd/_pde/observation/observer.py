"""Calling the forward model, and reading what it gives at the candidates."""

import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from goed_fd._core.candidates.sensors import Sensors, describe
from goed_fd._core.errors import ModelError
from goed_fd._core.ranks import warn
from goed_fd._pde.derivatives.running import untaped
from goed_fd._pde.derivatives.scripts.replay import Replay
from goed_fd._pde.derivatives.taped import Engine, History
from goed_fd._pde.observation.locate import point_cloud, warn_of_degrees
from goed_fd._pde.observation.overwritten import Overwrites
from goed_fd._pde.support.errors import SolveError
from goed_fd._pde.support.expressions import as_result, checksum, is_number
from goed_fd._pde.support.parallel import anywhere, total
from goed_fd._pde.support.types import Expression, Mesh, Space, Unknown

Kind = str | None
"""``None`` where the model gives no dicts, so that every candidate reads everything."""

_FURTHER = 4.0  # nudges, which is still within the tolerance of the search for a point's cell
# Over so short a way a regular reading changes by far less than either of these shares: of itself, and of its noise.
_OF_THE_READING = 1e-4
_OF_THE_NOISE = 1e-2


class Source(NamedTuple):
    """One of the observer's results: the `kind` that reads it, its `width` in readings, and its owned `candidates`."""

    kind: Kind
    width: int
    candidates: np.ndarray
    first: bool
    """False for all but the first of the numbers that make up one reading of a kind."""


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, ufl.classes.Expr | ufl.BaseForm | Mapping | str)


def _spelling(kind: Kind) -> str:
    return "".join(str(kind).replace("_", " ").casefold().split())


def _as_field(value: object) -> Expression:
    if not isinstance(value, ufl.classes.Expr):
        raise ModelError(
            "The forward model must return or yield the observed field, as a Function or a UFL expression, "
            f"not a {type(value).__name__}. Assembled numbers go in a dict, as a list under their kind."
        )
    return value


def _entries(item: object) -> list[tuple[Kind, object]]:
    """The fields, the lists of numbers and the series still to be run, in one thing that the model has given."""
    if not isinstance(item, Mapping):
        return [(None, item)]
    ready: list[tuple[Kind, object]] = []
    lazy: list[tuple[Kind, object]] = []  # they come last, as running them may overwrite the others
    for key, entry in item.items():
        kind = str(key)
        if isinstance(entry, numbers.Real):
            ready.append((kind, [entry]))
        elif isinstance(entry, Iterator):
            lazy.append((kind, entry))
        elif not _is_list(entry):
            ready.append((kind, entry))
        else:
            parts = list(entry)
            if all(map(is_number, parts)):
                ready.append((kind, parts))
            else:
                ready += [(kind, part) for part in parts]
    return ready + lazy


def _as_they_come(series: Iterator) -> Iterator[object]:
    """The fields of a series one at a time, or all its numbers as one list."""
    for part in series:
        yield [part, *series] if is_number(part) else part


def _handovers(given: Any) -> Iterator[list]:
    """The things that the model hands over at once: a list for each ``yield``, or one for its ``return``."""
    if isinstance(given, Iterator):
        for item in given:
            yield list(item) if isinstance(item, list | tuple) else [item]
    elif _is_list(given):
        yield list(given)
    else:
        yield [given]


def _may_be_singular(field: Expression) -> bool:
    """Whether an expression is more than a polynomial in its fields."""
    for node in unique_pre_traversal(field):
        if isinstance(node, ufl.classes.MathFunction | ufl.classes.BesselFunction):
            return True
        if isinstance(node, ufl.classes.Division) and not isinstance(node.ufl_operands[1], ufl.classes.ConstantValue):
            return True
        if isinstance(node, ufl.classes.Power):
            exponent = node.ufl_operands[1]
            if not isinstance(exponent, ufl.classes.IntValue) or int(exponent) < 0:
                return True
    return False


def _space_on(cloud: Mesh, shape: tuple[int, ...]) -> Space:
    if shape:
        return fd.VectorFunctionSpace(cloud, "DG", 0, dim=shape[0])
    return fd.FunctionSpace(cloud, "DG", 0)


def _flattened(field: Expression) -> Expression:
    if field.ufl_shape:
        return ufl.as_vector([field[index] for index in np.ndindex(field.ufl_shape)])
    return field


class Observer:
    """A function of m that gives a list of readings: Functions at the candidates, and assembled numbers.

    `sources` describes the list of the latest call.
    """

    def __init__(self, forward: Callable[[Unknown], object], sensors: Sensors, mesh: Mesh, engine: Engine) -> None:
        self._forward = forward
        self.sensors = sensors
        self._mesh = mesh
        self._engine = engine
        self.comm = mesh.comm
        self._located_in: dict[Mesh, int] = {}  # the checksum of each mesh's coordinates at that time
        self._has_moved = False
        self._has_warned = False
        self._clouds: dict[tuple[Mesh, Kind, float], tuple[Mesh, np.ndarray]] = {}
        self._spaces: dict[tuple, Space] = {}
        self._members: dict[Kind, np.ndarray] = {None: np.arange(len(sensors))}
        for kind in dict.fromkeys(sensors.kinds or ()):
            self._members[kind] = np.flatnonzero(np.array(sensors.kinds) == kind)
        self.sources: list[Source] = []

    @property
    def meshes(self) -> list[Mesh]:
        """The meshes in which the candidates have been located."""
        return list(self._located_in)

    def __call__(self, m: Unknown) -> list:
        read: list[tuple[object, Source]] = []
        given: set[Kind] = set()
        is_first_call = not self.sources
        reader = lru_cache(maxsize=16)(self._reader)  # a series reads the same few fields many times
        with self._engine.history() as history:
            overwrites = Overwrites(self.comm, history)
            for kind, entry in self._run(m, overwrites):
                given.add(kind)
                if kind not in self._members:
                    continue
                if kind is not None and isinstance(entry, list):
                    read += self._numbers(kind, entry)
                    continue
                field = _as_field(entry)
                interpolate, source, mesh = reader(kind, field)
                self._note_motion(mesh, history)
                reading = interpolate()
                if is_first_call and _may_be_singular(field):
                    self._require_regular(field, mesh, reading, source)
                read.append((reading, source))
                overwrites.read(kind, field)
            overwrites.finish()
        self._require_all_kinds(given)
        self.sources = [source for _, source in read]
        return [result for result, _ in read]

    def _note_motion(self, mesh: Mesh, history: History | None) -> None:
        """A mesh that has been put back before its field is read shows only on the tape, by two writes."""
        self._has_moved |= checksum(mesh.coordinates) != self._located_in[mesh]
        # A replay puts everything back, and refuses a mesh that its control moves.
        if history is not None and not isinstance(self._forward, Replay):
            self._has_moved |= len(history.times(mesh.coordinates)) > 1

    def warn_of_motion(self) -> None:
        """Warn, once, if the mesh has moved in any call. A call cannot warn itself, as many are made in silence."""
        if self._has_warned or not anywhere(self.comm, self._has_moved):
            return
        self._has_warned = True
        warn(
            self.comm,
            "The mesh moves inside the forward model, and the sensors move with their cells. For sensors that stay "
            "where they are, interpolate each field to a fixed mesh, and give that.",
        )

    @untaped()
    def _require_regular(self, field: Expression, mesh: Mesh, reading: fd.Function, source: Source) -> None:
        """Refuse a reading at a singularity, such as the logarithm of a field that is zero on the boundary.

        Each point is nudged into a cell, which leaves such a reading finite. But another nudge gives another value.
        """
        field = _flattened(field)
        cloud, owned = self._cloud(mesh, source.kind, _FURTHER)
        further = fd.assemble(fd.interpolate(field, _space_on(cloud, field.ufl_shape)))
        table = np.zeros((2, len(self.sensors), source.width))
        table[0, source.candidates] = reading.dat.data_ro.reshape(-1, source.width)
        table[1, owned] = further.dat.data_ro.reshape(-1, source.width)
        here, there = total(self.comm, table)
        with np.errstate(invalid="ignore"):  # a reading that is not finite is refused later
            gaps = abs(there - here)
        for index in np.flatnonzero((gaps > _OF_THE_READING * abs(here)).any(axis=1)).tolist():
            if gaps[index].max() > _OF_THE_NOISE * np.min(self.sensors.noise_std[index]):
                raise SolveError(
                    f"The reading of {describe(self.sensors, index)} is not finite: the expression is singular there, "
                    "as a logarithm or a quotient is where a boundary condition makes a field zero. Leave that "
                    "candidate out, or add the instrument's detection limit to the field, as in ln(u + limit)."
                )

    def _run(self, m: Unknown, overwrites: Overwrites) -> Iterator[tuple[Kind, object]]:
        """Each entry, at the moment when it is to be read."""
        given = self._forward(m)
        for items in _handovers(given):
            entries = [(place, *entry) for place, item in enumerate(items) for entry in _entries(item)]
            fields = []
            earlier = Counter[tuple]()
            for place, kind, entry in entries:
                if isinstance(entry, ufl.classes.Expr):  # a list under one kind is a series too
                    fields.append((place + len(items) * earlier[place, kind], entry))
                    earlier[place, kind] += 1
            overwrites.together(fields)
            if isinstance(given, Mapping):
                overwrites.by_kind([field for _, field in fields])
            for _, kind, entry in entries:
                if kind is not None and isinstance(entry, Iterator):
                    for part in _as_they_come(entry):
                        yield kind, part
                else:
                    yield kind, entry

    def _require_all_kinds(self, given: set[Kind]) -> None:
        if not given:
            raise ModelError("The forward model gave no field. It must return or yield at least one.")
        if given == {None}:
            return
        if None in given:
            raise ModelError("The forward model gave both dicts and bare fields. Put every field in a dict, by kind.")
        offered = ", ".join(sorted(map(repr, given)))
        if self.sensors.kinds is None:
            raise ModelError(
                f"The forward model gives the kinds {offered}, but the candidates have none. Pass kinds= to Sensors."
            )
        if lacking := sorted(set(self.sensors.kinds) - given):
            hint = "Correct the spelling, or add that entry to its dicts."
            for kind in given:
                if _spelling(kind) == _spelling(lacking[0]):
                    hint = f"{kind!r} differs from it only in letter case or spaces. Spell the two alike."
            raise ModelError(
                f"The forward model never gives the kind {lacking[0]!r}, which "
                f"{describe(self.sensors, self._members[lacking[0]][0])} has. It gives {offered}. {hint}"
            )

    def _numbers(self, kind: Kind, entry: list) -> list[tuple[object, Source]]:
        members = self._members[kind]
        if len(entry) != len(members):
            raise ModelError(
                f"The forward model gives {len(entry)} numbers for the kind {kind!r}, which has {len(members)} "
                "candidates. Give one for each, in their order."
            )
        read = []
        for index, number in enumerate(entry):
            owned = members[[index]] if self.comm.rank == 0 else members[:0]
            read.append((as_result(number, self._mesh), Source(kind, 1, owned, first=index == 0)))
        return read

    def _reader(self, kind: Kind, field: Expression) -> tuple[Callable[[], fd.Function], Source, Mesh]:
        mesh = self._mesh_of(field)
        if mesh.topological_dimension == 0:
            raise ModelError(
                "The forward model gave a field on a VertexOnlyMesh. Give the field on the mesh itself: goed_fd reads "
                "it at the candidates."
            )
        if ufl.algorithms.analysis.extract_type(field, ufl.classes.GeometricFacetQuantity):
            raise ModelError(
                "The forward model gave an expression in a FacetNormal, or another quantity of facets, which a point "
                "does not have. Write the normal as a vector, as in dot(grad(u), as_vector([1, 0])), or give fluxes as "
                "numbers, assemble(... * ds), in a dict by kind."
            )
        field = _flattened(field)
        key = (mesh, kind, field.ufl_shape)
        with untaped():
            if (mesh, kind, 1.0) not in self._clouds:
                warn_of_degrees(self.sensors, mesh)
            cloud, owned = self._cloud(mesh, kind)
            self._located_in.setdefault(mesh, checksum(mesh.coordinates))
            if key not in self._spaces:
                self._spaces[key] = _space_on(cloud, field.ufl_shape)
        V = self._spaces[key]
        return self._engine.interpolation(fd.interpolate(field, V)), Source(kind, V.value_size, owned, True), mesh

    def _cloud(self, mesh: Mesh, kind: Kind, nudges: float = 1.0) -> tuple[Mesh, np.ndarray]:
        """A VertexOnlyMesh of a kind's candidates, and the index of each that this rank owns."""
        if (mesh, kind, nudges) not in self._clouds:
            members = self._members[kind]
            points = self.sensors.points[members]
            cloud, owned = point_cloud(mesh, points, lambda index: describe(self.sensors, members[index]), nudges)
            self._clouds[mesh, kind, nudges] = (cloud, members[owned])
        return self._clouds[mesh, kind, nudges]

    def _mesh_of(self, field: Expression) -> Mesh:
        meshes = ufl.domain.extract_domains(field)
        if len(meshes) > 1 and not is_number(field):
            raise ModelError(
                "The forward model gave an expression in fields on several meshes. Interpolate them to one mesh first."
            )
        return meshes[0] if meshes else self._mesh
