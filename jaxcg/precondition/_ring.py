"""The last pairs of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg.precondition._pair import Pair

EXACT = lax.Precision.HIGHEST  # an accelerator would otherwise round the factors of a product


class Ring(NamedTuple):
    """The last pairs, as the rows of `S` and `Y`. A new pair takes the place of the oldest."""

    steps: Tree
    changes: Tree
    inverse: Array  # of R, whose entry (i, j) is s_i·y_j if pair i is no newer than pair j
    diagonal: Tree  # the first matrix, which the pairs correct, if it is diagonal
    stored: Array
    trusted: Array


def _products(rows: Tree, v: Tree) -> Array:
    """The inner product of each row with `v`."""

    def of_leaf(rows: Array, leaf: Array) -> Array:
        if leaf.ndim and jax.typeof(leaf).sharding.mesh.explicit_axes:
            return jnp.sum(rows * leaf.conj()[None], axis=tuple(range(1, rows.ndim))).real
        return jnp.tensordot(rows, leaf.conj(), leaf.ndim, precision=EXACT).real

    return jnp.sum(jnp.stack(jax.tree.leaves(jax.tree.map(of_leaf, rows, v))), axis=0)


def _add_rows(v: Tree, weights: Array, rows: Tree) -> Tree:
    def of_leaf(leaf: Array, rows: Array) -> Array:
        return leaf + jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision=EXACT)

    return jax.tree.map(of_leaf, v, rows)


def empty_ring(x: Tree, size: int) -> Ring:
    dtype = tree.scalar_dtype(x)
    zeros = tree.widened(tree.zeros_like(x), dtype)
    rows = lambda: jax.tree.map(lambda leaf: lax.broadcast(leaf, (size,)), zeros)
    return Ring(
        steps=rows(),
        changes=rows(),
        inverse=jnp.zeros((size, size), dtype),
        diagonal=None,
        stored=jnp.int32(0),
        trusted=jnp.array(False),
    )


def corrected(ring: Ring, first_matrix: Callable[[Tree], Tree], v: Tree) -> Tree:
    """The two loops of L-BFGS, each as a pair of matrix-vector products."""
    q = tree.widened(v, ring.inverse.dtype)
    first = jnp.dot(ring.inverse, _products(ring.steps, q), precision=EXACT)
    z = first_matrix(_add_rows(q, -first, ring.changes))
    second = jnp.dot(first - _products(ring.changes, z), ring.inverse, precision=EXACT)
    return jax.tree.map(tree.narrow, _add_rows(z, second, ring.steps), v)


def with_pair(ring: Ring, pair: Pair, forgets: Array) -> Ring:
    size = len(ring.inverse)
    index = ring.stored % size
    slot = jnp.arange(size, dtype=jnp.int32) == index

    def store(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, new, index, 0)

    steps = jax.tree.map(store, ring.steps, pair.s)
    # Dropping the oldest pair drops its row and its column from the inverse of R.
    inverse = jnp.where(slot[:, None] | slot[None] | forgets, 0, ring.inverse)
    column = jnp.where(slot, 1, -jnp.dot(inverse, _products(steps, pair.y), precision=EXACT))
    kept = pair.usable & ~forgets
    return ring._replace(
        steps=steps,
        changes=jax.tree.map(store, ring.changes, pair.y),
        inverse=jnp.where(slot[None] & kept, column[:, None], inverse),
        stored=jnp.where(forgets, 0, ring.stored + kept.astype(jnp.int32)),
    )
