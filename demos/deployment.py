"""A deployment on the tracer problem: an installed gauge, a forbidden zone, costs, spacing and a budget."""

from pathlib import Path

import numpy as np
from matplotlib.patches import Circle

import goed_fd as goed
from command_line import arguments, say
from paper_problems import tracer

options = arguments(__doc__, output="results/deployment", budget=12.0)
folder = Path(options.output)
folder.mkdir(parents=True, exist_ok=True)

case = tracer()
points = case.sensors.points

# One gauge is in the ground already, and so costs nothing. A new one costs more the farther it is from the road
# along the bottom edge. None may go in the nature reserve.
installed = int(np.linalg.norm(points - (0.8, 0.8), axis=1).argmin())
cost = np.round(1 + 2 * points[:, 1], 1)
cost[installed] = 0
centre, radius = (0.27, 0.55), 0.16
reserve = np.flatnonzero(np.linalg.norm(points - centre, axis=1) < radius)
names = [f"{'ABCDEFGHIJKLM'[index // 13]}{index % 13 + 1}" for index in range(len(points))]

problem = goed.InverseProblem(case.forward, case.prior, goed.Sensors(points, case.sensors.noise_std, cost, names))
criterion = goed.GqOptimal(problem, case.goal)
rules: dict = {"fixed": [installed], "forbidden": reserve, "min_distance": 0.15}

design = goed.place_sensors(criterion, budget=options.budget, **rules)
say(design)
greedy = goed.place_sensors(criterion, search="greedy", budget=options.budget, **rules)
say(f"For the same budget, a greedy search leaves {greedy.std:.4g}.")

# Or turn the question round: how few gauges bring the deviation down to 0.0005?
enough = goed.place_sensors(criterion, target_std=5e-4, **rules)
say(f"A deviation of 0.0005 takes {len(enough)} gauges, which cost {cost[enough.indices].sum():g}.")

# G_q rests on a quadratic model of the goal. Try it on the posterior of one simulated survey.
posterior = problem.posterior(design, problem.simulate(case.prior.sample(1, seed=0)[0], design, seed=0))
say(posterior.check_quadratic(case.goal, at=case.prior.mean))

design.save(folder / "design.json")
design.to_csv(folder / "design.csv")
axes = goed.plot.design(design, case.forward(case.prior.mean), candidates=points, label="pressure")
axes.add_patch(Circle(centre, radius, hatch="//", fill=False, color="white", label="reserve"))
axes.plot(*points[installed], "s", ms=14, mfc="none", mec="orange", mew=2, label="installed")
axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=4, facecolor="0.8")
axes.set_title(f"{len(design)} gauges for a budget of {options.budget:g}")
goed.plot.save(axes, folder / "design.png")
say(f"Saved design.json, design.csv and design.png in {folder}")
