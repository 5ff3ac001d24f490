"""One iteration: search along the direction, move, and turn. Every entry point is a shell on it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _direction, _record
from jaxcg import _tree as tree
from jaxcg._direction import Heading, Move
from jaxcg._flow import Flow
from jaxcg._objective import Traced
from jaxcg._part import valid
from jaxcg._state import Course, Record, State
from jaxcg._status import Status, first_of
from jaxcg._tree import Tree, ratio
from jaxcg.linesearch._drive import Outcome, drive
from jaxcg.linesearch._line import Line, Trial
from jaxcg.precondition import LimitedMemory

if TYPE_CHECKING:
    from jaxcg._method import Method

UNLIMITED = 2**31 - 1
RANGE = 0.9  # the longest step is the largest float to this power


class Report(NamedTuple):
    """What an iteration did, beyond what the new state shows."""

    step: Array
    accepted: Array
    cross: Array
    gd: Array


def _epsilon(state: State) -> float:
    """The rounding unit of the value. Half-precision leaves are taken to be widened before use."""
    leaves = min(tree.epsilon(state.x), float(jnp.finfo(jnp.float32).eps))
    return max(tree.epsilon(state.value), leaves)


def begin(method: "Method", x: Tree, value: Array, grad: Tree, aux: Any, flow: Flow) -> State:
    """The state at `x`, after one evaluation."""
    level = value.astype(tree.scalar_dtype(x))
    _, direction, course, pairs = _direction.set_out(
        method, x, level, grad, _direction.no_pairs(method, x), flow
    )
    finite = jnp.isfinite(level) & jnp.isfinite(course.gg) & tree.all_finite(x)
    status = first_of(
        (~valid(method), Status.INVALID_PARAMETERS),
        (~finite, Status.NON_FINITE),
        (course.grad_norm == 0, Status.CONVERGED),
    )
    zero, record = jnp.int32(0), _record.begin(level, course.grad_norm)
    return State(
        x, value, grad, aux, direction, status, zero, zero + 1, zero, course, record, pairs
    )


def initial(method: "Method", objective: Traced, x: Tree, flow: Flow) -> State:
    (value, aux), grad = jax.value_and_grad(objective, has_aux=True)(x)
    return begin(method, x, value, grad, aux, flow)


def _line(course: Course, value: Array, rounding: Array, slack: Array, trusted: Array) -> Line:
    length = jnp.sqrt(course.dd) * jnp.sqrt(course.unit)
    limit = float(jnp.finfo(value.dtype).max) ** RANGE / jnp.maximum(length, 1)
    return Line(
        value=value,
        slope=-abs(course.gd),
        length=length,
        unit=jnp.where(course.gd > 0, -course.unit, course.unit),
        guess=jnp.minimum(jnp.where(trusted, 1, course.guess) / course.unit, limit),
        trusted=trusted,
        last_change=course.last_change,
        rounding=rounding,
        slack=slack,
        limit=limit,
    )


def _move(line: Line, trial: Trial, moved: Array, failed: Array) -> Move:
    """The trapezoid rule is exact on a parabola, so its error measures how the line bends."""
    predicted = trial.step * (line.slope + trial.slope) / 2
    error = jnp.maximum(abs(trial.value - line.value - predicted) - line.slack, 0)
    bend = jnp.minimum(ratio(error, abs(predicted), 1.0), 1)
    step, gd = trial.step * line.unit, trial.slope * jnp.sign(line.unit)
    return Move(
        jnp.where(moved, step, 0), jnp.where(moved, gd, 0), jnp.where(moved, bend, 1), failed
    )


def search(
    method: "Method", objective: Traced, state: State, budget: Array, flow: Flow
) -> tuple[Outcome, Move]:
    """Search along `state.direction`. The outcome's extras are the value, gradient and aux."""
    dtype, eps = tree.scalar_dtype(state.x), _epsilon(state)
    value, heading = (
        state.value.astype(dtype),
        Heading(state.grad, state.direction, state.course, state.pairs),
    )
    trusted = jnp.array(False)
    if isinstance(method.preconditioner, LimitedMemory):
        trusted = jnp.any(state.pairs.rho > 0)
    rounding, slack = (
        _record.rounding(state.record, value, eps),
        _record.slack(state.record, value, eps),
    )
    line = flow.scalars(_line, state.course, value, rounding, slack, trusted)
    # Otherwise `line.limit` keeps the point finite, and a pass over it is saved.
    may_overflow = method.preconditioner is not None or tree.epsilon(state.x) > jnp.finfo(dtype).eps

    def point(step: Array) -> Tree:
        return tree.move(state.x, step * line.unit, state.direction)

    def value_at(step: Array) -> Array:
        return objective(point(step))[0].astype(dtype)

    def evaluate(step: Array) -> tuple[Trial, Any]:
        x = point(step)
        (value, aux), grad = jax.value_and_grad(objective, has_aux=True)(x)
        slope = tree.pair(grad, state.direction, line.unit)
        if may_overflow:
            slope = jnp.where(tree.all_finite(x), slope, jnp.inf)
        trial = Trial(step, value.astype(dtype), slope)
        if getattr(method.line_search, "looks_ahead", False):
            move = _move(line, trial, jnp.array(True), jnp.array(False))
            descent = _direction.descent_after(
                method, heading, move, grad, state.iterations + 1, flow
            )
            trial = trial._replace(descent=descent)
        return trial, (value, grad, aux)

    here = state.value, state.grad, state.aux
    outcome = drive(method.line_search, line, value_at, evaluate, here, budget, flow)
    outcome = outcome._replace(extras=tree.where(outcome.moved, outcome.extras, here))
    return outcome, flow.scalars(_move, line, outcome.trial, outcome.moved, ~outcome.accepted)


def arrive(state: State, outcome: Outcome, step: Array, norm: Array) -> State:
    """The state at the end of a search, with its direction not yet turned."""
    value, grad, aux = outcome.extras
    iterations = state.iterations + outcome.moved.astype(jnp.int32)
    record: Record = _record.update(
        state.record,
        value.astype(norm.dtype),
        norm,
        ~outcome.accepted,
        outcome.jitter,
        _epsilon(state),
    )
    status = first_of(
        (outcome.unbounded, Status.UNBOUNDED),
        (norm == 0, Status.CONVERGED),
        (outcome.exhausted, Status.MAX_EVALUATIONS),
        (_record.stalled(record, outcome.moved, iterations), Status.NO_PROGRESS),
    )
    return state._replace(
        x=tree.where(outcome.moved, tree.move(state.x, step, state.direction), state.x),
        value=value,
        grad=grad,
        aux=aux,
        status=jnp.where(state.status == Status.RUNNING, status, state.status),
        iterations=iterations,
        gradient_evaluations=state.gradient_evaluations + outcome.gradients,
        value_evaluations=state.value_evaluations + outcome.values,
        record=record,
    )


def iterate(
    method: "Method", objective: Traced, state: State, max_evaluations: Array | int, flow: Flow
) -> tuple[State, Report]:
    """One whole iteration. A state that has ended spends nothing and keeps its point."""
    spent = state.gradient_evaluations + state.value_evaluations
    budget = jnp.where(state.status == Status.RUNNING, max_evaluations - spent, 0)
    outcome, move = search(method, objective, state, budget, flow)
    old = Heading(state.grad, state.direction, state.course, state.pairs)
    new, p = _direction.turn(method, old, move, outcome.extras[1], state.iterations + 1, flow)
    state = arrive(state, outcome, move.step, new.course.grad_norm)
    state = state._replace(direction=new.direction, course=new.course, pairs=new.pairs)
    return state, Report(move.step, outcome.accepted, p.cross, p.gd)
