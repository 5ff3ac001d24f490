"""Powers of two, which are exact factors and can be stored as small integers.

These work on the bits. XLA would store the result of a true logarithm in a vector of its
own, but repeats this arithmetic wherever it is needed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def log2(number: Array) -> Array:
    """The nearest exponent of `|number|`, as an int16."""
    info = jnp.finfo(number.dtype)
    bits = lax.bitcast_convert_type(abs(number), f"int{info.bits}")
    return ((((bits >> (info.nmant - 1)) + 1) >> 1) - (info.maxexp - 1)).astype(jnp.int16)


def stored(exponent: Array, dtype: np.dtype) -> Array:
    """`exponent`, held within the range of `dtype`, in a quarter of its bytes."""
    info = jnp.finfo(dtype)
    return jnp.clip(exponent, info.minexp, info.maxexp - 2).astype(f"int{info.bits // 4}")


def exp2(exponent: Array, dtype: np.dtype) -> Array:
    """`2 ** exponent`, held within the range of `dtype`."""
    info = jnp.finfo(dtype)
    exponent = jnp.clip(exponent.astype(f"int{info.bits}"), info.minexp, info.maxexp - 2)
    return lax.bitcast_convert_type((exponent + (info.maxexp - 1)) << info.nmant, dtype)
