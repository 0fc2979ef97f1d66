"""What a criterion's value means, and how it is shown. Everything that differs between criteria in that is here."""

import math
from dataclasses import dataclass, replace
from typing import Literal

BUILT_IN = ("A", "D", "Gl", "Gq", "Gs", "Exceedance")


@dataclass(frozen=True)
class Measure:
    """The `label` of what is shown for a value, and how that comes from the value.

    `scale` is "root" for a variance that is shown as a standard deviation, "gain" for a negative number that is shown
    with its sign turned, and "plain" for a value that is shown as it is. `quantity` names the value itself.
    """

    label: str
    scale: Literal["root", "gain", "plain"]
    quantity: str

    @property
    def has_std(self) -> bool:
        """Whether the square root of the value is a standard deviation."""
        return self.quantity in ("variance", "criterion")

    def shown(self, value: float) -> float:
        """A value as people read it."""
        if self.scale == "root":
            return math.sqrt(max(value, 0.0))
        return 0.0 - value if self.scale == "gain" else value

    def shown_error(self, value: float, error: float) -> float:
        """The standard error of what is shown, from that of the value."""
        return error / (2 * math.sqrt(abs(value))) if self.scale == "root" else error


_GOAL = Measure("goal deviation", "root", "variance")
_MEASURES = {
    "A": Measure("field deviation", "root", "variance"),
    "D": Measure("information gain", "gain", "information"),
    "Exceedance": Measure("expected p(1 - p)", "plain", "p(1 - p)"),
    **dict.fromkeys(("Gl", "Gq", "Gs"), _GOAL),
}


def measure_of(name: str, of: str | None = None, goals: list[str] | None = None) -> Measure:
    """The measure of a criterion with this name, for the unknown `of` or for several `goals`."""
    measure = _MEASURES.get(name, Measure("criterion", "plain", "criterion"))
    if of is not None:
        return replace(measure, label=f"deviation of {of}")
    return measure if goals is None else replace(measure, label="weighted deviation")
