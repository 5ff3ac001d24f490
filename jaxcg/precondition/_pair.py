"""A step and its change in gradient, in the form that quasi-Newton updates use."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.metric import Secant
from jaxcg._base.products import PARABOLA
from jaxcg._base.tree import Tree

# A step of α = 1 is trusted after this many pairs, if the last α was within this factor of one.
WARM_UP = 3
NEAR_ONE = 2.7

FIRST_SCALE = 1.5  # times the usual s·y / y·Hy, which suits only the stiffest direction


class Pair(NamedTuple):
    """`s` and `y`, both divided by `sqrt(s·y)`.

    That changes no update, and keeps every product within the range of the dtype. `y` is
    conjugated, so both are directions.
    """

    s: Tree
    y: Tree
    length: Array  # `sqrt(s·y)`, by which they were divided
    stiffness: Array  # the curvature along s that the metric expected, over the one that was found
    usable: Array  # whether the curvature was positive; if not, s and y are zero


def normalised(secant: Secant) -> Pair:
    dtype = secant.step.dtype
    direction, change = tree.widened((secant.direction, tree.conj(secant.change)), dtype)
    dy = tree.dot(direction, change) * jnp.sign(secant.step)
    usable = (dy > 0) & jnp.isfinite(dy)
    root = jnp.sqrt(jnp.where(usable, dy, 1))
    root_step = jnp.sqrt(jnp.where(usable, abs(secant.step), 1))

    def times(factor: Array, vector: Tree) -> Tree:
        return jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), tree.scale(factor, vector))

    return Pair(
        s=times(jnp.sign(secant.step) * root_step / root, direction),
        y=times(1 / root_step / root, change),
        length=root_step * root,
        stiffness=abs(secant.step) * (secant.expected / root**2),
        usable=usable,
    )


def earns_trust(secant: Secant, stored: Array, trusted: Array) -> Array:
    """Whether a ring of `stored` pairs should try its next step with no probe.

    Not on a quadratic, where a probe gives the exact step, and with it the finite end of linear CG.
    """
    near_one = (secant.step > 1 / NEAR_ONE) & (secant.step < NEAR_ONE)
    return (stored >= WARM_UP) & near_one & (trusted | (secant.bend > PARABOLA))
