"""L-BFGS over a multiple of the identity, applied by the two-loop recursion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.flow import scan
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.part import static
from jaxcg._base.tree import Tree
from jaxcg.precondition._pair import earns_trust

CYCLES = 20  # times n steps, after which the pairs are dropped: they can trap a run in a subspace


class Pairs(NamedTuple):
    """A ring of steps and of the changes in gradient along them. A slot is empty at rho = 0."""

    steps: Tree
    changes: Tree
    rho: Array  # 1 / s·y
    gamma: Array  # the multiple of the identity
    stored: Array
    trusted: Array


def _slot(ring: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), ring)


class TwoLoop(Metric):
    """The metric of `LimitedMemory(size)`."""

    size: int = static()
    learns = True

    @property
    def name(self) -> str:
        return f"LimitedMemory({self.size})"

    def init(self, x: Tree) -> Pairs:
        def ring() -> Tree:
            return jax.tree.map(lambda a: jnp.stack([jnp.zeros_like(a)] * self.size), x)

        dtype = tree.scalar_dtype(x)
        return Pairs(
            steps=ring(),
            changes=ring(),
            rho=jnp.zeros(self.size, dtype),
            gamma=jnp.ones((), dtype),
            stored=jnp.int32(0),
            trusted=jnp.array(False),
        )

    def apply(self, memory: Pairs, x: Tree, v: Tree) -> Tree:
        """Nocedal and Wright, Algorithm 7.4."""
        rings = (memory.steps, memory.changes, memory.rho)

        def first_loop(grad: Tree, index: Array) -> tuple[Tree, Array]:
            s, y, rho = _slot(rings, index)
            weight = rho * tree.slope(grad, s)
            return tree.move(grad, -weight, y), weight

        def second_loop(z: Tree, given: tuple[Array, Array]) -> tuple[Tree, None]:
            index, weight = given
            s, y, rho = _slot(rings, index)
            return tree.move(z, weight - rho * tree.slope(y, z), s), None

        oldest_first = (memory.stored + jnp.arange(self.size, dtype=jnp.int32)) % self.size
        grad, weights = scan(first_loop, tree.conj(v), oldest_first, reverse=True)
        z = tree.scale(memory.gamma, tree.conj(grad))
        return scan(second_loop, z, (oldest_first, weights))[0]

    def learn(self, memory: Pairs, secant: Secant) -> Pairs:
        s = tree.scale(secant.step, secant.direction)
        y = secant.change
        unit = lax.stop_gradient(tree.ratio(1.0, tree.max_abs(y)))  # keeps y·y within range
        sy = tree.slope(y, s)
        rho = tree.ratio(1.0, sy)
        gamma = tree.ratio(sy * unit, tree.slope(y, tree.conj(y), unit))
        usable = (gamma > 0) & jnp.isfinite(rho) & jnp.isfinite(gamma)
        index = memory.stored % self.size
        stored = memory.stored + usable.astype(jnp.int32)

        def store(ring: Tree, new: Tree) -> Tree:
            new = tree.where(usable, new, _slot(ring, index))
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), ring, new
            )

        # The usual scale s·y / y·y swings from step to step, and does better smoothed.
        gamma = jnp.where(usable, gamma, memory.gamma)
        smoothed = jnp.sqrt(gamma) * jnp.sqrt(memory.gamma)
        cycle = min(CYCLES * tree.size(y), jnp.iinfo(jnp.int32).max)
        forget = secant.misled | (secant.iterations % cycle == 0)
        return Pairs(
            steps=store(memory.steps, s),
            changes=store(memory.changes, y),
            rho=jnp.where(forget, 0, store(memory.rho, rho)),
            gamma=jnp.where(usable & (stored > 1), smoothed, gamma),
            stored=stored,
            trusted=earns_trust(secant, stored, memory.trusted),
        )

    def is_trusted(self, memory: Pairs) -> Array:
        return memory.trusted
