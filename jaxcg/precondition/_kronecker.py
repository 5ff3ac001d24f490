"""L-BFGS over a first matrix that is, for each leaf, a Kronecker product of learned factors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.part import static
from jaxcg._base.pseudorandom import pseudorandom
from jaxcg._base.tree import Tree
from jaxcg.precondition._factors import Factor, learned_together, unit_factor
from jaxcg.precondition._growth import excesses
from jaxcg.precondition._pair import FIRST_SCALE, Pair, normalised
from jaxcg.precondition._ring import Ring, corrected, empty_ring, with_pair
from jaxcg.precondition._stacking import Stacking


class Roots(NamedTuple):
    """For each matrix of a stack, `H = W Wᴴ`, where W is its `scale` times its sides' roots."""

    scale: Array
    factors: tuple[Factor, ...]

    def _scale(self) -> Array:
        return jnp.expand_dims(self.scale, range(1, len(self.factors) + 1))

    def times(self, stack: Array) -> Array:
        for axis, factor in enumerate(self.factors, 1):
            stack = factor.times_root(stack, axis)
        return tree.multiply(self._scale(), stack)

    def times_adjoint(self, stack: Array) -> Array:
        for axis, factor in enumerate(self.factors, 1):
            stack = factor.times_adjoint(stack, axis)
        return tree.multiply(self._scale(), stack)

    def times_inverse(self, stack: Array) -> Array:
        for axis, factor in enumerate(self.factors, 1):
            stack = factor.times_inverse(stack, axis)
        return tree.multiply(1 / self._scale(), stack)

    def errors(self, a: Array, b: Array) -> list[Array]:
        return [factor.error(a, b, axis) for axis, factor in enumerate(self.factors, 1)]

    def replaced(self, learned: list[tuple[Factor, Array]], growth: Array) -> "Roots":
        """The scale takes the `growth`, and the sizes that keep each root's rows within range."""
        scale = growth * self.scale
        for _, size in learned:
            scale = scale * size
        scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
        return Roots(scale, tuple(factor for factor, _ in learned))


def _blurred(change: Tree, seed: Array) -> Tree:
    """The change in the gradient, with noise of `√eps` of its size.

    A factor would otherwise grow without end along a direction that has no curvature, and the
    steps would follow the rounding errors there.
    """
    noise = jnp.sqrt(tree.epsilon(change) * tree.dot(change, change) / tree.size(change))
    return tree.move(change, noise, pseudorandom(change, seed))


class FactoredRing(NamedTuple):
    ring: Ring  # with no diagonal
    roots: tuple[Roots, ...]  # for each block


class Factored(Metric):
    """The metric of `Kronecker(size)`."""

    size: int = static()
    stacking: Stacking = static()
    learns = True
    needs_probes = False

    @property
    def name(self) -> str:
        return f"Kronecker({self.size})"

    def init(self, x: Tree) -> FactoredRing:
        dtype = tree.scalar_dtype(x)
        roots = []
        stacks = self.stacking.stack(tree.widened(tree.zeros_like(x), dtype))
        for block, stack in zip(self.stacking.blocks, stacks, strict=True):
            factors = (unit_factor(stack, axis, full) for axis, full in enumerate(block.full, 1))
            roots.append(Roots(jnp.ones(block.height, dtype), tuple(factors)))
        return FactoredRing(empty_ring(x, self.size), tuple(roots))

    def apply(self, memory: FactoredRing, x: Tree, v: Tree) -> Tree:
        def first_matrix(v: Tree) -> Tree:
            stacks = zip(memory.roots, self.stacking.stack(v), strict=True)
            images = [roots.times(roots.times_adjoint(stack)) for roots, stack in stacks]
            return self.stacking.unstack(images, v)

        return corrected(memory.ring, first_matrix, v)

    def _next_roots(
        self, old: tuple[Roots, ...], pair: Pair, secant: Secant, count: Array
    ) -> tuple[Roots, ...]:
        """The roots after the pair number `count`, with a common scale that suits that pair.

        A matrix has only its share of the pair, so the largest η is the number of matrices.
        """
        steps = self.stacking.stack(pair.s)
        changes = self.stacking.stack(_blurred(pair.y, secant.iterations))
        a = list(map(Roots.times_adjoint, old, changes))
        b = list(map(Roots.times_inverse, old, steps))
        norms = jnp.sqrt(jnp.stack([tree.dot(a, a), tree.dot(b, b)]))
        usable = jnp.all((norms > 0) & jnp.isfinite(norms))
        unit = lambda stack, norm: jnp.where(usable, tree.scale(1 / norm, stack), 0)
        rate = sum(block.height for block in self.stacking.blocks)
        # A sound pair that the roots cannot take shows that they are bad. All scales then restart.
        growth = jnp.where(usable, FIRST_SCALE**0.5 / norms[0], jnp.where(pair.usable, 0.0, 1.0))
        forgets = secant.misled | (growth == 0)
        errors = [
            error
            for roots, a, b in zip(old, a, b, strict=True)
            for error in roots.errors(unit(a, norms[0]), unit(b, norms[1]))
        ]
        factors = [factor for roots in old for factor in roots.factors]
        learned = iter(learned_together(factors, errors, rate, forgets))
        x = self.stacking.stack(tree.widened(secant.x, growth.dtype))
        holds = excesses(self.stacking.blocks, x, steps, pair.length, count)
        return tuple(
            roots.replaced([next(learned) for _ in roots.factors], growth / excess)
            for roots, excess in zip(old, holds, strict=True)
        )

    def learn(self, memory: FactoredRing, secant: Secant) -> FactoredRing:
        pair = normalised(secant)
        ring = with_pair(memory.ring, pair, secant.misled)
        roots = self._next_roots(memory.roots, pair, secant, ring.stored)
        return FactoredRing(ring, roots)

    def is_trusted(self, memory: FactoredRing) -> Array:
        return memory.ring.stored > 0
