"""The third stage: long moves towards zero, for the places where curvature says nothing.

At the bottom of a bowl about zero, x has no size to compare a step with. On a plateau, such as
that of a rate so high that its term has died out, a variable has no slope and no curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import powers, tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree
from jaxcg._core.convergence.slope import Slopes
from jaxcg._core.convergence.stage import Stage
from jaxcg._core.convergence.tolerances import VANISHED, Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.search import Evaluation
from jaxcg._core.status import Finding

MOST_SHRINKS = 12  # each to a quarter, which spans seven orders of magnitude


class Moves(NamedTuple):
    """The moves to make: to the origin, if that may be the minimum, and then off a plateau."""

    tolerances: Tolerances
    to_origin: Array
    idle: Tree  # the variables that may be on a plateau
    any_idle: Array
    allowed: Array  # the fall in the value that does not count


class Flat(NamedTuple):
    finding: Array
    evaluations: Array
    there: Evaluation  # the last one


def _moves(centre: Centre, tolerances: Tolerances, slopes: Slopes) -> Moves:
    allowed = tolerances.allowed_gain(slopes.norm2, slopes.noise)
    worthless = allowed + float(tree.size(centre.x)) * slopes.scales.curvature

    def is_idle(x: Array, grad: Array, linear: Array) -> Array:
        return linear & (x != 0) & (abs(grad) * abs(x).astype(allowed.dtype) <= worthless)

    idle = jax.tree.map(is_idle, centre.tangent(centre.x), centre.uphill, slopes.linear)
    # At the bottom of a bowl, `g·x` is the value times the power of the bowl.
    along_x = abs(tree.dot(centre.uphill, centre.wide_x))
    to_origin = jnp.maximum(tolerances.value, along_x / 8) <= VANISHED * tolerances.decrease
    return Moves(tolerances, to_origin, idle, tree.any_true(idle), allowed)


def _begin(centre: Centre, tolerances: Tolerances, slopes: Slopes, aux: Any) -> tuple[Moves, Flat]:
    moves = _moves(centre, tolerances, slopes)
    finding = first_of((moves.to_origin | moves.any_idle, Finding.NONE), otherwise=Finding.PASSED)
    here = Evaluation(value=centre.value, grad=centre.grad, aux=aux)
    return moves, Flat(finding=finding, evaluations=jnp.int32(0), there=here)


def _shrinks(moves: Moves, now: Flat) -> Array:
    """How many times the idle variables are shrunk in this move. Zero is for the origin."""
    return now.evaluations + (~moves.to_origin).astype(jnp.int32)


def _point(centre: Centre, moves: Moves, now: Flat) -> Tree:
    shrinks = _shrinks(moves, now)
    dtype = moves.allowed.dtype
    factor = jnp.where(shrinks == 0, moves.tolerances.eps, powers.exp2(-2 * shrinks, dtype))
    pick = lambda idle, shrunk, same: jnp.where(idle | (shrinks == 0), shrunk, same)
    x = centre.wide_x
    return centre.place(jax.tree.map(pick, moves.idle, tree.scale(factor, x), x))


def _advance(centre: Centre, moves: Moves, old: Flat, x: Tree, there: Evaluation) -> Flat:
    eps = moves.tolerances.eps
    shrinks = _shrinks(moves, old)
    grad = centre.as_direction(there.grad)

    def flattens(idle: Array, there: Array, here: Array) -> Array:
        """In a bowl the slope is gentler nearer zero, and on a plateau it is not."""
        at_origin = abs(there) <= eps**0.5 * abs(here)
        return jnp.where(shrinks == 0, at_origin, ~idle | (abs(there) < abs(here)))

    with tree.reducing_in_turn(there.value, x):
        flatter = tree.all_true(jax.tree.map(flattens, moves.idle, grad, centre.uphill))
        # On a convex bowl that is zero at the origin, the value is at most `g·x`.
        most = eps * tree.dot(grad, centre.wide_x)
    value = there.value.astype(moves.allowed.dtype)
    fall = centre.value.astype(value.dtype) - value
    unmoved = (abs(fall) <= moves.allowed) & ~flatter & (shrinks < MOST_SHRINKS)
    finding = first_of(
        ((shrinks == 0) & flatter & (value >= 0) & (value <= most), Finding.MINIMUM),
        ((shrinks == 0) & moves.any_idle, Finding.NONE),
        (shrinks == 0, Finding.PASSED),
        ((fall > moves.allowed) & jnp.isfinite(fall + most), Finding.LOWER),
        (unmoved, Finding.NONE),
        otherwise=Finding.PASSED,
    )
    return Flat(finding=finding, evaluations=old.evaluations + 1, there=there)


def last_point(centre: Centre, moves: Moves, now: Flat) -> Tree:
    return _point(centre, moves, now._replace(evaluations=now.evaluations - 1))


STAGE = Stage(begin=_begin, point=_point, advance=_advance)
