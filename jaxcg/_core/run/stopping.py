"""The rules by which a run ends, each in the order in which it takes precedence."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base.code import first_of
from jaxcg._base.part import Conditions, all_hold
from jaxcg._base.tree import Scalar
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.search.driver import Outcome
from jaxcg._core.state import State
from jaxcg._core.status import Status, is_running

UNLIMITED = 2**31 - 1


class Stopping(NamedTuple):
    """The user's tolerances and limits, any of which may be traced."""

    gtol: Scalar | None
    rtol: Scalar
    max_iterations: Any
    max_evaluations: Any

    def conditions(self) -> Conditions:
        if self.gtol is not None:
            yield self.gtol >= 0, "gtol >= 0"
        yield (self.rtol >= 0) & (self.rtol < math.inf), "a finite rtol >= 0"
        yield self.max_iterations >= 0, "max_iterations >= 0"
        yield self.max_evaluations >= 1, "max_evaluations >= 1"


FIRST_STEPS = 10  # which may gain little only because the metric has not yet learned
NO_LIMITS = Stopping(gtol=None, rtol=0.0, max_iterations=UNLIMITED, max_evaluations=UNLIMITED)


def initial_status(valid: Array, finite: Array, stationary: Array) -> Array:
    """The status at a point from which no search has been made."""
    return first_of(
        (~valid, Status.INVALID_PARAMETERS),
        (~finite, Status.NON_FINITE),
        (stationary, Status.CONVERGED),
        otherwise=Status.RUNNING,
    )


def after_search(algorithm: Algorithm, state: State, outcome: Outcome) -> State:
    """Bring the record and the status up to date with a step that has just been taken."""
    eps = record.epsilon(state.x, state.value)
    norm = lax.stop_gradient(state.course.grad_norm)
    value = lax.stop_gradient(state.value.astype(norm.dtype))
    outcome = lax.stop_gradient(outcome)
    progress = record.update(state.record, value, norm, ~outcome.accepted, outcome.jitter, eps)
    stalled = record.stalled(progress, outcome.moved, state.iterations, algorithm.metric.learns)
    # A run that is barred by NaN gradients would creep along their edge for ever.
    creeps = outcome.accepted & (state.record.lowest_value - value <= eps**0.5 * abs(value))
    creeps &= state.iterations >= FIRST_STEPS
    status = first_of(
        (~is_running(state.status), state.status),
        (outcome.unbounded, Status.UNBOUNDED),
        (norm == 0, Status.CONVERGED),
        (outcome.exhausted, Status.MAX_EVALUATIONS),
        (outcome.blind & (stalled | creeps), Status.NON_FINITE),
        (stalled, Status.NO_PROGRESS),
        otherwise=Status.RUNNING,
    )
    return state._replace(status=status, record=progress)


def meets_tolerance(state: State, stopping: Stopping) -> Array:
    first = state.record.first_norm
    gtol = jnp.asarray(0.0 if stopping.gtol is None else stopping.gtol, first.dtype)
    tolerance = jnp.maximum(gtol, jnp.asarray(stopping.rtol, first.dtype) * first)
    return state.course.grad_norm <= tolerance


def apply_limits(
    state: State, stopping: Stopping, met: Array | bool, stopped: Array | bool
) -> State:
    """End the run if it has `met` its tolerance, was `stopped`, or has used up its iterations.

    A point that meets the tolerance has converged, whichever limit it reached at the same time.
    """
    status = state.status
    meaningless = (status == Status.NON_FINITE.value) | (status == Status.UNBOUNDED.value)
    status = first_of(
        (status == Status.INVALID_PARAMETERS.value, status),
        (~all_hold(stopping.conditions()), Status.INVALID_PARAMETERS),
        (met & ~meaningless, Status.CONVERGED),
        (~is_running(status), status),
        (stopped, Status.STOPPED),
        (state.iterations >= stopping.max_iterations, Status.MAX_ITERATIONS),
        otherwise=Status.RUNNING,
    )
    return state._replace(status=status)
