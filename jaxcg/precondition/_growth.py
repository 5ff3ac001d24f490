"""Holds the scale of a vector in a Kronecker metric, while it grows at the expense of a matrix.

Weight decay is usually put on a network's matrices alone. If a normalisation has a gain, the loss
then has no minimum: it falls for ever as the gain grows and the next matrix shrinks. A metric that
is free of units follows that valley at a constant relative rate. The gain reaches a thousand within
a few hundred steps, the decay ceases to have any effect, and training becomes slow and unstable.

So the relative rate of the k-th step along such a valley is held to about `k^-1.4`. If a vector has
gone faster, its scale is divided by the excess. The first steps are almost free, and the rates have
a finite sum. A vector that grows while no matrix shrinks, such as a bias on its way to the offset
of raw data, is not held at all. A fixed limit on the scales would hold that one too.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg.precondition._blocks import Block

# Both were measured on networks with normalisation. A higher power gives a lower loss on held-out
# data, but takes longer to reach the training loss of L-BFGS, whose gains also grow.
POWER = 1.4
LAG = 4.0  # a gain may lead, and grow this many times faster than its matrix shrinks


def _means(stack: Array) -> Array:
    return jnp.mean(stack, tuple(range(1, stack.ndim)))


def _growth(x: Array, step: Array, least_square: Array | float) -> Array:
    """`x·s / x·x` for each member of a stack, which is the share by which `s` lengthens it."""
    return tree.ratio(_means((x.conj() * step).real), _means(tree.squared(x)) + least_square)


def excesses(
    blocks: Sequence[Block], x: list[Array], step: list[Array], length: Array, count: Array
) -> list[Array | float]:
    """The factor, of one or more, by which each member of each block has gone faster than it may.

    `x` and `step` are stacks, and `length * step` is the step number `count`, which has led to `x`.
    A vector's entries count as at least as large as the typical entry of a matrix, so a bias that
    starts at zero is free to reach that size.
    """
    rows = list(zip(blocks, x, step, strict=True))
    matrices = [(x, step) for block, x, step in rows if not block.is_of_vectors]
    if not matrices:
        return [1.0] * len(blocks)
    entries = [x for x, _ in matrices]
    typical_square = tree.dot(entries, entries) / sum(stack.size for stack in entries)
    shrinking = -jnp.concatenate([_growth(x, step, 0.0) for x, step in matrices]).min()
    allowed = jnp.maximum(count, 1).astype(length.dtype) ** -POWER

    def excess(x: Array, step: Array) -> Array:
        rate = length * jnp.minimum(_growth(x, step, typical_square), LAG * shrinking)
        return jnp.where(rate > allowed, rate / allowed, 1)

    return [excess(x, step) if block.is_of_vectors else 1.0 for block, x, step in rows]
