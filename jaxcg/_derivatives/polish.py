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
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._derivatives.linear import Operator, conjugate_gradients, norm, shifted
from jaxcg._derivatives.scaling import Scaling

MOST_STEPS = 30
FORCING = 1e-2  # the share of the gradient that each linear solve may leave
NEAR = 1e-2  # of the size of x: a longer step that is left shows that x is no minimum
SMALL = 1e-3  # `Σ Hᵢᵢ xᵢ²` over the value, below which x is near zero in its own units


def finest(eps: float) -> float:
    """The least share of x that its error can be brought to: 2e-13, or 1e-6 in float32."""
    return min(max(8 * eps, 2e-13), 0.03)


class Polished(NamedTuple):
    centre: Centre
    step: Tree  # the one that is left, scaled
    slope: Array  # the norm of the scaled gradient
    fraction: Array  # of Newton's step, to try next. Zero when no more is to be had
    tries: Array


def meets_a_bound(centre: Centre, offset: Tree) -> Array:
    ahead = jax.tree.map(tree.narrow, tree.add(centre.wide_x, offset), centre.x)
    return tree.any_true(jax.tree.map(jnp.not_equal, ahead, centre.space.retract(ahead)))


def _downhill(scaling: Scaling, centre: Centre, held: Tree) -> Tree:
    return tree.without(held, scaling.times(tree.negate(centre.uphill)))


def arrived(scaling: Scaling, centre: Centre, held: Tree, tries: Array | int = 0) -> Polished:
    step = _downhill(scaling, centre, held)
    slope = norm(step)
    return Polished(centre, step, slope, jnp.ones_like(slope), jnp.asarray(tries, jnp.int32))


class Polisher(NamedTuple):
    """Newton's method on one objective, in the units of its `scaling`."""

    evaluate: Callable[[Tree], Centre]
    hessian_at: Callable[[Tree], Operator]
    precondition: Operator
    scaling: Scaling
    tolerances: Tolerances
    norm2: Array  # Σ Hᵢᵢ xᵢ²
    goal: Array  # for the scaled gradient, as a share of the `size`
    limit: Array  # on the steps of a linear solve

    @property
    def size(self) -> Array:
        """That of the terms in the scaled gradient, by which its rounding goes."""
        return jnp.sqrt(self.norm2 + self.tolerances.value)

    @property
    def extent(self) -> Array:
        """That of x. A symmetry's curvature is about the gradient over it."""
        return jnp.sqrt(self.norm2 + SMALL * self.tolerances.value)

    def zero(self, slope: Array) -> Array:
        """The scaled curvature that a gradient of norm `slope` could explain."""
        return finest(self.tolerances.eps) / 2 + 4 * ratio(slope, self.extent)

    def _newton_step(self, old: Polished, held: Tree) -> Tree:
        centre = old.centre
        hessian = self.scaling.of_hessian(self.hessian_at(centre.x))
        free = lambda v: tree.without(held, centre.tangent(v))
        # Levenberg's shift keeps the gradient, and its rounding, from moving x along a symmetry.
        for_rounding = self.tolerances.least_curvature * (self.size / self.extent) ** 2
        shift = jnp.minimum(10 * old.slope / self.extent + for_rounding, FORCING)
        return conjugate_gradients(
            shifted(lambda v: free(hessian(v)), shift),
            _downhill(self.scaling, centre, held),
            lambda r: free(self.precondition(r)),
            least=0.0,
            atol=jnp.maximum(FORCING * old.slope, self.goal * self.size / 2),
            limit=self.limit,
        ).x

    def polish(self, first: Centre, held: Tree) -> Polished:
        """Step until the `goal` is met, or the gradient shrinks no more. `held` variables stay."""
        size = self.size

        def turn(old: Polished) -> Polished:
            centre = old.centre
            newton = self._newton_step(old, held)
            offset = self.scaling.times(tree.scale(old.fraction, newton))
            new = arrived(self.scaling, self.evaluate(centre.moved_by(offset)), held, old.tries + 1)
            fall = (centre.value - new.centre.value).astype(size.dtype)
            rounding = self.tolerances.visible_gain(size**2, jnp.zeros_like(size))
            # The value is too coarse to judge the last steps, and meeting a bound may raise it.
            nearer = (new.slope < old.slope / 2) | meets_a_bound(centre, offset)
            better = (fall > rounding) | (nearer & (fall > -((NEAR * size) ** 2)))
            is_long = old.fraction * norm(newton) > NEAR * size
            fraction = jnp.where(is_long, old.fraction / 4, 0)
            refused = old._replace(
                step=tree.where(is_long, newton, old.step), fraction=fraction, tries=new.tries
            )
            return tree.where(better & jnp.isfinite(new.slope), new, refused)

        def goes_on(now: Polished) -> Array:
            can = (now.fraction > 0) & (now.tries < MOST_STEPS) & (self.limit > 0)
            return can & (now.slope > self.goal * size)

        return while_loop(goes_on, turn, arrived(self.scaling, first, held))
