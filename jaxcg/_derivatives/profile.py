"""Finds the distance at which a profile reaches a height of one.

Each trial takes the height to be a power of the distance. That is exact for a parabola, and for the
straight line that rises from a bound. A bracket keeps the trials safe.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.tree import ratio

CLOSE = 0.02  # a last correction of this share leaves an error of about its square
NARROW = 1e-3  # a bracket of this share has found an edge
RESOLUTION = 100.0  # roundings of the value, by which it has to rise for an end to be known
DIP = 0.01  # a height this far below zero shows that the centre is no minimum
SHRINK, GROWTH = 1e-3, 10.0  # the limits of one trial over the last
MOST_TRIALS = 60


class Point(NamedTuple):
    """What a solve has reached, with one variable fixed."""

    offset: Array  # of all the variables from the centre
    height: Array
    slope: Array
    is_least: Array
    is_feasible: Array  # so that the profile is no higher
    is_excluded: Array  # by the constraints


class _Search(NamedTuple):
    distance: Array  # to try next, or the answer
    inner: Array
    outer: Array
    heading: Array  # of the other variables, for each unit of distance
    is_walled: Array  # whether the constraints exclude `outer`
    trials: Array  # left


def crossing(
    least_at: Callable[[Array, Array, Array], Point], first: Array, heading: Array, room: Array
) -> Array:
    """`least_at(distance, offset to start from, is_wanted)` solves. `room` is up to the bound."""

    def trial(old: _Search) -> _Search:
        d = old.distance
        reach = jnp.minimum(d, 2 * jnp.maximum(old.inner, first))
        there = least_at(d, reach * old.heading, old.trials > 0)
        is_inside = there.is_feasible & (there.height < 1)
        inner = jnp.where(is_inside, d, old.inner)
        outer = jnp.where(is_inside, old.outer, d)
        is_walled = jnp.where(is_inside, old.is_walled, there.is_excluded)

        power = ratio(d * there.slope, there.height)
        has_model = there.is_least & (there.height > 0) & (power > 0) & (power < jnp.inf)
        blind = jnp.where(is_inside, GROWTH, jnp.full_like(d, 1 / GROWTH))
        factor = jnp.where(has_model, there.height ** (-1 / power), blind)
        new = jnp.minimum(d * jnp.clip(factor, SHRINK, GROWTH), room)
        is_close = has_model & (abs(factor - 1) < CLOSE) & (abs(there.height - 1) < 4 * CLOSE)
        is_narrow = outer - inner <= NARROW * jnp.maximum(inner, NARROW * first)
        ends = [
            (there.is_feasible & (there.height < -DIP), jnp.nan),
            (is_inside & (d >= room), room),
            (is_close, new),
            (is_narrow, jnp.where(is_walled, inner, jnp.nan)),
            (is_inside & (tree.epsilon(d) * d > first) & (outer == jnp.inf), room),
            (old.trials == 1, jnp.nan),
        ]
        conditions, answers = zip(*ends, strict=True)
        within = jnp.where((new > inner) & (new < outer), new, (inner + outer) / 2)
        return _Search(
            distance=jnp.select(conditions, [jnp.asarray(a, d.dtype) for a in answers], within),
            inner=inner,
            outer=outer,
            heading=jnp.where(there.is_least, there.offset / d, old.heading),
            is_walled=is_walled,
            trials=jnp.where(jnp.any(jnp.stack(conditions)), 0, old.trials - 1),
        )

    zero = jnp.zeros_like(room)
    trials = jnp.where(room > 0, jnp.int32(MOST_TRIALS), 0)
    start = _Search(jnp.minimum(first, room), zero, zero + jnp.inf, heading, zero > 0, trials)
    last = while_loop(lambda now: now.trials > 0, trial, start)
    return jnp.where(room >= 0, last.distance, jnp.nan)
