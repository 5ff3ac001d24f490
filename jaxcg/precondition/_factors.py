"""A factor for one side of a stack of matrices, which is learned by matrix products alone.

A factor is `U Uᴴ`, so it is positive definite whatever becomes of its root U. In the coordinates
in which it is the identity, let `a` be a change in the gradient and `b` the step that made it, each
of unit length and with this side's index first. The factor is right if `a aᴴ` and `b bᴴ` agree on
average, so it takes a step against their difference:

    E = a aᴴ - 0.8 b bᴴ,    U ← U (I - ηE).

This is the descent of Li's PSGD, and to first order it is the BFGS update projected on the factor.
"""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import ranges, tree
from jaxcg.precondition._contraction import Axes, contract
from jaxcg.precondition._ring import EXACT

# Both were tuned on small networks, and neither is delicate. A step this large makes the factors
# follow the curvature as it changes, which gains more than averaging would.
MOST_CHANGE = 0.6  # the Frobenius norm of ηE
STEP_WEIGHT = 0.8  # being below one, it slowly enlarges the directions that no step has explored


def _renumbered(axes: Axes, axis: int) -> Axes:
    """The `axes`, with a new number for this one."""
    return tuple(len(axes) if one == axis else one for one in axes)


def _along(matrix: Array, stack: Array, axis: int) -> Array:
    """Each matrix times that axis of its member of the stack."""
    axes = tuple(range(stack.ndim))
    return contract(matrix, (0, stack.ndim, axis), stack, axes, _renumbered(axes, axis))


def _product(left: Array, right: Array) -> Array:
    return _along(left, right, 1)


def _others(stack: Array, axis: int) -> tuple[int, ...]:
    return tuple(one for one in range(1, stack.ndim) if one != axis)


def _gram(stack: Array, axis: int) -> Array:
    """`a aᴴ`, summed over the other sides, and over the devices that hold them."""
    sharding = jax.typeof(stack).sharding
    if sharding.mesh.explicit_axes:
        summed = (_others(stack, axis),) * 2
        whole = sharding.update(spec=jax.P())
        return lax.dot_general(
            stack, stack.conj(), (summed, ((0,), (0,))), EXACT, out_sharding=whole
        )
    axes = tuple(range(stack.ndim))
    return contract(stack, axes, stack.conj(), _renumbered(axes, axis), (0, axis, stack.ndim))


def _limited(error: Array, rate: float) -> Array:
    """`ηE`, with η no more than the `rate`."""
    norm = jnp.sqrt(jnp.sum(tree.squared(error), tuple(range(1, error.ndim)), keepdims=True))
    return tree.multiply(rate / jnp.maximum(1, rate * norm / MOST_CHANGE), error)


def _in_range(lengths: Array) -> tuple[Array, Array]:
    """The lengths of a root's rows over the largest, and that one."""
    lengths = jnp.where(jnp.isfinite(lengths), lengths, 1)
    largest = jnp.max(lengths, 1)
    shortest = ranges.smallest(lengths.dtype, 1 / 4)  # a matrix has the squares of two sides
    return jnp.fmax(lengths / largest[:, None], shortest), largest


class DiagonalFactor(NamedTuple):
    root: Array

    def _spread(self, stack: Array, axis: int) -> Array:
        return jnp.expand_dims(self.root, _others(stack, axis))

    def times_root(self, stack: Array, axis: int) -> Array:
        return tree.multiply(self._spread(stack, axis), stack)

    def times_adjoint(self, stack: Array, axis: int) -> Array:
        return self.times_root(stack, axis)

    def times_inverse(self, stack: Array, axis: int) -> Array:
        return tree.multiply(1 / self._spread(stack, axis), stack)

    def error(self, a: Array, b: Array, axis: int) -> Array:
        return jnp.sum(tree.squared(a) - STEP_WEIGHT * tree.squared(b), _others(a, axis))

    def learned(self, error: Array, rate: float, forgets: Array) -> tuple["DiagonalFactor", Array]:
        root, size = _in_range(self.root * (1 - _limited(error, rate)))
        return DiagonalFactor(root), size


class FullFactor(NamedTuple):
    root: Array
    inverse: Array  # of the root, to a few per cent. Only the learning uses it

    def times_root(self, stack: Array, axis: int) -> Array:
        return _along(self.root, stack, axis)

    def times_adjoint(self, stack: Array, axis: int) -> Array:
        axes = tuple(range(stack.ndim))
        rows_first = 0, axis, stack.ndim
        return contract(self.root.conj(), rows_first, stack, axes, _renumbered(axes, axis))

    def times_inverse(self, stack: Array, axis: int) -> Array:
        return _along(self.inverse, stack, axis)

    def error(self, a: Array, b: Array, axis: int) -> Array:
        """E. That of a vector is elementwise, and so joins the kernel that reads it."""
        if a.size > a.shape[0] * a.shape[axis]:
            return _gram(a, axis) - STEP_WEIGHT * _gram(b, axis)
        a, b = (stack.reshape(len(stack), -1, 1) for stack in (a, b))
        return a * a.conj().mT - STEP_WEIGHT * b * b.conj().mT

    def learned(self, error: Array, rate: float, forgets: Array) -> tuple["FullFactor", Array]:
        """The next factor, and the size that was divided out of its root."""
        identity = jnp.eye(self.root.shape[1], dtype=self.root.dtype)[None]
        change = _limited(error, rate)
        root = _product(self.root, identity - change)
        inverse = _product(identity + change, self.inverse)
        # One step of Newton and Schulz squares the error in the inverse.
        error = identity - _product(inverse, root)
        inverse = inverse + _product(error, inverse)

        # A root that is too near singular for that goes back to its diagonal.
        lengths, size = _in_range(jnp.linalg.norm(root, axis=2))
        sound = jnp.sum(tree.squared(error), (1, 2), keepdims=True) < 1
        sound &= ~forgets
        factor = lambda matrix, size, lengths: jnp.where(
            sound,
            tree.multiply(size[:, None, None], matrix),
            tree.multiply(lengths[:, None], identity),
        )
        return FullFactor(factor(root, 1 / size, lengths), factor(inverse, size, 1 / lengths)), size


Factor = DiagonalFactor | FullFactor


def learned_together(
    factors: list[Factor], errors: list[Array], rate: float, forgets: Array
) -> list[tuple[Factor, Array]]:
    """Each of the `factors` after its step, and its size. Like factors take theirs as one stack."""
    groups = collections.defaultdict(list)
    for i, error in enumerate(errors):
        groups[error.shape[1:], error.dtype, jax.typeof(error).sharding].append(i)
    found: dict[int, tuple[Factor, Array]] = {}
    for group in groups.values():
        joined = lambda *leaves: jnp.concatenate(leaves)
        factor, error = jax.tree.map(joined, *((factors[i], errors[i]) for i in group))
        leaves, structure = jax.tree.flatten(tree.once(factor.learned(error, rate, forgets)))
        pieces = (lax.split(leaf, [len(errors[i]) for i in group]) for leaf in leaves)
        found |= dict(
            zip(
                group,
                (jax.tree.unflatten(structure, own) for own in zip(*pieces, strict=True)),
                strict=True,
            )
        )
    return [found[i] for i in range(len(factors))]


def unit_factor(stack: Array, axis: int, full: bool) -> Factor:
    """The identity, for one side of this stack."""
    if not full:
        return DiagonalFactor(jnp.ones_like(jnp.sum(stack.real, _others(stack, axis))))
    zeros = jnp.zeros_like(_gram(stack, axis))
    identity = zeros + jnp.eye(stack.shape[axis], dtype=stack.dtype)[None]
    return FullFactor(identity, identity)
