"""Examines one point, and reports what it found. It changes nothing in the run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.convergence import flat, newton, slope
from jaxcg._core.convergence.stage import in_turn, run_stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.scales import Scales
from jaxcg._core.search import Evaluation
from jaxcg._core.space import Space
from jaxcg._core.state import State
from jaxcg._core.status import Finding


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


def _report(
    centre: Centre,
    state: State,
    slopes: slope.Slopes,
    limits: newton.Limits,
    solved: newton.Newton,
    moves: flat.Moves,
    moved: flat.Flat,
) -> Report:
    tolerances = limits.tolerances
    finding = first_of(
        (moved.finding != Finding.PASSED.value, moved.finding),
        (solved.finding != Finding.PASSED.value, solved.finding),
        (_has_run_away(state, centre, tolerances), Finding.GAIN),
        otherwise=Finding.MINIMUM,
    )
    here = Evaluation(value=state.value, grad=state.grad, aux=state.aux)
    lower = finding == Finding.LOWER.value
    x, evaluation = tree.where(
        lower, (flat.last_point(centre, moves, moved), moved.there), (state.x, here)
    )
    return Report(
        finding=finding,
        evaluations=slopes.evaluations + solved.evaluations + moved.evaluations,
        scales=slopes.scales,
        x=x,
        evaluation=evaluation,
        diagonal_gain=slopes.diagonal_gain,
        allowed_gain=tolerances.allowed_gain(slopes.norm2, slopes.noise),
        excess=jnp.fmax((slopes.steepest / tolerances.slope) ** 2, solved.solve.gain / limits.gain),
    )


def examine(
    space: Space, objective: Objective, state: State, start: Tree, budget: Array, flow: Flow
) -> Report:
    """Examine the point of a run that began at `start`, with at most `budget` evaluations."""
    centre = Centre(space, state.x, state.value, state.grad)
    tolerances, slopes = run_stage(slope.STAGE, objective, centre, budget, flow, state)
    budget = budget - slopes.evaluations
    known = tolerances, slopes
    limits, solved = run_stage(newton.STAGE, objective, centre, budget, flow, *known, state, start)
    budget = budget - solved.evaluations
    moves, moved = run_stage(flat.STAGE, objective, centre, budget, flow, *known, state.aux)
    found = slopes, limits, solved, moves, moved
    return flow.call(in_turn, _report, moved.evaluations, centre, state, *found)
