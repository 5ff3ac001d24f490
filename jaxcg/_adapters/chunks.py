"""Shares a batch out among several cores or devices."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcg._base import sizes
from jaxcg._compile import context
from jaxcg._compile.programs import with_program
from jaxcg._solve.progress import Bar
from jaxcg._solve.solve import Solved

SHARES_PER_CORE = 4  # so that a core with easy problems can take on more

_AXIS = "jaxcg_problems"


class Batch(NamedTuple):
    """`solve` takes one row of each of `rows`. `chunk` is the user's choice, if there is one."""

    solve: Callable[[list[Array]], Solved]
    rows: list[Array]
    chunk: int | None
    bar: Bar | None


def on_one_device(batch: Batch, index: Array) -> Solved:
    """Solve the problems in `index`, piece by piece. An index past the last row repeats that row.

    The pieces are read where they lie, which saves a padded copy of all the data.
    """
    count, bar = len(batch.rows[0]), batch.bar

    def solve_piece(index: Array) -> Solved:
        solved = jax.vmap(batch.solve)([leaf[jnp.minimum(index, count - 1)] for leaf in batch.rows])
        if bar is not None:
            bar.count((index < count) & (solved[0].status > 0))
        return solved

    own = sum(math.prod(leaf.shape[1:]) for leaf in batch.rows)
    most = batch.chunk or max(sizes.PIECE_NUMBERS // max(own, 1), 1)
    if bar is not None:
        most = min(most, max(sizes.REPORTED, len(index) // sizes.REPORTS))
    if (turns := math.ceil(len(index) / most)) == 1:
        return solve_piece(index)
    padded = jnp.pad(index, (0, -len(index) % turns), constant_values=count)
    solved = lax.map(solve_piece, padded.reshape(turns, -1))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: len(index)], solved)


def devices_for(leaves: list[Any], axes: list[int | None], count: int) -> tuple[Mesh, Any] | None:
    """The devices to use if there are several, and the mesh axes that share out the problems."""
    for leaf, axis in zip(leaves, axes, strict=True):
        typed = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        sharding = getattr(typed, "sharding", None)
        if isinstance(sharding, NamedSharding) and axis is not None:
            names = (*sharding.spec, *[None] * leaf.ndim)[axis % leaf.ndim]
            if names and sharding.mesh.size > 1:
                return sharding.mesh, names  # type: ignore[return-value]
    placed = any(
        isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False) for leaf in leaves
    )
    placed |= jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    devices = jax.local_devices()[:count]
    if placed or len(devices) < 2 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,)), _AXIS


def _padded(rows: list[Array], size: int) -> list[Array]:
    """Repeat the last problem, since made-up data might be slow to solve or give NaN."""
    return [
        jnp.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), "edge")
        if len(leaf) < size
        else leaf
        for leaf in rows
    ]


def on_devices(batch: Batch, mesh: Mesh, names: Any) -> Solved:
    names = names if isinstance(names, tuple) else (names,)
    count = len(batch.rows[0])
    shards = math.prod(mesh.shape[name] for name in names)
    spec = PartitionSpec(names)
    share = math.ceil(count / shards)

    def on_one(rows: list[Array]) -> Solved:
        index = jnp.arange(share, dtype=jnp.int32)
        real = lax.axis_index(names) * share + index < count
        return on_one_device(batch._replace(rows=rows), jnp.where(real, index, share))

    rows = _padded(batch.rows, shards * share)
    if AxisType.Explicit in mesh.axis_types:
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, spec))
    solved = jax.shard_map(on_one, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(rows)
    return solved if shards * share == count else jax.tree.map(lambda leaf: leaf[:count], solved)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shares_for(leaves: list[Any], chunks: int) -> int:
    """Into how many shares to cut a batch, for threads to solve.

    XLA runs the loops of one program in turn, so it takes several calls to keep the cores busy.
    Those cannot be made from within a trace, which a new thread knows nothing of.
    """
    arrays = [leaf for leaf in leaves if isinstance(leaf, Array)]
    if context.is_transformed() or jax.config.jax_disable_jit or _cores() == 1:  # type: ignore[attr-defined]
        return 1
    placed = {device for array in arrays for device in array.devices()}
    devices = placed or [jax.config.jax_default_device or jax.devices()[0]]  # type: ignore[attr-defined]
    on_cpu = [getattr(device, "platform", device) for device in devices] == ["cpu"]
    on_cpu &= jax.sharding.get_abstract_mesh().empty
    return min(chunks, SHARES_PER_CORE * _cores()) if on_cpu else 1


def _solve_share(start: Array, share: int, make: Callable[..., Batch], *arguments: Any) -> Solved:
    return on_one_device(make(*arguments), start + jnp.arange(share, dtype=start.dtype))


@jax.jit(static_argnums=1)
def _joined(parts: list[Solved], count: int) -> Solved:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)


def on_cores(shares: int, count: int, make: Callable[..., Batch], *arguments: Any) -> Solved:
    """Solve `make(*arguments)` by calls of one compiled program, from a thread for each core."""
    share = math.ceil(count / shares)
    starts = np.arange(0, count, share, dtype=np.int32)

    def ready(program: Any, arrays: list[Any]) -> tuple[Any, list[Any], list[Array]]:
        """It is compiled here, since JAX's settings belong to a thread."""
        arrays, placed = jax.device_put((arrays, list(starts)))
        return program.lower(*arrays).compile(), arrays, placed

    given = starts[0], share, make, *arguments
    compiled, arrays, placed = with_program(ready, _solve_share, *given, cache=True)
    with ThreadPoolExecutor(_cores()) as pool:
        parts = pool.map(lambda start: jax.block_until_ready(compiled(start, *arrays[1:])), placed)
        return _joined(list(parts), count)
