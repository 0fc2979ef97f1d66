# %% [markdown]
# # How far to trust a design
#
# A design comes with a promise: the standard deviation that the goal will have after the survey. People budget by it.
# For a linear or quadratic goal of an affine model the promise is exact. For anything else it is an estimate, and this
# tutorial shows how to find out how good an estimate.
#
# A slab is heated from within by an unknown source. A reaction runs on its top face, at a rate that grows exponentially
# with the temperature there, and we must predict its total.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner

import goed_fd as goed

mesh = fd.UnitSquareMesh(16, 16)
V = fd.FunctionSpace(mesh, "CG", 1)
u = fd.TrialFunction(V)
v = fd.TestFunction(V)
source = fd.Function(V)
T = fd.Function(V)
BOTTOM = 3  # These two are the mesh's boundary markers.
TOP = 4

# We shall run the solver thousands of times, so it is built once.
conduction = inner(grad(u), grad(v)) * dx
cold_base = fd.DirichletBC(V, 0, BOTTOM)
equation = fd.LinearVariationalProblem(conduction, source * v * dx, T, cold_base, constant_jacobian=True)
solver = fd.LinearVariationalSolver(equation)
rate = fd.exp(2 * T) * ds(TOP, degree=4)


def temperature(m: fd.Function) -> fd.Function:
    source.assign(m)
    solver.solve()
    return T


def reaction(m: fd.Function) -> float:
    temperature(m)
    return fd.assemble(rate)


prior = goed.BiLaplacianPrior.matern(V, std=1.5, length=0.5)
points = [(i / 8, j / 8) for i in range(1, 8) for j in range(1, 7)]  # None may go near the top face.
sensors = goed.Sensors(points, noise_std=0.02)
problem = goed.InverseProblem(temperature, prior, sensors)

# %% [markdown]
# ## Read the last line
#
# A printed design says what its figures rest on.

# %%
criterion = goed.GqOptimal(problem, reaction)
design = goed.place_sensors(criterion, 3)
design  # noqa: B018

# %% [markdown]
# G_q replaces the goal by a quadratic. A few runs of the goal show how well that fits, over the prior.

# %%
check = prior.check_quadratic(reaction, n=100)
print(check)

figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
axes.plot(check.true, check.linear, ".", label="linear model")
axes.plot(check.true, check.quadratic, ".", label="quadratic model")
axes.axline((1, 1), slope=1, color="black", lw=0.8)
axes.set(xlabel="the true goal", ylabel="its model")
legend = axes.legend()

# %% [markdown]
# Both models fall short where the slab is hot, which is where the goal is most sensitive. So the promise is likely to
# be too good.
#
# ## Rehearse
#
# A *rehearsal* needs no expansion of the goal. It draws a truth from the prior, simulates the survey, draws from
# the posterior, and compares the true goal at the two, a few hundred times.

# %%
rehearsal = problem.rehearse(design, reaction, n=400)
rehearsal  # noqa: B018

# %% [markdown]
# ## Average over the prior
#
# G_s takes the goal's gradient at many samples of the prior, where G_l and G_q look at one point. Here are the three
# criteria's designs, each with its promise and its rehearsal.

# %%
criteria = [
    goed.GlOptimal(problem, reaction),
    goed.GqOptimal(problem, reaction),
    goed.GsOptimal(problem, reaction, samples=256),
]
designs = [goed.place_sensors(criterion, 3) for criterion in criteria]
rehearsals = [problem.rehearse(each, reaction, n=400) for each in designs]
promised = [each.std for each in designs]
rehearsed = [each.std for each in rehearsals]
errors = [2 * each.std_error for each in rehearsals]

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
places = np.arange(len(criteria))
width = 0.4
axes.bar(places - width / 2, promised, width, label="promised")
axes.bar(places + width / 2, rehearsed, width, yerr=errors, label="rehearsed, with two standard errors")
axes.set(xticks=places, xticklabels=["G_l", "G_q", "G_s"], ylabel="deviation of the goal after the survey")
axes.margins(y=0.35)
legend = axes.legend(loc="upper left")

# %% [markdown]
# Here all three choose the same sensors, but their promises differ: G_l and G_q promise too much, and G_s is near the
# mark. For an affine model its expectation is never below the truth, though a finite number of samples can be.
#
# So design with whichever criterion you can afford, and budget by the rehearsal. One doubt remains that no rehearsal
# removes: it takes the model, the prior and the noise at their word. When real data come, `problem.posterior` warns if
# they contradict those. [Choosing](../explanation/choosing.md) has measurements on harder problems.
