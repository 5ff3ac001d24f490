"""The matrix products of Kronecker factors, in the form that each platform compiles best.

On a GPU, XLA tunes a kernel for each shape of matrix product, which takes most of the time to
compile an update. So a small product is written there as a sum over a product of broadcasts, which
is an ordinary reduction and needs no tuning. A CPU and a TPU are quicker with the plain product.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import sizes

Axes = tuple[int, ...]


@jax.jit(static_argnums=(1, 3, 4))
def contract(a: Array, a_axes: Axes, b: Array, b_axes: Axes, out_axes: Axes) -> Array:
    """`jnp.einsum(a, a_axes, b, b_axes, out_axes)` at the highest precision."""
    lengths = dict(zip((*a_axes, *b_axes), (*a.shape, *b.shape), strict=True))
    order = [*out_axes, *(axis for axis in lengths if axis not in out_axes)]

    def as_product(a: Array, b: Array) -> Array:
        return jnp.einsum(a, a_axes, b, b_axes, out_axes, precision=lax.Precision.HIGHEST)

    def spread(array: Array, axes: Axes) -> Array:
        array = array.transpose([axes.index(axis) for axis in order if axis in axes])
        return jnp.expand_dims(array, [i for i, axis in enumerate(order) if axis not in axes])

    def as_sum(a: Array, b: Array) -> Array:
        terms = spread(a, a_axes) * spread(b, b_axes)
        return jnp.sum(terms, tuple(range(len(out_axes), len(order))))

    if math.prod(lengths.values()) > sizes.MOST_SUMMED_TERMS:
        return as_product(a, b)
    return lax.platform_dependent(a, b, cuda=as_sum, rocm=as_sum, default=as_product)
