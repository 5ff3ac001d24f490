"""The interval that holds a minimiser of the line, and where in it to try next."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Scalar, ratio
from jaxcg.linesearch._line import Line, Trial

GROWTH = 10.0  # of an expansion or of a retreat from NaN, when interpolation has nothing to say
PATIENT_TRIALS = 4  # after these, the growth is squared at each trial, to span any scale quickly
REACH = 10.0  # an extrapolation may go this many times further than a blind expansion
SHRINK = 0.66  # bisect unless two trials shrink the bracket to this; Moré and Thuente's constant
MARGIN = 1e-3  # keeps a trial off the far end of the bracket
WALL = 0.01  # a parabola's minimum this near the low end shows a wall
INFORMATIVE = 1e3  # a difference of values is interpolated only above this many rounding errors


class Bracket(NamedTuple):
    """`low` has an acceptable value and goes downhill. Once `closed`, `other` lies past a minimum.

    Until then `other` is the previous `low`, from which to extrapolate.
    """

    low: Trial
    other: Trial
    closed: Array

    @classmethod
    def at_origin(cls, line: Line) -> "Bracket":
        origin = Trial(jnp.zeros_like(line.value), line.value, line.slope)
        return cls(origin, origin, jnp.array(False))

    @property
    def width(self) -> Array:
        return abs(self.other.step - self.low.step)

    def including(self, trial: Trial, too_far: Array) -> "Bracket":
        inside = (trial.step > self.low.step) & (~self.closed | (trial.step < self.other.step))
        other = tree.where(too_far, trial, tree.where(self.closed, self.other, self.low))
        new = Bracket(tree.where(too_far, self.low, trial), other, self.closed | too_far)
        return tree.where(inside, new, self)


def more_rounding(line: Line, trial: Trial) -> Array:
    """What a value that has fallen far below zero adds to the rounding error at the origin."""
    return jnp.finfo(line.value.dtype).eps * jnp.maximum(abs(trial.value) - abs(line.value), 0)


def growth(count: Array, dtype: jnp.dtype) -> Array:
    factor = jnp.asarray(GROWTH, dtype)
    for squarings in range(1, int(math.log2(jnp.finfo(dtype).maxexp / 32)) + 1):  # `**` is slow
        factor = jnp.where(count >= PATIENT_TRIALS + squarings, GROWTH**2**squarings, factor)
    return factor


def _interpolate(line: Line, a: Trial, b: Trial, aim: Scalar) -> tuple[Array, Array]:
    """Where the slope reaches `aim` on a cubic through `a` and `b`, as a fraction of the way.

    The fraction is not positive when there is no such point. With it comes whether `b` is on a wall
    or a plateau, which a cubic fits badly.
    """
    span = b.step - a.step
    start = aim - a.slope
    # In these units the slope is -1 at 0 and `end` at 1, and the value changes by `rise`.
    end = ratio(b.slope - aim, start)
    rise = ratio(ratio(b.value - a.value, span) - aim, start)
    rounding = line.rounding + more_rounding(line, a)
    informative = abs(span) * (start + abs(b.slope)) > INFORMATIVE * rounding
    rise = jnp.where(informative, rise, (end - 1) / 2)  # a parabola, by the slopes alone
    square = 3 * rise + 2 - end
    cube = end - 1 - 2 * rise
    size = jnp.maximum(1, abs(square))
    discriminant = (square / size) ** 2 + 3 * (cube / size) / size
    root = size * jnp.sqrt(jnp.maximum(discriminant, 0))
    cubic = jnp.where(square > 0, ratio(1.0, square + root), ratio(root - square, 3 * cube))
    secant = ratio(1.0, 1 + end)
    fraction = jnp.where(discriminant >= 0, cubic, secant)
    wall = 2 * WALL * (rise + 1) > 1
    plateau = abs(rise) + abs(end) < WALL
    return jnp.where(jnp.isfinite(fraction), fraction, 0), wall | plateau


def next_step(line: Line, bracket: Bracket, aim: Scalar, count: Array, bisect: Array) -> Array:
    """The step at which the slope is expected to be `aim`, safeguarded."""
    low, other, closed = bracket
    near, far = tree.where(closed, (low, other), (other, low))
    fraction, misfit = _interpolate(line, near, far, aim)
    factor = growth(count, low.step.dtype)

    beyond = near.step + fraction * bracket.width
    least = jnp.where(count < 2, 1 + MARGIN, jnp.maximum(2, factor / GROWTH)) * low.step
    expanded = jnp.where(
        fraction > 1, jnp.clip(beyond, least, REACH * factor * low.step), factor * low.step
    )

    fraction = jnp.minimum(fraction, jnp.where(misfit, 1 / factor, 1 - MARGIN))
    within = low.step + fraction * bracket.width
    halved = jnp.where(
        other.step > GROWTH * low.step,
        jnp.sqrt(low.step) * jnp.sqrt(other.step),
        low.step + bracket.width / 2,
    )
    halved = jnp.where(low.step > 0, halved, other.step / jnp.where(other.finite, 2, factor))
    fitted = other.finite & (within > low.step) & ~bisect
    return jnp.where(closed, jnp.where(fitted, within, halved), expanded)
