"""L-BFGS over the user's operator: the first matrix is `γ initial(x, ·)`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.packing import Packing
from jaxcg._base.part import static
from jaxcg._base.tree import Tree
from jaxcg.precondition._fixed import applied
from jaxcg.precondition._pair import normalised
from jaxcg.precondition._ring import Ring, corrected, empty_ring, with_pair


class OverOperator(NamedTuple):
    ring: Ring
    gamma: Array
    refuted: Array  # whether the operator has proved not to be positive definite


class Corrected(Metric):
    """The metric of `LimitedMemory(size, initial=function)`. Once refuted, it uses the identity."""

    function: Callable[[Tree, Tree], Tree]
    size: int = static()
    packing: Packing = static()
    learns = True
    has_scales = True

    @property
    def name(self) -> str:
        return f"LimitedMemory({self.size}) over the operator given"

    def _operator(self, x: Tree, v: Tree) -> Tree:
        at_x = lambda v: self.function(self.packing.unpack(x), v)
        narrow = jax.tree.map(tree.narrow, v, x)
        return tree.widened(applied(at_x, self.packing, narrow), tree.scalar_dtype(v))

    def init(self, x: Tree) -> OverOperator:
        one = jnp.ones((), tree.scalar_dtype(x))
        return OverOperator(empty_ring(x, self.size), gamma=one, refuted=jnp.array(False))

    def apply(self, memory: OverOperator, x: Tree, v: Tree) -> Tree:
        first = lambda v: tree.scale(
            memory.gamma, tree.where(memory.refuted, v, self._operator(x, v))
        )
        return corrected(memory.ring, first, v)

    def learn(self, memory: OverOperator, secant: Secant) -> OverOperator:
        """`γ = s·y / y·M⁻¹y`, for a pair with `s·y = 1`."""
        pair = normalised(secant)
        ymy = tree.dot(pair.y, self._operator(secant.x, pair.y))
        refuted = (
            memory.refuted | secant.indefinite | (pair.usable & ~((ymy > 0) & jnp.isfinite(ymy)))
        )
        gamma = tree.ratio(1.0, jnp.where(refuted, tree.dot(pair.y, pair.y), ymy))
        ring = with_pair(memory.ring, pair, secant.misled)
        return OverOperator(ring, jnp.where(pair.usable, gamma, memory.gamma), refuted)

    def is_trusted(self, memory: OverOperator) -> Array:
        return memory.ring.stored > 0
