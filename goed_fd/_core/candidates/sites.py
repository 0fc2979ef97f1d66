"""What a list of candidates says of their sites, and what it may have left unsaid."""

from collections import defaultdict

import numpy as np

from goed_fd._core.candidates.spelling import as_label, is_blank
from goed_fd._core.candidates.table import Table, cell_at, listed


def prices_of_sites(given: list[float | None], sites: list[str], lines: list[int]) -> list[float]:
    """Each row's site_cost. A site's price may stand in just one of its rows. A row without either pays none."""
    known = {site: price for site, price in zip(sites, given, strict=True) if site and price is not None}
    prices = []
    for site, price, line in zip(sites, given, lines, strict=True):
        if site and site not in known:
            raise ValueError(f"row {line} has no value for site_cost, nor has any other row of {site!r}. Fill one in.")
        prices.append(known.get(site, 0.0) if price is None else price)
    return prices


def warn_of_blank_sites(
    table: Table, sites: list[str], given: list[float | None], points: np.ndarray, lines: list[int]
) -> None:
    """Say so if a row seems to continue the site above it, as it does where merged cells were saved as text.

    Such a row has no site, has no price or the same one, and differs from that site in its depth alone.
    """
    # The last coordinate may be the depth, unless it is the only one.
    on_the_map = points[:, : max(1, points.shape[1] - 1)].tolist()
    doubtful = []
    above = None
    for row, site in enumerate(sites):
        if site:
            above = row
        elif above is None or on_the_map[row] != on_the_map[above]:
            above = None
        elif given[row] != 0 and given[row] in (None, given[above]):
            doubtful.append(lines[row])
    if doubtful:
        table.warnings.append(
            f"has rows with a blank site ({listed(doubtful)}) at the place of the site above them, as when merged "
            "cells are saved as text. They do not share that site or its price. Write the site in each of its rows; "
            "or, if such a row has none, a site_cost of 0."
        )


def sites_without_prices(
    table: Table, rows: list[list[str]], names: list[str] | None, points: np.ndarray
) -> list[str] | None:
    """The sites of a list that has no site_cost, if it has any.

    A column that is headed "site" may hold the stations' names, or whole field areas, within which `min_distance` must
    still hold. So it is taken for sites only where each label that several candidates share has one place on the map.
    """
    header = table.header
    place = header.possible_sites()
    if place is None:
        return None
    cells = [cell_at(row, place) for row in rows]
    labels = ["" if is_blank(cell) else as_label(cell) for cell in cells]
    members = defaultdict(list)
    for row, label in enumerate(labels):
        if label:
            members[label].append(row)

    def has_several_candidates(group: list[int]) -> bool:
        # Rows with one name and one depth are one station, which the list repeats.
        identities = {(names[row] if names else "", *points[row, 2:]) for row in group}
        return len(identities) > 1

    shared = [group for group in members.values() if has_several_candidates(group)]
    if not shared:
        return None
    if all((points[group, :2] == points[group[0], :2]).all() for group in shared):
        return labels
    if header.keys[place] in ("site", "borehole"):
        table.warnings.append(
            f"has a column {header.cells[place]!r} that was not read as sites, as there is no site_cost and its "
            f"candidates differ in x or y. Pass columns={ {'site': header.cells[place]}!r} if min_distance should hold "
            "only between sites, and otherwise columns={'site': None}."
        )
    return None
