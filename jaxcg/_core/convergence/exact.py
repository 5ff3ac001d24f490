"""The examination of a small sum of squares, from its exact Hessian, to the same `tolerances`.

One evaluation gives the variables' scales, Newton's step and any negative curvature. Values alone
then show whether the point is a saddle or on a plateau, and only where it might be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import matrices, ranges, tree
from jaxcg._base.code import first_of
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.flow import while_loop
from jaxcg._base.matrices import product
from jaxcg._base.scattered import scattered
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Expansion, Objective
from jaxcg._core.convergence import ladder
from jaxcg._core.convergence.slope import SHORTER, noise_in
from jaxcg._core.convergence.tolerances import VANISHED, Tolerances, tolerances_at
from jaxcg._core.differences import Centre, Difference
from jaxcg._core.hessian import Hessian, equilibrated
from jaxcg._core.space import Space
from jaxcg._core.state import State
from jaxcg._core.status import Finding, is_running

GROWTH = 4.0  # of the shift, until the Hessian is positive definite
POWERS = 32  # of the inverse, each of which favours the most negative curvature by a third or more
GRADIENT_ROUNDINGS = 4.0
UNCERTAIN = 100.0  # the curvature that a relative error of one in x may give; from NIST's fits


class Verdict(NamedTuple):
    finding: Array  # NONE if the evaluations ran out
    evaluations: Array
    values: Array  # the evaluations that took no derivative
    excess: Array  # what is left to gain, over what is allowed
    move: Array  # to a lower point that was come upon, or else Newton's step
    fall: Array  # that the move gives or promises


def _shifted_root(hessian: Hessian, least: Array) -> tuple[Array, Array]:
    """The inverse root of `H + shift`, and the shift: `least`, or more if H is indefinite."""
    n = len(hessian.rows)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = GROWTH * carry[0]
        added = matrices.plus_diagonal(hessian.second, shift)
        return shift, *matrices.inverse_root(hessian.rows, added)

    fails = lambda carry: ~carry[2] & (carry[0] < GROWTH * n)
    first = least / GROWTH, jnp.zeros_like(hessian.second), jnp.array(False)
    shift, root, _ = while_loop(fails, attempt, first)
    return root, shift


class Flattest(NamedTuple):
    """The part of Newton's step that has the least curvature, at the worst."""

    curvature: Array
    length: Array


def _flattest(
    hessian: Hessian, root: Array, step: Array, shift: Array, least: Array, error: Array
) -> Flattest:
    """By one step of inverse iteration.

    Beside the floor of a curved valley, S has a curvature of about the `error` in x, which it would
    not have on the floor. So that much of it is not trusted, and nor is the shift beyond the least.
    """
    along = matrices.solve(root, step)
    along *= ratio(1.0, matrices.row_norms(along[None])[0])
    curvature = ratio(1.0, product(along, matrices.solve(root, along)))
    doubtful = jnp.clip(product(along, product(hessian.second, along)), 0, error)
    trusted = jnp.maximum(curvature - doubtful - (shift - least), least)
    return Flattest(trusted, product(along, step) * (curvature / trusted))


def _lowest_curvature(root: Array, wanted: Array) -> Array:
    """A unit vector along it, by inverse iteration."""

    def power(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v = matrices.solve(root, carry[1])
        return carry[0] + 1, v / jnp.max(abs(v))

    first = jnp.int32(0), scattered(root[0], jnp.int32(0))
    _, v = while_loop(lambda carry: wanted & (carry[0] < POWERS), power, first)
    return v * lax.rsqrt(product(v, v))


def _norm2(hessian: Hessian, x: Array, start: Array, tolerances: Tolerances) -> Array:
    """`Σ Hᵢᵢ xᵢ²`, less what x has grown by running off along a valley, as in `newton`."""
    at = lambda x: jnp.sum((hessian.weights * x) ** 2)
    return jnp.minimum(at(x), at(start) + tolerances.decrease / tolerances.least_curvature)


def _noise(
    objective: Objective, centre: Centre, hessian: Hessian, norm2: Array, tolerances: Tolerances
) -> Array:
    """What the quadratic model does not explain of the value, a short way off."""
    eps = tolerances.eps
    length2 = jnp.maximum(
        tolerances.difference(eps**0.5 / 2**SHORTER, norm2), eps * tolerances.value
    )
    offset = jnp.sqrt(length2 / hessian.units.size) * scattered(hessian.units, jnp.int32(0))
    x = centre.moved_by(unflatten(hessian.units * offset, centre.x))
    moved = flatten(x) - flatten(centre.x)
    offset = ratio(moved, hessian.units)
    image = product(offset, hessian.rows)
    difference = Difference(
        change=None,
        fall=(centre.value - objective(x)[0]).astype(moved.dtype),
        slope=product(flatten(centre.uphill), moved),
        curvature=product(image, image) + product(offset, product(hessian.second, offset)),
    )
    return noise_in(difference, tolerances)


def examine(
    space: Space,
    objective: Objective,
    expansion: Expansion,
    state: State,
    start: Tree,
    budget: Array,
) -> Verdict:
    """Examine the point of a run that began at `start`, with at most `budget` evaluations."""
    centre = Centre(space, state.x, state.value, state.grad)
    tolerances = tolerances_at(state)
    value = tolerances.value
    x = flatten(state.x)
    free = abs(jnp.sign(flatten(centre.tangent(scattered(state.x, jnp.int32(0))))))
    hessian = equilibrated(expansion.second_order(state.x), free)
    norm2 = _norm2(hessian, x, flatten(start), tolerances)
    # A search that failed has seen noise, but it may have taken a true rise for more.
    noise = jnp.fmin(_noise(objective, centre, hessian, norm2, tolerances), state.record.noise)
    tiny = ranges.least_exact(x.dtype)
    allowed, visible, allowed_step = tree.once(
        jnp.stack(
            [
                tolerances.allowed_gain(norm2, noise),
                tolerances.visible_gain(norm2, noise),
                tolerances.allowed_step(norm2, noise),
            ]
        )
        + tiny
    )

    # With the least shift, a gradient that is all rounding makes a step that is just allowed.
    rounding = GRADIENT_ROUNDINGS * tolerances.eps * jnp.sqrt(x.size * value / allowed_step)
    least = jnp.maximum(rounding, tolerances.eps**2)
    root, shift = _shifted_root(hessian, least)
    grad = hessian.units * flatten(centre.uphill)
    step = -matrices.solve(root, grad)
    gain = -product(grad, step) / 2
    steepest = jnp.max(grad**2)
    error = UNCERTAIN * (jnp.sqrt(steepest / (norm2 + value)) + tolerances.eps)
    flat = _flattest(hessian, root, step, shift, least, error)
    # Along a flat direction it costs little to round x, and the residuals' rounding averages out.
    share = jnp.minimum(flat.curvature + 1 / expansion.residuals, 1)
    flat_allowed = tolerances.allowed_gain(share * norm2, noise) + tiny
    longest = tolerances.longest_difference(norm2, noise)
    stuck = ~is_running(state.status) | (state.record.failures >= 2)  # Newton's step cannot help
    difference = jnp.where(stuck, longest, tolerances.eps * (norm2 + value))
    finding = first_of(
        (value <= allowed, Finding.MINIMUM),  # a sum of squares has no more to give
        (~(steepest <= tolerances.slope**2 * difference), Finding.SLOPE),
        (~(gain <= allowed), Finding.GAIN),
        (flat.curvature * flat.length**2 / 2 > flat_allowed, Finding.GAIN),
        (jnp.maximum(flat.length**2, product(step, step)) > allowed_step, Finding.STEP),
        otherwise=Finding.MINIMUM,
    )

    ends = (finding == Finding.MINIMUM.value) | ~is_running(state.status)
    looks = tree.once(ends & (value > allowed))
    curves_down = looks & (shift > least) & (shift * (norm2 + value) > visible)
    moves = ladder.Moves(
        down=hessian.units * _lowest_curvature(root, curves_down),
        longest=jnp.where(curves_down, jnp.sqrt(2 * GROWTH * value / shift), 0),
        idle=looks & (free > 0) & (x != 0) & ((hessian.weights * x) ** 2 <= 2 * GROWTH * allowed),
        vanished=value < VANISHED * tolerances.decrease,
        visible=visible,
    )
    lower = ladder.descend(objective, centre, moves, budget - 2)
    found = lower.finding != Finding.PASSED.value
    return Verdict(
        finding=first_of((budget < 2, Finding.NONE), (found, lower.finding), otherwise=finding),
        evaluations=(budget >= 2).astype(jnp.int32),
        values=(budget >= 2).astype(jnp.int32) + lower.evaluations,
        excess=gain / allowed,
        move=jnp.where(found, lower.move, hessian.units * step),
        fall=jnp.where(found, lower.fall, gain),
    )
