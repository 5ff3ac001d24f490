"""The loop over iterations, with its stopping rules."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _history, _iteration, _rescale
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


class _Carry(NamedTuple):
    state: State
    history: History | None
    units: _rescale.Units | None


def _is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value


def run(objective: Traced, x: Tree, options: Options, flow: Flow) -> tuple[State, History | None]:
    """Iterate from `x` until the run ends."""
    method, stopping = options.method, options.stopping
    bar = Bar("it") if options.progress else None

    def goes_on(carry: _Carry) -> Array:
        return in_any_problem(_is_running(carry.state))

    def iteration(carry: _Carry) -> _Carry:
        old, history, units = carry
        state, report = _iteration.iterate(
            _rescale.in_units(method, units), objective, old, stopping.max_evaluations, flow
        )
        if history is not None:
            history = _history.write(history, old, state, report, _is_running(old))
        state = _judge(state, stopping, _asks_to_stop(options.callback, state))
        if bar is not None:
            bar.show(state, close=False)
        return _Carry(state, history, units)

    def leg(carry: _Carry) -> _Carry:
        """Iterate until the run ends or stalls. If it has stalled short of a minimum, revive it."""
        state, history, units = flow.iterations(goes_on, iteration, carry)
        if stopping.gtol is None:
            budget = jnp.where(_is_running(carry.state), stopping.max_evaluations, 0)
            state = settle(objective, state, budget)
        if units is not None:
            state, units = _rescale.revive(method, state, units, stopping.max_iterations, flow)
        return _Carry(state, history, units)

    state = _judge(_iteration.initial(method, objective, x, flow), stopping, False)
    history = None if options.rows is None else _history.begin(state, options.rows)
    revives = stopping.gtol is None and flow.open_ended
    start = _Carry(state, history, _rescale.first_units(method, state) if revives else None)
    state, history, _ = leg(start) if start.units is None else flow.iterations(goes_on, leg, start)
    if bar is not None:
        bar.show(state, close=True)
    return state, history
