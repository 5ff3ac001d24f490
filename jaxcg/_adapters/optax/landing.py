"""Bounds under optax, which moves the parameters by adding an update to them.

In floating point, `params + (bound - params)` may miss the bound. So an update is rounded to land
on the bound or just inside it, and the next update, which is then tiny and exact, closes the gap.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.spaces.box import Box


def intended(box: Box, params: Tree, last_update: Tree) -> Tree:
    """The point in the box at which `last_update` aimed."""

    def of_leaf(lo: Array, up: Array, x: Array, update: Array) -> Array:
        miss = 4 * jnp.finfo(x.dtype).eps * abs(update)
        return jnp.where(x - lo <= miss, lo, jnp.where(up - x <= miss, up, x))

    return box.map(of_leaf, params, last_update)


def update_to(box: Box, update: Tree, params: Tree, x: Tree) -> Tree:
    """The update that takes `params` to `x` or just short of a bound. `update` serves elsewhere."""

    def of_leaf(lo: Array, up: Array, _: Array, params: Array, x: Array) -> Array:
        update = tree.subtract(x, params)
        lands = tree.add(params, update)
        rounding = jnp.finfo(x.dtype).eps * abs(update)
        return update + jnp.where(lands < lo, rounding, jnp.where(lands > up, -rounding, 0))

    return box.map(of_leaf, update, params, x)


def misses_a_bound(box: Box, params: Tree, update: Tree, x: Tree) -> Array:
    lands = tree.add(params, update)
    return box.anywhere(lambda lo, up, lands, x: ((x <= lo) | (x >= up)) & (lands != x), lands, x)
