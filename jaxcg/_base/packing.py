"""Joins small leaves into one vector, so that a program does not grow with their number."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._base.tree import Tree

LARGEST = 2**14  # entries in a leaf that is packed; copying a larger one costs more than it saves


def may_be_sharded(x: Tree) -> bool:
    """Whether a leaf belongs to a mesh of several devices.

    On automatic mesh axes, that is all that a traced array tells of its sharding.
    """
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(x))


@dataclasses.dataclass(frozen=True)
class Packing:
    """Each group of leaves becomes one block. With no groups, a tree is left as it is."""

    structure: Any = None
    shapes: tuple[tuple[int, ...], ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()

    def pack(self, tree: Tree) -> Tree:
        if not self.groups:
            return tree
        leaves = self.structure.flatten_up_to(tree)

        def block(group: tuple[int, ...]) -> Any:
            if len(group) == 1:
                return leaves[group[0]]
            return jnp.concatenate([jnp.ravel(leaves[i]) for i in group])

        return [block(group) for group in self.groups]

    def unpack(self, blocks: Tree) -> Tree:
        if not self.groups:
            return blocks
        leaves = {}
        for group, block in zip(self.groups, blocks, strict=True):
            sizes = [math.prod(self.shapes[i]) for i in group]
            pieces = [block] if len(group) == 1 else lax.split(block, sizes)
            for i, piece in zip(group, pieces, strict=True):
                leaves[i] = lax.reshape(piece, self.shapes[i])
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))


def packing_for(x: Tree) -> Packing:
    """One group for the small leaves of each dtype. Every other leaf stays alone."""
    leaves, structure = jax.tree.flatten(x)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        small = isinstance(leaf.size, int) and leaf.size <= LARGEST  # a size may be symbolic
        groups.setdefault(leaf.dtype.name if small else i, []).append(i)
    if len(groups) == len(leaves):
        return Packing()
    shapes = tuple(leaf.shape for leaf in leaves)
    return Packing(structure, shapes, tuple(map(tuple, groups.values())))
