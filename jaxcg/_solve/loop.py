"""The loop over iterations, with its stopping rules."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import restart
from jaxcg._base.flow import Flow, in_any_problem
from jaxcg._base.objective import Traced
from jaxcg._base.tree import Tree
from jaxcg._core import rescale
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.iteration import initial_state, iterate
from jaxcg._core.state import State
from jaxcg._core.status import is_running
from jaxcg._core.stopping import Stopping, apply_limits, meets_tolerance
from jaxcg._core.verdict import default_tolerance, examine_stall
from jaxcg._solve.history import History, add_row, first_row
from jaxcg._solve.options import Options
from jaxcg._solve.progress import Bar
from jaxcg.precondition._fixed import Identity


def _judge(state: State, stopping: Stopping, stopped: Array | bool) -> State:
    gtol = default_tolerance(state) if stopping.gtol is None else stopping.gtol
    return apply_limits(state, stopping, meets_tolerance(state, gtol, stopping.rtol), stopped)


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
    units: rescale.Units | None


def run(
    algorithm: Algorithm, objective: Traced, x: Tree, options: Options, flow: Flow
) -> tuple[State, History | None]:
    """Iterate from `x` until the run ends."""
    method = options.method
    stopping = options.stopping
    bar = Bar("it") if options.progress else None

    def goes_on(carry: _Carry) -> Array:
        return in_any_problem(is_running(carry.state.status))

    def iteration(carry: _Carry) -> _Carry:
        old, history, units = carry
        state, report = iterate(
            rescale.in_units(algorithm, units), objective, old, stopping.max_evaluations, flow
        )
        if history is not None:
            history = add_row(history, old, state, report, is_running(old.status))
        state = _judge(state, stopping, _asks_to_stop(options.callback, state))
        if bar is not None:
            bar.show(state, close=False)
        return _Carry(state, history, units)

    def until_stalled(carry: _Carry) -> _Carry:
        """Iterate until the run ends. If it has stalled short of a minimum, rescale it."""
        state, history, units = flow.iterations(goes_on, iteration, carry)
        if stopping.gtol is None:
            budget = jnp.where(is_running(carry.state.status), stopping.max_evaluations, 0)
            state = examine_stall(objective, state, budget)
        if units is not None:
            state, units = rescale.restart_in_units(
                algorithm, state, units, stopping.max_iterations, flow
            )
        return _Carry(state, history, units)

    state = _judge(initial_state(algorithm, objective, x, flow), stopping, False)
    history = None if options.rows is None else first_row(state, options.rows)
    plain = (
        isinstance(method.restart, restart.Adaptive)
        and isinstance(algorithm.metric, Identity)
        and algorithm.metric.is_contraction
    )
    rescales = plain and stopping.gtol is None and flow.open_ended
    start = _Carry(state, history, rescale.first_units(state) if rescales else None)
    state, history, _ = (
        until_stalled(start)
        if start.units is None
        else flow.iterations(goes_on, until_stalled, start)
    )
    if bar is not None:
        bar.show(state, close=True)
    return state, history
