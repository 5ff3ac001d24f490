"""Implicit derivatives under bounds. A variable that is on a bound moves with it, and with no more.

That holds where its gradient is zero too. The solution has only one-sided derivatives there, and
this is the side on which the bound stays active.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.tree import Tree
from jaxcg._core.box import Box


def sides_of(box: Box, x: Tree, grad: Tree) -> Tree:
    """-1 on the lower bound, 1 on the upper, and 0 elsewhere."""

    def of_leaf(lo: Array, up: Array, _: Array, x: Array, grad: Array) -> Array:
        on_upper = (x >= up) & ((x > lo) | (grad < 0))  # of two equal bounds, the one that pushes
        return jnp.where(on_upper, jnp.int8(1), jnp.where(x <= lo, jnp.int8(-1), 0))

    return box.map(of_leaf, jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.int8), x), x, grad)


def on_the_face(box: Box, sides: Tree, x: Tree) -> Tree:
    """`x`, with the bounds of this `box` in place of the active variables."""
    bound = lambda lo, up, x, side: jnp.where(side > 0, up, jnp.where(side < 0, lo, x))
    return box.map(bound, x, sides)


def where_free(box: Box, sides: Tree, free: Tree, active: Tree) -> Tree:
    choose = lambda lo, up, free, active, side: jnp.where(side == 0, free, active)
    return box.map(choose, free, active, sides)
