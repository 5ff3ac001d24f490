"""The objective about a set that a retraction R gives: `F(x) = f(R(x)) + κ ‖x - R(x)‖² / 2`.

A run stays on the set, and has no κ. Without it F is level across the set, and a spin that points
along an axis has a variable with no curvature at all. With it, the minima are the same and are
ordinary ones, so the convergence test and the derivatives need to know nothing of the set.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.pseudorandom import pseudorandom
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import TracedObjective
from jaxcg._core.spaces.space import Space

Retract = Callable[[Tree], Tree]


def stiffness(
    objective: TracedObjective, retract: Retract, ambient: Space, x: Tree, grad: Tree
) -> Array:
    """κ: the mean curvature of the variables that R moves, by one finite difference."""
    noise = pseudorandom(x, jnp.int32(0))
    bound = jax.tree.map(jnp.not_equal, jax.jvp(retract, (x,), (noise,))[1], noise)
    only = lambda v: jax.tree.map(lambda bound, v: jnp.where(bound, v, 0), bound, v)
    norm = lambda v: jnp.sqrt(tree.dot(only(v), only(v)))
    factor = tree.epsilon(x) ** 0.5 * ratio(norm(x), norm(noise))
    offset = ambient.inwards(tree.scale(factor, only(noise)), x)
    _, there = objective.with_grad(ambient.retract(tree.add(x, offset)))
    change = only(tree.subtract(there, grad))
    size = tree.max_abs(change)
    found = size * ratio(norm(tree.scale(ratio(1.0, size), change)), norm(offset))
    return jax.lax.stop_gradient(jnp.where((found > 0) & jnp.isfinite(found), found, 1))


def penalised(objective: TracedObjective, retract: Retract, kappa: Array) -> TracedObjective:
    """From the objective `f(R(x))`."""

    def penalty(x: Tree, retract: Retract, kappa: Array) -> Array:
        distance = tree.subtract(x, retract(x))
        return kappa * tree.dot(distance, distance) / 2

    def run(objective: TracedObjective, extra: Any, x: Tree) -> Any:
        value, aux = objective(x)
        return value + penalty(x, *extra).astype(value.dtype), aux

    def with_grad(objective: TracedObjective, extra: Any, x: Tree) -> Any:
        (value, aux), grad = objective.with_grad(x)
        added, slope = jax.value_and_grad(penalty)(x, *extra)
        return (value + added.astype(value.dtype), aux), tree.add(grad, slope)

    return objective.extended((retract, kappa), run, with_grad)
