"""Arithmetic on pytrees, and what the parts of a method have in common."""
