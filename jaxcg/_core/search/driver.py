"""Runs a line search: makes its evaluations, keeps to the budget, and remembers the best trial."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import ranges, tree
from jaxcg._base.flow import Flow
from jaxcg.linesearch import Line, Search, Trial
from jaxcg.linesearch._searcher import Searcher

UNBOUNDED_BELOW = 1 / 16  # of the most negative float


class Outcome(NamedTuple):
    """How a search ended."""

    trial: Trial  # the last one, which is the origin if no lower point was found
    accepted: Array
    unbounded: Array
    jitter: Array  # by how much the last trial that was too high exceeded what its slope explains
    blind: Array  # whether a trial had a lower value, but NaN for its slope
    gradients: Array
    values: Array
    room: Array  # the gradients after which the budget allows no further trial

    @property
    def moved(self) -> Array:
        return self.trial.step > 0

    @property
    def exhausted(self) -> Array:
        return ~self.accepted & (self.gradients > self.room)


class Tried(NamedTuple):
    trial: Trial
    suffices: Array | bool  # whether the space accepts it, even if the search does not


class _Limits(NamedTuple):
    """The evaluations that a search may make in all, and its calls of each kind."""

    budget: Array
    calls: int


class _Probing(NamedTuple):
    """The first phase of a search, which asks for values alone."""

    search: Search
    values: Array
    goes_on: Array


class _Trying(NamedTuple):
    """The second phase, which asks for values and slopes."""

    search: Search
    outcome: Outcome
    best: Trial
    returning: Array  # whether the search has failed, and its next trial goes back to `best`
    goes_on: Array


def _normalised(search: Search, line: Line) -> Search:
    """The same dtypes and shapes from every method of a search, as a loop needs."""
    step = jnp.asarray(search.step, line.value.dtype)
    return Search(
        step=step,
        accepted=jnp.broadcast_to(search.accepted, step.shape),
        failed=search.failed | ~jnp.all(step > 0),
        probing=jnp.asarray(search.probing),
        notes=search.notes,
    )


def _probing(search: Search, values: Array, limits: _Limits) -> _Probing:
    affordable = values < jnp.minimum(limits.budget - 2 * search.step.size, limits.calls)
    return _Probing(search, values, goes_on=affordable & search.probing & ~search.failed)


def _start(searcher: Searcher, line: Line, limits: _Limits) -> _Probing:
    return _probing(_normalised(searcher.start(line), line), jnp.int32(0), limits)


def _after_probe(
    searcher: Searcher, line: Line, limits: _Limits, now: _Probing, value: Array
) -> _Probing:
    search = _normalised(searcher.probe(line, now.search, value), line)
    return _probing(search, now.values + 1, limits)


def _before_trials(line: Line, budget: Array, probed: _Probing) -> _Trying:
    origin = Trial(step=jnp.zeros_like(line.value), value=line.value, slope=line.slope)
    no = jnp.array(False)
    outcome = Outcome(
        trial=origin,
        accepted=no,
        unbounded=no,
        jitter=origin.step,
        blind=no,
        gradients=jnp.int32(0),
        values=probed.values,
        room=budget - probed.values - 2 * probed.search.step.size,
    )
    goes_on = ~outcome.exhausted & ~probed.search.failed
    return _Trying(probed.search, outcome, best=origin, returning=no, goes_on=goes_on)


def _is_unbounded(line: Line, trial: Trial) -> Array:
    still_falls = (trial.step >= line.limit) & (trial.slope < 0) & (trial.value < line.value)
    bottom = -UNBOUNDED_BELOW * ranges.largest(line.value.dtype)
    return jnp.any(still_falls | (trial.value < bottom))


def _pick(accepted: Array | bool, trials: Trial) -> Array:
    """Of several trials, the index of the flattest that is accepted, or else of the lowest."""
    flatness = jnp.where(accepted, abs(trials.slope), jnp.inf)
    lowness = jnp.where(trials.finite, trials.value, jnp.inf)
    return jnp.argmin(jnp.where(jnp.any(accepted), flatness, lowness))


def _is_better(line: Line, trial: Trial, best: Trial) -> Array:
    """Between values that differ by rounding alone, the slopes tell which point is the better."""
    level = jnp.maximum(abs(trial.value - line.value), abs(best.value - line.value)) <= line.slack
    better = jnp.where(level, abs(trial.slope) < abs(best.slope), trial.value < best.value)
    return trial.finite & better


def _after_trial(
    searcher: Searcher, line: Line, limits: _Limits, now: _Trying, tried: Tried
) -> tuple[_Trying, Array | None]:
    """The next state and, of several trials, the index of the one that counts."""
    trial = tried.trial
    search = _normalised(searcher.update(line, now.search, trial), line)
    search = search._replace(accepted=search.accepted | tried.suffices)
    old = now.outcome
    width = trial.step.size
    unbounded = old.unbounded | _is_unbounded(line, trial)
    trial = trial._replace(descent=None)
    index = _pick(search.accepted, trial) if trial.step.ndim else None
    if index is not None:
        trial = jax.tree.map(lambda entries: entries[index], trial)

    accepted = jnp.any(search.accepted) & trial.finite & ~now.returning
    best = tree.where(_is_better(line, trial, now.best) & ~now.returning, trial, now.best)
    at_best = trial.finite & (trial.step == best.step)
    gradients = old.gradients + width
    spent = (gradients > old.room) | (gradients >= (limits.calls - 1) * width)
    gives_up = search.failed | unbounded | spent
    rise = trial.value - line.value
    unexplained = rise - trial.step * jnp.maximum(trial.slope, 0)
    outcome = old._replace(
        trial=trial,
        accepted=accepted,
        unbounded=unbounded,
        jitter=jnp.where(trial.finite & (rise > line.slack), unexplained, old.jitter),
        blind=old.blind | (jnp.isnan(trial.slope) & (rise < 0)),
        gradients=gradients,
    )
    search = search._replace(step=jnp.where(gives_up, best.step, search.step))
    done = accepted | now.returning | (gives_up & at_best)
    return _Trying(search, outcome, best=best, returning=gives_up, goes_on=~done), index


def run_search(
    searcher: Searcher,
    line: Line,
    value_at: Callable[[Array], Array],
    evaluate: Callable[[Array], tuple[Tried, Any]],
    extras: Any,
    budget: Array,
    variables: int,
    flow: Flow,
) -> tuple[Outcome, Any]:
    """Search `line` with at most `budget` evaluations, and give the `extras` of the last trial.

    Only those of the last are kept, since they hold a gradient. So a search that fails spends one
    more evaluation on returning to its best point, which may be where it began, and the budget
    always allows for that.
    """
    limits = _Limits(budget, flow.most_turns)
    loop = flow.search_loop(variables)

    def probe(carry: tuple[_Probing, None]) -> tuple[_Probing, None]:
        now, _ = carry
        step = now.search.step
        value = flow.trial(value_at, step[0] if step.ndim else step)
        return flow.scalars(_after_probe, searcher, line, limits, now, value), None

    def attempt(step: Array) -> tuple[Tried, Any]:
        return flow.trial(evaluate, step)

    def try_next(carry: tuple[_Trying, Any]) -> tuple[_Trying, Any]:
        step = carry[0].search.step
        tried, extras = jax.vmap(attempt)(step) if step.ndim else attempt(step)
        now, index = flow.scalars(_after_trial, searcher, line, limits, carry[0], tried)
        return now, extras if index is None else jax.tree.map(lambda leaf: leaf[index], extras)

    probed = flow.scalars(_start, searcher, line, limits)
    if searcher.probes:
        with jax.named_scope("probes"):
            probed, _ = loop(lambda carry: carry[0].goes_on, probe, (probed, None))
    start = flow.call(_before_trials, line, budget, probed)
    tried, extras = loop(lambda carry: carry[0].goes_on, try_next, (start, extras))
    return tried.outcome, extras
