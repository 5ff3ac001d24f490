"""Joins small leaves into one vector, so that a program does not grow with their number."""

import collections
import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import sizes
from jaxcg._base.tree import Tree, once

Shapes = tuple[tuple[int, ...], ...]


def may_be_sharded(x: Tree) -> bool:
    """Whether a leaf belongs to a mesh of several devices, other than those of a `shard_map`.

    On automatic mesh axes, that is all that a traced array tells of its sharding.
    """
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(x)}
    return any(
        mesh.shape[axis] > 1 for mesh in meshes for axis in (*mesh.auto_axes, *mesh.explicit_axes)
    )


def _slices(shapes: Shapes, block: Array) -> list[Array]:
    pieces = lax.split(block, [math.prod(shape) for shape in shapes])
    return [lax.reshape(piece, shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _gathered(block: Array, start: int, shape: tuple[int, ...]) -> Array:
    """In at least two rows, since XLA would turn the gathering of one back into a slice."""
    size = math.prod(shape)
    width = next(size // rows for rows in range(2, size + 1) if size % rows == 0)
    starts = np.arange(start, start + size, width, dtype=np.int32)[:, None]
    axes = lax.GatherDimensionNumbers(
        offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,)
    )
    return lax.reshape(lax.gather(block, starts, axes, (width,), mode="promise_in_bounds"), shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cut(shapes: Shapes, block: Array) -> list[Array]:
    """The leaves of a block. Where many share a shape they are gathered, and otherwise sliced.

    The offset of a slice is part of the code that reads it, and that of a gather is data. So with
    gathers XLA compiles the like layers of a network once, and not once each. The block is worked
    out first, so that every copy of the objective in a program has the same kernels.
    """
    counts = collections.Counter(shapes)
    block = once(block)

    def leaf(start: int, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if counts[shape] >= sizes.FEWEST_GATHERED and size > 1:
            return _gathered(block, start, shape)
        return lax.reshape(lax.slice_in_dim(block, start, start + size), shape)

    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    return list(map(leaf, starts, shapes))


@_cut.defjvp
def _cut_jvp(shapes: Shapes, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """In reverse mode slices become one concatenation, where each gather would fill a block."""
    return _cut(shapes, *primals), _slices(shapes, *tangents)


@dataclasses.dataclass(frozen=True)
class Packing:
    """Each group of leaves becomes one block. With no groups, a tree is left as it is."""

    structure: Any = None
    shapes: Shapes = ()
    groups: tuple[tuple[int, ...], ...] = ()

    def pack(self, tree: Tree) -> Tree:
        if not self.groups:
            return tree
        leaves = self.structure.flatten_up_to(tree)

        def block(group: tuple[int, ...]) -> Any:
            if len(group) == 1:
                return leaves[group[0]]
            return once(jnp.concatenate([jnp.ravel(leaves[i]) for i in group]))

        return [block(group) for group in self.groups]

    def unpack(self, blocks: Tree) -> Tree:
        if not self.groups:
            return blocks
        leaves: dict[int, Array] = {}
        for group, block in zip(self.groups, blocks, strict=True):
            shapes = tuple(self.shapes[i] for i in group)
            pieces = [block] if len(group) == 1 else _cut(shapes, block)
            leaves.update(zip(group, pieces, strict=True))
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))


def packing_for(x: Tree) -> Packing:
    """One group for the small leaves of each dtype. Every other leaf stays alone."""
    leaves, structure = jax.tree.flatten(x)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        known = isinstance(leaf.size, int)  # a size may be symbolic
        small = known and leaf.size <= sizes.LARGEST_PACKED
        groups.setdefault(leaf.dtype.name if small else i, []).append(i)
    if len(groups) == len(leaves):
        return Packing()
    shapes = tuple(leaf.shape for leaf in leaves)
    return Packing(structure, shapes, tuple(map(tuple, groups.values())))


def usual_packing(x: Tree) -> Packing:
    """That of `packing_for`, unless it would join leaves that may be sharded."""
    return Packing() if may_be_sharded(x) else packing_for(x)


def packing_in_order(x: Tree) -> Packing:
    """That of `packing_for`, unless it would change the order of `flatten`."""
    packing = packing_for(x)
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    return packing if real and len(packing.groups) == 1 else Packing()
