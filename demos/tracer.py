"""Where should ten pressure gauges go, to predict how much tracer collects in a region?

An unknown source m drives a flow through porous rock, and the flow carries a tracer. We can measure only the
pressure. This is the problem of section 5.2 of Neuberger, Alexanderian and van Bloemen Waanders.
"""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import goed_fd as goed
from command_line import arguments, say

options = arguments(__doc__, output="tracer.png", sensors=10)

# The setting is ordinary Firedrake: a winding channel of high permeability, a tracer release, and two boxes.
mesh = fd.UnitSquareMesh(29, 29)
V = fd.FunctionSpace(mesh, "CG", 1)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
x, y = fd.SpatialCoordinate(mesh)

channel = fd.exp(-((y - 0.5 - 0.1 * fd.sin(2 * fd.pi * x)) ** 2) / (2 * 0.12**2))
kappa = fd.Function(V).interpolate(0.2 + 1.8 * channel)
release = fd.Function(V).interpolate(10 * fd.exp(-((x - 0.2) ** 2 + (y - 0.55) ** 2) / (2 * 0.08**2)))
boxes = [(0.18, 0.32, 0.46, 0.68), (0.54, 0.75, 0.39, 0.75)]
inside = sum(fd.conditional(fd.And(fd.And(x > a, x < b), fd.And(y > c, y < d)), 1, 0) for a, b, c, d in boxes)
region = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(inside)


# 1. The forward model takes m, and returns the field that the sensors read.
def pressure(m: fd.Function) -> fd.Function:
    p = fd.Function(V)
    bcs = [fd.DirichletBC(V, 0.5, 1), fd.DirichletBC(V, 0, 2)]
    fd.solve(kappa * inner(grad(u), grad(v)) * dx == m * v * dx, p, bcs)
    return p


# 2. The goal takes m, and returns the number to predict. Neither function needs an adjoint.
def tracer_in_region(m: fd.Function) -> float:
    c = fd.Function(V)
    flux = 0.12 * grad(u) + u * kappa * grad(pressure(m))
    fd.solve(inner(flux, grad(v)) * dx == release * v * dx, c, fd.DirichletBC(V, 0, (2, 3, 4)))
    return fd.assemble(region * c * dx)


# 3. Say what is known about m, and where a gauge could go.
prior = goed.BiLaplacianPrior(V, gamma=0.032, delta=0.8, mean=4.0)
ticks = np.arange(1, 14) / 14
sensors = goed.Sensors([(a, b) for a in ticks for b in ticks], noise_std=1e-5**0.5)
problem = goed.InverseProblem(pressure, prior, sensors)

# 4. Choose the gauges that leave the least expected variance in the goal.
design = goed.place_sensors(goed.GqOptimal(problem, tracer_in_region), options.sensors)
say(design)

axes = goed.plot.design(design, pressure(prior.mean), candidates=sensors.points, label="pressure at the prior mean")
for a, b, c, d in boxes:
    axes.plot([a, b, b, a, a], [c, c, d, d, c], color="black", lw=1.2)
axes.set_title(f"{len(design)} pressure gauges to predict the tracer in the boxes")
goed.plot.save(axes, options.output)
say(f"Saved {options.output}")
