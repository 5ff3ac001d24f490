"""How a run goes on from a point that has failed the convergence test."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.metric import Site
from jaxcg._base.tree import Tree
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.search.direction import expected_gain, steepest_descent
from jaxcg._core.search.line import Evaluation
from jaxcg._core.state import State
from jaxcg._core.status import Status, found_lower, is_failure, is_running
from jaxcg._core.verdict.examination import Report

MISSED = 100.0  # a run that expects this many times too little has a wrong metric

Recovery: TypeAlias = Callable[[Algorithm, State, Any], State]


def unchanged(algorithm: Algorithm, state: State, _: Any) -> State:
    """The run goes on as if it had not been examined, as a paper's method must."""
    return state


def moved_to(
    algorithm: Algorithm, state: State, x: Tree, there: Evaluation, measured: Any
) -> State:
    """The run, going on from a point that no step has led to. It keeps its metric."""
    grad = algorithm.space.finite(there.grad, x)
    site = Site(measured, lambda v: algorithm.space.project(v, x, grad))
    memory = algorithm.metric.moved(state.pairs, x, site)
    direction = steepest_descent(algorithm, memory, x, grad)
    old = state.record
    fresh = record.begin(there.value.astype(old.first_value.dtype), direction.scalars.grad_norm)
    first_value = jnp.maximum(old.first_value, fresh.first_value)
    return state._replace(
        x=x,
        value=there.value,
        grad=grad,
        aux=there.aux,
        direction=direction.vector,
        status=jnp.int32(Status.RUNNING),
        course=direction.scalars._replace(guess=state.course.guess),
        record=fresh._replace(first_value=first_value, first_norm=old.first_norm),
        pairs=memory,
    )


def restart(algorithm: Algorithm, state: State, report: Report) -> State:
    """The run goes on from a lower point that was come upon, or in the measured curvature.

    That replaces a metric which has proved wrong, or under which the run has stalled. The direction
    restarts in any case, so that the examination can use its memory.
    """
    metric = algorithm.metric
    x, (value, grad, aux), measured = report.lowest
    running = is_running(state.status)
    stalled = state.status == Status.NO_PROGRESS.value
    moves = found_lower(report.finding)
    is_wrong = report.gain > MISSED * expected_gain(algorithm, state)
    is_wrong |= metric.is_overdue(x, state.iterations)
    is_usable = is_failure(report.finding) & ~moves & (report.gain > 0)
    rescales = is_usable & ((running & is_wrong) | (stalled & report.worthwhile))
    revives = stalled & (moves | rescales)

    site = Site(measured, lambda v: algorithm.space.project(v, x, grad))
    memory = metric.moved(state.pairs, x, site)
    level = value.astype(report.gain.dtype)
    memory = tree.where(rescales, metric.rescaled(memory, x, report.curvature, level), memory)
    direction = steepest_descent(algorithm, memory, x, grad)
    guess = jnp.where(rescales, 1, state.course.guess)
    afresh = lambda count: jnp.where(revives | moves, 0, count)
    old = state.record
    return state._replace(
        x=x,
        value=value,
        grad=grad,
        aux=aux,
        direction=direction.vector,
        status=first_of((revives, Status.RUNNING), otherwise=state.status),
        course=direction.scalars._replace(guess=guess),
        record=old._replace(
            lowest_value=jnp.minimum(old.lowest_value, level),
            idle=afresh(old.idle),
            failures=afresh(old.failures),
        ),
        pairs=memory,
    )
