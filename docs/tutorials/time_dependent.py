# %% [markdown]
# # Your own time-dependent model
#
# A steel plate, 40 cm by 20 cm, comes unevenly hot from a furnace and is left to cool. We want its mean temperature
# near one corner after ten minutes, but can watch it only for the first four. We know neither its first temperature nor
# how fast it loses heat to the air. Thermocouples log every minute; an infrared spot reading is cheaper, and rougher.
#
# [Irksome](https://www.firedrakeproject.org/Irksome/) does the time stepping. Lengths are in metres, times in seconds,
# and temperatures in kelvins above the air's.

# %%
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner
from irksome import Dt, RadauIIA, TimeStepper

import goed_fd as goed

mesh = fd.RectangleMesh(24, 12, 0.4, 0.2)
V = fd.FunctionSpace(mesh, "CG", 1)
T = fd.Function(V)
v = fd.TestFunction(V)

R = fd.FunctionSpace(mesh, "R", 0)
time = fd.Function(R)
minute = fd.Function(R).assign(60.0)
cooling = fd.Function(R)

diffusivity = 1.2e-5
equation = (Dt(T) * v + diffusivity * inner(grad(T), grad(v)) + cooling * T * v) * dx
stepper = TimeStepper(equation, RadauIIA(2), time, minute, T)

# %% [markdown]
# ## Wrapping the time loop
#
# Build the stepper once, as above. The function that goed_fd calls does three things: it copies the unknowns into the
# model, it resets the time, and it *yields* the state whenever a sensor reads. It must give the same result each time
# that it gets the same `m`.


# %%
def cool(m: Any, minutes: int) -> Iterator[fd.Function]:
    T.assign(m.start)
    cooling.assign(m.cooling)
    time.assign(0.0)
    for _ in range(minutes):
        stepper.advance()
        time.assign(time + minute)
        yield T


# %% [markdown]
# With two *kinds* of instrument, yield a dict. Each candidate reads the entries of its own kind.


# %%
def watch(m: Any) -> Iterator[dict]:
    for temperature in cool(m, minutes=4):
        yield {"thermocouple": temperature}
    yield {"infrared": temperature}


# The goal is a mean over about 8 cm around the corner.
x, y = fd.SpatialCoordinate(mesh)
corner = fd.Function(V).interpolate(fd.exp(-((x - 0.4) ** 2 + (y - 0.2) ** 2) / 0.08**2))
corner /= fd.assemble(corner * dx)


def corner_temperature(m: Any) -> float:
    *_, last = cool(m, minutes=10)
    return fd.assemble(corner * last * dx)


# %% [markdown]
# ## Two unknowns, two instruments
#
# A joint prior gives `m` a part for each unknown. A thermocouple's four readings are not four independent errors: they
# drift together, and share the bias of a poor contact. Saying so keeps the design from trusting it too much.

# %%
prior = goed.JointPrior(
    start=goed.BiLaplacianPrior.matern(V, std=30.0, length=0.15, mean=300.0),
    cooling=goed.ScalarPrior(mesh, mean=1e-3, std=1e-4),
)

minutes_apart = abs(np.subtract.outer(range(4), range(4)))
places = goed.Sensors.grid(mesh, spacing=0.04, noise_std=1.0)
sensors = places.with_instruments(
    thermocouple={"noise_std": 0.5, "bias_std": 2.0, "correlation": 0.6**minutes_apart, "cost": 50},
    infrared={"noise_std": 4.0, "cost": 10},
)

# %% [markdown]
# The cooling rate multiplies the temperature, so the model is not affine, and `at=` says where to linearise it.

# %%
problem = goed.InverseProblem(watch, prior, sensors, at=prior.mean)
criterion = goed.GqOptimal(problem, corner_temperature)
design = goed.place_sensors(criterion, budget=180)
design  # noqa: B018

# %% [markdown]
# The last lines say which unknown the goal's variance comes from, before the survey and after it. On the right is what
# one more thermocouple would be worth.

# %%
(truth,) = prior.sample(1, seed=0)
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.2), layout="constrained")
goed.plot.design(design, truth.start, left, label="a first temperature (K)", cmap="inferno")
axes = goed.plot.worth(criterion, design, right, kind="thermocouple")

# %% [markdown]
# ## Data with a gap
#
# The sensors take unequal numbers of readings, so the data are a list with an array for each. A lost reading is NaN.

# %%
data = [np.atleast_1d(row) for row in problem.simulate(truth, design, seed=0)]
data[0][2] = np.nan  # The first sensor lost its third reading.
posterior = problem.posterior(design, data)
mean, variance = posterior.goal_moments(corner_temperature)
print(f"The corner will be at {mean:.1f} ± {variance**0.5:.1f} K. The truth is {corner_temperature(truth):.1f} K.")

rate = float(posterior.mean.cooling)
rate_std = float(posterior.std().cooling)
print(f"The cooling rate is {rate:.2e} ± {rate_std:.0e} a second.")
