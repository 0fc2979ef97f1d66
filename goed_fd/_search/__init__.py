"""Choosing sensors, in NumPy and SciPy alone. Nothing here knows of Firedrake."""
