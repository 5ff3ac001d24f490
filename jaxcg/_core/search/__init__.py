"""The direction of an iteration, and the search along it."""
