"""L-BFGS over a learned diagonal D."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.part import static
from jaxcg._base.products import PARABOLA
from jaxcg._base.tree import Tree
from jaxcg.precondition._pair import Pair, earns_trust, normalised
from jaxcg.precondition._ring import Ring, corrected, empty_ring, with_pair

STIFFNESS_RANGE = 0.5, 10.0  # beyond this, one step says little about the other directions
QUADRATIC_STEPS = 100  # in which the diagonal is learned on a quadratic
PULL = 0.1  # the power of `y·Dy` by which each step draws D back to the usual scale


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
        ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf, dtype), x)
        return empty_ring(x, self.size)._replace(diagonal=ones)

    def apply(self, memory: Ring, x: Tree, v: Tree) -> Tree:
        return corrected(memory, functools.partial(tree.multiply, memory.diagonal), v)

    def learn(self, memory: Ring, secant: Secant) -> Ring:
        pair = normalised(secant)
        ring = with_pair(memory, pair, secant.misled)
        diagonal = _next_diagonal(memory.diagonal, pair, first=memory.stored == 0)
        # On a quadratic the steps stay conjugate only under a diagonal that stands still.
        settled = ~memory.trusted & (secant.bend <= PARABOLA) & (ring.stored > QUADRATIC_STEPS)
        return ring._replace(
            diagonal=tree.where(settled, memory.diagonal, diagonal),
            trusted=earns_trust(secant, ring.stored, memory.trusted),
        )

    def is_trusted(self, memory: Ring) -> Array:
        return memory.trusted
