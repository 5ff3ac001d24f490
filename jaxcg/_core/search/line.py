"""Shows a line search its line, and takes the step that it finds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import ranges, tree
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Objective
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.search.direction import descent_after
from jaxcg._core.search.driver import Outcome, Tried, run_search
from jaxcg._core.state import Direction, Point, State, Step, direction_of, evaluations
from jaxcg._core.status import is_running
from jaxcg.linesearch import Line, Trial
from jaxcg.restart import Reason

LONGEST_STEP = 0.9  # the largest float to this power


class Evaluation(NamedTuple):
    value: Array
    grad: Tree
    aux: Any


def measurement_at(algorithm: Algorithm, objective: Objective, x: Tree) -> tuple[Evaluation, Any]:
    """An evaluation, and what the metric measures with it."""
    (value, aux), grad, measured = algorithm.metric.evaluate(objective, x)
    return Evaluation(value=value, grad=grad, aux=aux), measured


class Found(NamedTuple):
    """A finished search, and the objective at the point where it ended."""

    line: Line
    outcome: Outcome
    evaluation: Evaluation
    measured: Any


def _line(algorithm: Algorithm, state: State, max_evaluations: Array | int) -> tuple[Line, Array]:
    """The line to search, and the evaluations that it may take: none if the run has ended."""
    scalars = state.course
    eps = record.epsilon(state.x, state.value)
    value = state.value.astype(scalars.gg.dtype)
    length = jnp.sqrt(scalars.dd) * jnp.sqrt(scalars.unit)
    limit = ranges.largest(value.dtype, LONGEST_STEP) / jnp.maximum(length, 1)
    trusted = algorithm.metric.is_trusted(state.pairs) & (scalars.reason != Reason.INDEFINITE.value)
    limit = jnp.where(trusted, jnp.maximum(limit, 2 / scalars.unit), limit)
    line = Line(
        value=value,
        slope=-abs(scalars.gd),
        length=length,
        unit=jnp.where(scalars.gd > 0, -scalars.unit, scalars.unit),
        guess=jnp.minimum(jnp.where(trusted, 1, scalars.guess) / scalars.unit, limit),
        trusted=trusted,
        last_change=scalars.last_change,
        rounding=lax.stop_gradient(record.rounding(state.record, value, eps)),
        slack=lax.stop_gradient(record.slack(state.record, value, eps)),
        limit=limit,
    )
    left = max_evaluations - evaluations(state)
    return line, jnp.where(is_running(state.status), left, 0)


def _step_to(line: Line, trial: Trial, moved: Array, failed: Array) -> Step:
    # The trapezoid rule is exact on a parabola, so its error measures how the line bends.
    predicted = trial.step * (line.slope + trial.slope) / 2
    error = jnp.maximum(abs(trial.value - line.value - predicted) - line.slack, 0)
    bend = jnp.minimum(ratio(error, abs(predicted), 1.0), 1)
    return Step(
        step=jnp.where(moved, trial.step * line.unit, 0),
        gd=jnp.where(moved, trial.slope * jnp.sign(line.unit), 0),
        bend=jnp.where(moved, bend, 1),
        failed=failed,
    )


def _may_overflow(algorithm: Algorithm, x: Tree) -> bool:
    """False if `line.limit` alone keeps every point finite, which saves a pass over it."""
    coarse = tree.epsilon(x) > float(jnp.finfo(tree.scalar_dtype(x)).eps)
    return coarse or not algorithm.metric.is_definite


def _point(algorithm: Algorithm, state: State, line: Line, step: Array) -> Tree:
    return algorithm.space.retract(tree.move(state.x, step * line.unit, state.direction))


def _trial(
    algorithm: Algorithm,
    state: State,
    line: Line,
    step: Array,
    x: Tree,
    there: Evaluation,
    measured: Any,
    flow: Flow,
) -> tuple[Tried, tuple[Evaluation, Any]]:
    """What the search is told of the point `x`, which lies `step` along the line."""
    space = algorithm.space
    there = there._replace(grad=space.finite(there.grad, x))
    ahead = lambda: tree.move(state.x, step * line.unit, state.direction)
    slope = tree.slope(there.grad, space.velocity(state.direction, x, ahead), line.unit)
    if _may_overflow(algorithm, x):
        slope = jnp.where(tree.all_finite(x), slope, jnp.inf)
    trial = Trial(step=step, value=there.value.astype(slope.dtype), slope=slope)
    if algorithm.searcher.looks_ahead:
        if_taken = _step_to(line, trial, moved=jnp.array(True), failed=jnp.array(False))
        here = Point(x=x, grad=there.grad, iterations=state.iterations + 1, measured=measured)
        trial = trial._replace(descent=descent_after(algorithm, state, if_taken, here, flow))
    return Tried(trial, space.accepts(state, line, x, trial)), (there, measured)


def search(
    algorithm: Algorithm,
    objective: Objective,
    state: State,
    max_evaluations: Array | int,
    flow: Flow,
) -> Found:
    """Search along `state.direction`."""
    line, budget = flow.scalars(_line, algorithm, state, max_evaluations)

    def value_at(step: Array) -> Array:
        x = flow.call(_point, algorithm, state, line, step)
        return objective(x)[0].astype(line.value.dtype)

    def evaluate(step: Array) -> tuple[Tried, tuple[Evaluation, Any]]:
        x = flow.call(_point, algorithm, state, line, step)
        there = measurement_at(algorithm, objective, x)
        return flow.call(_trial, algorithm, state, line, step, x, *there, flow)

    here = (
        Evaluation(value=state.value, grad=state.grad, aux=state.aux),
        algorithm.metric.last_measured(state.pairs),
    )
    outcome, there = run_search(
        algorithm.searcher, line, value_at, evaluate, here, budget, tree.size(state.x), flow
    )
    return Found(line, outcome, *there)


def take_step(
    algorithm: Algorithm, state: State, found: Found, flow: Flow
) -> tuple[State, Step, Direction]:
    """The state at the end of a search, the step, and the straight direction that led there.

    The direction and the status in the state are still the old ones.
    """
    space = algorithm.space
    outcome = found.outcome
    step = flow.scalars(_step_to, found.line, outcome.trial, outcome.moved, ~outcome.accepted)
    x = space.retract(tree.move(state.x, step.step, state.direction))
    x = tree.where(outcome.moved, x, state.x)
    # With x moved before the direction changes, XLA updates both in place and copies neither.
    x, step = lax.optimization_barrier((x, step))
    moved = state._replace(
        x=x,
        value=found.evaluation.value,
        grad=found.evaluation.grad,
        aux=found.evaluation.aux,
        iterations=state.iterations + outcome.moved.astype(jnp.int32),
        gradient_evaluations=state.gradient_evaluations + outcome.gradients,
        value_evaluations=state.value_evaluations + outcome.values,
        course=state.course._replace(
            grad_norm=tree.max_abs(space.projected_gradient(found.evaluation.grad, x))
        ),
    )
    chord = space.chord(state.direction, step.step, state.x, x)
    return moved, step, direction_of(state)._replace(vector=chord)
