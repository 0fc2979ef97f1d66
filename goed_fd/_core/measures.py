"""What a criterion's value means, and how it is shown. Everything that differs between criteria in that is here."""

import math
from dataclasses import dataclass, replace
from typing import Literal

PURPOSES = {
    "A": "to map the unknown most closely (A)",
    "D": "to gain the most information (D)",
    "Gl": "to predict the goal most closely (G_l, linear)",
    "Gq": "to predict the goal most closely (G_q, quadratic)",
    "Gs": "to predict the goal most closely (G_s, sampled)",
    "Exceedance": "to decide whether the goal exceeds its limit",
}
"""What each built-in criterion chooses sensors for."""
BUILT_IN = tuple(PURPOSES)

RESTS_ON = {
    None: "",
    "exact": "These values are exact for the model and the uncertainties that were given.",
    "matrices": "These values are exact for the given matrices.",
    "approximation": "These values are approximations: the calculation was simplified to save time.",
    "point": "These values are estimates: they hold near one assumed state of the unknown. "
    "A rehearsal of the survey checks them.",
    "points": "These values are estimates, averaged over several assumed states of the unknown. "
    "A rehearsal of the survey checks them.",
    "samples": "These values are estimates, averaged over random samples of what the unknown could be.",
}
"""What a criterion's values can rest on, and how a reader is told."""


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
        if self.scale == "gain":
            return 0.0 - value  # as -value would show no gain as -0
        return value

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
