"""Makes `jax.vmap` work through a batch of solves in chunks.

Left to itself, `vmap` runs every problem in lockstep: all wait for the slowest, and all their
working memory is needed at once.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.kernels.grouping import eval_in_kernels, in_kernels
from jaxcg._base.kernels.simple import is_simple
from jaxcg._base.objective import without_constants

Out = TypeVar("Out")

CHUNK_NUMBERS = 2**15  # in a chunk on a CPU: it should stay in the cache
CHUNK_RANGE = 8, 128  # smaller chunks are all overhead, and larger ones all waiting
ACCELERATOR_NUMBERS = 2**26


def chunk_size(numbers: int) -> int:
    """For problems that each have so many `numbers` of their own."""
    if jax.default_backend() != "cpu":
        return max(ACCELERATOR_NUMBERS // numbers, 1)
    return 1 if numbers > CHUNK_NUMBERS else int(np.clip(CHUNK_NUMBERS // numbers, *CHUNK_RANGE))


def map_chunks(function: Callable[[list[Array], Array], Out], rows: list[Array], most: int) -> Out:
    """`function(chunk, real)` on equal chunks of at most `most` rows, with the results joined.

    The last row is repeated to fill the last chunk, and `real` is false for the repeats.
    """
    count = len(rows[0])
    turns = math.ceil(count / most)
    if turns == 1:
        return function(rows, jnp.ones(count, bool))
    chunk = math.ceil(count / turns)

    def of_chunk(turn: Array) -> Out:
        """Each chunk is read where it lies, which saves a padded copy of all the data."""
        index = turn * chunk + jnp.arange(chunk, dtype=turn.dtype)
        return function([leaf[jnp.minimum(index, count - 1)] for leaf in rows], index < count)

    joined = lambda leaf: leaf.reshape(turns * chunk, *leaf.shape[2:])[:count]
    return jax.tree.map(joined, lax.map(of_chunk, jnp.arange(turns, dtype=jnp.int32)))


def chunked_under_vmap(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, through which no derivative passes."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return lax.stop_gradient(function(*args))
    closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    jaxpr = without_constants(closed)
    own_outputs = sum(aval.size for aval in closed.out_avals)

    def body(*constants: Any) -> list[Any]:
        return eval_in_kernels(jaxpr, constants)

    solve = jax.custom_batching.custom_vmap(body)

    @solve.def_vmap
    def _in_chunks(count: int, batched: list[bool], *constants: Any) -> tuple[Any, Any]:
        rows = [constant for constant, own in zip(constants, batched, strict=True) if own]

        def on(solver: Callable[..., Any], row: list[Array]) -> list[Any]:
            given = iter(row)
            return solver(
                *(next(given) if own else c for c, own in zip(constants, batched, strict=True))
            )

        def together(rows: list[Array]) -> list[Any]:
            plainly = lambda *constants: jax.core.eval_jaxpr(jaxpr, constants)
            return in_kernels(jax.vmap(lambda row: on(plainly, row)), rows)

        placed = any(not jax.typeof(constant).sharding.mesh.empty for constant in constants)
        if placed or not isinstance(count, int) or count == 0:
            outputs = together(rows)
        elif is_simple(jaxpr):  # a kernel gains nothing from company, and would have to wait for it
            outputs = lax.map(lambda row: on(solve, row), rows)
        else:
            own = sum(leaf.size // count for leaf in rows) + own_outputs
            outputs = map_chunks(lambda chunk, _: together(chunk), rows, chunk_size(own))
        return outputs, [True] * len(outputs)

    # A callback must see the whole batch, and so must a collective over its axis.
    outputs = (body if jaxpr.effects else solve)(*tree.stop_gradient(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), lax.stop_gradient(outputs))
