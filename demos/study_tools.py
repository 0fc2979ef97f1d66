"""What the studies share. Each rank holds its own small mesh and takes a share of the designs; rank 0 draws."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import goed_fd as goed
from goed_fd._core.files import write_atomically
from goed_fd._core.progress import progress
from goed_fd._core.tables import text_table
from paper_problems import Case

WORLD = MPI.COMM_WORLD
COLOURS = {"A": "tab:blue", "Gl": "tab:green", "Gq": "tab:orange"}
LABELS = {"A": "A", "Gl": "$G_\\ell$", "Gq": "$G_q$"}
Chosen = tuple[int, ...]
"""A design's indices, in a form that can be a key."""


def share(work: Callable[[Any], Any], items: Iterable, label: str) -> dict:
    """Work once on each distinct item, on whichever rank's turn it is. Every rank gets all the results."""
    distinct = list(dict.fromkeys(items))
    mine = distinct[WORLD.rank :: WORLD.size]
    my_results = {item: work(item) for item in progress(mine, label)}
    results = {}
    for of_one_rank in WORLD.allgather(my_results):
        results.update(of_one_rank)
    return results


def first(design: goed.Design, size: int) -> Chosen:
    """A greedy design's first sensors, which are the greedy design of that size."""
    return tuple(sorted(design[:size].tolist()))


def as_text(entry: Any) -> str:
    """An entry of a table. A real number has four digits."""
    return f"{entry:.4g}" if isinstance(entry, float) else str(entry)


def table(folder: str | Path, name: str, rows: list[dict[str, Any]]) -> None:
    """Print a table, and save it as CSV."""
    columns = {}
    for heading in rows[0]:
        columns[heading] = [as_text(row[heading]) for row in rows]
    content = io.StringIO()
    writer = csv.writer(content)
    writer.writerow(columns.keys())
    writer.writerows(zip(*columns.values(), strict=True))
    Path(folder).mkdir(parents=True, exist_ok=True)
    write_atomically(Path(folder) / f"{name}.csv", content.getvalue().encode, MPI.COMM_SELF)
    print(text_table(columns), flush=True)


class Study:
    """One problem with data simulated from its true parameter, and a folder for the results."""

    def __init__(self, case: Case, output: str) -> None:
        self.case = case
        self.folder = Path(output)
        self.folder.mkdir(parents=True, exist_ok=True)

        # The derivatives are checked once, and not again for each of a thousand posteriors.
        case.problem(check=True)
        self.problem = case.problem(check=False)
        self.data = self.problem.simulate(case.truth, seed=0)
        self.state = case.forward(case.truth)
        self.true_goal = float(case.goal(case.truth))

    def posterior(self, chosen: Iterable[int]) -> goed.Posterior:
        """After these candidates' share of the data."""
        indices = list(chosen)
        return self.problem.posterior(indices, self.data[indices])

    def goal_samples(self, designs: dict[str, goed.Design], sizes: Sequence[int], count: int) -> dict[str, list]:
        """The true goal over posterior samples, from the same random numbers for every design."""

        def sample(chosen: Chosen) -> np.ndarray:
            return self.posterior(chosen).goal_samples(self.case.goal, count, seed=1)

        wanted = [first(design, size) for design in designs.values() for size in sizes]
        found = share(sample, wanted, "Goal densities")
        samples = {}
        for name, design in designs.items():
            samples[name] = [found[first(design, size)] for size in sizes]
        return samples

    def save(self, figure: Any, name: str) -> None:
        """Write a figure into the folder, from this rank alone."""
        goed.plot.save(figure, self.folder / f"{name}.png", comm=MPI.COMM_SELF, dpi=110)

    def outline(self, axes: Any) -> None:
        """Draw the boxes of the goal's region."""
        for left, right, bottom, top in self.case.boxes:
            axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color="black", lw=1)

    def fields(self, name: str, fields: dict[str, Any], columns: int = 4, **style: Any) -> None:
        """Draw some fields side by side."""
        rows = math.ceil(len(fields) / columns)
        figure, panels = plt.subplots(rows, columns, figsize=(3.6 * columns, 3 * rows), layout="constrained")
        for axes, (title, field) in zip(panels.flat, fields.items(), strict=True):
            goed.plot.field(field, axes, **style)
            self.outline(axes)
            axes.set_title(title)
        self.save(figure, name)

    def designs(self, criteria: Mapping[str, goed.Criterion]) -> None:
        """Draw greedy designs of 5, 10, 15 and 20 sensors over the true state."""
        sizes = (5, 10, 15, 20)
        rows = len(criteria)
        figure, panels = plt.subplots(rows, len(sizes), figsize=(11, 2.8 * rows), layout="constrained")
        for row, (name, criterion) in zip(panels, criteria.items(), strict=True):
            for axes, size in zip(row, sizes, strict=True):
                design = goed.place_sensors(criterion, size, "greedy")
                goed.plot.design(design, self.state, axes, colorbar=False)
                self.outline(axes)
                axes.set(title=f"{LABELS[name]}, {size} sensors", xticks=[], yticks=[])
        self.save(figure, "designs")

    def violins(self, name: str, samples: dict[str, list], sizes: Sequence[int]) -> None:
        """Draw two criteria's goal densities back to back, for each number of sensors."""
        axes: Any
        figure, axes = plt.subplots(figsize=(11, 4), layout="constrained")
        for (label, at_each_size), side in zip(samples.items(), ("low", "high"), strict=True):
            bodies = axes.violinplot(at_each_size, sizes, widths=0.9, showextrema=False, side=side)["bodies"]
            plt.setp(bodies, color=COLOURS[label], alpha=0.8)
            bodies[0].set_label(LABELS[label])
        axes.axhline(self.true_goal, color="black", ls="--", label="true value")
        axes.set(xlabel="sensors", ylabel="goal", xticks=sizes)
        axes.legend()
        self.save(figure, name)


def boxes(axes: Any, values: np.ndarray, positions: np.ndarray, colour: str, label: str, width: float) -> None:
    """A box for each column of values."""
    axes.boxplot(
        values,
        positions=positions,
        widths=width,
        label=label,
        manage_ticks=False,
        patch_artist=True,
        boxprops={"facecolor": colour},
        medianprops={"color": "black"},
        flierprops={"ms": 3, "mec": colour},
    )
