"""Preconditioners. Any function `v -> M⁻¹v` is one, for a symmetric positive definite `M`.

`v` has the structure of the parameters, and `M` should resemble the Hessian. `Dense` and
`LimitedMemory` learn it from the steps of the run.
"""

import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.part import Conditions, Part, is_count, static
from jaxcg._base.roles import INITIAL
from jaxcg._base.tree import Tree

__all__ = ["Automatic", "Dense", "Diagonal", "Kronecker", "LimitedMemory"]


class Diagonal(Part):
    """`M⁻¹v = v / diagonal`.

    Args:
        diagonal: Positive numbers with the structure of the parameters, such as the diagonal of
            the Hessian. A scalar may stand for a whole leaf or branch.
    """

    diagonal: Tree
    holds_data = True

    def _conditions(self) -> Conditions:
        for leaf in jax.tree.leaves(self.diagonal):
            yield (leaf > 0) & (leaf < float("inf")), "a positive and finite diagonal"

    def __call__(self, v: Tree) -> Tree:
        def divide(diagonal: Any, leaf: Array) -> Array:
            return leaf / jnp.broadcast_to(jnp.asarray(diagonal, leaf.dtype), leaf.shape)

        if isinstance(v, Array):
            return divide(self.diagonal, v)
        return jax.tree.map(lambda d, b: jax.tree.map(lambda a: divide(d, a), b), self.diagonal, v)


class Dense(Part):
    """A full matrix, learned from the steps by the self-scaled BFGS update.

    It needs the fewest evaluations, at the price of n² numbers and four passes over them in each
    iteration. Sharded parameters are gathered for it.
    """


class LimitedMemory(Part):
    """The L-BFGS approximation of the inverse Hessian, built from the last `memory` steps.

    Args:
        memory: The number of steps to keep, each of which takes two vectors.
        diagonal: Learn a scale for each variable as well, in two more vectors. On badly scaled
            problems this saves most of the evaluations.
        initial: A function `(x, v) -> M⁻¹v`, for an M near the Hessian at `x`, over which to learn
            in place of a diagonal. If it proves not to be positive definite, the run drops it.
    """

    memory: int = static(11)
    _: KW_ONLY
    diagonal: bool = static(False)
    initial: Callable[[Tree, Tree], Tree] | None = None

    def _conditions(self) -> Conditions:
        yield is_count(self.memory), "memory to be a positive Python integer"
        yield isinstance(self.diagonal, bool), "diagonal to be True or False"
        if self.initial is not None:
            INITIAL.check(self.initial)
            yield not self.diagonal, "diagonal or initial, and not both"


class Kronecker(Part):
    """L-BFGS over a learned factor for each side of each leaf. It is made for networks' weights.

    A leaf of shape `(p, q)` is preconditioned by `V -> L V R`, with L of p by p and R of q by q.
    Both are learned from the steps, with no learning rate. A side that is too long, or is sharded,
    gets a diagonal. The full factors take at most 14 vectors, or 65,536 numbers if that is more.

    Args:
        memory: The number of steps to keep, each of which takes two vectors.
    """

    memory: int = static(10)

    def _conditions(self) -> Conditions:
        yield is_count(self.memory), "memory to be a positive Python integer"


class Automatic(Part):
    """`Dense`, `LimitedMemory` over a diagonal, or none: whichever fits and should be quickest.

    For a `SumOfSquares` of a few variables it may be a damped Gauss-Newton matrix instead.

    The choice is made when the problem is traced, from the number of variables and from a count
    of the objective's operations. It is the same on every run, and a printed `Result` shows it.

    Args:
        max_bytes: The most memory that the preconditioner may take for one problem. By default
            128 MiB, or the size of the objective's largest array if that is more.
        kronecker: Choose `Kronecker` too, for parameters that are mostly a network's weights.
    """

    _: KW_ONLY
    max_bytes: float | None = static(None)
    kronecker: bool = static(False)

    def _conditions(self) -> Conditions:
        yield isinstance(self.kronecker, bool), "kronecker to be True or False"
        if self.max_bytes is not None:
            in_range = isinstance(self.max_bytes, numbers.Real) and self.max_bytes >= 0
            yield in_range, "max_bytes to be None or a Python number, zero or more"
