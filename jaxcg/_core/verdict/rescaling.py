"""Starts a run again, in the units that an examination has measured."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.direction import in_first_units
from jaxcg._core.iteration import state_at
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State, is_blank
from jaxcg._core.status import Finding, Status, is_running
from jaxcg._core.verdict import units
from jaxcg._core.verdict.state import Examination
from jaxcg._core.verdict.tolerances import Tolerances
from jaxcg.precondition import _rescaled as rescaled

BLIND = 1e4  # a metric that expects this many times too little has missed a variable


def is_needed(state: State, found: Examination, tolerances: Tolerances, expected: Array) -> Array:
    """Whether the run has yet to begin, or is stalled or blind and gained by its last units."""
    assert found.last is not None
    lower = found.finding == Finding.LOWER.value
    blind = is_running(state.status) & (lower | (found.plain_gain > BLIND * expected))
    stalled = state.status == Status.NO_PROGRESS.value
    reached = jnp.where(lower, found.last[1].value, state.value).astype(expected.dtype)
    gained = rescaled.gain_since(state.pairs, reached)
    matters = gained > tolerances.allowed_gain(found.size, found.noise)
    failed = (found.finding != Finding.NONE.value) & (found.finding != Finding.MINIMUM.value)
    return failed & (is_blank(state) | ((stalled | blind) & matters))


def restart(algorithm: Algorithm, state: State, found: Examination) -> State:
    """Begin again, from the lower point if one was come upon. A blank state simply begins."""
    assert found.last is not None
    current = (state.x, Evaluation(value=state.value, grad=state.grad, aux=state.aux))
    x, here = tree.where(found.finding == Finding.LOWER.value, found.last, current)
    value = here.value.astype(found.size.dtype)
    scales = tree.scale(lax.rsqrt(found.units.energy), units.lengths(found.units))
    empty = algorithm.metric.init(x)
    memory = tree.where(
        is_blank(state),
        in_first_units(algorithm, empty, x, here.grad),
        rescaled.restart(empty, state.pairs, scales, value),
    )
    fresh = state_at(algorithm, memory, x, here, Flow())
    zero = jnp.zeros_like(state.iterations)
    resumed = fresh._replace(
        status=first_of(
            (fresh.status == Status.NON_FINITE.value, Status.NO_PROGRESS), otherwise=fresh.status
        ),
        iterations=state.iterations,
        value_evaluations=state.value_evaluations,
        course=fresh.course._replace(guess=jnp.ones_like(value)),
        record=state.record._replace(idle=zero, failures=zero),
    )
    return tree.where(is_blank(state), fresh, resumed)
