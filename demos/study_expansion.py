"""Does averaging G_q over prior samples give better tracer designs than expanding at the prior mean?

Each design is judged by the true goal's posterior variance, averaged over truths drawn from the prior.
"""

import numpy as np
from mpi4py import MPI

import goed_fd as goed
from command_line import arguments
from paper_problems import tracer
from study_tools import WORLD, Chosen, Study, share, table

options = arguments(__doc__, output="results/expansion", quick=False)
if options.quick:
    cells = 11
    sizes = [3]
    point_count = 2
    truth_count = 3
    samples = 6
else:
    cells = 29
    sizes = [3, 5, 10]
    point_count = 20
    truth_count = 300
    samples = 32

case = tracer(cells, comm=MPI.COMM_SELF, reuse_solvers=True)
study = Study(case, options.output)
problem = study.problem
expansion_points = case.prior.sample(point_count, seed=0)
criteria = {
    "at_mean": goed.GqOptimal(problem, case.goal),
    "averaged": goed.GqOptimal(problem, case.goal, at=expansion_points),
}
designs = {}
for size in sizes:
    for name, criterion in criteria.items():
        designs[name, size] = tuple(goed.place_sensors(criterion, size))

truths = case.prior.sample(truth_count, seed=1)
surveys = [problem.simulate(truth, seed=number) for number, truth in enumerate(truths)]


def true_variance(task: tuple[Chosen, int]) -> float:
    """Of the goal, after a design's readings of the truth with this number."""
    design, number = task
    data = surveys[number][list(design)]
    posterior = problem.posterior(design, data)
    seed = 2 + number  # The seeds 0 and 1 drew the expansion points and the truths.
    return posterior.check_quadratic(case.goal, samples, seed=seed).std ** 2


tasks = [(design, number) for number in range(truth_count) for design in designs.values()]
variances = share(true_variance, tasks, "Simulated truths")


def over_the_truths(design: Chosen) -> np.ndarray:
    """A design's true variance for each truth."""
    return np.array([variances[design, number] for number in range(truth_count)])


rows = []
for size in sizes:
    at_mean = over_the_truths(designs["at_mean", size])
    averaged = over_the_truths(designs["averaged", size])
    ratio = averaged.mean() / at_mean.mean()

    # This is the delta method's standard error, for a ratio of two means over the same truths.
    scatter = np.std(averaged - ratio * at_mean, ddof=1)
    ratio_error = scatter / (at_mean.mean() * truth_count**0.5)
    row = {
        "sensors": size,
        "Gq_at_mean": criteria["at_mean"](designs["at_mean", size]),
        "true_variance_at_mean": at_mean.mean(),
        "true_variance_averaged": averaged.mean(),
        "ratio": ratio,
        "ratio_error": ratio_error,
    }
    rows.append(row)
if WORLD.rank == 0:
    table(study.folder, "numbers", rows)
