"""Tells rounding from change, and slow progress from none."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.state import Record

# These were set by measurement on CUTEst. The first two are powers of the rounding unit.
SLACK = 0.8  # the rise that a search may always take for rounding: 3e-13, or 3e-6 in float32
MAX_NOISE = 0.4  # the most that it may, once a failure has shown as much: 5e-7, or 2e-3
JITTER_MARGIN = 8.0  # over the rise that a failed search has seen
NOISE_ERRORS = 100.0  # the rounding errors that make up that noise

PATIENCE = 10  # iterations with no new low, in the value or in the gradient
LEARNED_PATIENCE = 30  # quasi-Newton steps still find lows among the last digits of x
PATIENCE_SHARE = 4  # and one more for every so many iterations run: hard problems wander more
MOST_TRIES = 3  # failed searches in a row that found nothing, under a learned metric
MAX_FAILURES = 8  # failed searches in a row that still found a lower point


def epsilon(x: Tree, value: Array) -> float:
    """The rounding unit of the value. Half-precision leaves are taken to be widened before use."""
    return max(tree.epsilon(value), min(tree.epsilon(x), float(jnp.finfo(jnp.float32).eps)))


def begin(value: Array, norm: Array) -> Record:
    return Record(
        first_value=value,
        first_norm=norm,
        lowest_value=value,
        lowest_norm=norm,
        noise=jnp.zeros_like(value),
        idle=jnp.int32(0),
        failures=jnp.int32(0),
    )


def rounding(record: Record, value: Array, eps: float) -> Array:
    """The size of one rounding error in the value."""
    return jnp.maximum(eps * abs(value), record.noise / NOISE_ERRORS)


def slack(record: Record, value: Array, eps: float) -> Array:
    """How far the value may rise. It is counted from the lowest, so that rises cannot add up."""
    allowed = jnp.maximum(eps**SLACK * abs(value), record.noise)
    above_lowest = allowed - (value - record.lowest_value)
    above_first = eps**SLACK * abs(record.first_value) - (value - record.first_value)
    return jnp.maximum(jnp.minimum(above_lowest, above_first), 0)


def update(
    record: Record, value: Array, norm: Array, failed: Array, jitter: Array, eps: float
) -> Record:
    # A value near zero may be a difference of terms as large as the first value.
    most = jnp.maximum(eps**MAX_NOISE * abs(value), eps**SLACK * abs(record.first_value))
    noise = jnp.where(failed, jnp.maximum(record.noise, JITTER_MARGIN * jitter), record.noise)
    new_low = (value < record.lowest_value) | (norm < record.lowest_norm)
    return record._replace(
        lowest_value=jnp.minimum(record.lowest_value, value),
        lowest_norm=jnp.minimum(record.lowest_norm, norm),
        noise=jnp.minimum(noise, most),
        idle=jnp.where(new_low, 0, record.idle + 1),
        failures=jnp.where(failed, record.failures + 1, 0),
    )


def stalled(record: Record, moved: Array, iterations: Array, learns: bool) -> Array:
    """A failed search is followed by one along -g, and that one has to find something.

    A learned metric is given a second try before it is dropped.
    """
    stuck = record.failures >= jnp.where(moved, MAX_FAILURES, MOST_TRIES - (not learns))
    return stuck | (
        record.idle >= (LEARNED_PATIENCE if learns else PATIENCE) + iterations // PATIENCE_SHARE
    )
