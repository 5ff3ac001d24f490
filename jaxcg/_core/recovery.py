"""How a run goes on from a point that has failed the convergence test."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flat import unflatten
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.checks import Check
from jaxcg._core.convergence.exact import Verdict
from jaxcg._core.convergence.examination import Report
from jaxcg._core.direction import expected_gain, steepest_descent
from jaxcg._core.record import MAX_FAILURES
from jaxcg._core.state import State
from jaxcg._core.status import Finding, Status, found_lower, is_failure, is_running

MISSED = 1e4  # a run that expects this many times too little has missed a variable

Recovery: TypeAlias = Callable[[Algorithm, State, Check, Any], tuple[State, Check]]


def unchanged(algorithm: Algorithm, state: State, check: Check, _: Any) -> tuple[State, Check]:
    """The run goes on as if it had not been examined, as a paper's method must."""
    return state, check


def restart(
    algorithm: Algorithm, state: State, check: Check, report: Report
) -> tuple[State, Check]:
    """The run begins again, in the measured scales, if it has stalled or has missed a variable.

    The last change of scales must have gained something. It always begins again from a lower point
    that was come upon; but the scales on a saddle say little of that point, and are not taken.
    The direction restarts in any case, so the examination can use its memory.
    """
    metric = algorithm.metric
    x = report.x
    value, grad, aux = report.evaluation
    level = value.astype(report.allowed_gain.dtype)
    missed = report.diagonal_gain > MISSED * expected_gain(algorithm, state)
    missed |= metric.is_overdue(x, state.iterations)
    running = is_running(state.status)
    stalled = state.status == Status.NO_PROGRESS.value
    gains = metric.gain_since_rescaling(state.pairs, level) > report.allowed_gain
    in_place = is_failure(report.finding) & ((running & missed) | stalled) & gains
    restarts = tree.once(in_place | (found_lower(report.finding) & (running | stalled)))

    rescales = restarts & (report.finding != Finding.SADDLE.value)
    scales = tree.after(restarts, report.scales).units
    with tree.reducing_in_turn(restarts, x):
        memory = tree.where(rescales, metric.rescaled(state.pairs, x, scales, level), state.pairs)
        direction = steepest_descent(algorithm, memory, x, grad)
    old = state.course
    kept = direction.scalars._replace(
        guess=old.guess, last_change=old.last_change, reason=old.reason
    )
    zero = jnp.zeros_like(state.iterations)
    state = state._replace(
        x=x,
        value=value,
        grad=grad,
        aux=aux,
        direction=direction.vector,
        status=first_of((restarts, Status.RUNNING), otherwise=state.status),
        course=tree.where(restarts, direction.scalars, kept),
        record=tree.where(restarts, state.record._replace(idle=zero, failures=zero), state.record),
        pairs=memory,
    )
    return state, check._replace(threshold=jnp.where(restarts, jnp.inf, check.threshold))


def follow(
    algorithm: Algorithm, state: State, check: Check, verdict: Verdict
) -> tuple[State, Check]:
    """The next search goes along the move that the examination has found.

    A run that has stalled is revived only by a lower point, and not for ever.
    """
    revives = (state.status == Status.NO_PROGRESS.value) & found_lower(verdict.finding)
    revives &= state.record.failures < MAX_FAILURES
    fails = is_running(state.status) & is_failure(verdict.finding)
    follows = revives | (fails & (verdict.fall > 0) & jnp.all(jnp.isfinite(verdict.move)))
    fall = verdict.fall
    course = state.course._replace(unit=jnp.ones_like(fall), gg=fall, gd=-fall, dd=fall)
    followed = state._replace(
        direction=unflatten(verdict.move, state.x), course=course, status=jnp.int32(Status.RUNNING)
    )
    threshold = jnp.where(found_lower(verdict.finding), jnp.inf, check.threshold)
    return tree.where(follows, followed, state), check._replace(threshold=threshold)
