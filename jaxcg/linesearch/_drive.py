"""Runs a line search: makes its evaluations, keeps to the budget, and holds the best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _tree as tree
from jaxcg._flow import Flow
from jaxcg.linesearch._line import Line, LineSearch, Search, Trial

BOTTOM = 1 / 16  # of the most negative float: a value below it shows an unbounded objective


class Outcome(NamedTuple):
    """How a search ended. `trial` is its last, and `moved` says whether that is a new point.

    `jitter` is by how much the last trial that was too high exceeded `φ(0)`.
    """

    trial: Trial
    moved: Array
    accepted: Array
    unbounded: Array
    exhausted: Array
    jitter: Array
    gradients: Array
    values: Array


class _Probing(NamedTuple):
    search: Search
    values: Array
    goes_on: Array


class _Trying(NamedTuple):
    search: Search
    outcome: Outcome
    best: Trial
    returning: Array
    goes_on: Array


def _uniform(search: Search, line: Line) -> Search:
    """The same dtypes and shapes from every method of a search, as a loop needs."""
    step = jnp.asarray(search.step, line.value.dtype)
    failed = search.failed | ~jnp.all(step > 0)
    accepted = jnp.broadcast_to(search.accepted, step.shape)
    return Search(step, accepted, failed, jnp.asarray(search.probing), search.notes)


class _Limits(NamedTuple):
    """The evaluations that a search may make in all, and its calls of each kind."""

    budget: Array
    calls: int


def _probing(search: Search, values: Array, limits: _Limits) -> _Probing:
    affordable = values < jnp.minimum(limits.budget - 2 * search.step.size, limits.calls)
    return _Probing(search, values, affordable & search.probing & ~search.failed)


def _start(method: LineSearch, line: Line, limits: _Limits) -> _Probing:
    return _probing(_uniform(method.start(line), line), jnp.int32(0), limits)


def _after_probe(method: Any, line: Line, limits: _Limits, now: _Probing, value: Array) -> _Probing:
    return _probing(_uniform(method.probe(line, now.search, value), line), now.values + 1, limits)


def _before_trials(line: Line, budget: Array, probed: _Probing) -> _Trying:
    origin, no = Trial(jnp.zeros_like(line.value), line.value, line.slope), jnp.array(False)
    exhausted = budget - probed.values < 2 * probed.search.step.size
    outcome = Outcome(origin, no, no, no, exhausted, origin.step, jnp.int32(0), probed.values)
    return _Trying(probed.search, outcome, origin, no, ~exhausted & ~probed.search.failed)


def _after_trial(
    method: LineSearch, line: Line, limits: _Limits, now: _Trying, trial: Trial
) -> tuple[_Trying, Any]:
    """The next state and, of several trials, which one counts."""
    search, old, width = (
        _uniform(method.update(line, now.search, trial), line),
        now.outcome,
        trial.step.size,
    )
    still_falls = (trial.step >= line.limit) & (trial.slope < 0) & (trial.value < line.value)
    unbounded = old.unbounded | jnp.any(
        still_falls | (trial.value < BOTTOM * jnp.finfo(line.value.dtype).min)
    )
    trial, index = trial._replace(descent=None), None
    if trial.step.ndim:  # the flattest that is accepted, or else the lowest
        flatness = jnp.where(search.accepted, abs(trial.slope), jnp.inf)
        lowness = jnp.where(trial.finite, trial.value, jnp.inf)
        index = jnp.argmin(jnp.where(jnp.any(search.accepted), flatness, lowness))
        trial = jax.tree.map(lambda entries: entries[index], trial)
    accepted = jnp.any(search.accepted) & trial.finite & ~now.returning
    rise = trial.value - line.value
    # Between values that differ by rounding alone, the slopes tell which point is the better.
    level = jnp.maximum(abs(rise), abs(now.best.value - line.value)) <= line.slack
    better = jnp.where(level, abs(trial.slope) < abs(now.best.slope), trial.value < now.best.value)
    best = tree.where(trial.finite & better & ~now.returning, trial, now.best)
    jitter = jnp.where(trial.finite & (rise > line.slack), rise, old.jitter)

    gradients, at_best = old.gradients + width, trial.finite & (trial.step == best.step)
    affordable = limits.budget - old.values - gradients >= 2 * width
    exhausted = old.exhausted | ~(affordable | accepted | now.returning)
    stop = search.failed | exhausted | unbounded | (gradients >= (limits.calls - 1) * width)
    done = accepted | now.returning | (stop & at_best)
    moved = accepted | ((at_best | now.returning) & (best.step > 0))
    search = search._replace(step=jnp.where(stop, best.step, search.step))
    outcome = Outcome(trial, moved, accepted, unbounded, exhausted, jitter, gradients, old.values)
    return _Trying(search, outcome, best, stop, ~done), index


def drive(
    method: LineSearch,
    line: Line,
    value_at: Callable[[Array], Array],
    evaluate: Callable[[Array], tuple[Trial, Any]],
    extras: Any,
    budget: Array,
    flow: Flow,
) -> tuple[Outcome, Any]:
    """Search `line` with at most `budget` evaluations, and give the `extras` of the last trial.

    Only those of the last are kept, since they hold a gradient. So a search that fails spends one
    more evaluation on returning to its best point, which may be where it began, and the budget
    always allows for that.
    """
    limits = _Limits(budget, flow.most_turns)

    def probe(now: _Probing) -> _Probing:
        step = now.search.step
        value = flow.trial(value_at, step[0] if step.ndim else step)
        return flow.scalars(_after_probe, method, line, limits, now, value)

    def attempt(step: Array) -> tuple[Trial, Any]:
        return flow.trial(evaluate, step)

    def try_next(carry: tuple[_Trying, Any]) -> tuple[_Trying, Any]:
        step = carry[0].search.step
        trial, extras = jax.vmap(attempt)(step) if step.ndim else attempt(step)
        now, index = flow.scalars(_after_trial, method, line, limits, carry[0], trial)
        return now, extras if index is None else jax.tree.map(lambda leaf: leaf[index], extras)

    probed = flow.scalars(_start, method, line, limits)
    if hasattr(method, "probe"):
        probed = flow.loop(lambda now: now.goes_on, probe, probed)
    start = flow.call(_before_trials, line, budget, probed)
    tried, extras = flow.loop(lambda carry: carry[0].goes_on, try_next, (start, extras))
    return tried.outcome, extras
