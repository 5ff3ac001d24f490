"""One update of `conjugate_gradient`.

It forms its direction first and searches afterwards, the other way round from `Method.step`,
because the direction is built from the `updates` that a chain hands to it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._adapters.optax import landing
from jaxcg._adapters.optax.checksum import checksum
from jaxcg._adapters.optax.state import (
    ConjugateGradientState,
    continue_from,
    packed,
    remember,
    shaped_like,
)
from jaxcg._base import manual, tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow, only_if
from jaxcg._base.tree import Tree
from jaxcg._core import record, stopping
from jaxcg._core.direction import can_search, first_memory, initial_direction
from jaxcg._core.iteration import measured_start
from jaxcg._core.run import check_if_stalled
from jaxcg._core.search import search, take_step
from jaxcg._core.state import Direction, Point, State
from jaxcg._core.status import Status, is_running
from jaxcg._core.stopping import NO_LIMITS, UNLIMITED
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.given import Given
from jaxcg._solve.method import Method
from jaxcg._solve.problem import Problem, prepare

JUMP = 4.0  # a gradient this many times the cached one belongs to another objective or point


class Told(NamedTuple):
    """What `update` was told of the parameters. The value and the gradient may be None."""

    updates: Tree
    value: Any
    grad: Tree


def _completed(problem: Problem, x: Tree, told: Told, stale: Array) -> tuple[Told, Array, Array]:
    """`told` in the packed form, and the gradients and values spent on what it lacked.

    It is of no use if its value is the `stale` one, or if the parameters are outside the bounds.
    """
    objective = problem.objective
    packing = problem.packing
    box = problem.box
    leaves = packing.unpack(problem.x)
    updates = tree.conj(packing.pack(shaped_like(leaves, told.updates, "updates")))
    if told.grad is None:
        (value, _), grad = objective.with_grad(x)
    else:
        grad = packing.pack(shaped_like(leaves, told.grad, "grad"))
        value = objective(x)[0] if told.value is None else told.value
    value = jnp.asarray(value, jax.eval_shape(objective, x)[0].dtype).reshape(())
    gradients = jnp.int32(told.grad is None)
    values = jnp.int32(told.grad is not None and told.value is None)
    found = Told(updates=updates, value=value, grad=grad)

    def afresh(_: Told) -> Told:
        (value, _), grad = objective.with_grad(x)
        return Told(updates=grad, value=value, grad=grad)

    if told.grad is None and not any(box.limits):
        return found, gradients, values
    useless = box.is_outside(problem.x) | (value == stale)
    return only_if(useless, afresh, found), gradients + useless.astype(jnp.int32), values


def _is_stuck(state: ConjugateGradientState | State) -> Array:
    """Whether so many searches have failed that another, on the same data, is of no use."""
    return (state.status == Status.NO_PROGRESS.value) & (state.record.failures >= record.MOST_TRIES)


def _resume(
    problem: Problem, told: Told, old: ConjugateGradientState, new_data: Array
) -> tuple[State, Direction]:
    """The state from which to search, and its direction with the gradient that it was made from."""
    algorithm = problem.algorithm
    packing = problem.packing
    box = problem.box
    last = packed(old.bearing, packing)
    x = landing.intended(box, problem.x, tree.scale(old.move.step, last.direction))
    stale = jnp.where(new_data, old.value, jnp.nan)  # `value_and_grad_from_state` would give it
    told, gradients, values = _completed(problem, x, told, stale)
    told = told._replace(grad=box.finite(told.grad, x), updates=box.finite(told.updates, x))
    level = told.value.astype(tree.scalar_dtype(x))
    norm = tree.max_abs(box.projected_gradient(told.grad, x))

    # The batch may have changed, or a later member of the chain may have altered the last step.
    tolerance = record.epsilon(x, told.value) ** record.SLACK * abs(level)
    old_norm = tree.max_abs(box.projected_gradient(packing.pack(old.grad), x))
    same = (abs(level - old.value) <= tolerance) & (norm <= JUMP * old_norm)
    step = old.move._replace(bend=jnp.where(same, old.move.bend, 1))

    here = Point(x=x, grad=told.updates, iterations=old.iterations)
    conjugate, memory = continue_from(algorithm, last, step, here)
    begins = ~last.started & (old.iterations == 0)
    budget = jnp.where(begins, UNLIMITED, 0)
    start = here._replace(grad=told.grad)
    start, spent = measured_start(algorithm, problem.objective, start, told.value, budget, Flow())
    started = first_memory(algorithm, memory, start._replace(grad=told.updates))
    memory = tree.where(begins, started, memory)
    slope = tree.slope(told.grad, conjugate.vector, conjugate.scalars.unit)
    usable = can_search(slope, algorithm.searcher.generalized)

    def afresh() -> tuple[Direction, Array]:
        direction = initial_direction(algorithm, memory, x, level, told.updates, Flow())
        return direction, tree.slope(told.grad, direction.vector, direction.scalars.unit)

    typed = lambda branch: lambda: manual.vary(branch(), manual.varying(x))
    continued = typed(lambda: (conjugate, slope))
    direction, slope = lax.cond(last.started & usable, continued, typed(afresh))
    status = stopping.initial_status(
        valid=algorithm.valid,
        finite=jnp.isfinite(level) & jnp.isfinite(slope),
        stationary=(norm == 0) | (same & (old.status == Status.CONVERGED.value)),
    )
    state = State(
        x=x,
        value=told.value,
        grad=told.grad,
        aux=None,
        direction=direction.vector,
        status=_stalled_if((~usable & (slope >= 0)) | (same & ~new_data & _is_stuck(old)), status),
        iterations=old.iterations,
        gradient_evaluations=old.gradient_evaluations + gradients + spent,
        value_evaluations=old.value_evaluations + values,
        course=direction.scalars._replace(gd=slope),
        record=tree.where(same, old.record, record.begin(level, norm)),
        pairs=memory,
    )
    return state, direction


def one_update(
    method: Method,
    user: Given,
    x: Tree,
    bounds: Bounds | None,
    told: Told,
    old: ConjugateGradientState,
) -> tuple[Tree, ConjugateGradientState]:
    x = shaped_like(old.grad, x, "params")
    problem = prepare(method, user, x, bounds, old.bearing.pairs, by_cost=False)
    algorithm, objective = problem.algorithm, problem.objective
    params, packing, box = problem.x, problem.packing, problem.box
    data = checksum(objective.constants).astype(old.move.gd.dtype)
    state, direction = _resume(problem, told, old, new_data=data != old.move.gd)

    found = search(algorithm, objective, state, UNLIMITED, Flow())
    moved = found.outcome.moved
    before = state
    state, step, taken = take_step(algorithm, state, found, Flow())
    state = stopping.after_search(algorithm, state, found.outcome)
    state = state._replace(
        record=tree.where(is_running(before.status), state.record, before.record)
    )
    searched = state._replace(status=_stalled_if(~moved, state.status))
    known = (old.status == Status.CONVERGED.value) & (searched.status == old.status) & ~moved
    known |= _is_stuck(before)
    state = check_if_stalled(problem.solver(NO_LIMITS, searched.x), objective, searched, ~known)

    updates = tree.where(moved, tree.scale(step.step, taken.vector), tree.zeros_like(params))
    updates = tree.add(updates, tree.subtract(state.x, searched.x))  # a check may leave a plateau
    updates = landing.update_to(box, updates, params, state.x)
    updates = tree.where(algorithm.valid, updates, tree.zeros_like(params))
    early = landing.misses_a_bound(box, params, updates, state.x)
    early &= state.status == Status.CONVERGED.value
    goes_on = moved & is_running(searched.status)
    new = ConjugateGradientState(
        value=state.value.astype(tree.scalar_dtype(params)),
        grad=packing.unpack(state.grad),
        status=first_of((early, Status.RUNNING), otherwise=state.status),
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        bearing=remember(direction._replace(vector=taken.vector), state.pairs, goes_on, packing),
        move=step._replace(gd=data),
        record=state.record,
    )
    return packing.unpack(updates), new


def _stalled_if(stuck: Array, status: Array) -> Array:
    return first_of((is_running(status) & stuck, Status.NO_PROGRESS), otherwise=status)
