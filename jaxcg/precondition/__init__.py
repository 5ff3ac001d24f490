"""Preconditioners. Any function `v -> M⁻¹v` is one, for a symmetric positive definite `M`.

`v` has the structure of the parameters, and `M` should resemble the Hessian.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.part import Conditions, Part, is_count, static
from jaxcg._base.tree import Tree

__all__ = ["Diagonal", "LimitedMemory"]


class Diagonal(Part):
    """`M⁻¹v = v / diagonal`.

    Args:
        diagonal: Positive numbers with the structure of the parameters, such as the diagonal of
            the Hessian. A scalar may stand for a whole leaf or branch.
    """

    diagonal: Tree

    def _conditions(self) -> Conditions:
        for leaf in jax.tree.leaves(self.diagonal):
            yield (leaf > 0) & (leaf < float("inf")), "a positive and finite diagonal"

    def __call__(self, v: Tree) -> Tree:
        def divide(diagonal: Any, leaf: Array) -> Array:
            return leaf / jnp.broadcast_to(jnp.asarray(diagonal, leaf.dtype), leaf.shape)

        if isinstance(v, Array):
            return divide(self.diagonal, v)
        return jax.tree.map(lambda d, b: jax.tree.map(lambda a: divide(d, a), b), self.diagonal, v)


class LimitedMemory(Part):
    """The L-BFGS approximation of the inverse Hessian, built from the last `memory` steps.

    It keeps `2 * memory` more vectors, and saves the most on small ill-conditioned problems.
    """

    memory: int = static(11)

    def _conditions(self) -> Conditions:
        yield is_count(self.memory), "memory to be a positive Python integer"
