"""Implicit derivatives under bounds. A variable that is on a bound moves with it, and with no more.

That holds where its gradient is zero too. The solution has only one-sided derivatives there, and
this is the side on which the bound stays active.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import TracedObjective
from jaxcg._core.box import Box


class ActiveSet(NamedTuple):
    mask: Tree
    values: Tree  # the bounds where they are active, and zero elsewhere


def active_set(box: Box, x: Tree, grad: Tree) -> ActiveSet:
    def value(lo: Array, up: Array, _: Array, x: Array, grad: Array) -> Array:
        on_upper = (x >= up) & ((x > lo) | (grad < 0))  # of two equal bounds, the one that pushes
        return jnp.where(on_upper, up, jnp.where(x <= lo, lo, 0))

    zeros = tree.zeros_like(x)
    nowhere = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x)
    mask = box.map(lambda lo, up, _, x: (x <= lo) | (x >= up), nowhere, x)
    return ActiveSet(mask, box.map(value, zeros, x, grad))


def _choose(mask: Tree, active: Tree, free: Tree) -> Tree:
    return jax.tree.map(jnp.where, mask, active, free)


def on_the_face(objective: TracedObjective, active: ActiveSet) -> TracedObjective:
    """The objective with the active variables set to their bounds, which join its constants.

    In their rows the Hessian is the identity, so that it stays invertible.
    """
    added, structure = jax.tree.flatten(active)

    def at(run: Callable[..., Any], constants: list[Any], x: Tree) -> tuple[Any, ActiveSet]:
        given = jax.tree.unflatten(structure, constants[: len(added)])
        return run(constants[len(added) :], _choose(given.mask, given.values, x)), given

    def run_with_grad(constants: list[Any], x: Tree) -> Any:
        (output, grad), given = at(objective.run_with_grad, constants, x)
        return output, _choose(given.mask, tree.subtract(x, lax.stop_gradient(given.values)), grad)

    return dataclasses.replace(
        objective,
        constants=[*added, *objective.constants],
        run=lambda constants, x: at(objective.run, constants, x)[0],
        run_with_grad=run_with_grad,
    )


def restricted(operator: Callable[[Tree], Tree], active: ActiveSet) -> Callable[[Tree], Tree]:
    """`operator` on the free variables, and the identity on the others."""
    return lambda v: _choose(active.mask, v, operator(_choose(active.mask, tree.zeros_like(v), v)))


def following_bounds(x: Tree, active: ActiveSet) -> Tree:
    """`x`, unchanged in value, with the derivatives of its active bounds added."""
    return tree.add(x, tree.subtract(active.values, lax.stop_gradient(active.values)))
