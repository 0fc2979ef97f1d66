"""Gaussian fields, and what they imply for a goal."""
