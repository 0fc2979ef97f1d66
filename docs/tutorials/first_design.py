# %% [markdown]
# # A first design
#
# A tracer leaks into porous rock, and the groundwater carries it off. We must predict how much of it gathers in two
# boxes downstream. The flow is driven by a source of fluid that we know only roughly, and all that we can measure is
# the pressure, at ten places. Which ten?
#
# This is the problem of section 5.2 of Neuberger, Alexanderian and van Bloemen Waanders. It starts as any Firedrake
# program does: a mesh, a winding channel of high permeability, the leak and the boxes.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner

import goed_fd as goed

mesh = fd.UnitSquareMesh(29, 29)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)
x, y = fd.SpatialCoordinate(mesh)
LEFT, RIGHT, BOTTOM, TOP = range(1, 5)  # the mesh's boundary markers

off_centre = y - 0.5 - 0.1 * fd.sin(2 * fd.pi * x)
channel = fd.exp(-(off_centre**2) / (2 * 0.12**2))
permeability = fd.Function(V).interpolate(0.2 + 1.8 * channel)
leak = fd.Function(V).interpolate(10 * fd.exp(-((x - 0.2) ** 2 + (y - 0.55) ** 2) / (2 * 0.08**2)))
diffusivity = 0.12

boxes = [(0.18, 0.32, 0.46, 0.68), (0.54, 0.75, 0.39, 0.75)]
inside = 0
for left, right, bottom, top in boxes:
    in_this_box = fd.And(fd.And(x > left, x < right), fd.And(y > bottom, y < top))
    inside += fd.conditional(in_this_box, 1, 0)
region = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)

# %% [markdown]
# ## Two functions of the unknown
#
# The *forward model* takes the unknown source `m`, and returns the field that a gauge reads. The *goal* takes `m`, and
# returns the one number that we must predict. Neither needs an adjoint: goed_fd tapes them, and checks what it has
# taped against finite differences.


# %%
def pressure(m: fd.Function) -> fd.Function:
    p = fd.Function(V)
    ends = [fd.DirichletBC(V, 0.5, LEFT), fd.DirichletBC(V, 0, RIGHT)]
    fd.solve(permeability * inner(grad(u), grad(v)) * dx == m * v * dx, p, ends)
    return p


def tracer_in_boxes(m: fd.Function) -> float:
    c = fd.Function(V)
    flux = diffusivity * grad(u) + u * permeability * grad(pressure(m))
    clean_edges = fd.DirichletBC(V, 0, (RIGHT, BOTTOM, TOP))
    fd.solve(inner(flux, grad(v)) * dx == leak * v * dx, c, clean_edges)
    return fd.assemble(region * c * dx)


# %% [markdown]
# ## What we know, and where we may measure
#
# The *prior* says which sources we think plausible. A design is only as good as its prior, so look at a few samples.

# %%
prior = goed.BiLaplacianPrior(V, gamma=0.032, delta=0.8, mean=4.0)

figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for sample, axes in zip(prior.sample(3, seed=0), panels, strict=True):
    goed.plot.field(sample, axes, vmin=-1, vmax=9)

# %% [markdown]
# A gauge could go at any of 169 points, and reads to about 0.003. The model, the prior and these *candidates* make the
# problem. The G_q *criterion* gives, for any choice of gauges, the variance that we expect the goal to have once their
# data are in. It needs no data, so we can map each gauge's *worth* before we buy it: how much it would lower that
# variance.

# %%
ticks = np.arange(1, 14) / 14
points = [(across, up) for across in ticks for up in ticks]
sensors = goed.Sensors(points, noise_std=1e-5**0.5)
problem = goed.InverseProblem(pressure, prior, sensors)
criterion = goed.GqOptimal(problem, tracer_in_boxes)

axes = goed.plot.worth(criterion)

# %% [markdown]
# ## The design
#
# The ten best places on that map would all measure nearly the same. `place_sensors` chooses the ten that do best
# together.

# %%
design = goed.place_sensors(criterion, 10)
design  # noqa: B018

# %%
axes = goed.plot.design(design, pressure(prior.mean), candidates=sensors.points, label="pressure")
for left, right, bottom, top in boxes:
    axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color="black")

# %% [markdown]
# Half the gauges gather at the leak, and the larger box gets none: what matters is which way the water moves where the
# tracer enters it. Would fewer do? Each point of this curve is a design of its own.

# %%
axes = goed.plot.budget_curve(criterion, sizes=[2, 3, 5, 7, 10, 15], search="exchange")

# %% [markdown]
# ## When the data come
#
# Here we invent them, from a source that the prior might have given. The posterior then predicts the goal.

# %%
(truth,) = prior.sample(1, seed=1)
data = problem.simulate(truth, design, seed=1)
posterior = problem.posterior(design, data)
forecast = posterior.forecast(tracer_in_boxes, n=200)
low, high = forecast.interval(0.95)
print(f"With 95% probability it is between {low:.4f} and {high:.4f}. The truth is {tracer_in_boxes(truth):.4f}.")
