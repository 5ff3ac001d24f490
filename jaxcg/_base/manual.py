"""Types inside `shard_map`, where each array declares the mesh axes over which it may vary.

A loop must keep the type of what it carries. So what starts as a constant, and later varies with
the problem, is declared to vary from the start. Outside `shard_map` all this does nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

Carry = TypeVar("Carry")
Axes = frozenset[Any]


def manual_axes() -> Axes:
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying(tree: Any) -> Axes:
    """The axes over which some leaf varies. With `check_vma=False` none is known to."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def vary(tree: Carry, axes: Axes) -> Carry:
    def of_leaf(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(of_leaf, tree) if axes else tree


def steady(
    turn: Callable[[Carry], Carry], carry: Carry, goes_on: Callable[[Carry], Array] | None = None
) -> tuple[Callable[[Any], Any], Carry]:
    """A function that gives a loop's new carry its type, and the first `carry` in that type."""
    if not manual_axes():
        return lambda new: new, carry
    axes_of = lambda tree: [varying(leaf) for leaf in jax.tree.leaves(tree)]

    def typed(tree: Any, axes: list[Axes]) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, map(vary, leaves, axes))

    while True:
        if goes_on is not None:
            carry = vary(carry, varying(goes_on(carry)))
        before = axes_of(carry)
        after = [aval.manual_axis_type.varying for aval in jax.make_jaxpr(turn)(carry).out_avals]
        carry = typed(carry, after)
        if axes_of(carry) == before:
            return lambda new, axes=before: typed(new, axes), carry  # type: ignore[misc]
