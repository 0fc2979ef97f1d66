"""Recorded scripts: a pyadjoint `ReducedFunctional` in the place of a model or a goal."""
