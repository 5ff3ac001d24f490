"""Derivatives of a solve, implicit and unrolled. The solver knows nothing of them."""
