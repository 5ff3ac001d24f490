"""Vectors with no pattern, which are the same on every run."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base.tree import Tree

# Those of Wellons's hash `lowbias32`. JAX's own generator would not fit in a small solve's kernel.
FACTORS = 0x7FEB352D, 0x846CA68B - 2**32, 0x7FEB352D


def mixed(bits: Array) -> Array:
    """A hash of each int32."""
    for factor in FACTORS:
        bits = (bits ^ (bits >> 15)) * factor
    return bits


def _hashed(like: Array, first: Array) -> Array:
    bits = mixed(first + jnp.arange(like.size, dtype=jnp.int32).reshape(like.shape))
    return jnp.zeros_like(like) + bits.astype(like.dtype) * (math.sqrt(3) / 2**31)


def pseudorandom(like: Tree, seed: Array) -> Tree:
    """Uniform numbers of unit variance, from a hash of each entry's place and an int32 `seed`."""

    def of_leaf(place: int, leaf: Array) -> Array:
        first = 1 + (place * 1_000_003) % 2**30
        real = _hashed(leaf.real, seed + first)
        if not jnp.iscomplexobj(leaf):
            return real
        return lax.complex(real, _hashed(leaf.imag, seed - first - leaf.size))

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [of_leaf(*pair) for pair in enumerate(leaves)])
