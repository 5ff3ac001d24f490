"""Any metric, after a change of each variable's unit, at the start or after an examination."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.part import Part
from jaxcg._base.tree import Tree

MOST_RESTARTS = 20  # at a kink, each would gain a little for ever


class Scaled(NamedTuple):
    inner: Any  # the memory of the metric, which works on `x / scales`
    scales: Tree
    last_value: Array  # when the scales were set. optax looks for fields named `value`
    restarts: Array


class Rescaled(Part):
    inner: Metric
    is_contraction: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def learns(self) -> bool:
        return self.inner.learns

    @property
    def needs_probes(self) -> bool:
        return self.inner.needs_probes

    def init(self, x: Tree) -> Scaled:
        dtype = tree.scalar_dtype(x)
        return Scaled(
            inner=self.inner.init(x),
            scales=jax.tree.map(lambda leaf: jnp.ones_like(leaf.real, dtype), x),
            last_value=jnp.full((), jnp.finfo(dtype).max, dtype),
            restarts=jnp.int32(0),
        )

    def apply(self, memory: Scaled, v: Tree) -> Tree:
        z = self.inner.apply(memory.inner, tree.multiply(memory.scales, v))
        return tree.multiply(memory.scales, z)

    def learn(self, memory: Scaled, secant: Secant) -> Scaled:
        secant = secant._replace(
            direction=tree.multiply(jax.tree.map(jnp.reciprocal, memory.scales), secant.direction),
            change=tree.multiply(memory.scales, secant.change),
        )
        return memory._replace(inner=self.inner.learn(memory.inner, secant))

    def is_trusted(self, memory: Scaled) -> Array:
        return self.inner.is_trusted(memory.inner)


def first_scales(x: Tree, grad: Tree) -> Tree:
    """Units for the start: a variable that is larger than the steepest ones is its own unit.

    Otherwise the first steps would move the steepest alone, and might strand them on a plateau.
    A smaller variable keeps their unit, since it may be near zero by chance.
    """
    steepest_size = tree.leverage(grad, x, tree.ratio(1.0, tree.max_abs(grad)))

    def of_leaf(leaf: Array) -> Array:
        widest = float(jnp.finfo(leaf.dtype).max) ** (1 / 3)  # a direction has its square
        scale = tree.ratio(abs(leaf).astype(steepest_size.dtype), steepest_size)
        return jnp.where(scale > 1, jnp.minimum(scale, widest), 1)

    return jax.tree.map(of_leaf, x)


def restart(fresh: Scaled, old: Scaled, scales: Tree, value: Array) -> Scaled:
    """A `fresh` memory in new units, to take the place of the `old` one."""
    return fresh._replace(scales=scales, last_value=value, restarts=old.restarts + 1)


def gain_since(memory: Scaled, value: Array) -> Array:
    """What the last change of units has gained, or zero when there have been too many."""
    return jnp.where(memory.restarts < MOST_RESTARTS, memory.last_value - value, 0)
