"""Candidates as a person names them, in Python or in a command."""

import difflib
import re
from collections import defaultdict
from collections.abc import Sequence

from goed_fd._core.candidates.sensors import Sensors, describe
from goed_fd._core.ranks import Comm, warn

_MOST_SUGGESTIONS = 3
_LEAST_LIKENESS = 0.5  # of a suggestion's spelling
_MOST_CHOICES = 4  # that an error lists


def _groups(labels: Sequence[str] | None) -> dict[str, list[int]]:
    """The candidates that have each label."""
    groups = defaultdict(list)
    for index, label in enumerate(labels or ()):
        if label:
            groups[label].append(index)
    return dict(groups)


class Names:
    """A text is a candidate's name if any has it, and otherwise a site's. It warns where the two differ."""

    def __init__(self, sensors: Sensors, comm: Comm = None) -> None:
        self._sensors = sensors
        self._comm = comm
        self._names = _groups(sensors.names)
        self._sites = _groups(sensors.sites)
        self._labelled = self._sites | self._names

    def __contains__(self, text: str) -> bool:
        return text in self._labelled

    def all(self, text: str) -> list[int]:
        """Every candidate that a text stands for."""
        found = self._find(text)
        self._warn_if_also_a_site(text)
        return found

    def _warn_if_also_a_site(self, text: str) -> None:
        if self._site_has_more(text):
            found = self._names[text]
            listed = self._listed(self._sites[text])
            warn(
                self._comm,
                f"{text!r} is both a candidate's name and a site's, and is taken as the candidate. For the whole site, "
                f"give {listed}. For the candidate without this warning, give {self._listed(found)}.",
            )

    def one(self, text: str) -> int:
        """The one candidate that a text stands for. A site of several could not be meant."""
        found = self._find(text)
        if len(found) > 1:
            choices = [
                f"{self._listed([index])} for {describe(self._sensors, index)}" for index in found[:_MOST_CHOICES]
            ]
            raise ValueError(
                f"{text!r} stands for {len(found)} candidates. Give one by its index: {', '.join(choices)}."
            )
        if len(self._sites.get(text, ())) == 1:
            self._warn_if_also_a_site(text)
        return found[0]

    def _site_has_more(self, text: str) -> bool:
        return text in self._names and not set(self._sites.get(text, ())) <= set(self._names[text])

    def _listed(self, indices: list[int]) -> str:
        """Some candidates by their indices, as the user would write them."""
        return ", ".join(map(str, indices))

    def _find(self, text: str) -> list[int]:
        if text in self._labelled:
            return self._labelled[text]
        spellings = {label.casefold(): label for label in self._labelled}
        near = difflib.get_close_matches(text.casefold(), spellings, _MOST_SUGGESTIONS, _LEAST_LIKENESS)
        if near:
            hint = f"Did you mean {' or '.join(repr(spellings[one]) for one in near)}?"
        else:
            hint = f"Give a name, or an index from 0 to {len(self._sensors) - 1}."
        raise ValueError(f"There is no candidate {text!r}. {hint}")


class Lookup(Names):
    """In a command, a word that is neither a name nor a site may be an index. ``@7`` is always an index."""

    def __init__(self, sensors: Sensors) -> None:
        super().__init__(sensors)
        self._numbered: dict[int, list[str]] = defaultdict(list)
        for label in self._labelled:
            number = re.fullmatch(r"#?([0-9]+)(\.0*)?", label)  # such as 0007, #7 or 7.0
            if number:
                self._numbered[int(number[1])].append(label)

    def word(self, index: int) -> str:
        """A word for one candidate that any shell passes as it is, and that can mean nothing else."""
        name = self._sensors.names[index] if self._sensors.names else ""
        is_unique = re.fullmatch(r"\w[\w.-]*", name) and self._names[name] == [index]
        if is_unique and not self._site_has_more(name) and self._other_index(name) is None:
            return name
        return f"@{index}" if index in self._numbered else str(index)

    def _listed(self, indices: list[int]) -> str:
        return " ".join(f"@{index}" for index in indices)

    def _other_index(self, label: str) -> int | None:
        """The index that a label could be taken for, if that is another candidate. No index has leading zeros."""
        if re.fullmatch("0|[1-9][0-9]*", label) and int(label) < len(self._sensors):
            if self._labelled[label] != [int(label)]:
                return int(label)
        return None

    def _find(self, text: str) -> list[int]:
        is_index = re.fullmatch("@?[0-9]+", text) and int(text.lstrip("@")) < len(self._sensors)
        if is_index and text.startswith("@"):
            return [int(text[1:])]
        if is_index and text not in self:
            self._warn_of_numbered_labels(int(text))
            return [int(text)]
        found = super()._find(text)
        index = self._other_index(text)
        if index is not None:
            warn(
                None,
                f"{text} is taken as a name, which stands for {self._listed(found)}. For the index {index}, which is "
                f"{describe(self._sensors, index)}, write @{index}.",
            )
        return found

    def _warn_of_numbered_labels(self, index: int) -> None:
        others = [label for label in self._numbered.get(index, ()) if self._labelled[label] != [index]]
        if others:
            warn(
                None,
                f"{index} is taken as an index, which is {describe(self._sensors, index)}. For the name "
                f"{others[0]!r}, write it in full. For the index without this warning, write @{index}.",
            )
