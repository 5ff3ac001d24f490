"""The searches of one update. Usually the first one moves the point, and is the only one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax.inputs import agree
from jaxcg._adapters.optax.state import (
    LastDirection,
    continue_from,
)
from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow, while_loop
from jaxcg._base.tree import Tree
from jaxcg._core import record
from jaxcg._core.run import stopping
from jaxcg._core.run.stopping import UNLIMITED
from jaxcg._core.search.direction import as_first_direction, can_search
from jaxcg._core.search.line import search, take_step
from jaxcg._core.state import Point, State, Step
from jaxcg._core.status import Status, is_running
from jaxcg._solve.problem import Problem


class Attempt(NamedTuple):
    """An update between two of its searches."""

    state: State  # its direction is that of the last search
    step: Step  # the step that was taken along that direction
    updates: Tree  # the chain's updates, from which the next direction is built
    previous: Tree  # those from which the last direction was built
    started: Array  # whether there is a last direction to continue from
    is_stale: Array  # whether the chain made its updates from a stale gradient


def _with_next_direction(problem: Problem, held: Tree, now: Attempt) -> State:
    """The state with its next direction, and with the slope of the loss along that."""
    algorithm, state = problem.algorithm, now.state
    last = LastDirection(now.previous, state.direction, state.course, state.pairs, now.started)
    here = Point(x=state.x, grad=now.updates, iterations=state.iterations)
    direction, memory = continue_from(algorithm, last, now.step, here)
    level = state.value.astype(tree.scalar_dtype(state.x))
    first = as_first_direction(algorithm, direction, state.x, level, Flow())
    course = tree.where(now.started, direction.scalars, first.scalars)
    vector = tree.without(held, direction.vector)
    slope = tree.slope(state.grad, vector, course.unit)
    return state._replace(direction=vector, course=course._replace(gd=slope), pairs=memory)


def _attempt(problem: Problem, held: Tree, now: Attempt) -> Attempt:
    """Form a direction and search along it. If it is not downhill, the search fails at no cost."""
    algorithm = problem.algorithm
    before = _with_next_direction(problem, held, now)
    limit = jnp.where(can_search(before.course.gd, algorithm.searcher.generalized), UNLIMITED, 0)
    found = search(algorithm, problem.objective, before, limit, Flow())
    outcome = found.outcome._replace(room=jnp.int32(UNLIMITED))  # that limit was not the user's
    state, step, taken = take_step(algorithm, before, found, Flow())
    state = stopping.after_search(algorithm, state._replace(direction=taken.vector), outcome)

    # A search that finds nothing evaluates its start again, which shows up a stale value.
    may_be_stale = ~now.is_stale & ~outcome.moved & jnp.isfinite(state.value)
    is_stale = may_be_stale & ~agree(problem.box, state.x, state, before)
    afresh = record.begin(state.value.astype(step.step.dtype), state.course.grad_norm)
    state = state._replace(
        status=first_of((is_stale, Status.RUNNING), otherwise=state.status),
        record=tree.where(is_stale, afresh, state.record),
    )
    return Attempt(
        state=state,
        step=step,
        updates=tree.where(is_stale, tree.without(held, state.grad), now.updates),
        previous=now.updates,
        started=jnp.array(True),
        is_stale=now.is_stale | is_stale,
    )


def until_it_moves(problem: Problem, held: Tree, first: Attempt) -> Attempt:
    """Search until the point moves or the run ends. The variables that are `held` stay still."""

    def goes_on(now: Attempt) -> Array:
        return is_running(now.state.status) & (now.state.iterations == first.state.iterations)

    return while_loop(goes_on, lambda now: _attempt(problem, held, now), first)
