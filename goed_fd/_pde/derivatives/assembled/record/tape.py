"""Which arrays hold values that depend on m, and the operations that put them there.

A variable is the number of one vector of values that depend on m. It never changes: an array that is written again
holds a new variable. ``None`` stands for values that do not depend on m.

The tape goes by storage, not by Function, so that subfunctions, components and shared data all stay in step.
"""

import sys
import sysconfig
import traceback
import weakref
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from types import FrameType
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from goed_fd._pde.derivatives.assembled.internals import LIBRARIES, Storage, read, read_rows, storage_rows, storages
from goed_fd._pde.derivatives.assembled.record.checkpoints import Checkpoint, Saved, Values
from goed_fd._pde.derivatives.assembled.record.operations import Combination, Foreign, Operation
from goed_fd._pde.linalg.sparse import Diagonal, Operator, Selection
from goed_fd._pde.support.expressions import TERMINALS, checksum, geometry, terminals
from goed_fd._pde.support.memo import Memo
from goed_fd._pde.support.parallel import total
from goed_fd._pde.support.scratch import Store
from goed_fd._pde.support.types import Expression, Form, Terminal

_OPERATIONS_BETWEEN_MEMORY_CHECKS = 32  # Each check makes the ranks wait for each other.
_INSTALLED = sysconfig.get_path("purelib")
OURS = __name__.partition(".")[0]


def package(frame: FrameType | None) -> str:
    """The top-level package of the code that a frame runs."""
    if frame is None:
        return ""
    if frame.f_code.co_filename.startswith("<decorator"):
        return "decorator"
    return frame.f_globals.get("__name__", "").partition(".")[0]


def user_line(stack: Iterable[tuple[FrameType, int]] | None = None) -> str:
    """The innermost line of the user's own code, and the line of their library if it went through one."""
    if stack is None:
        stack = traceback.walk_stack(sys._getframe())
    library_line = ""
    for frame, number in stack:
        if frame.f_code.co_name == "call_user":  # The frames beyond it are outside the user's function.
            break
        if package(frame) in (*LIBRARIES, OURS):
            continue
        line = f"{frame.f_code.co_filename}:{number}"
        if not line.startswith(_INSTALLED):
            return f"{line} (through {library_line})" if library_line else line
        if not library_line:
            library_line = line
    return library_line or "the reading of the sensors"


class _Place(NamedTuple):
    """An array's values are one `part` of the `parts` of a variable, from row `start` on."""

    variable: int
    part: int
    parts: int
    start: int


def _are_one_variable(places: tuple[_Place | None, ...]) -> bool:
    """Whether some arrays hold all the parts of one variable, in their order."""
    first = places[0]
    if first is None:
        return False
    for part, place in enumerate(places):
        if place is None or place.variable != first.variable or place.part != part or place.parts != len(places):
            return False
    return True


def _is_identity(operator: Operator) -> bool:
    return isinstance(operator, Diagonal) and np.isscalar(operator.weight) and bool(operator.weight == 1)


class Tape:
    """The variables and operations of one call. Nothing is noted of work that does not depend on m.

    Attributes
    ----------
    rows
        How many rows of each variable this rank owns.
    rows_of_a_number
        One on rank 0, which owns every number, and zero on the others.
    suspects_found
        What may explain a wrong derivative, with its line.
    branch
        The first line that compared or rounded a number that depends on m.
    clock
        How many times an array has been given values that were computed from fields.
    store
        Where the values that operations have read are kept.
    memo
        What has been worked out about the user's objects during this call.
    """

    def __init__(self, comm: MPI.Comm, store: Store) -> None:
        self.comm = comm
        self.store = store
        self.rows: list[int] = []
        self.rows_of_a_number = int(comm.rank == 0)
        self.operations: list[Operation] = []
        self.suspects_found: dict[str, str] = {}
        self.branch = ""
        self.clock = 0
        self.memo = Memo()
        self._notes: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

        self._collective_operations = 0
        self._latest_values: dict[Hashable, Values] = {}

        # These go by the id of an array, or of a number or a matrix. `_written` keeps those alive, so no id is reused.
        self._written: dict[int, object] = {}
        self._places: dict[int, _Place] = {}
        self._numbers_and_matrices: dict[int, int] = {}
        self._times: dict[int, list[int]] = {}
        self._spared: dict[int, np.ndarray] = {}  # An array that was written only in part has a mask of its other rows.

        # These go by the id of a terminal or of an expression.
        self._read: dict[int, Terminal] = {}
        self._needed_before_written: dict[int, Terminal] = {}
        self._first_checksums: dict[int, tuple[Terminal, int]] = {}
        self._made_at: dict[int, int] = {}

    def notes(self, solver: object) -> dict:
        """What is known of a solver, which is not kept alive for that: it holds a matrix, and perhaps its factors."""
        return self._notes.setdefault(solver, {})

    def note_suspect(self, message: str) -> None:
        """Note something that the derivatives do not follow, in case they turn out wrong."""
        if message not in self.suspects_found:
            self.suspects_found[message] = user_line()

    # Adding variables

    def new(self, rows: int) -> int:
        """A new variable, of which this rank owns so many rows."""
        self.rows.append(rows)
        return len(self.rows) - 1

    def add(self, operation: Operation, rows: int) -> int | None:
        """Record an operation, and give its new variable. If no input depends on m, do nothing and give ``None``."""
        if not operation.needs:
            return None
        operation.output = self.new(rows)
        operation.where = user_line()
        self.operations.append(operation)
        # One rank alone may do arithmetic on numbers, as for printing, so that must not lead to a collective check.
        if not isinstance(operation, Foreign):
            self._collective_operations += 1
            if self._collective_operations % _OPERATIONS_BETWEEN_MEMORY_CHECKS == 0:
                self.store.require_room()
        return operation.output

    def combine(self, terms: list[tuple[int | None, Operator]], rows: int) -> int | None:
        """The variable that is a sum of linear maps of others."""
        active = [(variable, operator) for variable, operator in terms if variable is not None]
        if not active:
            return None
        variable, operator = active[0]
        if len(active) == 1 and _is_identity(operator):
            return variable
        output = self.new(rows)
        self.operations.append(Combination(active, needs=[variable for variable, _ in active], output=output))
        return output

    # Reading

    def size(self, terminal: Terminal) -> int:
        """How many of a terminal's rows this rank owns."""
        size = 0
        for storage, component in storages(terminal):
            rows = storage_rows(storage, self.comm)
            size += rows if component is None else len(range(rows)[component])
        return size

    def holds(self, storage: Storage) -> bool:
        """Whether an array's values depend on m."""
        return id(storage) in self._places

    def _depends_on_m(self, terminal: Terminal) -> bool:
        return any(self.holds(storage) for storage, _ in storages(terminal))

    def _was_written(self, terminal: Terminal) -> bool:
        return any(id(storage) in self._written for storage, _ in storages(terminal))

    @property
    def has_numbers(self) -> bool:
        """Whether any assembled number depends on m."""
        return bool(self._numbers_and_matrices)

    def variable(self, thing: object) -> int | None:
        """The variable that a terminal, a number or a matrix holds now, if it depends on m."""
        if not isinstance(thing, TERMINALS):
            return self._numbers_and_matrices.get(id(thing))
        parts = storages(thing)
        places = tuple(self._places.get(id(storage)) for storage, _ in parts)
        if not any(places):
            return None
        first = places[0]
        _, component = parts[0]
        if first is not None and component is None and _are_one_variable(places):
            return first.variable
        key = ("gathered", places, None if component is None else component.start)
        return self.memo.remember(key, lambda: self._gather(parts, places, self.size(thing)))

    def _gather(self, parts: list, places: tuple, rows: int) -> int | None:
        """A new variable for a terminal whose arrays hold pieces of others, as a subfunction's or a component's do."""
        terms: list = []
        start = 0
        for (storage, component), place in zip(parts, places, strict=True):
            size = storage_rows(storage, self.comm)
            if place is not None:
                if component is None:
                    sources = slice(place.start, place.start + size)
                    targets = slice(start, start + size)
                else:
                    sources = slice(place.start + component.start, place.start + size, component.step)
                    targets = slice(None)
                shape = (rows, self.rows[place.variable])
                terms.append((place.variable, Selection(shape, targets, sources)))
            start += size
        return self.combine(terms, rows)

    def terminals(self, expression: Form | Expression) -> list[Terminal]:
        """An expression's terminals and coordinates, which count as read."""

        def find() -> list[Terminal]:
            found = terminals(expression)
            self._read.update((id(terminal), terminal) for terminal in found)
            return list(dict.fromkeys([*found, *geometry(expression)]))

        return self.memo.about("terminals", expression, find)

    def _distinct_terminals(self, expressions: Iterable[Form | Expression]) -> list[Terminal]:
        return list(dict.fromkeys(terminal for expression in expressions for terminal in self.terminals(expression)))

    def needs(self, *expressions: Form | Expression, but: Terminal = None) -> list[int]:
        """The distinct variables of some expressions' terminals and coordinates, `but` for one terminal.

        Terminals that this call has not written yet are noted, for `carried`.
        """
        variables = []
        for terminal in self._distinct_terminals(expressions):
            if terminal is but:
                continue
            variable = self.variable(terminal)
            if variable is not None:
                variables.append(variable)
            elif not self._was_written(terminal):
                self._needed_before_written[id(terminal)] = terminal
        return list(dict.fromkeys(variables))

    def need(self, terminal: Terminal) -> int | None:
        """The variable of a terminal whose values an operation reads, if it depends on m."""
        self.needs(terminal)  # This notes the reading. Its list would hold the variable of a moving mesh too.
        return self.variable(terminal)

    def saved(self, terminal: Terminal) -> Saved:
        """A terminal as it is now. Values that have not changed since the last look are not copied again."""
        variable = self.variable(terminal)
        data = read(terminal)
        key = ("terminal", id(terminal)) if variable is None else variable
        latest = self._latest_values.get(key)
        if latest is None or not np.array_equal(latest.data, data):
            latest = Values(data, self.store)
            self._latest_values[key] = latest
        return Saved(variable, latest)

    def checkpoint(self, *expressions: Form | Expression) -> Checkpoint:
        """A copy of everything in some expressions."""
        return {terminal: self.saved(terminal) for terminal in self._distinct_terminals(expressions)}

    def inputs(self) -> list[Terminal]:
        """The terminals that were read, and never written."""
        return [terminal for terminal in self._read.values() if not self._was_written(terminal)]

    def remnants(self) -> list[tuple[Terminal, Callable[[], np.ndarray]]]:
        """The terminals that were read, and written only in part; each with a call that reads its unwritten rows."""
        found: list = []
        for terminal in filter(self._was_written, self._read.values()):
            for storage, _ in storages(terminal):
                spared = self._spared_rows(storage)
                if spared.any():
                    found.append((terminal, partial(read_rows, storage, spared)))
        return found

    def _spared_rows(self, storage: Storage) -> np.ndarray:
        """Which of an array's owned rows have not been written."""
        if id(storage) in self._spared:
            return self._spared[id(storage)]
        is_untouched = id(storage) not in self._written
        return np.full(storage_rows(storage, self.comm), is_untouched)

    def carried(self) -> list[Terminal]:
        """The terminals that carry a state from one call to the next.

        They were needed before they were written, and were left with values that depend on m.
        """
        return [terminal for terminal in self._needed_before_written.values() if self._depends_on_m(terminal)]

    def before_writing(self, terminal: Terminal) -> None:
        """Note a terminal's values, if this is the first time that the function writes it."""
        if not self._was_written(terminal):
            self._first_checksums.setdefault(id(terminal), (terminal, checksum(terminal)))

    def altered(self) -> list[Terminal]:
        """The terminals that were left with other values than they were found with, which do not depend on m."""
        found = [
            (terminal, first) for terminal, first in self._first_checksums.values() if not self._depends_on_m(terminal)
        ]
        differs_here = np.array([checksum(terminal) != first for terminal, first in found], dtype=float)
        differs = total(self.comm, differs_here)
        return [terminal for (terminal, _), is_altered in zip(found, differs, strict=True) if is_altered]

    def note_making(self, expression: Expression) -> None:
        """Note that a UFL expression is made now."""
        self._made_at[id(expression)] = self.clock

    def made_at(self, expression: Expression) -> int:
        """When an expression was made, or -1 if that is not known."""
        return self._made_at.get(id(expression), -1)

    def times(self, terminal: Terminal) -> list[int]:
        """When, by the `clock`, a terminal was given values that were computed from fields."""
        return sorted({time for storage, _ in storages(terminal) for time in self._times.get(id(storage), ())})

    # Writing

    def write(
        self, thing: object, variable: int | None, touched: np.ndarray | None = None, reset: bool = False
    ) -> None:
        """Note that a terminal, a number or a matrix now holds a variable, or values that do not depend on m.

        If only some of a terminal's owned rows were written, `touched` is their mask. A `reset` gives it values that
        were computed from no field.
        """
        if not isinstance(thing, TERMINALS):
            self._numbers_and_matrices.pop(id(thing), None)
            if variable is not None:
                self._numbers_and_matrices[id(thing)] = variable
                self._written[id(thing)] = thing
            return
        if touched is not None:  # The other rows keep what they held.
            weight = touched.astype(float)[:, None]
            terms: list = [(variable, Diagonal(weight)), (self.variable(thing), Diagonal(1 - weight))]
            variable = self.combine(terms, len(touched))
        parts = storages(thing)
        if not reset and not isinstance(thing, fd.Constant):
            for storage, _ in parts:
                self._times.setdefault(id(storage), []).append(self.clock)
            self.clock += 1
        start = 0
        for index, (storage, component) in enumerate(parts):
            size = storage_rows(storage, self.comm)
            if component is not None:  # A component has just the one array.
                variable = self._merge(storage, size, component, variable)
            self._note_written(storage, component, None if touched is None else touched[start : start + size])
            if variable is None:
                self._places.pop(id(storage), None)
            else:
                self._places[id(storage)] = _Place(variable, index, len(parts), start)
            start += size

    def _note_written(self, storage: Storage, component: slice | None, touched: np.ndarray | None) -> None:
        """Note that an array was written: wholly, or in one component, or in the `touched` rows of either."""
        if component is None and touched is None:
            self._spared.pop(id(storage), None)
        else:
            spared = self._spared_rows(storage)
            rows = slice(None) if component is None else component
            if touched is None:
                spared[rows] = False
            else:
                spared[rows] &= ~touched
            self._spared[id(storage)] = spared
        self._written[id(storage)] = storage

    def _merge(self, storage: Storage, size: int, component: slice, variable: int | None) -> int | None:
        """The variable of a vector field, after one of its components has become `variable`."""
        others = np.delete(np.arange(size), component)
        terms: list = [(variable, Selection((size, size - len(others)), component, slice(None)))]
        place = self._places.get(id(storage))
        if place is not None:
            terms.append((place.variable, Selection((size, self.rows[place.variable]), others, place.start + others)))
        return self.combine(terms, size)
