"""Figures. Each function draws on the matplotlib axes it is given, or on new ones, and returns them.

Under ``mpiexec`` call them on every rank of the mesh: each draws the whole figure, and `save` writes it once.
(`firedrake.pyplot` refuses a distributed mesh.)

Examples
--------
>>> axes = goed.plot.design(goed.place_sensors(criterion, 2), over=criterion)
>>> goed.plot.save(axes, "design.png")
"""

from goed_fd.plot._curves import budget_curve, criterion_curve, forecast, goal_densities, spectrum
from goed_fd.plot._designs import design
from goed_fd.plot._fields import field
from goed_fd.plot._figures import save
from goed_fd.plot._worth import worth

__all__ = [
    "budget_curve",
    "criterion_curve",
    "design",
    "field",
    "forecast",
    "goal_densities",
    "save",
    "spectrum",
    "worth",
]
