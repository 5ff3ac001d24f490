"""The loop over iterations, with its stopping rules."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _history, _iteration
from jaxcg._convergence import default_tolerance, settle
from jaxcg._flow import Flow, in_any_problem
from jaxcg._history import History
from jaxcg._method import Method
from jaxcg._objective import Traced
from jaxcg._part import Conditions
from jaxcg._progress import Bar
from jaxcg._state import State
from jaxcg._status import Status, first_of
from jaxcg._tree import Scalar, Tree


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

    def tolerance(self, state: State) -> Array:
        first = state.record.first_norm
        gtol = (
            default_tolerance(state) if self.gtol is None else jnp.asarray(self.gtol, first.dtype)
        )
        return jnp.maximum(gtol, jnp.asarray(self.rtol, first.dtype) * first)


def _judge(state: State, stopping: Stopping, stopped: Array | bool) -> State:
    """A point that meets the test has converged, whichever limit it reached at the same time."""
    status = state.status
    final = (
        (status == Status.INVALID_PARAMETERS)
        | (status == Status.NON_FINITE)
        | (status == Status.UNBOUNDED)
    )
    return state._replace(
        status=first_of(
            (~final & (state.course.grad_norm <= stopping.tolerance(state)), Status.CONVERGED),
            (status != Status.RUNNING, status),
            (stopped, Status.STOPPED),
            (state.iterations >= stopping.max_iterations, Status.MAX_ITERATIONS),
        )
    )


def _asks_to_stop(callback: Callable[[State], Any] | None, state: State) -> Array | bool:
    answer = None if callback is None else callback(state)
    if answer is not None and jnp.shape(answer) != ():
        raise TypeError(
            f"callback must return None or one truth value, not shape {jnp.shape(answer)}."
        )
    return False if answer is None else jnp.asarray(answer, bool)


def run(
    method: Method,
    objective: Traced,
    x: Tree,
    stopping: Stopping,
    rows: int | None,
    callback: Callable[[State], Any] | None,
    progress: bool,
    flow: Flow,
) -> tuple[State, History | None]:
    """Iterate from `x` until the run ends, with a history of `rows` iterations if that is given."""
    state = _iteration.initial(method, objective, x, flow)
    valid = jnp.all(jnp.array([holds for holds, _ in stopping.conditions()]))
    state = state._replace(
        status=first_of((valid, state.status), otherwise=Status.INVALID_PARAMETERS)
    )
    state = _judge(state, stopping, False)
    bar = Bar("it") if progress else None

    def goes_on(carry: tuple[State, History | None]) -> Array:
        return in_any_problem(carry[0].status == Status.RUNNING)

    def iteration(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        old, history = carry
        state, report = _iteration.iterate(method, objective, old, stopping.max_evaluations, flow)
        if history is not None:
            history = _history.write(history, old, state, report, old.status == Status.RUNNING)
        state = _judge(state, stopping, _asks_to_stop(callback, state))
        if bar is not None:
            bar.show(
                state.iterations,
                state.value,
                state.course.grad_norm,
                state.status != Status.RUNNING,
            )
        return state, history

    history = None if rows is None else _history.begin(state, rows)
    state, history = flow.iterations(goes_on, iteration, (state, history))
    if stopping.gtol is None:
        state = settle(objective, state, stopping.max_evaluations)
    return state, history
