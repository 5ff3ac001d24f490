"""Long moves from a point where Newton's step says nothing, tried in turn until one is lower.

The first rung is the origin, at the bottom of a bowl where x has no size to compare a step with.
The next lie both ways along a direction of negative curvature, ever nearer. The last make each
variable that has no effect ever smaller and larger, since it may be on a plateau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import powers
from jaxcg._base.code import first_of
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.flow import while_loop
from jaxcg._compile.objective import Objective
from jaxcg._core.convergence.flat import MOST_SHRINKS
from jaxcg._core.differences import Centre
from jaxcg._core.status import Finding

SADDLE = 1  # the first rung of that kind
PLATEAU = SADDLE + 2 * 9  # nine lengths, each an eighth of the last, span all falls that show
FOR_EACH = 2 * MOST_SHRINKS  # the rungs of one variable
END = 2**20


class Moves(NamedTuple):
    down: Array  # a direction of negative curvature
    longest: Array  # the multiple of it that would gain the whole value, or zero if there is none
    idle: Array  # the variables that have no effect over their own size
    vanished: Array  # whether the value has fallen to nothing
    visible: Array  # the least fall that counts


class Lower(NamedTuple):
    finding: Array  # PASSED if no move is lower, and NONE if the evaluations ran out
    evaluations: Array
    move: Array
    fall: Array


def _firsts(moves: Moves) -> Array:
    """The first rung of each variable."""
    return PLATEAU + FOR_EACH * jnp.arange(moves.idle.size, dtype=jnp.int32)


def _next_rung(moves: Moves, rung: Array) -> Array:
    """The first from `rung` on that is worth an evaluation."""
    rung = jnp.where((rung < SADDLE) & ~moves.vanished, SADDLE, rung)
    rung = jnp.where((rung >= SADDLE) & (moves.longest == 0), jnp.maximum(rung, PLATEAU), rung)
    firsts = _firsts(moves)
    own = jnp.where(moves.idle & (rung < firsts + FOR_EACH), jnp.maximum(rung, firsts), END)
    return jnp.where(rung < PLATEAU, rung, jnp.min(own))


def _move(moves: Moves, x: Array, rung: Array) -> Array:
    sign = 1 - 2 * (rung & 1)
    length = sign.astype(x.dtype) * powers.exp2(-3 * ((rung - SADDLE) >> 1), x.dtype)
    own = rung - _firsts(moves)
    factor = powers.exp2(2 * sign * ((own >> 1) + 1), x.dtype)
    of_idle = jnp.where((own >= 0) & (own < FOR_EACH), (factor - 1) * x, 0)
    off_saddle = length * moves.longest * moves.down
    return jnp.where(rung < SADDLE, -x, jnp.where(rung < PLATEAU, off_saddle, of_idle))


def descend(objective: Objective, centre: Centre, moves: Moves, budget: Array) -> Lower:
    x = flatten(centre.x)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        rung, count, fall = carry
        return (rung < END) & (count < budget) & ~(fall > moves.visible)

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rung, count, _ = carry
        value, _ = objective(centre.moved_by(unflatten(_move(moves, x, rung), centre.x)))
        fall = (centre.value - value).astype(x.dtype)
        return jnp.where(fall > moves.visible, rung, _next_rung(moves, rung + 1)), count + 1, fall

    first = _next_rung(moves, jnp.int32(0)), jnp.int32(0), jnp.zeros_like(moves.visible)
    rung, count, fall = while_loop(goes_on, turn, first)
    finding = first_of(
        (rung >= END, Finding.PASSED),
        (~(fall > moves.visible), Finding.NONE),
        ((rung >= SADDLE) & (rung < PLATEAU), Finding.SADDLE),
        otherwise=Finding.LOWER,
    )
    return Lower(finding, count, _move(moves, x, rung), fall)
