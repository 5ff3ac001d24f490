"""Implicit derivatives under bounds. A variable that is on a bound moves with it, and with no more.

That holds where its gradient is zero too. The solution has only one-sided derivatives there, and
this is the side on which the bound stays active.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.spaces.box import Box


class Face(Box):
    """A box in which the variables that are `held` have no curvature."""

    held: Tree

    def tangent(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        return tree.without(self.held, v)


def sides_of(box: Box, x: Tree, grad: Tree) -> Tree:
    """-1 where the lower bound is active, 1 where the upper is, and 0 elsewhere."""

    def of_leaf(lo: Array, up: Array, _: Array, x: Array, grad: Array) -> Array:
        on_lower = (x <= lo) & ~(grad < 0)
        on_upper = (x >= up) & ~(grad > 0)
        return jnp.where(on_lower, jnp.int8(-1), jnp.where(on_upper, jnp.int8(1), 0))

    return box.map(of_leaf, jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.int8), x), x, grad)


def face_at(box: Box, x: Tree, grad: Tree) -> Face:
    return Face(box.limits, jax.tree.map(lambda side: side != 0, sides_of(box, x, grad)))


def on_the_face(box: Box, sides: Tree, x: Tree) -> Tree:
    """`x`, with the bounds of this `box` in place of the active variables."""
    bound = lambda lo, up, x, side: jnp.where(side > 0, up, jnp.where(side < 0, lo, x))
    return box.map(bound, x, sides)


def where_free(box: Box, sides: Tree, free: Tree, active: Tree) -> Tree:
    choose = lambda lo, up, free, active, side: jnp.where(side == 0, free, active)
    return box.map(choose, free, active, sides)
