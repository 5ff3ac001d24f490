"""Slows a bias or a gain that grows while a weight matrix shrinks, under the Kronecker metric.

Weight decay is usually put on a network's matrices alone. If a normalisation has a gain, the loss
then has no minimum: it falls for ever as the gain grows and the next matrix shrinks. A metric that
learns a scale for each leaf follows that valley at a constant relative rate. The gain reaches a
thousand within a few hundred steps, the decay ceases to have any effect, and training becomes slow.

So the relative rate of the k-th step along such a valley is limited to about `k^-1.4`. If a vector
has gone faster, its scale is divided by the excess. The first steps are almost free, and the limits
have a finite sum. We cannot tell which matrix belongs to a gain, so the one that shrinks fastest
stands for it. While no matrix shrinks, a vector may grow as fast as it likes, as a bias must to
reach the offset of raw data. A fixed limit on the vectors' scales would slow that bias too.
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


def _growth(x: Array, step: Array, added_square: Array | float) -> Array:
    """`mean(x s) / (mean(x²) + added_square)`, the share by which the step `s` lengthens `x`."""
    return tree.ratio(_means((x.conj() * step).real), _means(tree.squared(x)) + added_square)


def excesses(
    blocks: Sequence[Block], x: list[Array], step: list[Array], length: Array, count: Array
) -> list[Array | float]:
    """For each leaf of each block, the factor by which it has grown too fast, or one.

    `x` and `step` have an array for each block, in which its leaves are stacked on the first axis.
    `length * step` has led to `x`, and `count` is its number since the metric last started afresh.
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
