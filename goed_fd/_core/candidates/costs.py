"""What a design costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from goed_fd._core.errors import Indices


@dataclass(frozen=True)
class Costs:
    """For each candidate: the `unit` cost of its sensor, the number of its `site`, and that site's `price`."""

    unit: np.ndarray
    site: np.ndarray
    price: np.ndarray

    @classmethod
    def of(cls, count: int, cost: Any = None, sites: list[str] | None = None, site_cost: Any = None) -> "Costs":
        """From the attributes of `Sensors` or of a `Design`. A site has the number of its first candidate."""
        site = np.arange(count)
        first_at: dict[str, int] = {}
        for index, name in enumerate(sites or ()):
            if name:
                site[index] = first_at.setdefault(name, index)
        unit = np.zeros(count) if cost is None else np.asarray(cost, float)
        price = np.zeros(count) if site_cost is None else np.asarray(site_cost, float)
        return cls(unit, site, price)

    @cached_property
    def has_prices(self) -> bool:
        """Whether any site has to be paid for."""
        return bool(self.price.any())

    @cached_property
    def has_shared_sites(self) -> bool:
        """Whether any site has several candidates."""
        return len(np.unique(self.site)) < len(self.site)

    def sensors_at_site(self, design: Indices) -> np.ndarray:
        """For each candidate, how many of a design's sensors are at its site."""
        return np.bincount(self.site[list(design)], minlength=len(self.site))[self.site]

    def total(self, design: Indices) -> float:
        """The cost of the sensors and of their sites."""
        chosen = list(design)
        sites = self.price[np.unique(self.site[chosen])].sum() if self.has_prices else 0.0
        return float(self.unit[chosen].sum() + sites)

    def opening(self, design: Indices) -> np.ndarray:
        """For each candidate, the price of its site if the design has not paid it."""
        if not self.has_prices:
            return self.price
        return np.where(self.sensors_at_site(design) == 0, self.price, 0.0)

    def added(self, design: Indices) -> np.ndarray:
        """What each candidate would add to a design's cost."""
        return self.unit + self.opening(design)

    def exchanged(self, design: Indices) -> np.ndarray:
        """The change in cost from putting each candidate (columns) in place of each sensor (rows)."""
        chosen = list(design)
        change = self.added(design) - self.unit[chosen, None]
        if self.has_prices:  # a site is closed when its only sensor goes to another
            refund = np.where(self.sensors_at_site(design) == 1, self.price, 0.0)[chosen, None]
            is_elsewhere = self.site != self.site[chosen, None]
            change -= np.where(is_elsewhere, refund, 0.0)
        return change

    def spread(self, design: Indices, offered: np.ndarray) -> np.ndarray:
        """A cost for each `offered` index, with its site's price shared out. No choice among them adds less."""
        offered_at_site = self.sensors_at_site(offered.tolist())[offered]
        return self.unit[offered] + self.opening(design)[offered] / offered_at_site
