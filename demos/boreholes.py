"""Is the rock hot enough for a geothermal plant? A few shallow boreholes must tell, before the deep well is drilled.

The plant needs 105 °C in a reservoir 2.5 km down. Nobody knows the heat that flows from below, or the rock's
conductivity, well. A borehole costs far more than a thermometer in it, and a thermometer may fail.
The section is 12 km wide and 3 km deep. It is invented, with all its figures.
"""

from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner
from matplotlib.axes import Axes

import goed_fd as goed
from command_line import arguments, say

options = arguments(__doc__, output="results/boreholes", budget=175_000.0, quick=False)
if options.quick:
    samples = 4
    search = "exchange"
    proving_seconds = 0.0
else:
    samples = 32
    search = "auto"
    proving_seconds = 10.0
folder = Path(options.output)
folder.mkdir(parents=True, exist_ok=True)

LIMIT = 105.0  # °C
SURFACE_TEMPERATURE = 10  # °C
BOTTOM = 3  # These two are the mesh's boundary markers.
SURFACE = 4
RESERVOIR = (6500.0, 8000.0, -2750.0, -2250.0)  # left, right, bottom and top, in metres
HOLE_DEPTH = 1000

# 1. The model: steady conduction, in sediments over a basement that dips to the east.
mesh = fd.RectangleMesh(48, 24, 12_000, 0, originY=-3000)
V = fd.FunctionSpace(mesh, "CG", 1)
x, z = fd.SpatialCoordinate(mesh)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

# The conductivity rises from 2 W/(m K) in the sediments to 3 in the basement, over a few hundred metres.
top_of_basement = -900 - x / 10
typical = fd.Function(V).interpolate(2.5 + 0.5 * fd.tanh((top_of_basement - z) / 150))

left, right, bottom, top = RESERVOIR
in_reservoir = fd.And(fd.And(x > left, x < right), fd.And(z > bottom, z < top))
reservoir = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(in_reservoir, 1, 0))
area = fd.assemble(reservoir * dx)

log_factor = fd.Function(V)
heat_flow = fd.Function(V)
T = fd.Function(V)
conduction = typical * fd.exp(log_factor) * inner(grad(u), grad(v)) * dx(degree=2)
heating = heat_flow * v * ds(BOTTOM)
at_the_surface = fd.DirichletBC(V, SURFACE_TEMPERATURE, SURFACE)
solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(conduction, heating, T, at_the_surface))


def temperature(m: Any) -> fd.Function:
    """In °C."""
    log_factor.assign(m.conductivity)
    heat_flow.assign(m.heat_flow)
    solver.solve()
    return T


def reservoir_temperature(m: Any) -> float:
    """The goal: its mean over the reservoir."""
    return fd.assemble(reservoir * temperature(m) * dx) / area


# 2. What is known: the conductivity to 10%, and a heat flow of 80 ± 15 mW/m².
prior = goed.JointPrior(
    conductivity=goed.BiLaplacianPrior.matern(V, std=0.1, length=(4000.0, 1500.0)),
    heat_flow=goed.BiLaplacianPrior.matern(V, std=0.015, length=3000.0, mean=0.08),
)

# 3. Eleven boreholes could be drilled, a kilometre apart, each with a thermometer every 200 m. Those in the town cost
# more.
IN_THE_TOWN = (7, 8)
points = []
names = []
holes = []
prices = []
for number in range(1, 12):
    for depth in range(200, HOLE_DEPTH + 1, 200):
        points.append((1000.0 * number, -depth))
        names.append(f"B{number}-{depth}")
        holes.append(f"B{number}")
        prices.append(140_000 if number in IN_THE_TOWN else 80_000)
sensors = goed.Sensors(points, noise_std=0.5, cost=6000, names=names, sites=holes, site_cost=prices)

# 4. The costly part, which could be a cluster job: reduce the decision to one file.
problem = goed.InverseProblem(temperature, prior, sensors, at=prior.mean)
criterion = goed.ExceedanceOptimal(problem, reservoir_temperature, LIMIT, samples=samples)
criterion.save(folder / "study.npz")

# 5. The rest needs that file alone, and could be done on a laptop without Firedrake.
study = goed.load(folder / "study.npz")
best = goed.place_sensors(study, search=search, budget=options.budget, prove=proving_seconds)
say(best, "\n")
robust = goed.place_sensors(study, search=search, budget=options.budget, survive=1)
say(robust, "\n")
if mesh.comm.rank == 0:  # Each rank has loaded a study of its own, and would write the file.
    robust.to_csv(folder / "crew.csv")

budgets = options.budget * np.array([0.5, 0.75, 1.0, 1.5, 2.0])
seconds_each = proving_seconds / len(budgets)
others = [goed.place_sensors(study, search=search, budget=budget, prove=seconds_each) for budget in budgets]

# 6. The figure: the two designs over the expected temperature, and what other budgets would buy.
expected = temperature(prior.mean)


def draw_section(axes: Axes, design: goed.Design, title: str) -> None:
    """A design with its boreholes, and the reservoir."""
    goed.plot.design(design, expected, axes, candidates=sensors, cmap="coolwarm", colorbar=False)
    for east in np.unique(design.points[:, 0]):
        axes.plot([east, east], [0, -HOLE_DEPTH], color="black", lw=2)
    axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color="black")
    middle = ((left + right) / 2, (bottom + top) / 2)
    axes.annotate("reservoir", middle, ha="center", va="center", fontsize="small")
    worst = design.failure_values.max()
    result = f"p(1 − p) = {design.value:.3f}, or {worst:.3f} after the worst failure"
    axes.set_title(f"{title}: {result}", fontsize="medium")
    axes.set_ylabel("height (m)")


def draw_budgets(axes: Axes) -> None:
    """The result against the budget, with the bound that no design can pass."""
    thousands = budgets / 1000
    axes.axhline(best.empty_value, color="0.5", ls=":", label="no survey")
    axes.plot(thousands, [design.value for design in others], "o-", label="the design found")
    bounds = np.array([design.bound for design in others])
    axes.fill_between(thousands, bounds, color="0.85", label="what no design can reach")
    axes.set_title(f"Is it above {LIMIT:g} °C? Today p = {best.probability:.2f}")
    axes.set(xlabel="budget (thousands)", ylabel="expected p(1 − p)", ylim=(0, None))
    axes.legend(loc="lower left")


figure, panels = plt.subplot_mosaic(
    [["best", "cost"], ["robust", "cost"]], figsize=(12, 4.9), width_ratios=(2, 1), layout="constrained"
)
draw_section(panels["best"], best, "The best design")
draw_section(panels["robust"], robust, "One that survives a failure")
panels["robust"].set_xlabel("distance (m)")
colours = panels["robust"].collections[0]
sections = [panels["best"], panels["robust"]]
figure.colorbar(colours, ax=sections, label="expected temperature (°C)", pad=0.02, shrink=0.8)
draw_budgets(panels["cost"])
goed.plot.save(figure, folder / "boreholes.png", dpi=110)
say(f"Saved study.npz, crew.csv and boreholes.png in {folder}")
