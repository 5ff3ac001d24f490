"""One update of `conjugate_gradient`.

It forms its direction first and searches afterwards, the other way round from `Method.step`,
because the direction is built from the `updates` that a chain hands to it. It has no stopping test.
It searches until it has moved, or until so many searches have failed that it can go no further.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax import chain, landing
from jaxcg._adapters.optax.checksum import checksum, checksum_of_parameters
from jaxcg._adapters.optax.inputs import Inputs, agree, checked, completed, slack_of
from jaxcg._adapters.optax.state import (
    ConjugateGradientState,
    Handover,
    LastDirection,
    continue_from,
    packed,
    remember,
    shaped_like,
    with_handover,
)
from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow, while_loop
from jaxcg._base.tree import Tree
from jaxcg._compile.precision import with_quick_products
from jaxcg._core import record
from jaxcg._core.run import stopping
from jaxcg._core.run.iteration import measured_start
from jaxcg._core.run.stopping import UNLIMITED
from jaxcg._core.search.direction import as_first_direction, can_search, first_memory
from jaxcg._core.search.line import search, take_step
from jaxcg._core.state import Direction, Point, State, Step
from jaxcg._core.status import Status, is_running
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.given import Given
from jaxcg._solve.method import Method
from jaxcg._solve.problem import Problem, prepare
from jaxcg.restart import Reason


class _Attempt(NamedTuple):
    """An update between two of its searches."""

    state: State  # its direction is that of the last search
    step: Step  # along that direction
    updates: Tree  # from which the next direction is built
    previous: Tree  # from which the last one was
    started: Array  # whether there is a last direction to continue from
    is_stale: Array  # whether the chain made its updates from a stale gradient


class _Changes(NamedTuple):
    """What the checksums show to have changed since the last update."""

    data: Array
    params: Array  # whether they are not where that update sent them


def _has(status: Array, wanted: Status) -> Array:
    return status == wanted.value


def _without_bounds_on(frozen: Tree, problem: Problem) -> Problem:
    if not any(problem.box.limits):
        return problem
    box = problem.box.except_for(frozen)
    return problem._replace(box=box, algorithm=dataclasses.replace(problem.algorithm, space=box))


def _true_inputs(
    problem: Problem,
    x: Tree,
    given: Inputs,
    held: Tree,
    old: ConjugateGradientState,
    changes: _Changes,
    may_be_cached: bool,
) -> tuple[Inputs, Array, Array]:
    """The inputs at `x`, whether those `given` were stale, and whether that took an evaluation.

    A value from the cache is stale if the loss or the parameters have changed. A search would find
    that out. So it is checked here only if a checksum has changed, or if no search may follow.
    """
    box = problem.box
    given = given._replace(updates=box.finite(given.updates, x), grad=box.finite(given.grad, x))
    if not may_be_cached and not any(box.limits):
        return given, jnp.array(False), jnp.array(False)
    is_outside = box.is_outside(problem.x)
    descends = tree.dot(box.free_gradient(given.grad, x), given.updates) > 0
    may_stay = ~is_running(old.status) | ~descends
    is_cached = (given.value.astype(old.value.dtype) == old.value) & may_be_cached
    in_doubt = is_outside | (is_cached & (changes.data | changes.params | may_stay))
    return *checked(problem, x, given, held, in_doubt, changes.data | is_outside), in_doubt


def _resumed(
    problem: Problem,
    x: Tree,
    inputs: Inputs,
    old: ConjugateGradientState,
    last: LastDirection,
    changes: _Changes,
) -> tuple[State, Step]:
    """The state from which to search, and the step that has led to it."""
    algorithm, box = problem.algorithm, problem.box
    level = inputs.value.astype(tree.scalar_dtype(x))
    norm = tree.max_abs(box.projected_gradient(inputs.updates, x))
    is_same = agree(box, x, inputs, Inputs(None, old.value, problem.packing.pack(old.grad)))

    # An optimizer that could go no further stays put until its problem changes.
    has_ended = _has(old.status, Status.NO_PROGRESS)
    is_unfrozen = chain.has_fewer_zeros(inputs.updates, last.previous)
    stays_put = has_ended & is_same & ~(changes.data | changes.params | is_unfrozen)
    status = stopping.initial_status(
        valid=algorithm.valid,
        finite=jnp.isfinite(level) & tree.all_finite((inputs.grad, inputs.updates)),
        stationary=(norm == 0) | stays_put,
    )

    begins = ~last.started & (old.iterations == 0)
    budget = jnp.where(begins & is_running(status), UNLIMITED, 0)
    start = Point(x=x, grad=inputs.grad, iterations=old.iterations)
    start, spent = measured_start(algorithm, problem.objective, start, inputs.value, budget, Flow())
    first = first_memory(algorithm, last.pairs, start._replace(grad=inputs.updates))

    fresh_record = record.begin(level, tree.max_abs(box.projected_gradient(inputs.grad, x)))
    state = State(
        x=x,
        value=inputs.value,
        grad=inputs.grad,
        aux=None,
        direction=last.direction,
        status=status,
        iterations=old.iterations,
        gradient_evaluations=old.gradient_evaluations + spent,
        value_evaluations=old.value_evaluations,
        course=last.course,
        record=tree.where(is_same & last.started, old.record, fresh_record),
        pairs=tree.where(begins, first, last.pairs),
    )
    step = old.move._replace(
        bend=jnp.where(is_same, old.move.bend, 1), failed=old.move.failed | ~last.started
    )
    return state, step


def _misled_if(climbed: Array, state: State, step: Step) -> tuple[State, Step]:
    """A step that has raised the loss counts as a second failed search, so the metric restarts."""
    reason = first_of((climbed, Reason.FAILED_SEARCH), otherwise=state.course.reason)
    state = state._replace(course=state.course._replace(reason=reason))
    return state, step._replace(step=jnp.where(climbed, 0, step.step), failed=step.failed | climbed)


def _aimed(problem: Problem, held: Tree, now: _Attempt) -> State:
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


def _attempt(problem: Problem, held: Tree, now: _Attempt) -> _Attempt:
    """Form a direction and search along it. If it is not downhill, the search fails at no cost."""
    algorithm = problem.algorithm
    before = _aimed(problem, held, now)
    limit = jnp.where(can_search(before.course.gd, algorithm.searcher.generalized), UNLIMITED, 0)
    found = search(algorithm, problem.objective, before, limit, Flow())
    outcome = found.outcome._replace(room=jnp.int32(UNLIMITED))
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
    return _Attempt(
        state=state,
        step=step,
        updates=tree.where(is_stale, tree.without(held, state.grad), now.updates),
        previous=now.updates,
        started=jnp.array(True),
        is_stale=now.is_stale | is_stale,
    )


def _final_status(status: Array, is_early: Array, is_opposed: Array, falls_short: Array) -> Array:
    """`is_early` says that the next update may move, even if this one has ended the run."""
    has_ended = _has(status, Status.NO_PROGRESS) | _has(status, Status.CONVERGED)
    return first_of(
        (has_ended & is_early, Status.RUNNING),
        (has_ended & is_opposed, Status.CHAIN_CONFLICT),
        (has_ended, Status.NO_PROGRESS),
        (is_running(status) & falls_short, Status.CHAIN_CONFLICT),
        otherwise=status,
    )


@with_quick_products
def one_update(
    method: Method,
    user: Given,
    x: Tree,
    bounds: Bounds | None,
    given: Inputs,
    old: ConjugateGradientState,
) -> tuple[Tree, ConjugateGradientState]:
    x = shaped_like(old.grad, x, "params")
    given = given.shaped_like(x)
    problem = prepare(method, user, x, bounds, old.bearing.pairs, by_cost=False)
    params, packing = problem.x, problem.packing
    last = packed(old.bearing, packing)
    has_grad = given.grad is not None

    # 1. Find what the chain holds still, and what has changed since the last update.
    handed = completed(problem, given)
    frozen, held = chain.zeros_in(handed.updates, handed.grad, last.direction)
    problem = _without_bounds_on(frozen, problem)
    data = checksum(problem.objective.constants)
    changes = _Changes(
        data=~old.handover.has_data(data),
        params=~old.handover.has_destination(checksum_of_parameters(x)) & (old.iterations > 0),
    )

    # 2. Take up the run at the point where the last update meant to land.
    x = landing.intended(problem.box, params, tree.scale(old.move.step, last.direction))
    inputs, is_stale, was_checked = _true_inputs(problem, x, handed, held, old, changes, has_grad)
    state, step = _resumed(problem, x, inputs, old, last, changes)
    start_value = inputs.value.astype(old.value.dtype)
    slack = slack_of(x, inputs.value) + old.record.noise
    altered = chain.alteration(old, start_value, slack, changes.params, changes.data)
    state, step = _misled_if(altered.climbed, state, step)

    # 3. Search until the point moves or the run ends.
    has_moved = lambda now: now.state.iterations > old.iterations
    end = while_loop(
        lambda now: is_running(now.state.status) & ~has_moved(now),
        lambda now: _attempt(problem, held, now),
        _Attempt(state, step, inputs.updates, last.previous, last.started, is_stale),
    )
    state = end.state
    step = end.step._replace(step=jnp.where(has_moved(end), end.step.step, 0))

    # 4. Hand on the step as an update to the parameters.
    zeros = tree.zeros_like(params)
    updates = tree.where(has_moved(end), tree.scale(step.step, state.direction), zeros)
    updates = landing.update_to(problem.box, updates, params, state.x)
    updates = tree.once(tree.where(problem.algorithm.valid, updates, zeros))

    # 5. Store the state, with its status.
    hid_a_slope = end.is_stale & chain.has_fewer_zeros(state.grad, handed.grad)
    is_early = hid_a_slope | landing.misses_a_bound(problem.box, params, updates, state.x)
    # A gradient of our own may differ from the user's by rounding, and so in sign at a minimum.
    is_opposed = chain.opposes(inputs.updates, inputs.grad) & has_grad
    direction = Direction(grad=end.updates, vector=state.direction, scalars=state.course)
    gradients = was_checked.astype(jnp.int32) + int(not has_grad)
    new = ConjugateGradientState(
        value=state.value.astype(old.value.dtype),
        grad=packing.unpack(state.grad),
        status=_final_status(state.status, is_early, is_opposed, altered.falls_short),
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations + gradients,
        value_evaluations=state.value_evaluations + int(has_grad and given.value is None),
        bearing=remember(direction, state.pairs, is_running(state.status), packing),
        move=step,
        record=state.record,
    )
    handover = Handover(
        data=data,
        destination=checksum_of_parameters(packing.unpack(tree.add(params, updates))),
        start_value=start_value,
        was_diverted=changes.params,
    )
    return packing.unpack(updates), with_handover(new, handover)
