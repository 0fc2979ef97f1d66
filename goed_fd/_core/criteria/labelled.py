"""Another code's arrays, which may be sparse or labelled, checked and brought into one order.

A labelled table is anything with an ``index`` and perhaps ``columns``, as pandas's are.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from goed_fd._core.candidates.attributes import real_numbers
from goed_fd._core.candidates.table import listed
from goed_fd._core.ranks import warn, world

Matrix: TypeAlias = Any
"""A NumPy array of floats, or a sparse SciPy array that is compressed by row."""
Labels: TypeAlias = list[str] | None


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of SciPy's sparse types, without the slow import of those."""
    return hasattr(matrix, "tocsr")


def dense(matrix: Matrix) -> np.ndarray:
    """A matrix as a NumPy array."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def _numbers(given: Any, name: str) -> Matrix:
    """Finite floats. An array of them is not copied, and so must not be changed."""
    if is_sparse(given) and given.ndim == 2:
        from scipy.sparse import csr_array

        matrix = csr_array(given.tocsr())
        entries = real_numbers(matrix.data, name)
        matrix = csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    elif type(given) is np.ndarray and given.dtype == float:
        matrix = entries = given
    else:
        matrix = entries = real_numbers(given.toarray() if hasattr(given, "toarray") else given, name)
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} has values that are not finite. Replace its NaN and infinite values.")
    return matrix


def labels_of(given: Any, attribute: str) -> Labels:
    """A table's index or columns, as text: read from a file, one may hold numbers where the other has their digits."""
    labels = getattr(given, attribute, None)
    # The index of a list is a method.
    if labels is None or callable(labels):
        return None
    return [str(label) for label in labels]


def are_positions(labels: list[str]) -> bool:
    """Whether labels are 0, 1, 2 and so on, which a table has if it was given none."""
    return all(label == str(position) for position, label in enumerate(labels))


@dataclass(frozen=True)
class Labelled:
    """An argument's `name` for messages, its `values`, and the `labels` of each of their axes."""

    name: str
    values: Matrix
    labels: tuple[Labels, ...]

    @classmethod
    def of(cls, given: Any, name: str) -> "Labelled":
        """From an array, a sparse matrix or a table."""
        values = _numbers(given, name)
        labels: list[Labels] = [None] * values.ndim
        if values.ndim in (1, 2):
            labels[0] = labels_of(given, "index")
        if values.ndim == 2:
            labels[1] = labels_of(given, "columns")
        return cls(name, values, tuple(labels))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the values."""
        return self.values.shape

    def as_vector(self, size: int) -> "Labelled":
        """A single row or column of this `size` as a vector. Anything else stays as it is."""
        if self.shape not in ((1, size), (size, 1)):
            return self
        labels = self.labels[1] if self.shape == (1, size) else self.labels[0]
        return replace(self, values=dense(self.values).ravel(), labels=(labels,))

    def in_order(self, order: Labels, first_axis: int = 0) -> Matrix:
        """The values, in an `order` from `order_of_unknowns` along each labelled axis from the `first_axis` on."""
        values = self.values
        if order is None:
            return values
        for axis in range(first_axis, values.ndim):
            labels = self.labels[axis]
            if labels is not None and labels != order and set(labels) == set(order):
                values = np.take(values, positions_in(labels, order), axis)
        return values


def positions_in(labels: list[str], wanted: list[str]) -> list[int]:
    """Where each of the `wanted` labels stands among distinct `labels`."""
    position = {label: number for number, label in enumerate(labels)}
    return [position[label] for label in wanted]


def require_same_labels(name: str, labels: list[str], other_name: str, others: list[str]) -> None:
    """Refuse two lists of labels unless one is a reordering of the other, which repeats none."""
    cure = "Make the labels agree; or, if the order is right as it is, pass plain arrays, as from to_numpy()."
    faults = []
    for owner, own, rest in ((name, labels, set(others)), (other_name, others, set(labels))):
        alone = [repr(label) for label in own if label not in rest]
        if alone:
            faults.append(f"only {owner} has {listed(alone)}")
    if faults:
        raise ValueError(f"The labels of {name} and of {other_name} disagree: {', and '.join(faults)}. {cure}")
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"{name} and {other_name} are in different orders, and cannot be aligned, as some labels repeat. {cure}"
        )


def order_of_unknowns(axes: list[tuple[str, Labels]]) -> Labels:
    """The labels of the unknowns in the Jacobian's order, or ``None`` if no array needs reordering.

    `axes` has the argument's name and the labels for every axis that runs over the unknowns, the Jacobian's first.
    """
    labelled = [(name, labels) for name, labels in axes if labels is not None and not are_positions(labels)]
    if not labelled:
        return None
    # Beside a reordering of 0, 1, 2 and so on, those are labels too.
    known = set(labelled[0][1])
    labelled = [
        (name, labels) for name, labels in axes if labels and (set(labels) == known or not are_positions(labels))
    ]
    first_name, order = labelled[0]
    reordered = [(name, labels) for name, labels in labelled if labels != order]
    for name, labels in reordered:
        require_same_labels(name, labels, first_name, order)
    if not reordered:
        return None

    plain = list(dict.fromkeys(name for name, labels in axes if labels is None or set(labels) != known))
    if plain:
        fault = (
            f"The labels of {first_name} and of {reordered[0][0]} list the unknowns in different orders, and "
            f"{listed(plain)} has no labels to tell which of these it follows."
        )
        if axes[0][0] in plain:
            raise ValueError(f"{fault} Label it too, or give all in one order.")
        warn(world(), f"{fault} It was taken in the order of {first_name}. Label it too, or give all in one order.")
    return order


def rows_by_candidate(jacobian: Labelled, names: list[str] | None) -> Labelled:
    """A Jacobian that has a row for each candidate, with its rows in the order of the candidates' `names`."""
    labels = jacobian.labels[0]
    if labels is None or names is None or labels == names or are_positions(labels):
        return jacobian
    # PEST writes all names in lower case.
    if set(labels) != set(names):
        labels = [label.casefold() for label in labels]
        names = [name.casefold() for name in names]
    if labels == names:
        return jacobian
    if not set(labels) & set(names):
        warn(
            world(),
            f"The labels of jacobian's rows, such as {labels[0]!r}, are not the candidates' names, such as "
            f"{names[0]!r}, so the rows were taken in the candidates' order. Label them with those names; or, if that "
            "order is right, number them from 0.",
        )
        return jacobian
    require_same_labels("jacobian", labels, "sensors.names", names)
    values = jacobian.values[positions_in(labels, names)]
    return replace(jacobian, values=values, labels=(names, *jacobian.labels[1:]))


def by_goal(given: Any, name: str, goals: list[str]) -> Any:
    """A list in the order of the `goals`, from a dict or a labelled vector. Anything else stays as it is."""
    if isinstance(given, Mapping):
        labels = [str(label) for label in given]
        entries = list(given.values())
    else:
        labels = labels_of(given, "index") or []
        if are_positions(labels):
            return given
        entries = list(np.asarray(given))
    if sorted(labels) != sorted(goals):
        raise ValueError(f"{name} has the labels {labels}, but the goals are {goals}. Give one entry for each goal.")
    return [entries[position] for position in positions_in(labels, goals)]
