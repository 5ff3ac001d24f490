"""The record of a run, iteration by iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.tree import ratio
from jaxcg._core.run.iteration import Iteration
from jaxcg._core.state import State
from jaxcg._core.status import is_running
from jaxcg.restart import Reason


class History(NamedTuple):
    """Arrays of `max_iterations + 1` rows. Row k is the run after k steps.

    Rows past `iterations` are zero. Below, `d` is the direction formed at the row's point, and
    `g₋` and `d₋` are those of the row before. Inner products are in the preconditioner's metric.

    Attributes:
        value: The objective.
        grad_norm: `max|g|`.
        step: The α that led to this point.
        accepted: Whether that step met the conditions of the line search.
        beta: The β in `d`, which is zero after a restart.
        restarted: Whether `d` was replaced by `-g`.
        restart_reason: Why, as a `jaxcg.restart.Reason`.
        gradient_evaluations: The total so far.
        value_evaluations: The total so far.
        descent_ratio: `-g·d / g·g`.
        zoutendijk: `(g·d)² / d·d`.
        gg: `g·g`.
        cross: `g·g₋`.
        gd: `g·d₋`.
    """

    value: Array
    grad_norm: Array
    step: Array
    accepted: Array
    beta: Array
    restarted: Array
    restart_reason: Array
    gradient_evaluations: Array
    value_evaluations: Array
    descent_ratio: Array
    zoutendijk: Array
    gg: Array
    cross: Array
    gd: Array


def _row(state: State, report: Iteration) -> History:
    course = state.course
    row = History(
        value=state.value,
        grad_norm=course.grad_norm,
        step=report.step,
        accepted=report.accepted,
        beta=course.beta,
        restarted=course.reason != Reason.NONE.value,
        restart_reason=course.reason,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        descent_ratio=ratio(-course.gd, course.gg, 1.0),
        zoutendijk=course.gd * ratio(course.gd, course.dd) / course.unit,
        gg=course.gg / course.unit,
        cross=report.cross / course.unit,
        gd=report.gd / course.unit,
    )
    return jax.lax.stop_gradient(row)


def first_row(state: State, max_iterations: int) -> History:
    zero = jnp.zeros_like(state.course.gg)
    row = _row(state, Iteration(step=zero, accepted=jnp.array(True), cross=zero, gd=zero))
    return jax.tree.map(lambda entry: jnp.pad(entry[None], (0, max_iterations)), row)


def add_row(history: History, old: State, new: State, report: Iteration) -> History:
    """A search that found no step leaves its row's point as it was, and restarts from there."""
    index = new.iterations
    row = _row(new, report)
    moved = index > old.iterations
    running = is_running(old.status)
    of_the_step = {"step", "accepted", "cross", "gd"}

    def put(name: str, column: Array, entry: Array) -> Array:
        fresh = moved if name in of_the_step else running
        return column.at[index].set(jnp.where(fresh, entry, column[index]))

    return History(*map(put, History._fields, history, row))


def after_check(history: History, state: State) -> History:
    """The default stopping test spends evaluations on a row's point, and may find a lower one."""
    row = state.iterations
    return history._replace(
        value=history.value.at[row].set(jax.lax.stop_gradient(state.value)),
        grad_norm=history.grad_norm.at[row].set(jax.lax.stop_gradient(state.course.grad_norm)),
        gradient_evaluations=history.gradient_evaluations.at[row].set(state.gradient_evaluations),
    )
