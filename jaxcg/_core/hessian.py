"""The variables' own scales, where the Hessian is known exactly. Otherwise see `scales`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices
from jaxcg._base.tree import ratio
from jaxcg._compile.residuals import SecondOrder


class Hessian(NamedTuple):
    """`rows rowsᵀ + second`, among the free variables, in `units` that make its entries near 1."""

    units: Array
    rows: Array
    second: Array
    weights: Array  # `√|Hᵢᵢ|`, in the user's units


def equilibrated(found: SecondOrder, free: Array) -> Hessian:
    """A variable with no curvature of its own takes its unit from its coupling to the others."""
    kept = lambda matrix: jnp.where(jnp.isfinite(matrix), matrix, 0)
    rows = kept(free[:, None] * found.rows)
    second = kept(matrices.scaled(found.second + found.second.T, free) / 2)
    own = jnp.maximum(matrices.row_norms(rows), jnp.sqrt(abs(matrices.diagonal(second))))
    scales = ratio(1.0, own, 1.0)
    coupling = jnp.max(abs(matrices.scaled(second, scales)), axis=1)
    coupling = jnp.where(own > 0, jnp.maximum(coupling, 1), coupling)
    scales *= ratio(1.0, jnp.sqrt(coupling), 1.0)
    return Hessian(
        units=free * scales * found.units,
        rows=scales[:, None] * rows,
        second=matrices.scaled(second, scales),
        weights=own / found.units,
    )
