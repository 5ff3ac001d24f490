"""A full matrix `H`, close to the inverse Hessian, by the self-scaled BFGS update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.matrices import gram, product
from jaxcg._base.metric import Curvature, Metric, Secant
from jaxcg._base.tree import Tree
from jaxcg.precondition._pair import FIRST_SCALE, normalised

EARLY_UPDATES = 10  # in which H may shrink as well as grow
EARLY_SHRINK = 0.7  # the most that it may in one of them


class Matrix(NamedTuple):
    inverse: Array  # H
    diagonal: Array  # its diagonal, which is all that is kept when H goes bad
    stored: Array  # the number of updates since H was last diagonal


def given_matrix(inverse: Array) -> Matrix:
    """One that is taken as it is, with no first steps to give it its units."""
    return Matrix(inverse, matrices.diagonal(inverse), stored=jnp.int32(EARLY_UPDATES + 1))


class DenseMatrix(Metric):
    """The metric of `Dense()`."""

    name = "Dense()"
    learns = True
    needs_probes = False

    def init(self, x: Tree) -> Matrix:
        ones = jnp.ones(tree.size(x), tree.scalar_dtype(x))
        return Matrix(
            inverse=jnp.eye(ones.size, dtype=ones.dtype), diagonal=ones, stored=jnp.int32(0)
        )

    def apply(self, memory: Matrix, x: Tree, v: Tree) -> Tree:
        return unflatten(product(memory.inverse, flatten(v)), v)

    def learn(self, memory: Matrix, secant: Secant) -> Matrix:
        """`H ← (I - s y') τH (I - y s') + s s'`, for a pair with `s·y = 1`."""
        pair = normalised(secant)
        s = flatten(pair.s)
        y = flatten(pair.y)
        hy = product(memory.inverse, y)
        yhy = jnp.sum(y * hy)
        # The first τ gives H its units, and the next few correct them. After that H only grows:
        # BFGS is quick to shrink a matrix that is too large, and slow to enlarge one that is small.
        least = jnp.where(memory.stored <= EARLY_UPDATES, EARLY_SHRINK, jnp.ones_like(yhy))
        tau = jnp.where(
            memory.stored == 0, tree.ratio(FIRST_SCALE, yhy), jnp.maximum(pair.stiffness, least)
        )
        usable = pair.usable & (yhy > 0) & jnp.isfinite(tau * yhy)
        forgets = secant.misled | (pair.usable & ~usable)
        updates = usable & ~forgets
        tau = jnp.where(updates, tau, 1)

        # As a difference of two squares the update is symmetric to the last bit. Any other form
        # leaves a skew part, which no later update removes and every τ enlarges.
        root = jnp.sqrt(1 + tau * jnp.where(updates, yhy, 0))
        removed = jnp.where(updates, tau / root * hy, 0)
        added = jnp.where(updates, root * s - removed, 0)
        inverse = tau * memory.inverse + (jnp.outer(added, added) - jnp.outer(removed, removed))
        diagonal = tau * memory.diagonal + (added**2 - removed**2)
        diagonal = jnp.where((diagonal > 0) & jnp.isfinite(diagonal), diagonal, memory.diagonal)
        index = jnp.arange(s.size, dtype=jnp.int32)
        # Tied to `forgets`, or XLA would store this matrix and read it in every iteration.
        on_diagonal = index[:, None] == jnp.where(forgets, index, -1)[None]
        return Matrix(
            inverse=jnp.where(forgets, jnp.where(on_diagonal, diagonal[None], 0), inverse),
            diagonal=diagonal,
            stored=jnp.where(forgets, 0, memory.stored + updates.astype(jnp.int32)),
        )

    def rescaled(self, memory: Matrix, x: Tree, curvature: Curvature, value: Array) -> Matrix:
        root = curvature.root
        return self.init(x) if root is None else given_matrix(gram(root))

    def is_trusted(self, memory: Matrix) -> Array:
        return memory.stored > 0
