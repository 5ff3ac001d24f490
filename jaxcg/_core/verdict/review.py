"""When a run is examined, and what becomes of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import only_if
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.state import State, evaluations, is_blank
from jaxcg._core.status import Finding, Status, is_cut_off, is_running
from jaxcg._core.stopping import UNLIMITED
from jaxcg._core.verdict import examination, frugal, rescaling
from jaxcg._core.verdict.tolerances import VANISHED, tolerances_at

DUE = 1e-5  # roundings of the value and of its decrease: a run that expects less is examined
IDLE = 2  # iterations with no new low, at which it falters
MOST_EVALUATIONS = 300  # of one examination


class Watch(NamedTuple):
    """What a run remembers of its examinations."""

    due: Array  # whether the state has to be examined now
    threshold: Array  # the next one is due when the run expects to gain less
    finding: Array  # of the last one


def first_watch(state: State) -> Watch:
    unlimited = jnp.full_like(state.record.first_value, jnp.inf)
    return Watch(due=is_blank(state), threshold=unlimited, finding=jnp.int32(Finding.NONE))


def _expected_gain(algorithm: Algorithm, state: State) -> Array:
    """What the run itself expects of its next step. It may be blind, so this decides nothing."""
    step = jnp.where(algorithm.metric.is_trusted(state.pairs), 1, state.course.guess)
    by_slope = abs(state.course.gd) * step / state.course.unit
    return jnp.where(
        state.value > 0, jnp.minimum(by_slope, state.value.astype(by_slope.dtype)), by_slope
    )


def _has_stalled(state: State) -> Array:
    return state.status == Status.NO_PROGRESS.value


def _falters(state: State) -> Array:
    """Whether the run has ended, or shows the first signs of a stall."""
    record = state.record
    return ~is_running(state.status) | (record.idle >= IDLE) | (record.failures > 0)


def is_due(algorithm: Algorithm, state: State, watch: Watch) -> Array:
    running = is_running(state.status)
    tolerances = tolerances_at(state, _falters(state))
    eps = tolerances.eps
    expected = _expected_gain(algorithm, state)
    scale = tolerances.value + tolerances.decrease
    threshold = DUE * eps * scale
    # A value that is plunging to zero is cheap to follow, whatever the precision.
    plunging = expected > tolerances.value / 4
    to_nothing = jnp.minimum(threshold, VANISHED / 1000 * tolerances.decrease)
    threshold = jnp.where(plunging, to_nothing, threshold)
    sooner = min(max(100 * DUE * eps, (1000 * eps) ** 2), eps)
    threshold = jnp.where(tolerances.final, sooner * scale, threshold)
    threshold = jnp.where(running, jnp.minimum(threshold, watch.threshold), threshold)
    # Two failed searches in a row are as good as a stall, and cheaper than waiting for one.
    fails_again = running & (state.record.failures == 2)
    expects_little = (expected < threshold) & (running | is_cut_off(state.status))
    return _has_stalled(state) | fails_again | expects_little


def _budget(state: State, max_evaluations: Array | int) -> Array:
    """The start is evaluated even under a limit that is out of range."""
    left = max_evaluations - evaluations(state)
    return jnp.clip(left, is_blank(state).astype(jnp.int32), MOST_EVALUATIONS)


def review(
    algorithm: Algorithm,
    objective: Objective,
    state: State,
    watch: Watch,
    max_evaluations: Array | int,
    start: Tree | None,
) -> tuple[State, Watch]:
    """Examine the run if it is due. At a minimum it has converged, and otherwise it goes on.

    No derivative passes through here, unless the run is rescaled.
    """
    algorithm, objective, fixed, start = tree.stop_gradient((algorithm, objective, state, start))
    tolerances = tolerances_at(fixed, final=_falters(fixed), start=start)
    budget = jnp.where(watch.due, _budget(fixed, max_evaluations), 0)
    examine = frugal.examine if frugal.is_needed(algorithm, state.x) else examination.examine
    found = examine(algorithm, objective, fixed, tolerances, budget)

    converged = found.finding == Finding.MINIMUM.value
    spent = state.gradient_evaluations + found.spent
    state = state._replace(status=first_of((converged, Status.CONVERGED), otherwise=fixed.status))
    expected = _expected_gain(algorithm, fixed)
    shortfall = jnp.fmin(jnp.fmax(10 * found.excess, 100), 1 / tolerances.eps)
    threshold = expected / shortfall
    if algorithm.rescales:
        restarts = rescaling.is_needed(fixed, found, tolerances, expected)
        state = only_if(restarts, lambda state: rescaling.restart(algorithm, state, found), state)
        threshold = jnp.where(restarts, jnp.inf, threshold)
    next_time = Watch(due=jnp.array(False), threshold=threshold, finding=found.finding)
    return state._replace(gradient_evaluations=spent), tree.where(watch.due, next_time, watch)


def review_if_stalled(
    algorithm: Algorithm, objective: Objective, state: State, live: Array
) -> State:
    """For a run that the user steps, which has no tolerance and so goes on until it stalls."""
    due = live & _has_stalled(state)

    def reviewed(state: State) -> State:
        watch = first_watch(state)._replace(due=due)
        return review(algorithm, objective, state, watch, UNLIMITED, start=None)[0]

    return only_if(due, reviewed, state)
