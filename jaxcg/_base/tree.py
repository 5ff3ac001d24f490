"""Arithmetic on pytrees, leaf by leaf, so that each leaf keeps its dtype and its sharding.

A gradient is kept as JAX gives it, which for a complex leaf is the conjugate of the uphill
direction. So `slope` does not conjugate, and `conj` turns a gradient into a direction.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import manual, sizes

Tree: TypeAlias = Any
Scalar: TypeAlias = Array | float

_last_reduction: contextvars.ContextVar[list[Array] | None] = contextvars.ContextVar(
    "last", default=None
)


def once(tree: Tree) -> Tree:
    """`tree`, which XLA then works out once, and not again in each kernel that reads it.

    `python -m benchmarks.compiling first` shows what that saves.
    """
    if manual.manual_axes():  # one barrier would make each leaf vary wherever any of them does
        return jax.tree.map(lax.optimization_barrier, tree)
    return lax.optimization_barrier(tree)


def _is_large(tree: Tree) -> bool:
    """Whether memory matters more than the length of the program."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree)) > sizes.LARGE


def _waiting(event: Array, leaf: Array) -> Array:
    always = ~(jnp.square(event.astype(jnp.float32)) < -1)
    return jnp.where(always, leaf, jnp.zeros_like(leaf))


def after(event: Array, tree: Tree) -> Tree:
    """`tree`, which XLA cannot begin to use until it knows `event`.

    Otherwise XLA works out all that it can as early as it can, before a loop too, and stores it.
    A barrier would store a large tree, so that one is selected by the event instead. Each
    use saves up to two vectors in `python -m benchmarks.speed memory`.
    """
    if not _is_large(tree):
        return once((event, tree))[1]
    return jax.tree.map(lambda leaf: _waiting(event, leaf) if np.ndim(leaf) else leaf, tree)


@contextlib.contextmanager
def reducing_in_turn(first: Array, like: Tree) -> Iterator[None]:
    """If vectors `like` this are large, make each reduction traced here wait for the one before.

    On a CPU, XLA stores what it is about to reduce, unless that is a plain product. And it starts
    all the reductions that it can at once. In turn, they share one vector of memory, as the row
    with bounds in `python -m benchmarks.speed memory` shows.
    """
    token = _last_reduction.set([first] if _is_large(like) else None)
    try:
        yield
    finally:
        _last_reduction.reset(token)


def _reduce(reduction: Callable[[Array], Array], leaf: Array) -> Array:
    if (last := _last_reduction.get()) is None:
        return reduction(leaf)
    last[0] = reduction(_waiting(last[0], leaf))
    return last[0]


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of inner products and steps: that of the finest leaf, float32 at least."""
    wide = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def epsilon(tree: Tree) -> float:
    """The rounding unit of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def widen(leaf: Array, dtype: np.dtype) -> Array:
    return leaf.astype(np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype)


def widened(tree: Tree, dtype: np.dtype) -> Tree:
    return jax.tree.map(lambda leaf: widen(leaf, dtype), tree)


def narrow(leaf: Array, like: Array) -> Array:
    """Round to the dtype of `like`, in a way that XLA may not skip as a needless conversion."""
    info = jnp.finfo(like.dtype)
    if not jnp.iscomplexobj(leaf) and info.bits < jnp.finfo(leaf.dtype).bits:
        leaf = lax.reduce_precision(leaf, info.nexp, info.nmant)
    return leaf.astype(like.dtype)


def _times(factor: Array, leaf: Array) -> Array:
    leaf = widen(leaf, factor.dtype)
    return factor.astype(leaf.dtype) * leaf


def _total(parts: list[Array], combine: Any) -> Array:
    # One reduction, since XLA's compile time is quadratic in the length of a chain of additions.
    return parts[0] if len(parts) == 1 else combine(jnp.stack(parts))


def conj(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.conj() if jnp.iscomplexobj(leaf) else leaf, tree)


def slope(grad: Tree, vector: Tree, unit: Array | None = None) -> Array:
    """The slope that `grad` gives along `unit * vector`."""
    dtype = scalar_dtype(grad)

    def of_leaf(a: Array, b: Array) -> Array:
        # Scaling the gradient lets XLA fuse the product; the vector's it would hoist and store.
        a = widen(a, dtype) if unit is None else _times(unit, a)
        return _reduce(jnp.sum, (a * widen(b, dtype)).real)

    return _total(jax.tree.leaves(jax.tree.map(of_leaf, grad, vector)), jnp.sum)


def dot(a: Tree, b: Tree) -> Array:
    return slope(conj(a), b)


def abs_dot(grad: Tree, x: Tree, unit: Array | None = None) -> Array:
    """`|g|·|x|`: the most that moving each variable by its own size can gain, to first order."""
    return slope(jax.tree.map(abs, grad), jax.tree.map(abs, x), unit)


def sum_abs(tree: Tree) -> Array:
    dtype = scalar_dtype(tree)
    return _total([jnp.sum(abs(leaf), dtype=dtype) for leaf in jax.tree.leaves(tree)], jnp.sum)


def _largest(sizes: Array) -> Array:
    return jnp.max(sizes, initial=0)


_largest_modulus = jax.custom_jvp(_largest)


@_largest_modulus.defjvp
def _largest_modulus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule is NaN if no entry equals the maximum, and XLA's copies of a modulus may
    differ by rounding."""
    (sizes,), (changes,) = primals, tangents
    largest = _largest_modulus(sizes)
    near = (sizes >= largest * (1 - 4 * jnp.finfo(sizes.dtype).eps)).astype(sizes.dtype)
    return largest, jnp.sum(near * changes) / jnp.maximum(jnp.sum(near), 1)


def max_abs(tree: Tree) -> Array:
    """The largest magnitude. Never a test for NaN, which some of XLA's CPU kernels drop."""
    dtype = scalar_dtype(tree)
    largest = lambda leaf: _largest_modulus if jnp.iscomplexobj(leaf) else _largest
    parts = [_reduce(largest(leaf), abs(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return _total(parts, jnp.max)


def all_true(tree: Tree) -> Array:
    return _total([_reduce(jnp.all, leaf) for leaf in jax.tree.leaves(tree)], jnp.all)


def any_true(tree: Tree) -> Array:
    flags = [_reduce(jnp.any, leaf) for leaf in jax.tree.leaves(tree)]
    return _total(flags, jnp.any) if flags else jnp.array(False)


def all_finite(tree: Tree) -> Array:
    return all_true(jax.tree.map(jnp.isfinite, tree))


def scale(factor: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: narrow(_times(factor, leaf), leaf), tree)


def _combine(operation: Any, a: Tree, b: Tree) -> Tree:
    def of_leaf(p: Array, q: Array) -> Array:
        dtype = scalar_dtype(p)
        return narrow(operation(widen(p, dtype), widen(q, dtype)), p)

    return jax.tree.map(of_leaf, a, b)


def add(a: Tree, b: Tree) -> Tree:
    return _combine(jnp.add, a, b)


def subtract(a: Tree, b: Tree) -> Tree:
    return _combine(jnp.subtract, a, b)


def multiply(weights: Tree, tree: Tree) -> Tree:
    """Entry by entry, by real weights. Each leaf keeps its dtype."""
    return jax.tree.map(lambda weight, leaf: narrow(_times(weight, leaf), leaf), weights, tree)


def squared(leaf: Array) -> Array:
    return (leaf * leaf.conj()).real


def negate(tree: Tree) -> Tree:
    return jax.tree.map(jnp.negative, tree)


def move(x: Tree, step: Array, direction: Tree) -> Tree:
    """`x + step * direction`, rounded as an optax update would be."""
    return add(x, scale(step, direction))


def where(condition: Array, a: Tree, b: Tree) -> Tree:
    if len(jax.tree.leaves(a)) > 2:
        condition = once(condition)  # the selections are then alike, and share one kernel
    return jax.tree.map(lambda p, q: p if p is q else jnp.where(condition, p, q), a, b)


def without(mask: Tree, tree: Tree) -> Tree:
    """`tree`, with zeros in the entries where `mask` holds."""
    return jax.tree.map(lambda one, leaf: jnp.where(one, 0, leaf), mask, tree)


def stop_gradient(tree: Tree) -> Tree:
    """`lax.stop_gradient` for a tree that may hold leaves other than arrays."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if isinstance(a, Array) else a, tree)


def zeros_like(tree: Tree) -> Tree:
    """Never weakly typed, so that a state keeps its types from one step to the next."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, jnp.result_type(leaf)), tree)


def size(tree: Tree) -> int:
    """The number of real variables."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def ratio(top: Scalar, bottom: Array, otherwise: Scalar = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero, with no NaN on the way."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))
