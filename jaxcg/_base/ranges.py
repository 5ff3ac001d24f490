"""The range of a dtype on the platform that a program is lowered for.

A TPU makes a float64 of two float32s. So it has only float32's range, and no bits of its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def by_range(function: Callable[..., Array], dtype: np.dtype, *args: Any) -> Array:
    """`function(info, *args)`, where `info` is the `finfo` whose range `dtype` has."""
    own = functools.partial(function, jnp.finfo(dtype))
    if jnp.finfo(dtype).bits <= 32:
        return own(*args)
    narrow = functools.partial(function, jnp.finfo(jnp.float32))
    return lax.platform_dependent(*args, tpu=narrow, default=own)


@jax.jit(static_argnums=(0, 1))
def largest(dtype: np.dtype, power: float = 1.0) -> Array:
    return by_range(lambda info: jnp.array(float(info.max) ** power, dtype), dtype)


@jax.jit(static_argnums=(0, 1))
def smallest(dtype: np.dtype, power: float = 1.0) -> Array:
    """The least normal number, to this `power`."""
    return by_range(lambda info: jnp.array(float(info.tiny) ** power, dtype), dtype)


@jax.jit(static_argnums=0)
def least_exact(dtype: np.dtype) -> Array:
    """The least number whose rounding error does not underflow."""
    return by_range(lambda info: jnp.array(float(info.tiny) / float(info.eps), dtype), dtype)
