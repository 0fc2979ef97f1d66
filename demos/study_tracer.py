"""Section 5.2 of the paper: A-, G_l- and G_q-optimal designs for a nonlinear goal, over many expansion points.

Every posterior uses the same random numbers, with the goal's quadratic expansion as a control variate.
Run it under ``mpiexec -n 2`` to halve its time.
"""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import goed_fd as goed
from command_line import arguments
from paper_problems import tracer
from study_tools import COLOURS, WORLD, Chosen, Study, boxes, first, share, table

options = arguments(__doc__, output="results/tracer", quick=False)
cells, sizes, extra_points, samples, density_samples = (
    (11, [3, 5, 20], 2, 8, 20) if options.quick else (29, list(range(3, 21)), 20, 64, 300)
)

case = tracer(cells, comm=MPI.COMM_SELF, reuse_solvers=True)
study = Study(case, options.output)
points = [case.prior.mean, *case.prior.sample(extra_points, seed=0)]
criteria: dict[str, list[goed.Criterion]] = {
    "A": [goed.AOptimal(study.problem)],
    "Gl": [goed.GlOptimal(study.problem, case.goal, at=point) for point in points],
    "Gq": [goed.GqOptimal(study.problem, case.goal, at=point) for point in points],
}
greedy = {name: [goed.place_sensors(criterion, 20, "greedy") for criterion in each] for name, each in criteria.items()}
densities = study.goal_samples({name: each[0] for name, each in greedy.items()}, sizes, density_samples)


def variation(chosen: Chosen) -> tuple[float, float, float]:
    """The true goal's posterior coefficient of variation, the relative sampling error of that, and the bias."""
    check = study.posterior(chosen).check_quadratic(case.goal, samples, seed=1)
    return check.std / check.mean, check.std_error / check.std, check.mean - study.true_goal


wanted = (first(design, size) for each in greedy.values() for design in each for size in sizes)
found = share(variation, wanted, "Coefficients of variation")
cv, error, bias = (
    {name: np.array([[found[first(d, size)][i] for size in sizes] for d in each]) for name, each in greedy.items()}
    for i in range(3)
)
if WORLD.rank:
    sys.exit()

kappa, concentration = case.extras["permeability"], case.extras["concentration"]
fields = {
    "True source": case.truth,
    "Permeability": kappa,
    "True pressure": study.state,
    "Darcy speed": -kappa * fd.grad(study.state),
    "MAP point, all candidates": study.posterior(range(len(case.sensors))).mean,
    "Tracer release": case.extras["release"],
}
study.fields("fields", fields, columns=3)
drawn = study.posterior(np.random.default_rng(0).choice(len(case.sensors), 3, replace=False)).sample(4, seed=0)
study.fields("concentrations", {f"3 random sensors, sample {i}": concentration(m) for i, m in enumerate(drawn, 1)})
study.designs({name: each[0] for name, each in criteria.items()})
for other in ("A", "Gl"):
    study.violins(f"densities_{other}_Gq", {name: densities[name] for name in (other, "Gq")}, sizes)

figure, axes = plt.subplots(figsize=(10, 4.2), layout="constrained")
axes.plot(sizes, cv["A"][0], "o-", color=COLOURS["A"], label="A")
for name, shift in (("Gl", -0.18), ("Gq", 0.18)):
    boxes(axes, cv[name], np.array(sizes) + shift, COLOURS[name], f"{name}, {len(points)} expansion points", 0.3)
axes.set(xlabel="sensors", ylabel="coefficient of variation of the goal", xticks=sizes, ylim=(0, None))
axes.legend()
study.save(figure, "variation")

table(
    study.folder,
    "numbers",
    [
        {
            "sensors": size,
            **{f"cv_{name}": np.median(cv[name][:, i]) for name in cv},
            **{f"cv_{name}_at_mean": cv[name][0, i] for name in ("Gl", "Gq")},
            **{f"cv_{name}_iqr": np.ptp(np.percentile(cv[name][:, i], [25, 75])) for name in ("Gl", "Gq")},
            **{f"abs_bias_{name}": np.median(abs(bias[name][:, i])) for name in cv},
            "sampling_error_median": np.median(errors := np.concatenate([each[:, i] for each in error.values()])),
            "sampling_error_max": errors.max(),
        }
        for i, size in enumerate(sizes)
    ],
)
print("Gl and Gq are medians over the expansion points; sampling errors are relative to each CV.")
print(f"Saved the figures and numbers.csv in {study.folder}")
