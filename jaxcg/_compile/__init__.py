"""Tracing the user's functions, compiling a run, and batching it."""
