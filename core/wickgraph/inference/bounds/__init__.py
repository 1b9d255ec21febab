"""Bounds on ln Z for Ising models that are not solvable, from planar models that are."""
