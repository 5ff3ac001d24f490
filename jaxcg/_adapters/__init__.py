"""Shells on the solver: batches, optax and SciPy."""
