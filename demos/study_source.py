"""Section 5.1 of the paper: A-optimal, G_q-optimal and random designs for a quadratic goal."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import goed_fd as goed
from command_line import arguments
from paper_problems import source
from study_tools import COLOURS, WORLD, Study, boxes, first, share, table

options = arguments(__doc__, output="results/source", quick=False)
cells, sizes, samples, draws = (11, [3, 5, 20], 30, 3) if options.quick else (29, list(range(3, 21)), 500, 100)

case = source(cells, comm=MPI.COMM_SELF, reuse_solvers=True)
study = Study(case, options.output)
criteria = {"A": goed.AOptimal(study.problem), "Gq": goed.GqOptimal(study.problem, case.goal)}
greedy = {name: goed.place_sensors(criterion, 20, "greedy") for name, criterion in criteria.items()}
densities = study.goal_samples(greedy, sizes, samples)

# The goal is quadratic, so goal_moments gives its posterior variance without sampling.
random = np.random.default_rng(0)
designs = {name: [[first(design, size) for size in sizes]] for name, design in greedy.items()}
designs["random"] = [[tuple(random.choice(225, size, replace=False)) for size in sizes] for _ in range(draws)]
found = share(
    lambda chosen: study.posterior(chosen).goal_moments(case.goal),
    (chosen for each in designs.values() for row in each for chosen in row),
    "Goal deviations",
)
std = {name: np.sqrt([[found[chosen].variance for chosen in row] for row in each]) for name, each in designs.items()}
if WORLD.rank:
    sys.exit()

study.fields("truth", {"True source": case.truth, "True state": study.state}, columns=2)
posterior = study.posterior(range(len(case.sensors)))
drawn = {f"Posterior sample {i}": sample for i, sample in enumerate(posterior.sample(3, seed=0), 1)}
study.fields("posterior", {"MAP point, all candidates": posterior.mean, **drawn}, vmin=-1, vmax=8)
study.designs(criteria)
study.violins("densities", densities, sizes)
study.save(goed.plot.spectrum(study.problem.misfit_eigenpairs(120)[0]), "spectrum")

figure, panels = plt.subplots(2, 2, figsize=(9, 7), sharex="row", layout="constrained")
for (above, below), (name, criterion) in zip(panels.T, criteria.items(), strict=True):
    five = goed.place_sensors(criterion, 5, "greedy")
    goed.plot.goal_densities({f"{name}, 5 sensors": densities[name][sizes.index(5)]}, above, truth=study.true_goal)
    study.outline(goed.plot.design(five, study.posterior(five).std(), below, label="deviation", vmin=0.3, vmax=2.2))
study.save(figure, "five_sensors")

figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
boxes(axes, std["random"], np.array(sizes), "0.75", f"{draws} random designs", 0.5)
for name in criteria:
    axes.plot(sizes, std[name][0], "o-", color=COLOURS[name], label=name, zorder=5)
axes.set(xlabel="sensors", ylabel="posterior deviation of the goal", yscale="log", xticks=sizes)
axes.legend()
study.save(figure, "random_designs")

table(
    study.folder,
    "numbers",
    [
        {
            "sensors": size,
            **{f"std_{name}": std[name][0, i] for name in criteria},
            **{f"bias_{name}": found[designs[name][0][i]].mean - study.true_goal for name in criteria},
            "std_random_median": np.median(std["random"][:, i]),
            "std_random_best": std["random"][:, i].min(),
            **{f"random_beaten_by_{name}": int((std["random"][:, i] > std[name][0, i]).sum()) for name in criteria},
        }
        for i, size in enumerate(sizes)
    ],
)
print(f"Saved the figures and numbers.csv in {study.folder}")
