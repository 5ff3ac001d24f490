"""Runs a line search: makes its evaluations, keeps to the budget, and never loses the best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _tree as tree
from jaxcg._flow import Flow
from jaxcg.linesearch._line import Line, LineSearch, Search, Trial

HARD_LIMIT = 250  # evaluations of each kind in one search, should a user's search never give up


class Outcome(NamedTuple):
    """How a search ended. If it `moved`, then `trial` and `extras` are those of the new point.

    `jitter` is by how much the last trial that was too high exceeded `φ(0)`.
    """

    trial: Trial
    extras: Any
    moved: Array
    accepted: Array
    unbounded: Array
    exhausted: Array
    jitter: Array
    gradients: Array
    values: Array


class _Progress(NamedTuple):
    search: Search
    outcome: Outcome
    best: Trial
    returning: Array
    done: Array


def _uniform(search: Search, line: Line) -> Search:
    """The same dtypes and shapes from every method of a search, as a loop needs."""
    step = jnp.asarray(search.step, line.value.dtype)
    failed = search.failed | ~jnp.all(step > 0)
    accepted = jnp.broadcast_to(search.accepted, step.shape)
    return Search(step, accepted, failed, jnp.asarray(search.probing), search.notes)


def _probe(
    method: Any,
    line: Line,
    search: Search,
    value_at: Callable[[Array], Array],
    allowed: Array,
    flow: Flow,
) -> tuple[Search, Array]:
    def goes_on(carry: tuple[Search, Array]) -> Array:
        search, spent = carry
        return (spent < jnp.minimum(allowed, HARD_LIMIT)) & search.probing & ~search.failed

    def body(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, spent = carry
        value = flow.trial(value_at, search.step.ravel()[0])
        search = flow.scalars(
            lambda m, *given: _uniform(m.probe(*given), line), method, line, search, value
        )
        return search, spent + 1

    return flow.loop(goes_on, body, (search, jnp.int32(0)))


def _pick(trials: Trial, extras: Any, accepted: Array) -> tuple[Trial, Any]:
    """Of several trials, the flattest accepted one, or else the lowest."""
    flatness = jnp.where(accepted, abs(trials.slope), jnp.inf)
    lowness = jnp.where(trials.finite, trials.value, jnp.inf)
    index = jnp.argmin(jnp.where(jnp.any(accepted), flatness, lowness))
    return jax.tree.map(lambda leaf: leaf[index], (trials, extras))


def drive(
    method: LineSearch,
    line: Line,
    value_at: Callable[[Array], Array],
    evaluate: Callable[[Array], tuple[Trial, Any]],
    extras: Any,
    budget: Array,
    flow: Flow,
) -> Outcome:
    """Search `line` with at most `budget` evaluations.

    Only the `extras` of the last trial are kept, since they hold a gradient. So a search that
    fails spends one more evaluation on returning to its best point, and the budget allows for it.
    """
    search = flow.scalars(lambda m, line: _uniform(m.start(line), line), method, line)
    width, values = search.step.size, jnp.int32(0)
    if hasattr(method, "probe"):
        search, values = _probe(method, line, search, value_at, budget - width, flow)
    batched = search.step.ndim > 0
    bottom = jnp.finfo(line.value.dtype).min / 16

    def attempt(step: Array) -> tuple[Trial, Any]:
        return flow.trial(evaluate, step)

    def body(progress: _Progress) -> _Progress:
        search, outcome, best, returning, _ = progress
        step = jnp.where(returning, best.step, search.step)
        trial, extras = jax.vmap(attempt)(step) if batched else attempt(step)
        search = flow.scalars(
            lambda m, *given: _uniform(m.update(*given), line), method, line, search, trial
        )
        still_falls = (trial.step >= line.limit) & (trial.slope < 0) & (trial.value < line.value)
        unbounded = outcome.unbounded | jnp.any(still_falls | (trial.value < bottom))
        if batched:
            trial, extras = _pick(trial, extras, jnp.asarray(search.accepted))
        trial = trial._replace(descent=None)
        accepted = jnp.any(search.accepted) & trial.finite & ~returning
        best = tree.where(trial.finite & (trial.value < best.value), trial, best)

        gradients, found = outcome.gradients + width, best.step > 0
        at_best = found & trial.finite & (trial.step == best.step)
        needed = jnp.where(found, 2 * width, width)
        exhausted = outcome.exhausted | (~accepted & (budget - values - gradients < needed))
        stop = search.failed | exhausted | unbounded | (gradients >= HARD_LIMIT * width)
        done = accepted | returning | (stop & (at_best | ~found))
        rise = trial.value - line.value
        jitter = jnp.where(trial.finite & (rise > line.slack), rise, outcome.jitter)
        outcome = Outcome(
            trial,
            extras,
            accepted | at_best,
            accepted,
            unbounded,
            exhausted,
            jitter,
            gradients,
            values,
        )
        return _Progress(search, outcome, best, stop, done)

    origin, no = Trial(jnp.zeros_like(line.value), line.value, line.slope), jnp.array(False)
    exhausted = budget - values < width
    outcome = Outcome(origin, extras, no, no, no, exhausted, origin.step, jnp.int32(0), values)
    start = _Progress(search, outcome, origin, no, exhausted | search.failed)
    return flow.loop(lambda progress: ~progress.done, body, start).outcome
