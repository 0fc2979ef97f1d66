"""The problem in standard normal unknowns and unit noise. Above it, nothing knows a prior or a sensor."""
