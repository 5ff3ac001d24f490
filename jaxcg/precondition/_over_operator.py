"""L-BFGS over the user's operator: the first matrix is `γ initial(x, ·)`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.metric import Curvature, Metric, Secant, Site
from jaxcg._base.packing import Packing
from jaxcg._base.part import static
from jaxcg._base.roles import INITIAL
from jaxcg._base.tree import Tree
from jaxcg.precondition._fixed import applied
from jaxcg.precondition._pair import FIRST_SCALE, normalised
from jaxcg.precondition._ring import Ring, corrected, empty_ring, with_pair


class OverOperator(NamedTuple):
    ring: Ring
    gamma: Array
    refuted: Array  # whether the operator has misled the run, or is not positive definite


class Corrected(Metric):
    """The metric of `LimitedMemory(size, initial=function)`. Once refuted, it uses the identity."""

    function: Callable[[Tree, Tree], Tree]
    size: int = static()
    packing: Packing = static()
    learns = True
    has_scales = True
    needs_probes = False

    @property
    def name(self) -> str:
        return f"LimitedMemory({self.size}) over the operator given"

    def _operator(self, x: Tree, v: Tree) -> Tree:
        at_x = lambda v: self.function(self.packing.unpack(x), v)
        narrow = jax.tree.map(tree.narrow, v, x)
        return tree.widened(applied(INITIAL, at_x, self.packing, narrow), tree.scalar_dtype(v))

    def init(self, x: Tree) -> OverOperator:
        one = jnp.ones((), tree.scalar_dtype(x))
        return OverOperator(empty_ring(x, self.size), gamma=one, refuted=jnp.array(False))

    def start(self, memory: OverOperator, x: Tree, grad: Tree, site: Site) -> OverOperator:
        """The first step is as long as x. From zero, it is the operator's own."""
        z = self._operator(x, tree.widened(tree.conj(grad), memory.gamma.dtype))
        gamma = tree.ratio(tree.max_abs(x), tree.max_abs(z))
        return memory._replace(gamma=jnp.where((gamma > 0) & jnp.isfinite(gamma), gamma, 1))

    def apply(self, memory: OverOperator, x: Tree, v: Tree) -> Tree:
        first = lambda v: tree.scale(
            memory.gamma, tree.where(memory.refuted, v, self._operator(x, v))
        )
        return corrected(memory.ring, first, v)

    def learn(self, memory: OverOperator, secant: Secant) -> OverOperator:
        """γ follows `s·y / y·M⁻¹y`, smoothed as in `TwoLoop`. The pair has `s·y = 1`."""
        pair = normalised(secant)
        ymy = tree.dot(pair.y, self._operator(secant.x, pair.y))
        refuted = memory.refuted | secant.misled | (pair.usable & ~((ymy > 0) & jnp.isfinite(ymy)))
        gamma = tree.ratio(FIRST_SCALE, jnp.where(refuted, tree.dot(pair.y, pair.y), ymy))
        steady = (memory.ring.stored > 0) & (refuted == memory.refuted)
        gamma = jnp.where(steady, jnp.sqrt(gamma) * jnp.sqrt(memory.gamma), gamma)
        ring = memory.ring._replace(inverse=jnp.where(secant.outdates, 0, memory.ring.inverse))
        ring = with_pair(ring, pair, secant.misled)
        return OverOperator(ring, jnp.where(pair.usable, gamma, memory.gamma), refuted)

    def is_trusted(self, memory: OverOperator) -> Array:
        return jnp.array(True)

    def rescaled(
        self, memory: OverOperator, x: Tree, curvature: Curvature, value: Array
    ) -> OverOperator:
        """The run has missed a variable, which a singular operator would hide from it for ever."""
        return self.init(x)._replace(
            gamma=tree.max_abs(curvature.units) ** 2, refuted=jnp.array(True)
        )

    def gain_since_rescaling(self, memory: OverOperator, value: Array) -> Array:
        return jnp.where(memory.refuted, 0, jnp.full_like(value, jnp.inf))
