"""Sees any pytree as a few stacks of like matrices, each side of which can have a factor."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import sizes, tree
from jaxcg._base.tree import Tree

Sides = tuple[int, ...]


class Block(NamedTuple):
    """The `leaves`, by their indices, as one array of shape `(height, *sides)`."""

    leaves: tuple[int, ...]
    height: int
    sides: Sides
    full: tuple[bool, ...]  # whether a side's factor is a full matrix, and not a diagonal

    @property
    def size(self) -> int:
        return self.height * math.prod(self.sides)

    @property
    def is_of_vectors(self) -> bool:
        return sum(side > 1 for side in self.sides) <= 1


def _sides(shape: Sides) -> Sides:
    """A leaf's axes, less those of length one. A vector is a matrix of one row.

    Of three axes, the first numbers a stack of layers, unless the others may be a convolution's
    window. Otherwise short axes are joined, so that a kernel of 3 by 3 by 8 by 16 is 72 by 16.
    """
    axes = [length for length in shape if length != 1] or [1]
    if len(axes) == 3 and min(axes[1:]) > sizes.LONGEST_WINDOW:
        return tuple(axes[1:])
    while len(axes) > 2:
        joined = [a * b for a, b in zip(axes, axes[1:], strict=False)]
        if min(joined) > sizes.LONGEST_JOINED:
            break
        i = joined.index(min(joined))
        axes[i : i + 2] = [joined[i]]
    return tuple(axes) if len(axes) > 1 else (1, *axes)


def _sharded_axes(leaf: Array) -> tuple[bool, ...]:
    spec = jax.typeof(leaf).sharding.spec
    return tuple(axis is not None for axis in spec) if any(spec) else ()


@dataclasses.dataclass(frozen=True)
class Layout:
    blocks: tuple[Block, ...]

    def _full_sides(self) -> Iterator[tuple[Block, int]]:
        for block in self.blocks:
            yield from ((block, length) for length in itertools.compress(block.sides, block.full))

    @property
    def numbers(self) -> int:
        """In the full factors and their inverses."""
        return sum(2 * block.height * length**2 for block, length in self._full_sides())

    @property
    def products(self) -> int:
        """The multiplications of one iteration: four by each factor, and six of its block."""
        sides = self._full_sides()
        return sum((4 * block.height * side**2 + 6 * block.size) * side for block, side in sides)

    def in_matrices(self, sides: Callable[[tuple[bool, ...]], bool]) -> int:
        """The entries of the matrices, other than vectors, with `any` or `all` sides full."""
        return sum(one.size for one in self.blocks if sides(one.full) and min(one.sides) > 1)

    def up_to(self, longest: int) -> "Layout":
        """With a diagonal for each side that is longer, or that has a length of one."""

        def of_block(block: Block) -> Block:
            sides = zip(block.sides, block.full, strict=True)
            return block._replace(full=tuple(full and 1 < side <= longest for side, full in sides))

        return Layout(tuple(map(of_block, self.blocks)))


def _within_room(layout: Layout, size: int) -> Layout:
    """The shortest sides keep full factors, for as long as there is room."""
    room = max(sizes.FACTOR_VECTORS * size, sizes.SPARE_FACTOR_NUMBERS)
    lengths = {min(side, sizes.LONGEST_SIDE) for block in layout.blocks for side in block.sides}
    fitting = [length for length in lengths if layout.up_to(length).numbers <= room]
    return layout.up_to(max(fitting, default=0))


def layout_for(x: Tree) -> Layout:
    """Leaves of the same sides share a block. A sharded leaf stays alone, and keeps its axes."""
    leaves = jax.tree.leaves(x)
    groups: dict[Any, Block] = {}
    for i, leaf in enumerate(leaves):
        if leaf.size == 0:
            continue
        sharded = _sharded_axes(leaf)
        sides = leaf.shape if sharded else _sides(leaf.shape)
        whole = tuple(not one for one in sharded) or (True,) * len(sides)
        key = i if sharded else (sides, jnp.iscomplexobj(leaf))
        block = groups.get(key, Block((), 0, sides, whole))
        height = block.height + leaf.size // math.prod(sides)
        groups[key] = block._replace(leaves=(*block.leaves, i), height=height)
    return _within_room(Layout(tuple(groups.values())), tree.size(x))
