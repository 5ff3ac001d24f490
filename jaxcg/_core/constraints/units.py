"""The scales of the variables and the constraints, from the slopes and the values at one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices
from jaxcg._base.tree import ratio
from jaxcg._core.constraints.jacobian import Jacobian

SWEEPS = 2  # the first reaches the variables that share a constraint with one of known size

# Shares of the root of a curvature. They were set on CUTEst, and none is delicate.
OF_TYPICAL = 0.3  # a variable with no curvature gets this much of a typical one's of its length
OF_SLOPE = 0.1  # any has this much of that of a parabola with its slope and its length
NEGLIGIBLE = 1e-4  # less than this much of either counts as none


class Units(NamedTuple):
    variables: Array  # a typical length for each
    constraints: Array  # the change in each over those lengths, or its value if that is more
    curvatures: Array  # of the objective; or where it has little, its slope over the length
    weights: Array  # the ρ at which a constraint is about as stiff as the objective


def _known(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def measured(
    sizes: Array, grad: Array, curvatures: Array, c: Array, is_far: Array, jacobian: Jacobian
) -> Units:
    """Zero stands for a size or a curvature that is not known. A constraint that `is_far` from
    holding as an equality may have little slope by chance, so its value limits its weight.

    A variable that is zero or small by chance takes the length at which it would matter to some
    constraint, or to the objective. That is Ruiz's equilibration, from below.
    """
    grad, roots, c = _known(grad), jnp.sqrt(_known(curvatures)), _known(c)
    lengths = jnp.where(sizes > 0, sizes, ratio(ratio(abs(grad), roots), roots))

    def changes(lengths: Array) -> tuple[Array, Array]:
        """Of the objective, for one typical variable, and of the constraints."""
        terms = jnp.hypot(grad * lengths, (roots * lengths) ** 2)
        count = jnp.maximum(jnp.sum(terms > 0), 1).astype(terms.dtype)
        typical = matrices.norm(terms) / jnp.sqrt(count)
        return typical, jnp.hypot(_known(jacobian.row_norms(lengths)), c)

    for _ in range(SWEEPS):
        level, rows = changes(lengths)
        own = jnp.hypot(ratio(grad, level), ratio(roots, jnp.sqrt(level)))
        effects = jnp.hypot(own, _known(jacobian.column_norms(ratio(1.0, rows))))
        lengths = jnp.maximum(lengths, ratio(1.0, effects))
    lengths = jnp.where(lengths > 0, lengths, 1)
    level, rows = changes(lengths)
    level = jnp.where(level > 0, level, 1)
    by_slope = jnp.sqrt(ratio(abs(grad), lengths))
    by_length = jnp.maximum(by_slope, OF_TYPICAL * jnp.sqrt(level) / lengths)
    roots = jnp.where(
        roots > NEGLIGIBLE * by_length, jnp.maximum(roots, OF_SLOPE * by_slope), by_length
    )
    softness = jnp.hypot(
        _known(jacobian.row_norms(1 / roots)), jnp.where(is_far, c, 0) / jnp.sqrt(level)
    )
    return Units(lengths, rows, roots**2, ratio(1.0, softness, jnp.sqrt(level)) ** 2)
