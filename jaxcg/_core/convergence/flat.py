"""The third stage: long moves, for the places where curvature says nothing.

At the bottom of a bowl about zero, x has no size to compare a step with. On a plateau, such as
that of a rate so high that its term has died out, a variable has no slope and no curvature. And
the slope of a value that falls for ever, such as `-log x`, at last underflows to zero.

Far away the objective may have lost its digits, as where two columns have become nearly parallel.
So a lower value counts only if it follows the slope to a second point nearby.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import powers, ranges, tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree
from jaxcg._core.convergence.slope import Slopes
from jaxcg._core.convergence.stage import Stage
from jaxcg._core.convergence.tolerances import VANISHED, Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.search import Evaluation
from jaxcg._core.status import Finding

MOST_SHRINKS = 12  # each to a quarter, which spans seven orders of magnitude
NEARBY = 1 / 16  # of the variables that have moved. Less leaves the rounding errors as they were
AGREEMENT = 0.1  # of the change in the value between the two points
ORIGIN, OUTWARDS, INWARDS = 0, 1, 2  # the moves. Each further one goes further inwards


class Moves(NamedTuple):
    tolerances: Tolerances
    linear: Tree  # the variables whose slope hardly changed over the first difference
    worthless: Array  # the most that such a slope may gain, if it is to count as none
    after_origin: Array  # the next move, if there is one
    allowed: Array  # the fall in the value that does not count
    visible: Array  # the least change in the value that is no noise


class Flat(NamedTuple):
    finding: Array
    evaluations: Array
    move: Array
    again: Array  # whether the move is made a second time
    there: Evaluation  # the last one
    slope: Array  # there, with respect to the logarithm of the move's factor


def _finding_before(move: Array) -> Array:
    return first_of((move >= INWARDS + MOST_SHRINKS, Finding.PASSED), otherwise=Finding.NONE)


def _is_lost(grad: Array) -> Array:
    """Whether a slope is zero, or so small that its change over a difference underflows."""
    return abs(grad) < ranges.least_exact(grad.real.dtype)


def _idle(centre: Centre, linear: Tree, worthless: Array) -> Tree:
    """The variables that may be on a plateau."""

    def of_leaf(x: Array, grad: Array, linear: Array) -> Array:
        gains_nothing = abs(grad) * abs(x).astype(worthless.dtype) <= worthless
        return linear & (x != 0) & (gains_nothing | _is_lost(grad))

    return jax.tree.map(of_leaf, centre.tangent(centre.x), centre.uphill, linear)


def _begin(centre: Centre, tolerances: Tolerances, slopes: Slopes, aux: Any) -> tuple[Moves, Flat]:
    allowed = tolerances.allowed_gain(slopes.norm2, slopes.noise)
    worthless = allowed + float(tree.size(centre.x)) * slopes.scales.curvature
    grad = centre.uphill

    idle = _idle(centre, slopes.linear, worthless)
    level = jax.tree.map(lambda idle, grad: idle & _is_lost(grad), idle, grad)
    after_origin = first_of(
        (tree.any_true(level), jnp.int32(OUTWARDS)),
        (tree.any_true(idle), jnp.int32(INWARDS)),
        otherwise=jnp.int32(INWARDS + MOST_SHRINKS),
    )
    # At the bottom of a bowl, `g·x` is the value times the power of the bowl.
    along_x = abs(tree.dot(grad, centre.wide_x))
    vanished = jnp.maximum(tolerances.value, along_x / 8) < VANISHED * tolerances.decrease
    move = jnp.where(vanished, ORIGIN, after_origin)
    here = Evaluation(value=centre.value, grad=centre.grad, aux=aux)
    first = Flat(
        finding=_finding_before(move),
        evaluations=jnp.int32(0),
        move=move,
        again=jnp.array(False),
        there=here,
        slope=jnp.zeros_like(allowed),
    )
    visible = tolerances.visible_gain(slopes.norm2, slopes.noise)
    return Moves(tolerances, slopes.linear, worthless, after_origin, allowed, visible), first


def last_evaluation(centre: Centre, now: Flat) -> Evaluation:
    return now.there


def _factor(moves: Moves, now: Flat) -> Array:
    doublings = jnp.where(now.move == OUTWARDS, 4, -2 * (now.move - OUTWARDS))
    factor = powers.exp2(doublings, moves.allowed.dtype)
    factor = jnp.where(now.again, factor * (1 + NEARBY), factor)
    return jnp.where(now.move == ORIGIN, moves.tolerances.eps, factor)


def point(centre: Centre, moves: Moves, now: Flat) -> Tree:
    def pick(idle: Array, grad: Array, moved: Array, same: Array) -> Array:
        wanted = (now.move == ORIGIN) | (idle & ((now.move >= INWARDS) | _is_lost(grad)))
        return jnp.where(wanted, moved, same)

    x = centre.wide_x
    idle = _idle(centre, moves.linear, moves.worthless)
    moved = tree.scale(_factor(moves, now), x)
    return centre.place(jax.tree.map(pick, idle, centre.uphill, moved, x))


def _slope_of_move(centre: Centre, moves: Moves, now: Flat, x: Tree, grad: Tree) -> Array:
    """`Σ gᵢ xᵢ` over the variables that have made the whole move, with no bound in their way."""

    def of_leaf(x: Array, aim: Array) -> Array:
        return jnp.where(abs(x.astype(aim.dtype) - aim) <= moves.tolerances.eps * abs(aim), aim, 0)

    aims = tree.scale(_factor(moves, now), centre.wide_x)
    return tree.dot(grad, jax.tree.map(of_leaf, x, aims))


def _follows_its_slope(moves: Moves, old: Flat, value: Array, slope: Array, fall: Array) -> Array:
    """Whether the trapezoid rule holds from the last point to this one."""
    change = value - old.there.value.astype(value.dtype)
    error = abs(change - math.log1p(NEARBY) * (old.slope + slope) / 2)
    return error <= AGREEMENT * (abs(change) + NEARBY * fall) + moves.visible


def _advance(centre: Centre, moves: Moves, old: Flat, x: Tree, there: Evaluation) -> Flat:
    eps = moves.tolerances.eps
    at_origin = old.move == ORIGIN
    grad = centre.as_direction(there.grad)
    idle = _idle(centre, moves.linear, moves.worthless)

    def flattens(idle: Array, there: Array, here: Array) -> Array:
        """In a bowl the slope is gentler nearer zero, and on a plateau it is not."""
        vanishes = abs(there) <= eps**0.5 * abs(here)
        return jnp.where(at_origin, vanishes, ~idle | (abs(there) < abs(here)))

    with tree.reducing_in_turn(there.value, x):
        flatter = tree.all_true(jax.tree.map(flattens, idle, grad, centre.uphill))
        # On a convex bowl that is zero at the origin, the value is at most `g·x`.
        most = eps * tree.dot(grad, centre.wide_x)
        slope = _slope_of_move(centre, moves, old, x, grad)
        overflows = ~tree.all_finite(x)
    value = there.value.astype(moves.allowed.dtype)
    fall = centre.value.astype(value.dtype) - value
    falls = ~at_origin & (fall > moves.allowed)
    unmoved = (abs(fall) <= moves.allowed) & ~flatter
    is_lower = falls & jnp.isfinite(fall + most)
    confirmed = old.again & is_lower & _follows_its_slope(moves, old, value, slope, fall)
    again = is_lower & ~old.again
    move = jnp.where(at_origin, moves.after_origin, jnp.where(again, old.move, old.move + 1))
    finding = first_of(
        (at_origin & flatter & (value >= 0) & (value <= most), Finding.MINIMUM),
        (falls & overflows, Finding.ENDLESS),
        (confirmed, Finding.LOWER),
        ((old.move >= INWARDS) & ~unmoved & ~again, Finding.PASSED),
        otherwise=_finding_before(move),
    )
    move = jnp.where(finding == Finding.NONE.value, move, old.move)
    return Flat(
        finding=finding,
        evaluations=old.evaluations + 1,
        move=move,
        again=again | confirmed,
        there=there,
        slope=slope,
    )


STAGE = Stage(begin=_begin, point=point, advance=_advance)
