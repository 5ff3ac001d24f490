"""The loop over iterations, with its stopping rules."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow, in_any_problem
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.direction import initial_direction
from jaxcg._core.iteration import initial_state, iterate, unevaluated_state
from jaxcg._core.state import State
from jaxcg._core.status import is_running
from jaxcg._core.stopping import apply_limits, meets_tolerance
from jaxcg._core.verdict import frugal
from jaxcg._core.verdict.review import Watch, first_watch, is_due, review
from jaxcg._solve.history import History, add_row, count_again, first_row
from jaxcg._solve.options import Options
from jaxcg._solve.progress import Bar


class Run(NamedTuple):
    state: State
    history: History | None
    watch: Watch


def _asks_to_stop(callback: Callable[[State], Any] | None, state: State) -> Array | bool:
    answer = None if callback is None else callback(state)
    if answer is not None and jnp.shape(answer) != ():
        raise TypeError(
            f"callback must return None or one truth value, not shape {jnp.shape(answer)}."
        )
    return False if answer is None else jnp.asarray(answer, bool)


def _without_direction(now: Run) -> Run:
    return now._replace(state=now.state._replace(direction=None))


def _restarted(algorithm: Algorithm, state: State, flow: Flow) -> State:
    value = state.value.astype(state.course.gg.dtype)
    new = initial_direction(algorithm, state.pairs, state.x, value, state.grad, flow)
    scalars = new.scalars._replace(guess=state.course.guess, last_change=state.course.last_change)
    return state._replace(direction=new.vector, course=scalars)


def run(algorithm: Algorithm, objective: Objective, x: Tree, options: Options, flow: Flow) -> Run:
    """Iterate from `x` until the run ends."""
    stopping = options.stopping
    by_verdict = stopping.gtol is None
    starts_blank = by_verdict and algorithm.rescales
    drops_direction = frugal.is_needed(algorithm, x)
    start = None if tree.is_large(x) else x
    bar = Bar("it") if options.progress else None

    def limited(state: State, stopped: Array | bool) -> State:
        met = meets_tolerance(state, 0.0 if stopping.gtol is None else stopping.gtol, stopping.rtol)
        return apply_limits(state, stopping, met, stopped)

    def iteration(now: Run) -> Run:
        live = is_running(now.state.status)
        state, report = iterate(algorithm, objective, now.state, stopping.max_evaluations, flow)
        history = now.history
        if history is not None:
            history = add_row(history, now.state, state, report, live)
        state = limited(state, _asks_to_stop(options.callback, state))
        watch = now.watch
        if by_verdict:
            watch = watch._replace(due=live & is_due(algorithm, state, watch))
        if bar is not None:
            bar.show(state, close=False)
        return Run(state=state, history=history, watch=watch)

    def reviewed(now: Run) -> Run:
        state, watch = review(
            algorithm, objective, now.state, now.watch, stopping.max_evaluations, start
        )
        state = limited(state, False)
        history = None if now.history is None else count_again(now.history, state)
        if options.rows is not None and starts_blank:
            history = tree.where(state.iterations == 0, first_row(state, options.rows), history)
        return Run(state=state, history=history, watch=watch)

    def iterates(now: Run) -> Array:
        return is_running(now.state.status) & ~now.watch.due

    def unfinished(now: Run) -> Array:
        return in_any_problem(is_running(now.state.status) | now.watch.due)

    def until_due(now: Run) -> Run:
        return flow.iterations(iterates, iteration, now)

    def until_reviewed(now: Run) -> Run:
        if not drops_direction:
            return reviewed(until_due(now))
        now = now._replace(state=_restarted(algorithm, now.state, flow))
        return reviewed(_without_direction(until_due(now)))

    if starts_blank:
        state = unevaluated_state(algorithm, objective, x)
    else:
        state = limited(initial_state(algorithm, objective, x, flow), False)
    history = None if options.rows is None else first_row(state, options.rows)
    now = Run(state=state, history=history, watch=first_watch(state))
    if not by_verdict:
        now = flow.iterations(unfinished, iteration, now)
    elif flow.open_ended:
        now = flow.iterations(
            unfinished, until_reviewed, _without_direction(now) if drops_direction else now
        )
    else:
        now = flow.iterations(unfinished, lambda now: reviewed(iteration(now)), now)
    if bar is not None:
        bar.show(now.state, close=True)
    return now
