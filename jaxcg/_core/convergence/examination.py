"""Examines one point, and reports what it found. It changes nothing in the run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree
from jaxcg._core.convergence import flat, newton, saddle, slope
from jaxcg._core.convergence.schedule import RunStage
from jaxcg._core.convergence.stage import Stage, in_turn
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.scales import Scales
from jaxcg._core.search import Evaluation
from jaxcg._core.space import Space
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Finding, found_lower, is_failure, is_running


class Background(NamedTuple):
    """What the examination is told of the run."""

    start: Tree
    expected: Array  # the gain of its next step
    suspected: Array  # whether it has met a saddle before, or may be held on one
    tolerances: Tolerances


class Report(NamedTuple):
    finding: Array  # NONE if the evaluations ran out
    evaluations: Array
    scales: Scales
    x: Tree  # the point that was examined, or a lower one that was come upon
    evaluation: Evaluation
    diagonal_gain: Array  # what Newton's step in the steepest variable alone would gain
    allowed_gain: Array
    excess: Array  # what is left to gain, over what is allowed


def _has_run_away(state: State, centre: Centre, tolerances: Tolerances) -> Array:
    """Whether the run may have followed a valley that falls for ever, until x was too coarse.

    Rounding then hides the slope. But the value is negative, and `|g|·|x|` is over a tenth of it,
    where at a true minimum that is next to nothing.
    """
    zero = tolerances.eps**0.6 * abs(state.record.first_value)
    negative = state.value.astype(zero.dtype) < -zero
    return negative & (tree.leverage(centre.uphill, centre.x) > tolerances.value / 10)


def _excess(slopes: slope.Slopes, limits: newton.Limits, solved: newton.Newton) -> Array:
    of_slope = (slopes.steepest / limits.tolerances.slope) ** 2
    return jnp.fmax(of_slope, solved.solve.gain / limits.gain)


def _lowest(
    centre: Centre, aux: Any, stage: Stage, evaluation: Callable[..., Evaluation], *ended: Any
) -> tuple[Centre, Any]:
    """The centre and its `aux`, or the last point of a stage that has found a lower one."""
    known, last = ended
    here = centre.x, Evaluation(value=centre.value, grad=centre.grad, aux=aux)
    there = stage.point(centre, known, last), evaluation(centre, last)
    x, (value, grad, aux) = tree.where(found_lower(last.finding), there, here)
    return Centre(centre.space, x, value, centre.space.finite(grad, x)), aux


def _without_saddles(
    centre: Centre, state: State, slopes: slope.Slopes, limits: newton.Limits, *findings: Array
) -> tuple[Array, Array]:
    """The finding of the first three stages, and whether a saddle would change what follows."""
    of_newton, of_flat = findings
    finding = first_of(
        (of_flat != Finding.PASSED.value, of_flat),
        (of_newton != Finding.PASSED.value, of_newton),
        (_has_run_away(state, centre, limits.tolerances), Finding.GAIN),
        otherwise=Finding.MINIMUM,
    )
    level = (slopes.steepest <= limits.tolerances.slope) & (of_flat == Finding.PASSED.value)
    stuck = level & is_failure(finding) & ~is_running(state.status)
    return finding, (finding == Finding.MINIMUM.value) | stuck


def examine(
    space: Space,
    run_stage: RunStage,
    state: State,
    background: Background,
    budget: Array,
    flow: Flow,
) -> Report:
    """Examine the point of a run, with at most `budget` evaluations."""
    start, expected, suspected, tolerances = background
    centre = Centre(space, state.x, state.value, state.grad)
    _, slopes = run_stage(slope.STAGE, centre, budget, tolerances)
    known = tolerances, slopes
    left = budget - slopes.evaluations

    limits, solved = run_stage(newton.STAGE, centre, left, *known, state, start, expected)
    left = left - solved.evaluations

    moves, moved = run_stage(flat.STAGE, centre, left, *known, state.aux)
    left = left - moved.evaluations
    found = state, slopes, limits, solved.finding, moved.finding
    finding, wanted = flow.call(in_turn, _without_saddles, left, centre, *found)
    centre, aux = flow.call(
        _lowest, centre, state.aux, flat.STAGE, flat.last_evaluation, moves, moved
    )

    given = aux, wanted, evaluations(state), start, suspected
    plan, searched = run_stage(saddle.STAGE, centre, left, *known, *given)
    left = left - searched.evaluations
    centre, aux = flow.call(
        _lowest, centre, aux, saddle.STAGE, saddle.last_evaluation, plan, searched
    )

    return Report(
        finding=first_of(
            (searched.finding == Finding.PASSED.value, finding), otherwise=searched.finding
        ),
        evaluations=budget - left,
        scales=slopes.scales,
        x=centre.x,
        evaluation=Evaluation(value=centre.value, grad=centre.grad, aux=aux),
        diagonal_gain=slopes.diagonal_gain,
        allowed_gain=moves.allowed,
        excess=flow.call(_excess, slopes, limits, solved),
    )
