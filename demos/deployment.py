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

# The candidates stand in 13 columns of 13, and are named as the squares of a map are.
names = [f"{column}{row}" for column in "ABCDEFGHIJKLM" for row in range(1, 14)]

# One gauge is in the ground already, and so costs nothing. A new one costs more the farther it is from the road
# along the bottom edge.
INSTALLED_NEAR = (0.8, 0.8)
installed = int(np.linalg.norm(points - INSTALLED_NEAR, axis=1).argmin())
from_the_road = points[:, 1]
cost = np.round(1 + 2 * from_the_road, 1)
cost[installed] = 0

# None may go in the nature reserve.
RESERVE_CENTRE = (0.27, 0.55)
RESERVE_RADIUS = 0.16
in_the_reserve = np.linalg.norm(points - RESERVE_CENTRE, axis=1) < RESERVE_RADIUS
rules: dict = {"fixed": [installed], "forbidden": np.flatnonzero(in_the_reserve), "min_distance": 0.15}

sensors = goed.Sensors(points, case.sensors.noise_std, cost, names)
problem = goed.InverseProblem(case.forward, case.prior, sensors)
criterion = goed.GqOptimal(problem, case.goal)

design = goed.place_sensors(criterion, budget=options.budget, **rules)
say(design)
greedy = goed.place_sensors(criterion, search="greedy", budget=options.budget, **rules)
say(f"For the same budget, a greedy search leaves {greedy.std:.4g}.")

# Or turn the question round: how few gauges bring the deviation down to a target?
TARGET = 0.0005
enough = goed.place_sensors(criterion, target_std=TARGET, **rules)
say(f"A deviation of {TARGET} takes {len(enough)} gauges, which cost {enough.total_cost:g}.")

# G_q rests on a quadratic model of the goal. Try it on the posterior of one simulated survey.
(truth,) = case.prior.sample(1, seed=0)
data = problem.simulate(truth, design, seed=0)
posterior = problem.posterior(design, data)
say(posterior.check_quadratic(case.goal, at=case.prior.mean))

design.save(folder / "design.json")
design.to_csv(folder / "design.csv")
pressure = case.forward(case.prior.mean)
axes = goed.plot.design(design, pressure, candidates=points, label="pressure")
axes.add_patch(Circle(RESERVE_CENTRE, RESERVE_RADIUS, hatch="//", fill=False, color="white", label="reserve"))
axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=4, facecolor="0.8")
axes.set_title(f"{len(design)} gauges for a budget of {options.budget:g}")
goed.plot.save(axes, folder / "design.png")
say(f"Saved design.json, design.csv and design.png in {folder}")
