"""L-BFGS over a learned diagonal, in the compact form of Byrd, Nocedal and Schnabel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.part import static
from jaxcg._base.products import PARABOLA
from jaxcg._base.tree import Tree
from jaxcg.precondition._pair import Pair, earns_trust, normalised

EXACT = lax.Precision.HIGHEST  # an accelerator would otherwise round the factors of a product
STIFFNESS_RANGE = 0.5, 10.0  # beyond this, one step says little about the other directions
QUADRATIC_STEPS = 100  # in which the diagonal is learned on a quadratic
PULL = 0.1  # the power of `y·Dy` by which each step draws D back to the usual scale


class Ring(NamedTuple):
    """The last pairs, as the rows of `S` and `Y`. A new pair takes the place of the oldest."""

    steps: Tree
    changes: Tree
    inverse: Array  # of R, whose entry (i, j) is s_i·y_j if pair i is no newer than pair j
    diagonal: Tree  # D, the inverse Hessian that the pairs correct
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


def _next_diagonal(diagonal: Tree, pair: Pair, first: Array) -> Tree:
    """Gilbert and Lemaréchal's update: the diagonal of BFGS on `D⁻¹`, scaled to `y·Dy = s·y`.

    That scale is the stiffest direction's, and would keep every step short. So after the first
    pair it gives D its shape alone, and the size of D follows the curvature that the steps find.
    """
    yy = jax.tree.map(tree.squared, pair.y)
    ydy = jnp.where(pair.usable, tree.dot(diagonal, yy), 1)
    energy = jax.tree.map(lambda s, d: tree.squared(s) / d, pair.s, diagonal)
    total = jnp.where(pair.usable, tree.sum_abs(energy), 1)
    growth = jnp.sqrt(jnp.clip(pair.stiffness, *STIFFNESS_RANGE)) * ydy**-PULL
    growth = jnp.where(first, 1 / ydy, growth)

    def of_leaf(d: Array, energy: Array, yy: Array) -> Array:
        new = growth * d / (1 - energy / total + d * yy / ydy)
        return jnp.where(pair.usable & (new > 0) & jnp.isfinite(new), new, d)

    return jax.tree.map(of_leaf, diagonal, energy, yy)


class Compact(Metric):
    """The metric of `LimitedMemory(size, diagonal=True)`."""

    size: int = static()
    learns = True

    @property
    def name(self) -> str:
        return f"LimitedMemory({self.size}, diagonal=True)"

    def init(self, x: Tree) -> Ring:
        dtype = tree.scalar_dtype(x)
        zeros = tree.widened(tree.zeros_like(x), dtype)

        def rows() -> Tree:
            return jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.size,)), zeros)

        return Ring(
            steps=rows(),
            changes=rows(),
            inverse=jnp.zeros((self.size, self.size), dtype),
            diagonal=jax.tree.map(lambda leaf: jnp.ones_like(leaf, dtype), zeros),
            stored=jnp.int32(0),
            trusted=jnp.array(False),
        )

    def apply(self, memory: Ring, x: Tree, v: Tree) -> Tree:
        """The two loops of L-BFGS, each as a pair of matrix-vector products."""
        q = tree.widened(v, memory.inverse.dtype)
        first = jnp.dot(memory.inverse, _products(memory.steps, q), precision=EXACT)
        z = tree.multiply(memory.diagonal, _add_rows(q, -first, memory.changes))
        second = jnp.dot(first - _products(memory.changes, z), memory.inverse, precision=EXACT)
        return jax.tree.map(tree.narrow, _add_rows(z, second, memory.steps), v)

    def learn(self, memory: Ring, secant: Secant) -> Ring:
        pair = normalised(secant)
        index = memory.stored % self.size
        slot = jnp.arange(self.size, dtype=jnp.int32) == index

        def store(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, new, index, 0)

        steps = jax.tree.map(store, memory.steps, pair.s)
        # Dropping the oldest pair drops its row and its column from the inverse of R.
        inverse = jnp.where(slot[:, None] | slot[None] | secant.misled, 0, memory.inverse)
        column = jnp.where(slot, 1, -jnp.dot(inverse, _products(steps, pair.y), precision=EXACT))
        kept = pair.usable & ~secant.misled
        stored = jnp.where(secant.misled, 0, memory.stored + kept.astype(jnp.int32))
        diagonal = _next_diagonal(memory.diagonal, pair, first=memory.stored == 0)
        # On a quadratic the steps stay conjugate only under a diagonal that stands still.
        settled = ~memory.trusted & (secant.bend <= PARABOLA) & (stored > QUADRATIC_STEPS)
        return Ring(
            steps=steps,
            changes=jax.tree.map(store, memory.changes, pair.y),
            inverse=jnp.where(slot[None] & kept, column[:, None], inverse),
            diagonal=tree.where(settled, memory.diagonal, diagonal),
            stored=stored,
            trusted=earns_trust(secant, stored, memory.trusted),
        )

    def is_trusted(self, memory: Ring) -> Array:
        return memory.trusted
