"""A season's groundwater survey, from the agency's list of wells to the crew's results, and on to the next year.

A town pumps from a valley aquifer through the dry season. How much groundwater will still reach a protected stretch
of the river by September? Nobody knows the aquifer's conductivity or its recharge well, and there is money to measure
the water level in only a few wells. Lengths are in metres and times in days. The valley and all its data are invented.
"""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner

import goed_fd as goed
from command_line import arguments, say

options = arguments(__doc__, output="results/aquifer", budget=15_000.0, quick=False)
samples = 3 if options.quick else 32
surveys = 2 if options.quick else 30
search = "greedy" if options.quick else "auto"
data = Path(__file__).parent / "data"
folder = Path(options.output)
folder.mkdir(parents=True, exist_ok=True)

# 1. The model. The aquifer is 30 m thick, and leaks into the river along its southern edge. It starts the season in
# balance with the winter's recharge. Then the rain stops, and the town pumps 2,500 m³ a day for six months.
RIVER = 1  # These two are the mesh's labels for parts of its boundary.
REACH = 2
WELL_FIELD = (434_700.0, 5_612_500.0)
MONTHS = 6
thickness = 30.0
storage = 0.08
leakage = 2.0
month = 30.0

mesh = fd.Mesh(str(data / "valley.msh"))
east, north = fd.SpatialCoordinate(mesh)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)

stage = 100 - (east - 432_000) / 2000  # The river falls by half a metre in a kilometre.
distance_squared = (east - WELL_FIELD[0]) ** 2 + (north - WELL_FIELD[1]) ** 2
around_the_pumps = fd.Function(V).interpolate(fd.exp(-distance_squared / 250**2))  # They are spread over some 250 m.
pumping = 2500 / fd.assemble(around_the_pumps * dx) * around_the_pumps

log_k = fd.Function(V)
recharge = fd.Function(V)
head = fd.Function(V)
before = fd.Function(V)
flow = thickness * fd.exp(log_k) * inner(grad(u), grad(v)) * dx(degree=2) + leakage * u * v * ds((RIVER, REACH))
from_the_river = leakage * stage * v * ds((RIVER, REACH))
stored = storage / month * u * v * dx
released = (storage / month * before - pumping) * v * dx
winter = fd.LinearVariationalSolver(fd.LinearVariationalProblem(flow, recharge * v * dx + from_the_river, head))
summer = fd.LinearVariationalSolver(fd.LinearVariationalProblem(flow + stored, released + from_the_river, head))
into_the_reach = leakage * (head - stage) * ds(REACH)


def season(m: Any) -> Iterator[fd.Function]:
    """The water level at the end of each month."""
    log_k.assign(m.log_k)
    recharge.assign(m.recharge)
    winter.solve()
    for _ in range(MONTHS):
        before.assign(head)
        summer.solve()
        yield head


def survey(m: Any) -> Iterator[dict]:
    """A logger reads every month. A dip is one reading by hand, at the end of the season."""
    for level in season(m):
        yield {"logger": level}
    yield {"dip": level}


def river_inflow(m: Any) -> float:
    """The goal: September's flow into the protected reach, in m³ a day."""
    for _ in season(m):
        pass  # Only the last month's head counts.
    return fd.assemble(into_the_reach)


# 2. What is known. The conductivity is about 15 m a day, to within a factor of 1.6, and the recharge 0.7 mm a day.
prior = goed.JointPrior(
    log_k=goed.BiLaplacianPrior.matern(V, std=0.5, length=2000.0, mean=np.log(15.0)),
    recharge=goed.ScalarPrior(mesh, mean=7e-4, std=1.2e-4),
)

# 3. The candidates. The agency's list covers more than our valley. Any well can take a logger, which follows the level
# to 3 cm but shares a bias of 30 cm among all its readings, or a dip, which costs a fifth as much.
register = goed.Sensors.from_file(data / "wells.tsv", noise_std=0.3)
wells = register.within(mesh, snap=50.0, warn=False)
say(f"{len(wells)} of the agency's {len(register)} wells are in the valley.")
sensors = wells.with_instruments(
    logger={"noise_std": 0.03, "bias_std": 0.3, "cost": 4000},
    dip={"noise_std": 0.3, "cost": 800},
)

# 4. The design. The level is nonlinear in the conductivity, so we average over the prior. The licence asks for at least
# one instrument within 1.5 km of the valley's eastern end, where a neighbour has a spring.
problem = goed.InverseProblem(survey, prior, sensors, at=prior.mean)
criterion = goed.GsOptimal(problem, river_inflow, samples=samples)
near_the_spring = np.flatnonzero(sensors.points[:, 0] > 436_600)
design = goed.place_sensors(criterion, search=search, budget=options.budget, quotas=[(near_the_spring, 1, None)])
say(design)

# 5. Before any money is spent, rehearse the survey with the true model. Then write the crew's sheet.
say(problem.rehearse(design, river_inflow, n=surveys))
design.to_csv(folder / "crew.csv")
design.save(folder / "design.json")


def fill_in(sheet: Path, filled_in: Path, readings: list[list]) -> None:
    """Do as the crew would: add a column for each reading, and sort the rows by the wells' names."""
    with open(sheet, newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    header += [f"value_{number}" for number in range(1, MONTHS + 1)]
    rows = [row + values for row, values in zip(rows, readings, strict=True)]
    rows.sort(key=lambda row: row[header.index("name")])
    with open(filled_in, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


# 6. The season passes. We play nature, with one draw from the prior, and then the crew. A logger's battery dies in
# July, and one well is locked when the crew comes to dip it, so those cells stay blank.
(nature,) = prior.sample(1, seed=2026)
readings = [np.atleast_1d(row).tolist() for row in problem.simulate(nature, design, seed=2026)]
readings[0] = readings[0][:3]
readings[-1][-1] = ""
if mesh.comm.rank == 0:
    fill_in(folder / "crew.csv", folder / "crew_filled_in.csv", readings)
mesh.comm.barrier()

# 7. The sheet comes back from the field.
posterior = problem.posterior(design, design.read_data(folder / "crew_filled_in.csv"))
inflow, variance = posterior.goal_moments(river_inflow)
say(f"The data put the inflow at {inflow:.0f} ± {variance**0.5:.0f} m³ a day. Nature's is {river_inflow(nature):.0f}.")

# 8. Next year, what we have learnt is the prior, and there is half as much money.
next_year = goed.InverseProblem(survey, posterior, sensors, at=posterior.mean)
next_criterion = goed.GsOptimal(next_year, river_inflow, samples=samples)
second = goed.place_sensors(next_criterion, search=search, budget=options.budget / 2)
say(second)


def draw_bank(axes: plt.Axes, parts: tuple[int, ...], width: float) -> None:
    """A line from west to east through the nodes on some parts of the boundary, whichever ranks hold them."""
    nodes = fd.DirichletBC(V, 0, parts).nodes
    on_this_rank = mesh.coordinates.dat.data_ro_with_halos[nodes]
    points = np.unique(np.vstack(mesh.comm.allgather(on_this_rank)), axis=0)
    axes.plot(points[:, 0], points[:, 1], color="dodgerblue", linewidth=width)


def finish_map(axes: plt.Axes, title: str) -> None:
    """The river, the pumps, and axes in kilometres."""
    draw_bank(axes, (RIVER, REACH), width=2)
    draw_bank(axes, (REACH,), width=5)
    axes.plot(*WELL_FIELD, "*", markersize=15, markerfacecolor="white", markeredgecolor="black")
    axes.set(title=title, xlim=(431_800, 438_300), ylim=(5_610_750, 5_615_100))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(plt.MultipleLocator(1000))
        axis.set_major_formatter(lambda metres, _: f"{metres / 1000:.0f}")


figure, panels = plt.subplots(2, 2, figsize=(11.5, 7.2), layout="constrained")
worth, first, learnt, then = panels.flat
# A field of zeros, near the low end of the scale, shades the valley pale grey.
goed.plot.field(fd.Function(V), worth, colorbar=False, cmap="Greys", vmin=-1, vmax=9)
goed.plot.worth(criterion, ax=worth, kind="logger")
*_, september = season(prior.mean)
goed.plot.design(design, september, first, candidates=wells.points, label="September's level (m)", cmap="YlGnBu")
goed.plot.field(fd.exp(posterior.mean.log_k), learnt, label="conductivity (m/day)", cmap="YlOrBr")
goed.plot.design(second, posterior.std().log_k, then, label="deviation of log conductivity", cmap="Purples")
finish_map(worth, "What a first logger is worth")
finish_map(first, f"The design: inflow to ± {design.std:.0f} m³/day, from ± {design.empty_value**0.5:.0f}")
finish_map(learnt, "The conductivity that the data suggest")
finish_map(then, f"Next year's design: ± {second.std:.0f} m³/day")
worth.annotate("protected reach", (434_900, 5_610_900), color="royalblue", ha="center")
worth.annotate("pumps", WELL_FIELD, (-10, -2), textcoords="offset points", ha="right")
figure.supxlabel("Easting and northing in km. The valley and its data are invented.", fontsize="medium")
goed.plot.save(figure, folder / "aquifer.png", dpi=110)
say(f"Saved crew.csv, crew_filled_in.csv, design.json and aquifer.png in {folder}")
