"""Holds the scale of each vector in a Kronecker metric, so that no vector grows without end.

Weight decay is usually put on a network's matrices alone. If a normalisation has a gain, the loss
then has no minimum: it falls for ever as the gain grows and the next matrix shrinks. A metric that
is free of units follows that valley at a constant relative rate. The gain reaches a thousand within
a few hundred steps, the decay ceases to have any effect, and training becomes slow and unstable.

So the k-th step may lengthen a vector by a share of about `k^(-4/3)`. If it has done more, the
vector's scale is divided by the excess. The first steps are almost free, which lets a bias find the
offset of raw data. The shares have a finite sum. A vector that has ceased to grow is not held at
all, whatever its units, as it would be by a fixed limit on its scale.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg.precondition._blocks import Block

# Measured on networks with normalisation. A higher power gives a lower loss on held-out data, but
# takes longer to reach the training loss of L-BFGS, whose gains also grow.
POWER = 4 / 3


def _sums(stack: Array) -> Array:
    return jnp.sum(stack, tuple(range(1, stack.ndim)))


def excesses(
    blocks: Sequence[Block], x: list[Array], step: list[Array], length: Array, count: Array
) -> list[Array | float]:
    """By what factor, of one or more, each member of each block has grown faster than it may.

    `x` and `step` are stacks, and `length * step` is the step number `count`, which has led to `x`.
    A vector counts as at least as long as one with the typical entry of the matrices, so a bias
    that starts at zero is free to reach that size. With no matrices, nothing is held.
    """
    matrices = [stack for block, stack in zip(blocks, x, strict=True) if not block.is_of_vectors]
    if not matrices:
        return [1.0] * len(blocks)
    typical_square = tree.dot(matrices, matrices) / sum(stack.size for stack in matrices)
    allowed = jnp.maximum(count, 1).astype(length.dtype) ** -POWER

    def excess(block: Block, x: Array, step: Array) -> Array:
        square = _sums(tree.squared(x)) + math.prod(block.sides) * typical_square
        growth = length * _sums((x.conj() * step).real) / square
        return jnp.where(growth > allowed, growth / allowed, 1)

    rows = zip(blocks, x, step, strict=True)
    return [excess(block, *stacks) if block.is_of_vectors else 1.0 for block, *stacks in rows]
