"""A pytree as one real vector, for a metric that couples every pair of variables."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxcg._base import tree
from jaxcg._base.tree import Tree


def _placed(leaf: Array, spec: PartitionSpec) -> Array:
    """On explicit mesh axes JAX moves no data unless it is told to."""
    sharding = jax.typeof(leaf).sharding
    if not sharding.mesh.explicit_axes:
        return leaf
    return jax.sharding.reshard(leaf, sharding.update(spec=spec))


def flatten(v: Tree) -> Array:
    """A complex leaf gives its real part, and then its imaginary part."""
    dtype = tree.scalar_dtype(v)
    pieces = []
    for leaf in jax.tree.leaves(v):
        leaf = _placed(leaf, PartitionSpec()).ravel()
        pieces += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([piece.astype(dtype) for piece in pieces])


def unflatten(vector: Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    pieces = lax.split(vector, [tree.size(leaf) for leaf in leaves])

    def restore(piece: Array, leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            piece = lax.complex(*jnp.split(piece, 2))
        piece = tree.narrow(piece.reshape(leaf.shape), leaf)
        return _placed(piece, jax.typeof(leaf).sharding.spec)

    return jax.tree.unflatten(structure, map(restore, pieces, leaves))


def by_entry(units: Array, like: Tree) -> Tree:
    """A real tree from a flat vector of `units`. A complex entry gets the lesser of its two."""
    of_leaf = lambda leaf: jnp.minimum(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf
    return jax.tree.map(of_leaf, unflatten(units, like))


def flatten_entries(units: Tree, like: Tree) -> Array:
    """The way back, on which both parts of a complex entry get its unit."""
    of_leaf = lambda unit, leaf: lax.complex(unit, unit) if jnp.iscomplexobj(leaf) else unit
    return flatten(jax.tree.map(of_leaf, units, like))
