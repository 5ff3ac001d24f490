"""Preconditioners. Any function `v -> M⁻¹v` is one, for a symmetric positive definite `M`.

`v` has the structure of the parameters, and `M` should resemble the Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _tree as tree
from jaxcg._part import Conditions, Part, is_count, static
from jaxcg._products import PARABOLA
from jaxcg._tree import Tree

__all__ = ["Diagonal", "LimitedMemory"]

# A quasi-Newton step is tried unprobed after this many pairs, if the last was within this factor.
_WARM_UP = 3
_NEAR_ONE = 2.7
_CYCLES = 20  # times n steps, after which the pairs are dropped: they can trap a run in a subspace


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


class _Weights(Part):
    """`M⁻¹v = weights * v`, for weights in (0, 1], which need none of the guards on a user's M."""

    weights: Tree

    def __call__(self, v: Tree) -> Tree:
        return jax.tree.map(lambda weight, leaf: weight.astype(leaf.dtype) * leaf, self.weights, v)


def _is_tame(preconditioner: Any) -> bool:
    return preconditioner is None or isinstance(preconditioner, _Weights)


class _Pairs(NamedTuple):
    """A ring of steps and of the changes in gradient along them. A slot is empty at rho = 0."""

    steps: Tree
    changes: Tree
    rho: Array
    gamma: Array
    stored: Array
    trusted: Array  # whether a step of 1 is likely to be accepted


def _slot(ring: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), ring)


class LimitedMemory(Part):
    """The L-BFGS approximation of the inverse Hessian, built from the last `memory` steps.

    It keeps `2 * memory` more vectors, and saves the most on small ill-conditioned problems.
    """

    memory: int = static(11)

    def _conditions(self) -> Conditions:
        yield is_count(self.memory), "memory to be a positive Python integer"

    def _empty(self, x: Tree) -> _Pairs:
        def ring() -> Tree:
            return jax.tree.map(lambda a: jnp.stack([jnp.zeros_like(a)] * self.memory), x)

        dtype = tree.scalar_dtype(x)
        rho = jnp.zeros(self.memory, dtype)
        return _Pairs(ring(), ring(), rho, jnp.ones((), dtype), jnp.int32(0), jnp.array(False))

    def _learn(
        self,
        pairs: _Pairs,
        alpha: Array,
        direction: Tree,
        change: Tree,
        *,
        iterations: Array,
        failed: Array,
        bend: Array,
    ) -> _Pairs:
        cycle = min(_CYCLES * tree.size(change), jnp.iinfo(jnp.int32).max)
        forget = (failed & (alpha == 0)) | (iterations % cycle == 0)
        step, size = tree.scale(alpha, direction), tree.max_abs(change)
        unit = lax.stop_gradient(tree.ratio(1.0, size))  # keeps y·y within range
        sy, yy = tree.pair(change, step), tree.pair(change, tree.conj(change), unit)
        rho, gamma = tree.ratio(1.0, sy), tree.ratio(sy * unit, yy)
        usable = (gamma > 0) & jnp.isfinite(rho) & jnp.isfinite(gamma)
        index, stored = pairs.stored % self.memory, pairs.stored + usable.astype(jnp.int32)
        # The usual scale s·y / y·y swings from step to step, and does better smoothed.
        gamma = jnp.where(usable, gamma, pairs.gamma)
        smoothed = jnp.where(usable & (stored > 1), jnp.sqrt(gamma) * jnp.sqrt(pairs.gamma), gamma)
        near_one = (stored >= _WARM_UP) & (alpha > 1 / _NEAR_ONE) & (alpha < _NEAR_ONE)

        def store(ring: Tree, new: Tree) -> Tree:
            new = tree.where(usable, new, _slot(ring, index))
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), ring, new
            )

        return _Pairs(
            store(pairs.steps, step),
            store(pairs.changes, change),
            jnp.where(forget, 0, store(pairs.rho, rho)),
            smoothed,
            stored,
            # On a quadratic a probe gives the exact step, and with it the finite end of linear CG.
            near_one & (pairs.trusted | (bend > PARABOLA)),
        )

    def _apply(self, pairs: _Pairs, v: Tree) -> Tree:
        """The two-loop recursion: Nocedal and Wright, Algorithm 7.4."""

        def back(grad: Tree, index: Array) -> tuple[Tree, Array]:
            step, change, rho = _slot(pairs[:3], index)
            weight = rho * tree.pair(grad, step)
            return tree.move(grad, -weight, change), weight

        def forth(z: Tree, given: tuple[Array, Array]) -> tuple[Tree, None]:
            index, weight = given
            step, change, rho = _slot(pairs[:3], index)
            return tree.move(z, weight - rho * tree.pair(change, z), step), None

        oldest_first = (pairs.stored + jnp.arange(self.memory, dtype=jnp.int32)) % self.memory
        grad, weights = lax.scan(back, tree.conj(v), oldest_first, reverse=True)
        return lax.scan(forth, tree.scale(pairs.gamma, tree.conj(grad)), (oldest_first, weights))[0]


_Preconditioner: TypeAlias = Callable[[Tree], Tree] | LimitedMemory | None


def _solve(preconditioner: _Preconditioner, pairs: _Pairs | None, v: Tree) -> Tree:
    """`M⁻¹v`, for any kind of preconditioner."""
    if preconditioner is None:
        return v
    if isinstance(preconditioner, LimitedMemory):
        assert pairs is not None
        return preconditioner._apply(pairs, v)
    z = preconditioner(v)
    given, wanted = jax.tree.map(jnp.shape, z), jax.tree.map(jnp.shape, v)
    if given != wanted:
        raise ValueError(
            f"The preconditioner returned shapes {given}; the parameters have {wanted}."
        )
    return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), z, v)
