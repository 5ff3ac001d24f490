"""The objective through a retraction R: `F(x) = f(R(x)) + κ ‖x - R(x)‖² / 2`.

A run stays on the set, and has no κ. Without it F is level across the set, and a spin that points
along an axis has a variable with no curvature at all. With it, the minima are the same and are
ordinary ones, so the convergence test and the derivatives need to know nothing of the set.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.scattered import scattered
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import TracedObjective
from jaxcg._core.retraction import Retraction


def _extended(objective: TracedObjective, extra: Any, run: Any, with_grad: Any) -> TracedObjective:
    """One whose functions take `(objective, extra, x)`, and whose constants hold all of those."""
    constants, structure = jax.tree.flatten((objective, extra))
    of_constants = lambda function: jax.jit(
        lambda constants, x: function(*jax.tree.unflatten(structure, constants), x)
    )
    return TracedObjective(constants, of_constants(run), of_constants(with_grad), objective.forward)


def pulled_back(objective: TracedObjective, space: Retraction) -> TracedObjective:
    """Where R leaves the bounds, the value is NaN, and f is evaluated within them."""

    def inside(space: Retraction, x: Tree) -> tuple[Tree, Array]:
        x = space.onto(x)
        outside = space.box.is_outside(x)
        return space.box.map(
            lambda lo, up, x: jnp.where(outside, jnp.clip(x, lo, up), x), x
        ), outside

    def run(objective: TracedObjective, space: Retraction, x: Tree) -> Any:
        x, outside = inside(space, x)
        value, aux = objective(x)
        return jnp.where(outside, jnp.nan, value), aux

    def with_grad(objective: TracedObjective, space: Retraction, x: Tree) -> Any:
        x, pull_back, outside = jax.vjp(lambda x: inside(space, x), x, has_aux=True)
        (value, aux), grad = objective.with_grad(x)
        return (jnp.where(outside, jnp.nan, value), aux), *pull_back(grad)

    return _extended(objective, space, run, with_grad)


def stiffness(objective: TracedObjective, space: Retraction, x: Tree, grad: Tree) -> Array:
    """κ: the mean curvature of the variables that R moves, by one finite difference."""
    noise = scattered(x, jnp.int32(0))
    bound = jax.tree.map(jnp.not_equal, space.push(noise, x), noise)
    only = lambda v: jax.tree.map(lambda bound, v: jnp.where(bound, v, 0), bound, v)
    norm = lambda v: jnp.sqrt(tree.dot(only(v), only(v)))
    factor = tree.epsilon(x) ** 0.5 * ratio(norm(x), norm(noise))
    offset = space.ambient.inwards(tree.scale(factor, only(noise)), x)
    _, there = objective.with_grad(space.box.retract(tree.add(x, offset)))
    change = only(tree.subtract(there, grad))
    size = tree.max_abs(change)
    found = size * ratio(norm(tree.scale(ratio(1.0, size), change)), norm(offset))
    return jax.lax.stop_gradient(jnp.where((found > 0) & jnp.isfinite(found), found, 1))


def penalised(objective: TracedObjective, space: Retraction, kappa: Array) -> TracedObjective:
    """From the objective that `pulled_back` gives."""

    def penalty(x: Tree, space: Retraction, kappa: Array) -> Array:
        distance = tree.subtract(x, space.function(x))
        return kappa * tree.dot(distance, distance) / 2

    def run(objective: TracedObjective, extra: Any, x: Tree) -> Any:
        value, aux = objective(x)
        return value + penalty(x, *extra).astype(value.dtype), aux

    def with_grad(objective: TracedObjective, extra: Any, x: Tree) -> Any:
        (value, aux), grad = objective.with_grad(x)
        added, slope = jax.value_and_grad(penalty)(x, *extra)
        return (value + added.astype(value.dtype), aux), tree.add(grad, slope)

    return _extended(objective, (space, kappa), run, with_grad)
