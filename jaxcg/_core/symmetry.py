"""Keeps a run off planes of symmetry, or tells whether it may have been held on a saddle.

Descent leaves a saddle by itself, unless its gradient has no part along the way down. That takes a
start on the saddle, a step that lands right on it, or a symmetry that the start shares.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import sizes, tree
from jaxcg._base.flat import flatten
from jaxcg._base.packing import may_be_sharded
from jaxcg._base.tree import Tree
from jaxcg._core.differences import Centre

SKEW = 0.1  # less is lost in the tolerances of float32
ALIKE = 1e-5  # beside a saddle rounding errors grow, and a closer match would be missed


def is_suspected(centre: Centre, start: Tree) -> Array:
    """Whether a free variable is zero or has not moved, or two of a few have moved alike.

    A few that lie on several devices are always suspected, so that they need not be gathered.
    """
    free = centre.tangent(jax.tree.map(lambda leaf: jnp.ones_like(leaf, bool), centre.x))
    moved = tree.subtract(centre.x, start)
    still = jax.tree.map(lambda f, x, move: f & ((x == 0) | (move == 0)), free, centre.x, moved)
    if tree.size(centre.x) > sizes.FEW_FOR_SADDLES:
        return tree.any_true(still)
    if may_be_sharded(moved):
        return jnp.array(True)
    lengths = abs(flatten(centre.tangent(moved)))
    alike = abs(lengths[:, None] - lengths[None]) < ALIKE * lengths[None]
    return tree.any_true((still, alike & ~jnp.eye(lengths.size, dtype=bool)))
