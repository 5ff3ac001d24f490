"""Equality and inequality constraints, by an augmented Lagrangian on the one run.

All vectors here are flat, in the order of `flatten`. So are the constraints, equalities first.
"""
