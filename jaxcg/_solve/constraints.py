"""From `equality` and `inequality`, as a user gives them, to the core's flat `Constraints`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree, variables
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.packing import Packing
from jaxcg._base.roles import Role
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import trace
from jaxcg._core.constraints.jacobian import Constraints


class Multipliers(NamedTuple):
    """Those of `f - λ·c`, as pytrees like the constraints. A kind that was not given has None.

    Attributes:
        equality: They may have either sign.
        inequality: They are positive, or exactly zero where a constraint is slack.
    """

    equality: Any
    inequality: Any


def values_of(role: Role, function: Callable[..., Any] | None, x: Tree, args: Any) -> Tree:
    """A pytree of real arrays. A mask of booleans would have no slope, so it is refused."""

    def checked(leaf: Any) -> Array:
        is_number = isinstance(leaf, (*variables.ARRAYS, float))
        if not is_number or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            raise role.error(f"returned {getattr(leaf, 'dtype', type(leaf).__name__)}")
        return jnp.asarray(leaf)

    return None if function is None else jax.tree.map(checked, role.call(function, x, *args))


def flat_values(values: Tree, like: Array) -> Array:
    leaves = [leaf.ravel().astype(like.dtype) for leaf in jax.tree.leaves(values)]
    return jnp.concatenate([like[:0], *leaves])


def constraints_for(
    function: Callable[[Tree], Multipliers], x: Tree, packing: Packing
) -> Constraints | None:
    """For the packed `x`. It is None if the functions return nothing."""
    shapes = jax.eval_shape(lambda: function(packing.unpack(x)))
    if not tree.size(shapes):
        return None
    of_vector = lambda v: flat_values(function(packing.unpack(unflatten(v, x))), v)
    return Constraints(trace(of_vector, flatten(x)), tree.size(shapes), tree.size(shapes.equality))


def like_the_constraints(multipliers: Array, shapes: Multipliers) -> Multipliers:
    leaves, structure = jax.tree.flatten(shapes)
    pieces = lax.split(multipliers, [*(leaf.size for leaf in leaves), 0])
    pairs = zip(pieces, leaves, strict=False)
    return jax.tree.unflatten(structure, [piece.reshape(leaf.shape) for piece, leaf in pairs])
