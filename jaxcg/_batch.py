"""Many problems at once, in chunks, so that each waits only for the slowest of its own chunk."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcg import _objective, _options, _progress
from jaxcg._compile import call_compiled, is_opaque
from jaxcg._minimize import minimize, solve
from jaxcg._part import is_count
from jaxcg._result import Result
from jaxcg._tree import Tree

CHUNK_NUMBERS = 2**14  # of variables and data in a chunk on a CPU: it should stay in the cache
CHUNK_RANGE = 8, 128  # smaller chunks are all overhead, and larger ones all waiting
ACCELERATOR_NUMBERS = 2**26
MAX_STREAMS = 4  # each is compiled anew
STREAM_CHUNKS = 8  # the fewest that repay another stream

_AXIS = "jaxcg_problems"


def _axes(in_axes: Any, x: Tree, carried: Tree, args: tuple[Any, ...]) -> list[int | None]:
    """The batch axis of each leaf of `(x, carried, args)`."""

    def spread(axis: Any, branch: Any) -> Any:
        if axis is not None and not isinstance(axis, int):
            raise TypeError(f"in_axes may hold only integers and None, not {axis!r}.")
        return jax.tree.map(
            lambda leaf: (
                axis if axis is not None and isinstance(leaf, _objective.ARRAYS) else "shared"
            ),
            branch,
        )

    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        whole, *rest = jax.tree.map(
            spread, prefix, (_objective.merge(x, carried), *args), is_leaf=lambda node: node is None
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an integer or have an entry for each of (x0, *args), which are "
            f"{1 + len(args)} here; it is {in_axes!r}."
        ) from error
    return [
        None if axis == "shared" else axis
        for axis in jax.tree.leaves((_objective.split_like(x, whole), rest))
    ]


def _count(leaves: list[Any], axes: list[int | None]) -> int:
    sizes = set()
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is not None:
            if not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes maps axis {axis} of a leaf of shape {np.shape(leaf)}: give None for "
                    "what all the problems share."
                )
            sizes.add(np.shape(leaf)[axis])
    if len(sizes) != 1:
        raise ValueError(
            f"in_axes must map axes of one size, the number of problems; found {sorted(sizes)}."
        )
    return sizes.pop()


def _leading(leaf: Any, axis: int | None, count: int) -> Any:
    """A carried leaf as `vmap` would return it: an array has the problems on its first axis."""
    if not isinstance(leaf, _objective.ARRAYS):
        return leaf
    array = jnp.asarray(leaf)
    return (
        jnp.broadcast_to(array, (count, *array.shape))
        if axis is None
        else jnp.moveaxis(array, axis, 0)
    )


def _chunk_size(numbers: int) -> int:
    if jax.default_backend() != "cpu":
        return max(ACCELERATOR_NUMBERS // numbers, 1)
    return 1 if numbers > CHUNK_NUMBERS else int(np.clip(CHUNK_NUMBERS // numbers, *CHUNK_RANGE))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _layout(leaves: list[Any], axes: list[int | None], count: int) -> tuple[Mesh | None, Any]:
    """The devices to use, and the mesh axes that share out the problems."""
    for leaf, axis in zip(leaves, axes, strict=True):
        sharding = (
            jax.typeof(leaf).sharding
            if isinstance(leaf, jax.core.Tracer)
            else getattr(leaf, "sharding", None)
        )
        if isinstance(sharding, NamedSharding) and axis is not None:
            names = (*sharding.spec, *[None] * leaf.ndim)[axis % leaf.ndim]
            if names and sharding.mesh.size > 1:
                return sharding.mesh, names  # type: ignore[return-value]
    placed = any(
        isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False) for leaf in leaves
    )
    devices = jax.local_devices()[:count]
    if placed or len(devices) < 2 or not jax.sharding.get_abstract_mesh().empty:
        return None, None
    return Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,)), _AXIS


def _padded(batch: list[Array], size: int) -> list[Array]:
    """Repeat the last problem, since made-up data might be slow to solve or give NaN."""
    return [
        leaf
        if len(leaf) == size
        else jnp.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), "edge")
        for leaf in batch
    ]


def _in_chunks(
    one: Callable[[list[Array]], Result],
    batch: list[Array],
    real: Array,
    chunk: int,
    streams: int,
    bar: Any,
) -> Result:
    """XLA runs loops that do not depend on each other on different cores, so there are several."""
    count = len(real)
    streams = max(min(streams, count // (chunk * STREAM_CHUNKS)), 1)
    turns = math.ceil(count / (chunk * streams))
    chunk = math.ceil(count / (turns * streams))
    size = turns * streams * chunk
    inputs = _padded(batch, size), jnp.pad(real, (0, size - count))
    inputs = jax.tree.map(lambda leaf: leaf.reshape(turns, streams, chunk, *leaf.shape[1:]), inputs)

    @jax.jit
    def solve_chunk(given: tuple[list[Array], Array]) -> Result:
        result = jax.vmap(one)(given[0])
        if bar is not None:
            bar.count(given[1] & (result.status > 0))
        return result

    parts = [
        lax.map(solve_chunk, jax.tree.map(lambda leaf, i=i: leaf[:, i], inputs))
        for i in range(streams)
    ]
    return jax.tree.map(lambda *p: jnp.stack(p, 1).reshape(size, *p[0].shape[2:])[:count], *parts)


def _solve_batch(
    fun: Callable[..., Any],
    problem: tuple[Any, ...],
    axes: list[int | None],
    count: int,
    options: _options.Options,
    chunk: int | None,
    progress: bool,
    mesh: Mesh | None,
    names: Any,
) -> Result:
    leaves, structure = jax.tree.flatten(problem, is_leaf=is_opaque)
    batch = [
        jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
        if axis is not None
    ]

    def one(own: list[Array]) -> Result:
        mine = iter(own)
        x, carried, args = jax.tree.unflatten(
            structure,
            [leaf if axis is None else next(mine) for leaf, axis in zip(leaves, axes, strict=True)],
        )
        return solve(fun, x, carried, args, options)

    if count == 0:
        return jax.vmap(one)(batch)
    shared_x = sum(
        leaf.size
        for leaf, axis in zip(jax.tree.leaves(problem[0]), axes, strict=False)
        if axis is None
    )
    chunk = chunk or _chunk_size(max(sum(leaf.size for leaf in batch) // count + shared_x, 1))
    bar = _progress.Bar("problem", count) if progress else None
    if mesh is None:
        streams = min(_cores(), MAX_STREAMS) if jax.default_backend() == "cpu" else 1
        return _in_chunks(one, batch, jnp.ones(count, bool), chunk, streams, bar)

    names = names if isinstance(names, tuple) else (names,)
    shards, spec = math.prod(mesh.shape[name] for name in names), PartitionSpec(names)
    size = shards * math.ceil(count / shards)

    def on_one_device(batch: list[Array]) -> Result:
        share = len(batch[0])
        index = lax.axis_index(names) * share + jnp.arange(share, dtype=jnp.int32)
        return _in_chunks(one, batch, index < count, chunk, 1, bar)

    batch = _padded(batch, size)
    if AxisType.Explicit in mesh.axis_types:
        batch = jax.sharding.reshard(batch, NamedSharding(mesh, spec))
    result = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )(batch)
    return result if size == count else jax.tree.map(lambda leaf: leaf[:count], result)


def minimize_batch(
    fun: Callable[..., Any],
    x0: Tree,
    args: Any = (),
    *,
    in_axes: Any = 0,
    chunk_size: int | None = None,
    **options: Any,
) -> Result:
    """Solve a batch of problems, with the results of `jax.vmap` over `minimize` but sooner.

    The batch is solved in chunks, on several cores, and on every device that it is sharded over.
    Outside `jit`, inputs that are not tied to a device are shared out over all the local ones.

    Args:
        fun: The objective of one problem.
        x0: The starts.
        args: Further arguments of `fun`.
        in_axes: As for `jax.vmap`, over `(x0, *args)`. None marks what the problems share.
        chunk_size: The most problems to solve in lockstep. By default it suits their size.
        **options: Those of `minimize`. With `progress=True` the bar counts finished problems.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> fun, targets = lambda x, c: (x - c) ** 2, jnp.arange(3.0)
        >>> print(jaxcg.minimize_batch(fun, 5.0, (targets,), in_axes=(None, 0)).x.round(4) + 1)
        [1. 2. 3.]
    """
    if chunk_size is not None and not is_count(chunk_size):
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")
    defaults = minimize.__kwdefaults__ or {}
    if unknown := options.keys() - defaults.keys():
        raise TypeError(f"minimize_batch got unknown options: {', '.join(sorted(unknown))}.")
    if progress := bool(options.get("progress")):
        _progress.check_available()
    checked = _options.checked(**defaults | options | {"progress": False})
    args, (x, carried) = _objective.as_arguments(args), _objective.split(x0)
    problem, axes = (x, carried, args), _axes(in_axes, x, carried, args)
    leaves = jax.tree.leaves(problem, is_leaf=is_opaque)
    count = _count(leaves, axes)
    layout = _layout(leaves, axes, count)
    result = call_compiled(
        _solve_batch, fun, problem, axes, count, checked, chunk_size, progress, *layout
    )
    others, structure = jax.tree.flatten(carried, is_leaf=is_opaque)
    their_axes = zip(others, axes[len(jax.tree.leaves(x)) :], strict=False)
    carried = jax.tree.unflatten(structure, [_leading(*pair, count) for pair in their_axes])
    return dataclasses.replace(result, x=_objective.merge(result.x, carried))
