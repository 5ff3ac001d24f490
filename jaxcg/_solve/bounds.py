"""From `lower` and `upper`, as a user gives them, to a `Box`."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import variables
from jaxcg._base.packing import Packing
from jaxcg._base.tree import Tree
from jaxcg._core.spaces.box import Box


class Bounds(NamedTuple):
    """An entry for each variable leaf: None, a number or an array."""

    lower: list[Any]
    upper: list[Any]


def _one_bound(bound: Any, missing: float) -> Any:
    """A number or an array. In a list of numbers, None stands for no bound."""
    if bound is None or isinstance(bound, jax.Array):
        return bound
    if isinstance(bound, numbers.Real):
        return float(bound)
    if isinstance(bound, list | tuple):
        entries = [missing if entry is None else _one_bound(entry, missing) for entry in bound]
        traced = any(isinstance(entry, jax.Array) for entry in entries)
        return jnp.array(entries) if traced else np.array(entries)
    array = np.asanyarray(bound)  # JAX is to see a subclass, and refuse a mask
    if array.dtype.kind in "cOSU":
        raise TypeError(f"a {type(bound).__name__} that holds no real numbers")
    return array.astype(float) if array.dtype.kind in "biu" else array


def _spread(bound: Any, node: Tree, missing: float) -> list[Any]:
    """An entry for each leaf of `node`, of which `bound` is a prefix."""
    if node is None:
        return []
    if bound is None or jax.tree_util.all_leaves([bound]) or jax.tree_util.all_leaves([node]):
        return [_one_bound(bound, missing)] * len(jax.tree.leaves(node))
    children, top = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if isinstance(bound, Mapping) and isinstance(node, Mapping):
        if unknown := [key for key in bound if key not in node]:
            raise ValueError(f"there is no parameter {unknown[0]!r} among {list(node)}")
        own = [bound.get(path[0].key) for path, _ in children]
    else:
        own = top.flatten_up_to(bound)  # type: ignore[attr-defined]
    pairs = zip(own, (child for _, child in children), strict=True)
    return [entry for pair in pairs for entry in _spread(*pair, missing)]


def _check_order(lower: Any, upper: Any, in_rows: bool) -> None:
    """Numbers that are traced, or that lie on other hosts, are left to `Box.is_valid`."""
    low, high = (
        missing
        if bound is None
        or isinstance(bound, jax.core.Tracer)
        or not getattr(bound, "is_fully_addressable", True)
        else np.asarray(bound, float)
        for bound, missing in ((lower, -np.inf), (upper, np.inf))
    )
    if in_rows and np.ndim(low) and np.ndim(high):  # each row broadcasts by itself
        low, high = (np.moveaxis(np.asarray(side), 0, -1) for side in (low, high))
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError("A bound is NaN. For no bound, use None or an infinity.")
    try:
        empty = np.any((low > high) | (low == np.inf) | (high == -np.inf))
    except ValueError:
        raise ValueError(
            f"lower has shape {np.shape(low)} and upper {np.shape(high)}, which do not broadcast."
        ) from None
    if empty:
        raise ValueError("The bounds leave no room: lower must be at most upper, and below +inf.")


def read_bounds(
    lower: Any, upper: Any, x: Tree, carried: Tree, in_rows: bool = False
) -> Bounds | None:
    """Check all that can be checked before tracing. None means that there is no bound.

    With `in_rows`, each array has a row for each problem of a batch.
    """
    if lower is None and upper is None:
        return None
    whole = variables.merge(x, carried)
    moving = set(map(id, jax.tree.leaves(x)))
    moves = [id(leaf) in moving for leaf in jax.tree.leaves(whole)]

    def entries(name: str, bound: Any, missing: float) -> list[Any]:
        try:
            found = _spread(bound, whole, missing)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be None, a number, or a pytree prefix of the parameters whose leaves "
                f"are None, numbers or arrays. It does not fit: {error}"
            ) from error
        return [entry for entry, is_variable in zip(found, moves, strict=True) if is_variable]

    bounds = Bounds(entries("lower", lower, -np.inf), entries("upper", upper, np.inf))
    for pair in {tuple(map(id, pair)): pair for pair in zip(*bounds, strict=True)}.values():
        _check_order(*pair, in_rows)
    return bounds if jax.tree.leaves(bounds) else None


def _for_leaf(name: str, bound: Any, leaf: Any, missing: float) -> Any:
    if bound is None:
        return jnp.full((), missing, leaf.real.dtype)
    if jnp.iscomplexobj(leaf) or jnp.iscomplexobj(bound):
        raise TypeError(
            f"Complex numbers have no order, so {name} must be None for a complex leaf, and real "
            "for any other. To bound the parts, make them two real leaves."
        )
    shape = jnp.shape(bound)
    sizes = zip(shape[::-1], leaf.shape[::-1], strict=False)
    if len(shape) > leaf.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to {leaf.shape}.")
    bound = jnp.asarray(bound, leaf.dtype)
    return bound.reshape((1,) * (leaf.ndim - len(shape)) + shape) if shape else bound


def box_for(bounds: Bounds | None, x: Tree, packing: Packing) -> Box:
    """The box for `packing.pack(x)`. A bound is rounded to the dtype of its variable."""
    leaves = jax.tree.leaves(x)
    bounds = bounds or Bounds([None] * len(leaves), [None] * len(leaves))

    def side(name: str, entries: list[Any], group: tuple[int, ...], missing: float) -> Any:
        found = [_for_leaf(name, entries[i], leaves[i], missing) for i in group]
        if len(group) == 1 or all(entries[i] is None for i in group):
            return found[0]
        shapes = [leaves[i].shape for i in group]
        return jnp.concatenate([array.ravel() for array in map(jnp.broadcast_to, found, shapes)])

    def limits(group: tuple[int, ...]) -> Any:
        if all(entries[i] is None for entries in bounds for i in group):
            return None
        return side("lower", bounds.lower, group, -np.inf), side(
            "upper", bounds.upper, group, np.inf
        )

    return Box([limits(group) for group in packing.groups or [(i,) for i in range(len(leaves))]])
