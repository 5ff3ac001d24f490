"""Fixes the gauge where a symmetry lies almost along a few variables.

An eigenvector of a nearly diagonal matrix is the usual case. The value depends on `x₂ / x₁`, so
where x₂ is near zero, x₁ has almost no curvature and gets a huge unit. Newton's steps and the
linear solve would then move x₁ far, and give the derivative at another minimum. So x₁ is held.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.flow import only_if, while_loop
from jaxcg._base.tree import Tree
from jaxcg._core.differences import Centre
from jaxcg._derivatives.linear import conjugate_gradients, norm
from jaxcg._derivatives.polish import FORCING, Polished, Polisher, arrived, finest
from jaxcg._derivatives.scaling import Scaling

LONG = 0.1  # of the value and of the largest variable: the most that a long difference changes
STIFFER = 4.0  # than its unit says, for a variable to be a candidate
MARGIN = 30.0  # over the error in a curvature. Less rejects the gauges of several eigenvectors
FAR = 0.05  # of x. A step this long may slide along a symmetry by its square, which is 0.25%


class Fixed(NamedTuple):
    polished: Polished
    held: Tree
    stays: Array  # whether that is the minimum that the run has reached, and not another


def _nothing(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x)


def _candidates(polisher: Polisher, centre: Centre) -> Tree:
    """The variables whose slope changes far more than their unit says, when the others move far."""
    scaling = polisher.scaling
    span = polisher.tolerances.value + polisher.tolerances.decrease
    length = jnp.sqrt(LONG * span / max(tree.size(centre.x), 1))
    most = LONG * tree.max_abs(centre.x)

    def by_a_long_difference(_: Tree) -> Tree:
        steps = jax.tree.map(lambda unit: jnp.minimum(length * unit, most), scaling.scales)
        offset = centre.tangent(tree.multiply(steps, scaling.probe(jnp.int32(0))))
        there = polisher.evaluate(centre.moved_by(offset))
        change = scaling.times(tree.subtract(centre.as_direction(there.grad), centre.uphill))
        expected = tree.max_abs(scaling.over(offset))

        def of_leaf(unit: Array, change: Array) -> Array:
            return (STIFFER * most < expected * unit) & (abs(change) > STIFFER * expected)

        return jax.tree.map(of_leaf, scaling.scales, change)

    is_large_and_weak = lambda x, unit: (abs(x) > most) & (STIFFER * most < length * unit)
    likely = tree.any_true(jax.tree.map(is_large_and_weak, centre.x, scaling.scales))
    return only_if(likely, by_a_long_difference, _nothing(centre.x))


def _passes(polisher: Polisher, now: Polished, held: Tree, on_trial: Array) -> Array:
    """One of two tests, which share a linear solve among the other variables.

    While they are `on_trial`, the `held` variables must be free to move as far as x is large, at no
    cost if the others follow. Otherwise the others must have no symmetry left.
    """
    centre = now.centre
    scaling = polisher.scaling
    tolerances = polisher.tolerances
    hessian = scaling.of_hessian(polisher.hessian_at(centre.x))
    free = lambda v: tree.without(held, centre.tangent(v))
    probe = centre.tangent(scaling.probe(jnp.int32(0)))
    push = scaling.over(tree.scale(tree.max_abs(centre.x), tree.subtract(probe, free(probe))))
    b = free(tree.where(on_trial, tree.negate(hessian(push)), probe))
    follow = conjugate_gradients(
        lambda v: free(hessian(v)),
        b,
        lambda r: free(polisher.precondition(r)),
        least=jnp.where(on_trial, 0, polisher.zero(now.slope)),
        atol=jnp.where(on_trial, tolerances.eps**0.5 * norm(b), FORCING),
        limit=polisher.limit,
    )
    move = tree.add(push, follow.x)
    length = norm(move)
    error = finest(tolerances.eps) * (tolerances.value + length**2) + now.slope * length
    costs_nothing = abs(tree.dot(move, hessian(move))) <= MARGIN * error
    return jnp.where(on_trial, costs_nothing, follow.converged)


def polish_in_a_gauge(polisher: Polisher, first: Centre) -> Fixed:
    """Polish with the candidates held, and again without them if they prove to matter."""
    candidates = _candidates(polisher, first)
    any_candidate = tree.any_true(candidates)
    scaled_x = polisher.scaling.over(first.x)
    of_candidates = norm(tree.subtract(scaled_x, tree.without(candidates, scaled_x)))
    far = FAR * jnp.where(any_candidate, of_candidates, polisher.extent)

    def turn(carry: tuple[Array, Fixed]) -> tuple[Array, Fixed]:
        count, old = carry
        on_trial = count == 0
        new = polisher.polish(old.polished.centre, old.held)
        moved_far = norm(polisher.scaling.over(tree.subtract(new.centre.x, first.x))) > far
        test = lambda _: _passes(polisher, new, old.held, on_trial)
        passes = only_if(on_trial | moved_far, test, jnp.array(True))
        held = tree.where(on_trial & ~passes, _nothing(first.x), old.held)
        return count + 1, Fixed(new, held, stays=passes)

    unpolished = Fixed(arrived(polisher.scaling, first, candidates), candidates, jnp.array(True))
    start = (~any_candidate).astype(jnp.int32), unpolished
    return while_loop(lambda carry: carry[0] < 2, turn, start)[1]


def with_units(polisher: Polisher, scaling: Scaling, held: Tree, x: Tree) -> Scaling:
    """A `held` variable has no curvature, so its unit is the size of x over that of the value."""
    unit = tree.max_abs(x) * lax.rsqrt(polisher.tolerances.value + polisher.tolerances.decrease)
    of_leaf = lambda held, scale: jnp.where(held, jnp.minimum(scale, unit), scale)
    return scaling._replace(scales=jax.tree.map(of_leaf, held, scaling.scales))
