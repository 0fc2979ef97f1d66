"""Section 5.1 of the paper: A-optimal, G_q-optimal and random designs for a quadratic goal."""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import goed_fd as goed
from command_line import arguments
from paper_problems import source
from study_tools import COLOURS, LABELS, WORLD, Chosen, Study, boxes, first, share, table

options = arguments(__doc__, output="results/source", quick=False)
if options.quick:
    cells = 11
    sizes = [3, 5, 20]
    samples = 30
    random_designs = 3
else:
    cells = 29
    sizes = list(range(3, 21))
    samples = 500
    random_designs = 100

case = source(cells, comm=MPI.COMM_SELF, reuse_solvers=True)
study = Study(case, options.output)
candidates = len(case.sensors)
criteria = {"A": goed.AOptimal(study.problem), "Gq": goed.GqOptimal(study.problem, case.goal)}
greedy = {name: goed.place_sensors(criterion, max(sizes), "greedy") for name, criterion in criteria.items()}
densities = study.goal_samples(greedy, sizes, samples)

# A series has a design of each size.
greedy_series = {name: [first(design, size) for size in sizes] for name, design in greedy.items()}
random = np.random.default_rng(0)
random_series = []
for _ in range(random_designs):
    random_series.append([tuple(random.choice(candidates, size, replace=False)) for size in sizes])


def goal_moments(chosen: Chosen) -> Any:
    """The goal is quadratic, so its posterior mean and variance need no sampling."""
    return study.posterior(chosen).goal_moments(case.goal)


all_series = [*greedy_series.values(), *random_series]
moments = share(goal_moments, [chosen for series in all_series for chosen in series], "Goal deviations")
if WORLD.rank > 0:
    sys.exit()


def deviations(series: list[Chosen]) -> np.ndarray:
    """The goal's posterior standard deviation, at each size."""
    return np.sqrt([moments[chosen].variance for chosen in series])


std = {name: deviations(series) for name, series in greedy_series.items()}
random_std = np.array([deviations(series) for series in random_series])

study.fields("truth", {"True source": case.truth, "True state": study.state}, columns=2)
posterior = study.posterior(range(candidates))
fields = {"MAP point, all candidates": posterior.mean}
for number, sample in enumerate(posterior.sample(3, seed=0), start=1):
    fields[f"Posterior sample {number}"] = sample
study.fields("posterior", fields, vmin=-1, vmax=8)
study.designs(criteria)
study.violins("densities", densities, sizes)
eigenvalues = study.problem.misfit_eigenpairs(120)[0]
study.save(goed.plot.spectrum(eigenvalues), "spectrum")

figure, panels = plt.subplots(2, 2, figsize=(9, 7), sharex="row", layout="constrained")
for column, (name, criterion) in enumerate(criteria.items()):
    above, below = panels[:, column]
    five = goed.place_sensors(criterion, 5, "greedy")
    goal_samples = densities[name][sizes.index(5)]
    goed.plot.goal_densities({f"{LABELS[name]}, 5 sensors": goal_samples}, above, truth=study.true_goal)
    goed.plot.design(five, study.posterior(five).std(), below, label="deviation", vmin=0.3, vmax=2.2)
    study.outline(below)
study.save(figure, "five_sensors")

figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
boxes(axes, random_std, np.array(sizes), colour="0.75", label=f"{random_designs} random designs", width=0.5)
for name in criteria:
    axes.plot(sizes, std[name], "o-", color=COLOURS[name], label=LABELS[name], zorder=5)
axes.set(xlabel="sensors", ylabel="posterior deviation of the goal", yscale="log", xticks=sizes)
axes.legend()
study.save(figure, "random_designs")

rows = []
for i, size in enumerate(sizes):
    row: dict[str, Any] = {"sensors": size}
    for name in criteria:
        row[f"std_{name}"] = std[name][i]
    for name, series in greedy_series.items():
        row[f"bias_{name}"] = moments[series[i]].mean - study.true_goal
    row["std_random_median"] = np.median(random_std[:, i])
    row["std_random_best"] = random_std[:, i].min()
    for name in criteria:
        row[f"random_beaten_by_{name}"] = np.count_nonzero(random_std[:, i] > std[name][i])
    rows.append(row)
table(study.folder, "numbers", rows)
print(f"Saved the figures and numbers.csv in {study.folder}")
