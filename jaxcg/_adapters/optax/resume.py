"""Takes up the run again from a stored state, whatever has changed since the last update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax import chain
from jaxcg._adapters.optax.inputs import Inputs, agree, checked
from jaxcg._adapters.optax.state import (
    ConjugateGradientState,
    LastDirection,
)
from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree
from jaxcg._core import record
from jaxcg._core.run import stopping
from jaxcg._core.run.iteration import measured_start
from jaxcg._core.run.stopping import UNLIMITED
from jaxcg._core.search.direction import first_memory
from jaxcg._core.state import Point, State, Step
from jaxcg._core.status import Status, is_running
from jaxcg._solve.problem import Problem
from jaxcg.restart import Reason


class Changes(NamedTuple):
    """What the checksums show to have changed since the last update."""

    data: Array
    params: Array  # whether they were diverted, and are not where that update sent them


def true_inputs(
    problem: Problem,
    x: Tree,
    given: Inputs,
    held: Tree,
    old: ConjugateGradientState,
    changes: Changes,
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


def resumed(
    problem: Problem,
    x: Tree,
    inputs: Inputs,
    old: ConjugateGradientState,
    last: LastDirection,
    changes: Changes,
) -> tuple[State, Step]:
    """The state from which to search, and the step that has led to it."""
    algorithm, box = problem.algorithm, problem.box
    level = inputs.value.astype(tree.scalar_dtype(x))
    norm = tree.max_abs(box.projected_gradient(inputs.updates, x))
    is_same = agree(box, x, inputs, Inputs(None, old.value, problem.packing.pack(old.grad)))

    # An optimizer that could go no further stays put until its problem changes.
    has_ended = old.status == Status.NO_PROGRESS.value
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


def restarted_if(climbed: Array, state: State, step: Step) -> tuple[State, Step]:
    """Restart the direction and the metric if the last step has raised the loss.

    A metric starts afresh after two failed searches in a row, so the step is recorded as those.
    """
    reason = first_of((climbed, Reason.FAILED_SEARCH), otherwise=state.course.reason)
    state = state._replace(course=state.course._replace(reason=reason))
    return state, step._replace(step=jnp.where(climbed, 0, step.step), failed=step.failed | climbed)
