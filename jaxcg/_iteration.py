"""One iteration: search along the direction, move, and turn. Every entry point is a shell on it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _direction, _record, precondition
from jaxcg import _tree as tree
from jaxcg._direction import Heading, Move
from jaxcg._flow import Flow
from jaxcg._objective import Objective
from jaxcg._part import valid
from jaxcg._state import State
from jaxcg._status import Status, first_of
from jaxcg._tree import Tree, ratio
from jaxcg.linesearch._drive import Outcome, drive
from jaxcg.linesearch._line import Line, Trial

if TYPE_CHECKING:
    from jaxcg._method import Method

UNLIMITED = 2**31 - 1
RANGE = 0.9  # the longest step is the largest float to this power


class Searched(NamedTuple):
    """A finished search. `found` is the value, gradient and aux where it ended."""

    line: Line
    outcome: Outcome
    found: tuple[Array, Tree, Any]


class Report(NamedTuple):
    """What an iteration did, beyond what the new state shows."""

    step: Array
    accepted: Array
    cross: Array
    gd: Array


def epsilon(x: Tree, value: Array) -> float:
    """The rounding unit of the value. Half-precision leaves are taken to be widened before use."""
    return max(tree.epsilon(value), min(tree.epsilon(x), float(jnp.finfo(jnp.float32).eps)))


def _heading(state: State) -> Heading:
    return Heading(state.grad, state.direction, state.course, state.pairs)


def _begin(method: "Method", x: Tree, value: Array, grad: Tree, aux: Any, flow: Flow) -> State:
    level, pairs = value.astype(tree.scalar_dtype(x)), _direction.no_pairs(method, x)
    _, direction, course, _ = _direction.set_out(method, x, level, grad, pairs, flow)
    finite = jnp.isfinite(level) & jnp.isfinite(course.gg) & tree.all_finite(x)
    status = first_of(
        (~valid(method), Status.INVALID_PARAMETERS),
        (~finite, Status.NON_FINITE),
        (course.grad_norm == 0, Status.CONVERGED),
    )
    zero, record = jnp.int32(0), lax.stop_gradient(_record.begin(level, course.grad_norm))
    return State(
        x, value, grad, aux, direction, status, zero, zero + 1, zero, course, record, pairs
    )


def initial(method: "Method", objective: Objective, x: Tree, flow: Flow) -> State:
    """The state at `x`, after one evaluation."""
    (value, aux), grad = objective.with_grad(x)
    return flow.call(_begin, method, x, value, grad, aux, flow)


def _line(state: State, max_evaluations: Array | int) -> tuple[Line, Array]:
    """The line to search, and the evaluations that it may take: none if the run has ended."""
    course, eps = state.course, epsilon(state.x, state.value)
    trusted = jnp.array(False) if state.pairs is None else state.pairs.trusted
    value, length = state.value.astype(course.gg.dtype), jnp.sqrt(course.dd) * jnp.sqrt(course.unit)
    limit = float(jnp.finfo(value.dtype).max) ** RANGE / jnp.maximum(length, 1)
    line = Line(
        value=value,
        slope=-abs(course.gd),
        length=length,
        unit=jnp.where(course.gd > 0, -course.unit, course.unit),
        guess=jnp.minimum(jnp.where(trusted, 1, course.guess) / course.unit, limit),
        trusted=trusted,
        last_change=course.last_change,
        rounding=lax.stop_gradient(_record.rounding(state.record, value, eps)),
        slack=lax.stop_gradient(_record.slack(state.record, value, eps)),
        limit=limit,
    )
    left = max_evaluations - state.gradient_evaluations - state.value_evaluations
    return line, jnp.where(state.status == Status.RUNNING.value, left, 0)


def _move(line: Line, trial: Trial, moved: Array, failed: Array) -> Move:
    """The trapezoid rule is exact on a parabola, so its error measures how the line bends."""
    predicted = trial.step * (line.slope + trial.slope) / 2
    error = jnp.maximum(abs(trial.value - line.value - predicted) - line.slack, 0)
    bend = jnp.minimum(ratio(error, abs(predicted), 1.0), 1)
    step, gd = trial.step * line.unit, trial.slope * jnp.sign(line.unit)
    return Move(
        jnp.where(moved, step, 0), jnp.where(moved, gd, 0), jnp.where(moved, bend, 1), failed
    )


def _may_overflow(method: "Method", x: Tree) -> bool:
    """Otherwise `line.limit` keeps every point finite, which saves a pass over it."""
    coarse = tree.epsilon(x) > float(jnp.finfo(tree.scalar_dtype(x)).eps)
    return coarse or not precondition._is_tame(method.preconditioner)


def _point(method: "Method", state: State, step: Array, unit: Array) -> Tree:
    x = tree.move(state.x, step * unit, state.direction)
    return tree.where(step == 0, state.x, x) if _may_overflow(method, x) else x


def _trial(
    method: "Method",
    state: State,
    line: Line,
    step: Array,
    x: Tree,
    value: Array,
    grad: Tree,
    flow: Flow,
) -> Trial:
    slope = tree.pair(grad, state.direction, line.unit)
    if _may_overflow(method, x):
        slope = jnp.where(tree.all_finite(x), slope, jnp.inf)
    trial = Trial(step, value.astype(slope.dtype), slope)
    if not getattr(method.line_search, "looks_ahead", False):
        return trial
    move = _move(line, trial, jnp.array(True), jnp.array(False))
    return trial._replace(
        descent=_direction.descent_after(
            method, _heading(state), move, grad, state.iterations + 1, flow
        )
    )


def search(
    method: "Method", objective: Objective, state: State, max_evaluations: Array | int, flow: Flow
) -> Searched:
    """Search along `state.direction`."""
    line, budget = flow.scalars(_line, state, max_evaluations)

    def value_at(step: Array) -> Array:
        x = flow.call(_point, method, state, step, line.unit)
        return objective(x)[0].astype(line.value.dtype)

    def evaluate(step: Array) -> tuple[Trial, Any]:
        x = flow.call(_point, method, state, step, line.unit)
        (value, aux), grad = objective.with_grad(x)
        trial = flow.call(_trial, method, state, line, step, x, value, grad, flow)
        return trial, (value, grad, aux)

    here = state.value, state.grad, state.aux
    return Searched(line, *drive(method.line_search, line, value_at, evaluate, here, budget, flow))


def _tally(state: State, outcome: Outcome) -> State:
    """Bring the counts, the record and the status up to date with a state that has just moved."""
    norm, eps = state.course.grad_norm, epsilon(state.x, state.value)
    outcome, value, norm = lax.stop_gradient((outcome, state.value.astype(norm.dtype), norm))
    iterations = state.iterations + outcome.moved.astype(jnp.int32)
    record = _record.update(state.record, value, norm, ~outcome.accepted, outcome.jitter, eps)
    status = first_of(
        (state.status != Status.RUNNING.value, state.status),
        (outcome.unbounded, Status.UNBOUNDED),
        (norm == 0, Status.CONVERGED),
        (outcome.exhausted, Status.MAX_EVALUATIONS),
        (_record.stalled(record, outcome.moved, iterations), Status.NO_PROGRESS),
    )
    return state._replace(
        status=status,
        iterations=iterations,
        gradient_evaluations=state.gradient_evaluations + outcome.gradients,
        value_evaluations=state.value_evaluations + outcome.values,
        record=record,
    )


def arrive(state: State, searched: Searched, flow: Flow) -> tuple[State, Move]:
    """The state at the end of a search, with its direction not yet turned."""
    line, outcome, (value, grad, aux) = searched
    move = flow.scalars(_move, line, outcome.trial, outcome.moved, ~outcome.accepted)
    x = tree.where(outcome.moved, tree.move(state.x, move.step, state.direction), state.x)
    course = state.course._replace(grad_norm=tree.max_abs(grad))
    state = state._replace(x=x, value=value, grad=grad, aux=aux, course=course)
    return _tally(state, outcome), move


def _finish(method: "Method", old: State, searched: Searched, flow: Flow) -> tuple[State, Report]:
    state, move = arrive(old, searched, flow)
    # With x moved before the direction turns, XLA updates both in place and copies neither.
    x, move = lax.optimization_barrier((state.x, move))
    new, p = _direction.turn(method, _heading(old), move, state.grad, old.iterations + 1, flow)
    state = state._replace(x=x, direction=new.direction, course=new.course, pairs=new.pairs)
    return state, Report(move.step, searched.outcome.accepted, p.cross, p.gd)


def iterate(
    method: "Method", objective: Objective, state: State, max_evaluations: Array | int, flow: Flow
) -> tuple[State, Report]:
    """One whole iteration. A state that has ended spends nothing and keeps its point."""
    return flow.call(
        _finish, method, state, search(method, objective, state, max_evaluations, flow), flow
    )
