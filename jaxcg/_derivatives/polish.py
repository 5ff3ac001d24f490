"""Newton's method, which takes a solution the last way to the minimum before it is differentiated.

A run may stop short: at a loose `gtol`, or at one that means little in some variable's units. The
Hessian there is not that of the minimum. Along a symmetry it is not even singular, and an exact
solve with it is simply wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.tree import Tree
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._derivatives.linear import Operator, conjugate_gradients, norm, shifted
from jaxcg._derivatives.scaling import Scaling

MOST_STEPS = 30
FORCING = 1e-2  # the share of the gradient that each linear solve may leave
NEAR = 1e-2  # of the size of x: a longer step that is left shows that x is no minimum


class Polished(NamedTuple):
    centre: Centre
    step: Tree  # the one that is left, scaled
    slope: Array  # the norm of the scaled gradient
    fraction: Array  # of Newton's step, to try next. Zero when no more is to be had
    tries: Array


def meets_a_bound(centre: Centre, offset: Tree) -> Array:
    ahead = jax.tree.map(tree.narrow, tree.add(centre.wide_x, offset), centre.x)
    return tree.any_true(jax.tree.map(jnp.not_equal, ahead, centre.space.retract(ahead)))


def polish(
    evaluate: Callable[[Tree], Centre],
    hessian_at: Callable[[Tree], Operator],
    precondition: Operator,
    scaling: Scaling,
    first: Centre,
    tolerances: Tolerances,
    size: Array,
    goal: Array,
    limit: Array,
) -> Polished:
    """Step until the scaled gradient is `goal` times the `size` of x, or shrinks no more."""
    downhill = lambda centre: scaling.times(tree.negate(centre.uphill))

    def arrived(centre: Centre, tries: Array) -> Polished:
        step = downhill(centre)
        return Polished(centre, step, norm(step), jnp.ones_like(size), tries)

    def turn(old: Polished) -> Polished:
        centre = old.centre
        hessian = scaling.of_hessian(hessian_at(centre.x))
        # Levenberg's shift, of the order of the gradient, keeps the step off a line of symmetry.
        shift = jnp.minimum(10 * old.slope / size, FORCING) + tolerances.least_curvature
        newton = conjugate_gradients(
            shifted(lambda v: centre.tangent(hessian(v)), shift),
            downhill(centre),
            lambda r: centre.tangent(precondition(r)),
            least=0.0,
            atol=jnp.maximum(FORCING * old.slope, goal * size / 2),
            limit=limit,
        ).x
        offset = scaling.times(tree.scale(old.fraction, newton))
        new = arrived(evaluate(centre.moved_by(offset)), old.tries + 1)
        fall = (centre.value - new.centre.value).astype(size.dtype)
        rounding = tolerances.visible_gain(size**2, jnp.zeros_like(size))
        # The value is too coarse to judge the last steps, and one that meets a bound may raise it.
        nearer = (new.slope < old.slope / 2) | meets_a_bound(centre, offset)
        better = (fall > rounding) | (nearer & (fall > -((NEAR * size) ** 2)))
        is_long = old.fraction * norm(newton) > NEAR * size
        fraction = jnp.where(is_long, old.fraction / 4, 0)
        refused = old._replace(
            step=tree.where(is_long, newton, old.step), fraction=fraction, tries=new.tries
        )
        return tree.where(better & jnp.isfinite(new.slope), new, refused)

    def goes_on(now: Polished) -> Array:
        return (
            (now.slope > goal * size) & (now.fraction > 0) & (now.tries < MOST_STEPS) & (limit > 0)
        )

    return while_loop(goes_on, turn, arrived(first, jnp.int32(0)))
