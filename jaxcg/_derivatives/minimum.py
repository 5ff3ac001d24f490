"""Newton's method, which takes a solution the last way to the minimum before it is differentiated.

A run may stop short: at a loose `gtol`, or at one that means little in some variable's units. The
Hessian there is not that of the minimum. Along a symmetry it is not even singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.curvature.operator import Centre
from jaxcg._core.spaces.box import Box
from jaxcg._derivatives.active_set import face_at
from jaxcg._derivatives.inverses import Inverse, Local, norm

MOST_STEPS = 40
NEAR = 1e-2  # of the extent of x. The value is too coarse to judge a shorter step
STALLED = 0.9  # a short step that is this share of the one before is all rounding


class Minimum(NamedTuple):
    x: Tree
    value: Array
    grad: Tree
    local: Local

    def centre(self, box: Box) -> Centre:
        return Centre(face_at(box, self.x, self.grad), self.x, self.grad)

    @property
    def extent(self) -> Array:
        """The size, in units, of the terms whose rounding makes the gradient's."""
        return jnp.sqrt(self.local.norm2 + abs(self.value))

    def ahead(self, box: Box, fraction: Array) -> Tree:
        """At this `fraction` of Newton's step."""
        offset = tree.multiply(self.local.units, tree.scale(fraction, self.local.step))
        return self.centre(box).moved_by(offset)


class _Polish(NamedTuple):
    at: Minimum
    first_units: Tree
    fraction: Array  # of Newton's step, to try next. It is zero when no more is to be had
    steps: Array


def _distance(start: Tree, last: _Polish) -> Array:
    """How far x has moved, as a share of its extent. It is infinite if a variable has slid."""
    units = last.at.local.units
    move = tree.widened(tree.subtract(last.at.x, start), tree.scalar_dtype(start))
    length = norm(tree.multiply(jax.tree.map(jnp.reciprocal, units), move))

    def is_another(x: Array, move: Array, old: Array, new: Array) -> Array:
        """A variable along which a symmetry lies has a unit that is all error, and so is long."""
        return (abs(move) > NEAR * abs(x)) & ((old > 2 * new) | (new > 2 * old))

    others = jax.tree.map(is_another, start, move, last.first_units, units)
    return jnp.where(tree.any_true(others), jnp.inf, tree.ratio(length, last.at.extent))


def polished(
    objective: Objective, box: Box, inverse: Inverse, x: Tree, goal: Array, moves: Array
) -> tuple[Minimum, Array]:
    """The minimum, to within `goal` of its extent if it `moves` at all, and its `_distance`."""
    dtype = tree.scalar_dtype(x)

    def measured(x: Tree) -> Minimum:
        (value, _), grad = objective.with_grad(x)
        grad = box.finite(grad, x)
        local = inverse.measured(Centre(face_at(box, x, grad), x, grad), goal)
        return Minimum(x, value.astype(dtype), grad, local)

    def turn(old: _Polish) -> _Polish:
        new = measured(old.at.ahead(box, old.fraction))
        is_first = old.steps == 0
        before, after = norm(old.at.local.step), norm(new.local.step)
        is_short = old.fraction * before <= NEAR * old.at.extent
        is_taken = is_first | (jnp.isfinite(after) & (is_short | (new.value < old.at.value)))
        has_stalled = ~is_first & (before <= NEAR * old.at.extent) & (after >= STALLED * before)
        goes_on = moves & (after > goal * new.extent) & ~has_stalled & ~new.local.is_saddle
        shorter = jnp.where(is_short, 0, old.fraction / 4)
        return _Polish(
            at=tree.where(is_taken, new, old.at),
            first_units=tree.where(is_first, new.local.units, old.first_units),
            fraction=jnp.where(is_taken, goes_on.astype(dtype), shorter),
            steps=old.steps + 1,
        )

    zero = jnp.zeros((), dtype)
    zeros = tree.zeros_like(tree.widened(x, dtype))
    units = jax.tree.map(jnp.real, zeros)
    local = Local(units, zero, zeros, jnp.array(False), inverse.unmeasured(x))
    first = _Polish(Minimum(x, zero, tree.zeros_like(x), local), units, zero + 1, jnp.int32(0))
    last = while_loop(lambda now: (now.fraction > 0) & (now.steps < MOST_STEPS), turn, first)
    return last.at, _distance(x, last)
