"""The inverse problem: prior, sensors, forward model and goal."""
