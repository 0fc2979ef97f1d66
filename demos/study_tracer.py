"""Section 5.2 of the paper: A-, G_l- and G_q-optimal designs for a nonlinear goal, over many expansion points.

Every posterior uses the same random numbers, with the goal's quadratic expansion as a control variate.
Run it under ``mpiexec -n 2`` to halve its time.
"""

import sys
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import goed_fd as goed
from command_line import arguments
from paper_problems import tracer
from study_tools import COLOURS, LABELS, WORLD, Chosen, Study, boxes, first, share, table

options = arguments(__doc__, output="results/tracer", quick=False)
if options.quick:
    cells = 11
    sizes = [3, 5, 20]
    extra_points = 2
    samples = 8
    density_samples = 20
else:
    cells = 29
    sizes = list(range(3, 21))
    extra_points = 20
    samples = 64
    density_samples = 300

case = tracer(cells, comm=MPI.COMM_SELF, reuse_solvers=True)
study = Study(case, options.output)
candidates = len(case.sensors)

# G_l and G_q have a criterion, and a design, for each expansion point. The first is the prior mean.
points = [case.prior.mean, *case.prior.sample(extra_points, seed=0)]
criteria: dict[str, list[goed.Criterion]] = {
    "A": [goed.AOptimal(study.problem)],
    "Gl": [goed.GlOptimal(study.problem, case.goal, at=point) for point in points],
    "Gq": [goed.GqOptimal(study.problem, case.goal, at=point) for point in points],
}
greedy = {}
for name, at_each_point in criteria.items():
    greedy[name] = [goed.place_sensors(criterion, max(sizes), "greedy") for criterion in at_each_point]
greedy_at_mean = {name: designs[0] for name, designs in greedy.items()}
densities = study.goal_samples(greedy_at_mean, sizes, density_samples)


def variation(chosen: Chosen) -> dict[str, float]:
    """The true goal's posterior coefficient of variation, the relative sampling error of that, and the bias."""
    check = study.posterior(chosen).check_quadratic(case.goal, samples, seed=1)
    return {"cv": check.std / check.mean, "error": check.std_error / check.std, "bias": check.mean - study.true_goal}


wanted = []
for designs in greedy.values():
    wanted += [first(design, size) for design in designs for size in sizes]
variations = share(variation, wanted, "Coefficients of variation")
if WORLD.rank > 0:
    sys.exit()


def tabulate(name: str, quantity: str) -> np.ndarray:
    """One quantity of a criterion's designs, with a row for each expansion point and a column for each size."""
    rows = []
    for design in greedy[name]:
        rows.append([variations[first(design, size)][quantity] for size in sizes])
    return np.array(rows)


cv = {name: tabulate(name, "cv") for name in criteria}
bias = {name: tabulate(name, "bias") for name in criteria}
sampling_errors = np.vstack([tabulate(name, "error") for name in criteria])

kappa = case.extras["permeability"]
fields = {
    "True source": case.truth,
    "Permeability": kappa,
    "True pressure": study.state,
    "Darcy speed": -kappa * fd.grad(study.state),
    "MAP point, all candidates": study.posterior(range(candidates)).mean,
    "Tracer release": case.extras["release"],
}
study.fields("fields", fields, columns=3)

three_at_random = np.random.default_rng(0).choice(candidates, 3, replace=False)
concentrations = {}
for number, sample in enumerate(study.posterior(three_at_random).sample(4, seed=0), start=1):
    concentrations[f"3 random sensors, sample {number}"] = case.extras["concentration"](sample)
study.fields("concentrations", concentrations)

study.designs({name: at_each_point[0] for name, at_each_point in criteria.items()})
for other in ("A", "Gl"):
    study.violins(f"densities_{other}_Gq", {other: densities[other], "Gq": densities["Gq"]}, sizes)

figure, axes = plt.subplots(figsize=(10, 4.2), layout="constrained")
axes.plot(sizes, cv["A"][0], "o-", color=COLOURS["A"], label="A")
side_by_side = {"Gl": -0.18, "Gq": 0.18}
for name, shift in side_by_side.items():
    label = f"{LABELS[name]}, {len(points)} expansion points"
    boxes(axes, cv[name], np.array(sizes) + shift, COLOURS[name], label, width=0.3)
axes.set(xlabel="sensors", ylabel="coefficient of variation of the goal", xticks=sizes, ylim=(0, None))
axes.legend()
study.save(figure, "variation")

rows = []
for i, size in enumerate(sizes):
    row: dict[str, Any] = {"sensors": size}
    for name in criteria:
        row[f"cv_{name}"] = np.median(cv[name][:, i])
    for name in ("Gl", "Gq"):
        row[f"cv_{name}_at_mean"] = cv[name][0, i]
    for name in ("Gl", "Gq"):
        lower_quartile, upper_quartile = np.percentile(cv[name][:, i], [25, 75])
        row[f"cv_{name}_iqr"] = upper_quartile - lower_quartile
    for name in criteria:
        row[f"abs_bias_{name}"] = np.median(abs(bias[name][:, i]))
    row["sampling_error_median"] = np.median(sampling_errors[:, i])
    row["sampling_error_max"] = sampling_errors[:, i].max()
    rows.append(row)
table(study.folder, "numbers", rows)
print("Gl and Gq are medians over the expansion points; sampling errors are relative to each CV.")
print(f"Saved the figures and numbers.csv in {study.folder}")
