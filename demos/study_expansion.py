"""Does averaging G_q over prior samples give better tracer designs than expanding at the prior mean?

Each design is judged by the true goal's posterior variance, averaged over truths drawn from the prior.
"""

import numpy as np
from mpi4py import MPI

import goed_fd as goed
from command_line import arguments
from paper_problems import tracer
from study_tools import WORLD, Study, share, table

options = arguments(__doc__, output="results/expansion", quick=False)
cells, sizes, points, truths, samples = (11, [3], 2, 3, 6) if options.quick else (29, [3, 5, 10], 20, 300, 32)

case = tracer(cells, comm=MPI.COMM_SELF, reuse_solvers=True)
study = Study(case, options.output)
problem = study.problem
criteria = [goed.GqOptimal(problem, case.goal, at) for at in (None, case.prior.sample(points, seed=0))]
designs = [[tuple(goed.place_sensors(criterion, size)) for criterion in criteria] for size in sizes]
surveys = [problem.simulate(truth, seed=i) for i, truth in enumerate(case.prior.sample(truths, seed=1))]


def variance(task: tuple[tuple, int]) -> float:
    design, i = task
    posterior = problem.posterior(design, surveys[i][list(design)])
    return posterior.check_quadratic(case.goal, samples, seed=2 + i).std ** 2


found = share(variance, ((d, i) for i in range(truths) for pair in designs for d in pair), "Simulated truths")
rows = []
for size, pair in zip(sizes, designs, strict=True):
    at_mean, averaged = (np.array([found[design, i] for i in range(truths)]) for design in pair)
    ratio = averaged.mean() / at_mean.mean()
    rows.append(
        {
            "sensors": size,
            "Gq_at_mean": criteria[0](pair[0]),
            "true_variance_at_mean": at_mean.mean(),
            "true_variance_averaged": averaged.mean(),
            "ratio": ratio,
            "ratio_error": np.std(averaged - ratio * at_mean, ddof=1) / (at_mean.mean() * truths**0.5),
        }
    )
if WORLD.rank == 0:
    table(study.folder, "numbers", rows)
