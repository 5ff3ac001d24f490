"""Bounds on the variables, as the iteration sees them.

A variable is *held* if it is on a bound and its gradient pushes outwards. The direction is built
from the other variables, and the search follows the bent path `clip(x + α d)`, along which many
bounds can be reached at once. Without bounds every method here returns its argument.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.part import Part
from jaxcg._base.tree import Tree


class Box(Part):
    """`limits` has an entry for each leaf of x: None, or a pair that broadcasts to the leaf."""

    limits: list[tuple[Array, Array] | None] | None = None

    @property
    def bounded(self) -> bool:
        return self.limits is not None

    def map(self, function: Callable[..., Array], v: Tree, *others: Tree) -> Tree:
        """`function(lower, upper, v, *others)` for each bounded leaf. The rest of `v` is kept."""
        if self.limits is None:
            return v
        leaves, structure = jax.tree.flatten(v)
        rows = zip(self.limits, leaves, *map(jax.tree.leaves, others), strict=True)
        return jax.tree.unflatten(
            structure, [row[0] if pair is None else function(*pair, *row) for pair, *row in rows]
        )

    def anywhere(self, test: Callable[..., Array], *trees: Tree) -> Array:
        """Whether `test(lower, upper, *leaves)` holds for some bounded variable."""
        if self.limits is None:
            return jnp.array(False)
        rows = zip(self.limits, *map(jax.tree.leaves, trees), strict=True)
        return ~tree.all_true([~test(*pair, *row) for pair, *row in rows if pair is not None])

    def is_valid(self) -> Array:
        return ~self.anywhere(lambda lo, up: ~((lo <= up) & (lo < jnp.inf) & (up > -jnp.inf)))

    def clip(self, x: Tree) -> Tree:
        """A tie goes to the bound, so that a derivative follows it."""
        return self.map(lambda lo, up, x: jnp.where(x <= lo, lo, jnp.where(x >= up, up, x)), x)

    def is_outside(self, x: Tree) -> Array:
        return self.anywhere(lambda lo, up, x: (x < lo) | (x > up), x)

    def without_held(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        def of_leaf(lo: Array, up: Array, v: Array, x: Array, grad: Array) -> Array:
            return jnp.where(((x <= lo) & (grad >= 0)) | ((x >= up) & (grad <= 0)), 0, v)

        return self.map(of_leaf, v, x, grad)

    def feasible(self, direction: Tree, x: Tree) -> Tree:
        """`direction`, less the entries that would leave the box at once."""

        def of_leaf(lo: Array, up: Array, d: Array, x: Array) -> Array:
            return jnp.where(((x <= lo) & (d < 0)) | ((x >= up) & (d > 0)), 0, d)

        return self.map(of_leaf, direction, x)

    def projected(self, grad: Tree, x: Tree) -> Tree:
        """`x - clip(x - g)`, in a form in which a large x does not swallow g."""
        return self.map(lambda lo, up, g, x: jnp.clip(g, x - up, x - lo), grad, x)

    def chord(self, direction: Tree, step: Array, start: Tree, end: Tree) -> Tree:
        """The direction of the straight line from `start` to `end`, which is `step` along it."""

        def of_leaf(lo: Array, up: Array, d: Array, start: Array, end: Array) -> Array:
            straight = tree.ratio((end - start).astype(step.dtype), step).astype(d.dtype)
            return jnp.where(((end <= lo) | (end >= up)) & (step != 0), straight, d)

        return self.map(of_leaf, direction, start, end)

    def where_moved(self, change: Tree, direction: Tree, x: Tree) -> Tree:
        """`change`, less the variables that stayed on a bound.

        A metric that learns from this learns the Hessian of the free variables.
        """

        def of_leaf(lo: Array, up: Array, change: Array, d: Array, x: Array) -> Array:
            return jnp.where(((x <= lo) | (x >= up)) & (d == 0), 0, change)

        return self.map(of_leaf, change, direction, x)

    def face_changes(self, x: Tree, direction: Tree, free_grad: Tree) -> Array:
        """Whether a variable has just reached a bound, or is about to leave one."""

        def of_leaf(lo: Array, up: Array, x: Array, d: Array, grad: Array) -> Array:
            return ((x <= lo) | (x >= up)) & ((d != 0) | (grad != 0))

        return self.anywhere(of_leaf, x, direction, free_grad)

    def inwards(self, offset: Tree, x: Tree) -> Tree:
        """`offset`, reversed in the entries that have more room the other way and need it."""

        def of_leaf(lo: Array, up: Array, offset: Array, x: Array) -> Array:
            ahead = jnp.where(offset > 0, up - x, x - lo).astype(offset.dtype)
            behind = jnp.where(offset > 0, x - lo, up - x).astype(offset.dtype)
            return jnp.where((ahead < abs(offset)) & (behind > ahead), -offset, offset)

        return self.map(of_leaf, offset, x)

    def where_clear(self, v: Tree, x: Tree, distance: Tree) -> Tree:
        """`v`, less the variables that are within `distance` of a bound."""

        def of_leaf(lo: Array, up: Array, v: Array, x: Array, distance: Any) -> Array:
            return jnp.where(jnp.minimum(x - lo, up - x).astype(distance.dtype) > distance, v, 0)

        return self.map(of_leaf, v, x, distance)
