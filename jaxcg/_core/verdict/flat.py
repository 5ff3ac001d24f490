"""Places where curvature says nothing.

At the bottom of a bowl about zero, x has no size to compare a step with. On a plateau, such as
that of a rate so high that its term has died out, a variable has no slope and no curvature. Both
show themselves only on a long move towards zero. Far along an endless valley, x is too coarse.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.state import State
from jaxcg._core.verdict.nudge import Nudge, uphill
from jaxcg._core.verdict.tolerances import VANISHED, Tolerances

SHRINK = 0.25  # of an idle variable, from one nudge to the next
MOST_SHRINKS = 12
RUNAWAY = 0.1  # at a true minimum, |g|·|x| is far below this share of a negative value


def may_be_at_the_origin(state: State, tolerances: Tolerances) -> Array:
    """Whether the value has fallen to nothing, and so has the slope along x."""
    along_x = abs(tree.slope(state.grad, state.x))
    return jnp.maximum(tolerances.value, along_x / 8) <= VANISHED * tolerances.decrease


def falls_to_the_origin(state: State, nudge: Nudge, eps: float) -> Array:
    """Whether a nudge to `eps * x` has found the same bowl, with its bottom at zero."""
    flatter = jax.tree.map(
        lambda there, here: abs(there) <= eps**0.5 * abs(here), nudge.evaluation.grad, state.grad
    )
    value = nudge.evaluation.value.astype(nudge.fall.dtype)
    # On a convex bowl that is zero at the origin, the value is at most the slope times the way.
    most = eps * tree.slope(nudge.evaluation.grad, state.x)
    return tree.all_true(flatter) & (value >= 0) & (value <= most)


def has_run_away(state: State, tolerances: Tolerances) -> Array:
    """Whether the run may have followed a valley that falls for ever, until x was too coarse.

    Rounding then hides the slope, but the value is negative and no larger than `|g|·|x|`.
    """
    negative = state.value.astype(tolerances.value.dtype) < -(tolerances.eps**0.6) * abs(
        state.record.first_value
    )
    return negative & (tree.leverage(state.grad, state.x) > RUNAWAY * tolerances.value)


def idle_variables(state: State, nudge: Nudge, energy: Array) -> Tree:
    """One where a variable's slope hardly answered a nudge and is worth next to nothing."""

    def of_leaf(x: Array, grad: Array, change: Array) -> Array:
        worth = abs(grad) * abs(x).astype(energy.dtype)
        idle = (x != 0) & (abs(change) <= abs(grad)) & (worth <= energy)
        return idle.astype(jnp.int8)

    return jax.tree.map(of_leaf, state.x, uphill(state.grad), nudge.change)


def any_marked(marks: Tree) -> Array:
    return ~tree.all_true(jax.tree.map(lambda mark: mark == 0, marks))


def all_flatten(state: State, nudge: Nudge, idle: Tree) -> Array:
    """Whether the idle variables have gentler slopes nearer zero, and so are on no plateau."""

    def of_leaf(idle: Array, there: Array, here: Array) -> Array:
        return (idle == 0) | (abs(there) < abs(here))

    return tree.all_true(jax.tree.map(of_leaf, idle, nudge.evaluation.grad, state.grad))
