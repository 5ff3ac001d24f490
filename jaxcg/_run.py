"""The loop over iterations, with its stopping rules."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg import _history, _iteration
from jaxcg._convergence import default_tolerance, settle
from jaxcg._flow import Flow, in_any_problem
from jaxcg._history import History
from jaxcg._objective import Traced
from jaxcg._options import Options, Stopping
from jaxcg._part import all_hold
from jaxcg._progress import Bar
from jaxcg._state import State
from jaxcg._status import Status, first_of
from jaxcg._tree import Tree


def _judge(state: State, stopping: Stopping, stopped: Array | bool) -> State:
    """A point that meets the test has converged, whichever limit it reached at the same time."""
    status, first = state.status, state.record.first_norm
    gtol = (
        default_tolerance(state)
        if stopping.gtol is None
        else jnp.asarray(stopping.gtol, first.dtype)
    )
    met = state.course.grad_norm <= jnp.maximum(
        gtol, jnp.asarray(stopping.rtol, first.dtype) * first
    )
    void = (status == Status.NON_FINITE.value) | (status == Status.UNBOUNDED.value)
    status = first_of(
        (status == Status.INVALID_PARAMETERS.value, status),
        (~all_hold(stopping.conditions()), Status.INVALID_PARAMETERS),
        (met & ~void, Status.CONVERGED),
        (status != Status.RUNNING.value, status),
        (stopped, Status.STOPPED),
        (state.iterations >= stopping.max_iterations, Status.MAX_ITERATIONS),
    )
    return state._replace(status=status)


def _asks_to_stop(callback: Callable[[State], Any] | None, state: State) -> Array | bool:
    answer = None if callback is None else callback(state)
    if answer is not None and jnp.shape(answer) != ():
        raise TypeError(
            f"callback must return None or one truth value, not shape {jnp.shape(answer)}."
        )
    return False if answer is None else jnp.asarray(answer, bool)


def run(objective: Traced, x: Tree, options: Options, flow: Flow) -> tuple[State, History | None]:
    """Iterate from `x` until the run ends."""
    method, stopping = options.method, options.stopping
    state = _judge(_iteration.initial(method, objective, x, flow), stopping, False)
    bar = Bar("it") if options.progress else None

    def goes_on(carry: tuple[State, History | None]) -> Array:
        return in_any_problem(carry[0].status == Status.RUNNING.value)

    def iteration(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        old, history = carry
        state, report = _iteration.iterate(method, objective, old, stopping.max_evaluations, flow)
        if history is not None:
            history = _history.write(
                history, old, state, report, old.status == Status.RUNNING.value
            )
        state = _judge(state, stopping, _asks_to_stop(options.callback, state))
        if bar is not None:
            bar.show(
                state.iterations,
                state.value,
                state.course.grad_norm,
                state.status != Status.RUNNING.value,
            )
        return state, history

    history = None if options.rows is None else _history.begin(state, options.rows)
    state, history = flow.iterations(goes_on, iteration, (state, history))
    if stopping.gtol is None:
        state = settle(objective, state, stopping.max_evaluations)
    return state, history
