"""When a run is examined, and what becomes of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow, only_if
from jaxcg._base.kernel import kernel
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.iteration import state_at
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State, is_blank
from jaxcg._core.status import Finding, Status, is_running
from jaxcg._core.stopping import UNLIMITED
from jaxcg._core.verdict import units
from jaxcg._core.verdict.examination import examine
from jaxcg._core.verdict.stages import Examination
from jaxcg._core.verdict.tolerances import VANISHED, Tolerances, tolerances_at
from jaxcg.precondition import _rescaled as rescaled

DUE = 1e-5  # roundings of the value and of its decrease: a run that expects less is examined
IDLE = 2  # iterations with no new low, at which it falters
BLIND = 1e4  # a metric that expects this many times too little has missed a variable
MOST_EVALUATIONS = 300  # of one examination


class Watch(NamedTuple):
    """What a run remembers of its examinations."""

    threshold: Array  # the next one is due when the run expects to gain less
    finding: Array  # of the last one


def first_watch(state: State) -> Watch:
    return Watch(jnp.full_like(state.record.first_value, jnp.inf), jnp.int32(Finding.NONE))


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
    to_nothing = jnp.minimum(threshold, VANISHED / 10 * tolerances.decrease)
    threshold = jnp.where(plunging, to_nothing, threshold)
    sooner = min(max(100 * DUE * eps, (1000 * eps) ** 2), eps)
    threshold = jnp.where(tolerances.final, sooner * scale, threshold)
    threshold = jnp.where(running, jnp.minimum(threshold, watch.threshold), threshold)
    at_limit = (state.status == Status.MAX_ITERATIONS.value) | (
        state.status == Status.STOPPED.value
    )
    # Two failed searches in a row are as good as a stall, and cheaper than waiting for one.
    fails_again = running & (state.record.failures == 2)
    return _has_stalled(state) | fails_again | ((expected < threshold) & (running | at_limit))


def _restart(algorithm: Algorithm, state: State, found: Examination) -> State:
    """Begin again in the units that were measured, from the lower point if one was come upon.

    A blank state begins for the first time, in the user's units.
    """
    assert found.last is not None
    blank = is_blank(state)
    current = (state.x, Evaluation(value=state.value, grad=state.grad, aux=state.aux))
    x, here = tree.where(blank | (found.finding == Finding.LOWER.value), found.last, current)
    value = here.value.astype(found.size.dtype)
    scales = tree.scale(lax.rsqrt(found.units.energy), units.lengths(found.units))
    memory = algorithm.metric.init(x)
    memory = tree.where(blank, memory, rescaled.restart(memory, state.pairs, scales, value))
    fresh = state_at(algorithm, memory, x, here, Flow())
    zero = jnp.zeros_like(state.iterations)
    resumed = fresh._replace(
        status=first_of(
            (fresh.status == Status.NON_FINITE.value, Status.NO_PROGRESS), otherwise=fresh.status
        ),
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        course=fresh.course._replace(guess=jnp.ones_like(value)),
        record=state.record._replace(idle=zero, failures=zero),
    )
    return tree.where(blank, fresh, resumed)


def _needs_new_units(
    state: State, found: Examination, tolerances: Tolerances, expected: Array
) -> Array:
    """Whether the run has stalled or is blind to a variable, and gained by its last new units."""
    assert found.last is not None
    lower = found.finding == Finding.LOWER.value
    blind = is_running(state.status) & (lower | (found.plain_gain > BLIND * expected))
    reached = jnp.where(lower, found.last[1].value, state.value).astype(expected.dtype)
    gained = rescaled.gain_since(state.pairs, reached)
    failed = (found.finding != Finding.NONE.value) & (found.finding != Finding.MINIMUM.value)
    return (
        failed
        & (_has_stalled(state) | blind)
        & (gained > tolerances.allowed_gain(found.size, found.noise))
    )


def review(
    algorithm: Algorithm,
    objective: Objective,
    state: State,
    due: Array,
    watch: Watch,
    max_evaluations: Array | int,
) -> tuple[State, Watch]:
    """Examine the run if it is `due`. At a minimum it has converged, and otherwise it goes on.

    No derivative passes through here, unless the run is rescaled.
    """
    algorithm, objective, fixed = tree.stop_gradient((algorithm, objective, state))

    def limits() -> tuple[Tolerances, Array]:
        left = max_evaluations - fixed.gradient_evaluations - fixed.value_evaluations
        budget = jnp.where(due, jnp.minimum(left, MOST_EVALUATIONS), 0)
        return tolerances_at(fixed, final=_falters(fixed)), jnp.where(is_blank(fixed), 1, budget)

    tolerances, budget = kernel(limits)
    found = examine(algorithm, objective, fixed, tolerances, budget)

    def outcome() -> tuple[Array, Watch, Array]:
        expected = _expected_gain(algorithm, fixed)
        restarts = jnp.array(False)
        if algorithm.rescales:
            restarts = is_blank(fixed) | _needs_new_units(fixed, found, tolerances, expected)
        shortfall = jnp.fmin(jnp.fmax(10 * found.excess, 100), 1 / tolerances.eps)
        next_time = Watch(jnp.where(restarts, jnp.inf, expected / shortfall), found.finding)
        converged = (found.finding == Finding.MINIMUM.value) & ~is_blank(fixed)
        status = first_of((converged, Status.CONVERGED), otherwise=fixed.status)
        return status, tree.where(due & ~is_blank(fixed), next_time, watch), restarts

    status, watch, restarts = kernel(outcome)
    spent = state.gradient_evaluations + jnp.where(is_blank(state), 0, found.spent)
    state = state._replace(status=status, gradient_evaluations=spent)
    if algorithm.rescales:
        state = only_if(restarts, lambda state: kernel(_restart, algorithm, state, found), state)
    return state, watch


def needs_the_directions_memory(algorithm: Algorithm, x: Tree) -> bool:
    """Whether to drop the direction during a review, and to restart if the run goes on."""
    return not algorithm.rescales and tree.size(x) > tree.LARGE


def review_if_stalled(
    algorithm: Algorithm, objective: Objective, state: State, live: Array
) -> State:
    """For a run that the user steps, which has no tolerance and so goes on until it stalls."""
    due = live & _has_stalled(state)

    def reviewed(state: State) -> State:
        return review(algorithm, objective, state, due, first_watch(state), UNLIMITED)[0]

    return only_if(due, reviewed, state)
