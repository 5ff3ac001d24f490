"""A second wind for a stalled run: each variable is measured in units of its own size.

In a fit with parameters near 500 and 1e-4, the rounding noise in the gradient of the small one
drowns the gradient of the large one, and CG stalls far from the minimum.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.direction import initial_direction
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg._core.verdict import NEGLIGIBLE, leverage
from jaxcg.precondition._fixed import Weighted

LARGEST = 4000  # variables; beyond, the weights would cost memory and time in every iteration
SPREAD = 10.0  # variables within this factor of each other have nothing to gain
SMALLEST = 1e-9  # unit, as a share of the largest


class Units(NamedTuple):
    """The squares of the units, of which the largest is one, and the value when they were set."""

    weights: Tree
    value: Array


def first_units(state: State) -> Units | None:
    """None for a run that is never rescaled. A paper's method is not: its restarts are its own."""
    half = tree.epsilon(state.x) > jnp.finfo(jnp.float32).eps
    if half or not 1 < tree.size(state.x) <= LARGEST:
        return None
    weights = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), state.x)
    return Units(weights, jnp.full_like(state.record.first_value, jnp.inf))


def in_units(algorithm: Algorithm, units: Units | None) -> Algorithm:
    if units is None:
        return algorithm
    return dataclasses.replace(algorithm, metric=Weighted(units.weights))


def restart_in_units(
    algorithm: Algorithm, state: State, units: Units, max_iterations: Array, flow: Flow
) -> tuple[State, Units]:
    """Set a stalled run going again in new units, unless it gained nothing from the last ones."""
    value = state.value.astype(units.value.dtype)
    largest = tree.max_abs(state.x)
    sizes = jax.tree.map(abs, tree.scale(ratio(1.0, largest), state.x))
    spread = ~tree.all_true(jax.tree.map(lambda size: size >= 1 / SPREAD, sizes))
    again = (
        (state.status == Status.NO_PROGRESS.value)
        & (state.iterations < max_iterations)
        & (spread & (largest > 0))
        & (
            jnp.minimum(units.value - value, leverage(state.grad, state.x))
            > NEGLIGIBLE * abs(value)
        )
    )
    new = Units(jax.tree.map(lambda size: jnp.maximum(size, SMALLEST) ** 2, sizes), value)
    _, direction, course = initial_direction(
        in_units(algorithm, new), None, state.x, value, state.grad, flow
    )
    zero = jnp.zeros_like(state.iterations)
    revived = state._replace(
        direction=direction,
        course=course,
        status=zero + Status.RUNNING.value,
        record=state.record._replace(idle=zero, failures=zero),
    )
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(again, a, b), (revived, new), (state, units)
    )
