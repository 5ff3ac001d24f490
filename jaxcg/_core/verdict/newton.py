"""Newton's step by linear CG. Only its length and its gain are kept, and not the step itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree, ratio


class Newton(NamedTuple):
    """The scalars of the solve, for a step `u`, a direction `p` and a residual `r`."""

    gain: Array
    rr: Array
    uu: Array
    up: Array
    pp: Array


def begin(rr: Array) -> Newton:
    zero = jnp.zeros_like(rr)
    return Newton(gain=zero, rr=rr, uu=zero, up=zero, pp=rr)


def step_length(now: Newton, direction: Tree, image: Tree) -> Array:
    """`image` is the Hessian times `direction`. With no positive curvature, the step is endless."""
    curvature = tree.dot(direction, image)
    return jnp.where(curvature > 0, ratio(now.rr, curvature), jnp.inf)


def advance(now: Newton, alpha: Array, rr: Array) -> tuple[Newton, Array]:
    """The scalars after a step of `alpha` that left a residual of `rr`, and the next β.

    The recurrences for the length are those of Steihaug's truncated CG.
    """
    beta = ratio(rr, now.rr)
    new = Newton(
        gain=now.gain + alpha * now.rr / 2,
        rr=rr,
        uu=now.uu + alpha * (2 * now.up + alpha * now.pp),
        up=beta * (now.up + alpha * now.pp),
        pp=rr + beta**2 * now.pp,
    )
    return new, beta
