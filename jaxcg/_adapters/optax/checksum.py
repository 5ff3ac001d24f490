"""Checksums of the loss's data and of the parameters, which show what changed between updates.

A state has no room for a copy of either. A change that a checksum misses, or one that it cannot
see, such as that of a static argument, is found when a search fails or when the updates stop.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.packing import usual_packing
from jaxcg._base.pseudorandom import FACTORS, mixed
from jaxcg._base.tree import Tree


def _words(array: Array) -> Array:
    """An int32 for each entry. No device has to read the bits of a float64."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        return _words(array.real) ^ mixed(_words(array.imag))
    if array.dtype == jnp.float64:
        high = lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
        return _words(high.astype(jnp.float32)) ^ mixed(_words((array - high).astype(jnp.float32)))
    if jnp.issubdtype(array.dtype, jnp.floating):
        return lax.bitcast_convert_type(array.astype(jnp.float32), jnp.int32)
    return array.astype(jnp.int32)


def _hash(words: Array) -> Array:
    places = jnp.arange(words.size, dtype=jnp.int32).reshape(words.shape)
    return jnp.sum(mixed(words + FACTORS[0] * places), dtype=jnp.int32)


def checksum(data: Tree) -> Array:
    """A hash of 24 bits, which a float32 holds exactly."""
    arrays = tree.once(jax.tree.leaves(tree.stop_gradient(data)))  # or XLA hashes constants, slowly
    sums = jnp.stack([jnp.int32(0), *(_hash(_words(array)) for array in arrays)])
    return (_hash(sums) >> 8).astype(jnp.float32)


def checksum_of_parameters(x: Tree) -> Array:
    """Small leaves are joined first, so that the program does not grow with their number."""
    return checksum(usual_packing(x).pack(x))
