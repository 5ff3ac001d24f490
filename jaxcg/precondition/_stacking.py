"""From packed vectors to the stacks of a `Layout`, and back."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import sizes
from jaxcg._base.packing import Packing
from jaxcg._base.tree import Tree
from jaxcg.precondition._blocks import Block, layout_for


@dataclasses.dataclass(frozen=True)
class Stacking:
    """This one goes leaf by leaf."""

    blocks: tuple[Block, ...]
    packing: Packing

    def stack(self, v: Tree) -> list[Array]:
        leaves = jax.tree.leaves(self.packing.unpack(v))
        rows = lambda block: [leaves[i].reshape(-1, *block.sides) for i in block.leaves]
        return [jnp.concatenate(rows(block)) for block in self.blocks]

    def unstack(self, stacks: list[Array], like: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(self.packing.unpack(like))
        for block, stack in zip(self.blocks, stacks, strict=True):
            counts = [leaves[i].size // math.prod(block.sides) for i in block.leaves]
            for i, rows in zip(block.leaves, lax.split(stack, counts), strict=True):
                leaves[i] = rows.reshape(leaves[i].shape)
        return self.packing.pack(jax.tree.unflatten(structure, leaves))


def _rearranged(arrays: list[Array], order: np.ndarray, shapes: list[tuple[int, ...]]) -> Tree:
    joined = jnp.concatenate([array.ravel() for array in arrays])
    pieces = lax.split(joined.at[order].get(mode="promise_in_bounds"), [*map(math.prod, shapes)])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


class Permutation(Stacking):
    """One gather for all the leaves, so that the program does not grow with their number."""

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """For each entry of the stacks, its place in the packed vectors."""
        packed = [i for group in self.packing.groups for i in group]
        ends = np.cumsum([math.prod(self.packing.shapes[i]) for i in packed])
        places = dict(
            zip(packed, np.split(np.arange(ends[-1], dtype=np.int32), ends), strict=False)
        )
        return np.concatenate([places[i] for block in self.blocks for i in block.leaves])

    def stack(self, v: Tree) -> list[Array]:
        return _rearranged(v, self._order, [(one.height, *one.sides) for one in self.blocks])

    def unstack(self, stacks: list[Array], like: Tree) -> Tree:
        back = np.argsort(self._order).astype(np.int32)
        return _rearranged(stacks, back, [vector.shape for vector in like])


def stacking_for(x: Tree, packing: Packing) -> Stacking:
    leaves = jax.tree.leaves(x)
    alike = len(set(map(jnp.iscomplexobj, leaves))) == 1
    permutes = packing.groups and alike and len(leaves) > sizes.MOST_SLICED
    return (Permutation if permutes else Stacking)(layout_for(x).blocks, packing)
