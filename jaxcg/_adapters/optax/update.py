"""One update of `conjugate_gradient`.

It forms its direction first and searches afterwards, the other way round from `Method.step`,
because the direction is built from the `updates` that a chain hands to it. It has no stopping test.
It searches until it has moved, or until so many searches have failed that it can go no further.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax import chain, landing
from jaxcg._adapters.optax.checksum import checksum, checksum_of_parameters
from jaxcg._adapters.optax.inputs import Inputs, completed, slack_of
from jaxcg._adapters.optax.resume import Changes, restarted_if, resumed, true_inputs
from jaxcg._adapters.optax.searches import Attempt, until_it_moves
from jaxcg._adapters.optax.state import (
    ConjugateGradientState,
    Handover,
    packed,
    remember,
    shaped_like,
    with_handover,
)
from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree
from jaxcg._compile.precision import with_quick_products
from jaxcg._core.state import Direction
from jaxcg._core.status import Status, is_running
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.given import Given
from jaxcg._solve.method import Method
from jaxcg._solve.problem import Problem, prepare


def _without_bounds_on(frozen: Tree, problem: Problem) -> Problem:
    if not any(problem.box.limits):
        return problem
    box = problem.box.except_for(frozen)
    return problem._replace(box=box, algorithm=dataclasses.replace(problem.algorithm, space=box))


def _final_status(
    status: Array, may_move_next: Array, is_opposed: Array, falls_short: Array
) -> Array:
    """`may_move_next` says that the next update may move, even if this one has ended the run."""
    has_ended = (status == Status.NO_PROGRESS.value) | (status == Status.CONVERGED.value)
    return first_of(
        (has_ended & may_move_next, Status.RUNNING),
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
    unchecked = completed(problem, given)
    frozen, held = chain.zeros_in(unchecked.updates, unchecked.grad, last.direction)
    problem = _without_bounds_on(frozen, problem)
    data = checksum(problem.objective.constants)
    changes = Changes(
        data=~old.handover.has_data(data),
        params=~old.handover.has_destination(checksum_of_parameters(x)) & (old.iterations > 0),
    )

    # 2. Take up the run at the point where the last update meant to land.
    x = landing.intended(problem.box, params, tree.scale(old.move.step, last.direction))
    inputs, is_stale, was_checked = true_inputs(problem, x, unchecked, held, old, changes, has_grad)
    state, step = resumed(problem, x, inputs, old, last, changes)
    start_value = inputs.value.astype(old.value.dtype)
    slack = slack_of(x, inputs.value) + old.record.noise
    altered = chain.alteration(old, start_value, slack, changes.params, changes.data)
    state, step = restarted_if(altered.climbed, state, step)

    # 3. Search until the point moves or the run ends.
    first = Attempt(state, step, inputs.updates, last.previous, last.started, is_stale)
    end = until_it_moves(problem, held, first)
    state = end.state
    has_moved = state.iterations > old.iterations
    step = end.step._replace(step=jnp.where(has_moved, end.step.step, 0))

    # 4. Hand on the step as an update to the parameters.
    zeros = tree.zeros_like(params)
    updates = tree.where(has_moved, tree.scale(step.step, state.direction), zeros)
    updates = landing.update_to(problem.box, updates, params, state.x)
    updates = tree.once(tree.where(problem.algorithm.valid, updates, zeros))

    # 5. Store the state, with its status.
    # A variable that was held for a zero in a stale gradient may turn out to have a slope.
    has_new_slope = end.is_stale & chain.has_fewer_zeros(state.grad, unchecked.grad)
    may_move_next = has_new_slope | landing.misses_a_bound(problem.box, params, updates, state.x)
    # A gradient of our own may differ from the user's by rounding, and so in sign at a minimum.
    is_opposed = chain.opposes(inputs.updates, inputs.grad) & has_grad
    direction = Direction(grad=end.updates, vector=state.direction, scalars=state.course)
    gradients = was_checked.astype(jnp.int32) + int(not has_grad)
    new = ConjugateGradientState(
        value=state.value.astype(old.value.dtype),
        grad=packing.unpack(state.grad),
        status=_final_status(state.status, may_move_next, is_opposed, altered.falls_short),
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
