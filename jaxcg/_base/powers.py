"""Powers of two, which are exact factors and can be stored as small integers.

These work on the bits. XLA would store the result of a true logarithm in a vector of its
own, but repeats this arithmetic wherever it is needed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base.ranges import by_range


@jax.jit
def log2(number: Array) -> Array:
    """The nearest exponent of `|number|`, as an int16."""

    def from_bits(info: Any, number: Array) -> Array:
        bits = lax.bitcast_convert_type(abs(number).astype(info.dtype), f"int{info.bits}")
        return ((((bits >> (info.nmant - 1)) + 1) >> 1) - (info.maxexp - 1)).astype(jnp.int16)

    return by_range(from_bits, number.dtype, number)


def stored(exponent: Array, dtype: np.dtype) -> Array:
    """`exponent`, held within the range of `dtype`, in a quarter of its bytes."""
    info = jnp.finfo(dtype)
    return jnp.clip(exponent, info.minexp, info.maxexp - 2).astype(f"int{info.bits // 4}")


@jax.jit(static_argnums=1)
def exp2(exponent: Array, dtype: np.dtype) -> Array:
    """`2 ** exponent`, held within the range of `dtype`."""

    def from_bits(info: Any, exponent: Array) -> Array:
        exponent = jnp.clip(exponent.astype(f"int{info.bits}"), info.minexp, info.maxexp - 2)
        bits = (exponent + (info.maxexp - 1)) << info.nmant
        return lax.bitcast_convert_type(bits, info.dtype).astype(dtype)

    return by_range(from_bits, dtype, exponent)
