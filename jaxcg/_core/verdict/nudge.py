"""One evaluation beside the point that is examined, and what it shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State


class Nudge(NamedTuple):
    evaluation: Evaluation
    change: Tree  # in the gradient, as a direction
    fall: Array  # of the value
    curvature: Array  # the change in the slope along the nudge
    error: Array  # of the trapezoid rule, which is exact on a quadratic
    finite: Array


def uphill(grad: Tree) -> Tree:
    """A gradient as a direction, in at least single precision."""
    return tree.widened(tree.conj(grad), tree.scalar_dtype(grad))


def compare(state: State, x: Tree, there: Evaluation) -> Nudge:
    dtype = tree.scalar_dtype(x)
    change = tree.subtract(uphill(there.grad), uphill(state.grad))
    moved = tree.widened(tree.subtract(x, state.x), dtype)
    curvature = tree.dot(change, moved)
    fall = state.value.astype(dtype) - there.value.astype(dtype)
    error = abs(fall + tree.dot(uphill(state.grad), moved) + curvature / 2)
    return Nudge(
        evaluation=there,
        change=change,
        fall=fall,
        curvature=curvature,
        error=error,
        finite=jnp.isfinite(error),
    )
