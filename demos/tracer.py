"""Where should ten pressure gauges go, to predict how much tracer collects in a region?

An unknown source m drives a flow through porous rock, and the flow carries a tracer. We can measure only the
pressure. This is the problem of section 5.2 of Neuberger, Alexanderian and van Bloemen Waanders, and
docs/tutorials/first_design.py builds it step by step.
"""

import goed_fd as goed
from command_line import arguments, say
from paper_problems import tracer

options = arguments(__doc__, output="tracer.png", sensors=10, method="auto")

case = tracer()
problem = goed.InverseProblem(case.forward, case.prior, case.sensors)
criterion = goed.GqOptimal(problem, case.goal, method=options.method)
design = goed.place_sensors(criterion, options.sensors)
say(design)

pressure = case.forward(case.prior.mean)
axes = goed.plot.design(design, pressure, candidates=case.sensors.points, label="pressure at the prior mean")
for left, right, bottom, top in case.boxes:
    axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color="black", lw=1.2)
axes.set_title(f"{len(design)} pressure gauges to predict the tracer in the boxes")
goed.plot.save(axes, options.output)
say(f"Saved {options.output}")
