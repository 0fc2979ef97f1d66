"""What was asked of a design."""

from dataclasses import dataclass
from typing import NamedTuple


class Quota(NamedTuple):
    """A group's candidates, and the `least` and the `most` sensors among them. ``None`` sets no upper limit."""

    indices: tuple[int, ...]
    least: int
    most: int | None


@dataclass(frozen=True)
class Request:
    """The arguments of `place_sensors`, checked, and with candidates as indices. `size` is its k."""

    size: int | None = None
    budget: float | None = None
    target_std: float | None = None
    fixed: tuple[int, ...] = ()
    forbidden: tuple[int, ...] = ()
    min_distance: float = 0.0
    quotas: tuple[Quota, ...] = ()
    survive: int = 0
    search: str = "auto"
    seed: int = 0
    prove: float = 0.0
