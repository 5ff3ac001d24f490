"""Newton's step by linear CG. Only its length and its gain are kept, and not the step itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree, ratio


class Newton(NamedTuple):
    """The solve so far, for a step `u`, a direction `p` and a residual `r`."""

    direction: Tree
    residual: Tree
    gain: Array
    rr: Array
    uu: Array
    up: Array
    pp: Array


def blank(x: Tree) -> Newton:
    """A placeholder, for a loop that begins the solve on a later turn."""
    dtype = tree.scalar_dtype(x)
    vector = tree.widened(tree.zeros_like(x), dtype)
    zero = jnp.zeros((), dtype)
    return Newton(direction=vector, residual=vector, gain=zero, rr=zero, uu=zero, up=zero, pp=zero)


def begin(residual: Tree) -> Newton:
    rr = tree.dot(residual, residual)
    zero = jnp.zeros_like(rr)
    return Newton(direction=residual, residual=residual, gain=zero, rr=rr, uu=zero, up=zero, pp=rr)


def advance(now: Newton, image: Tree) -> Newton:
    """One step, where `image` is the Hessian times the direction.

    With no positive curvature the step is endless. The recurrences for its length are those of
    Steihaug's truncated CG.
    """
    curvature = tree.dot(now.direction, image)
    alpha = jnp.where(curvature > 0, ratio(now.rr, curvature), jnp.inf)
    residual = tree.move(now.residual, -alpha, image)
    rr = tree.dot(residual, residual)
    beta = ratio(rr, now.rr)
    return Newton(
        direction=tree.move(residual, beta, now.direction),
        residual=residual,
        gain=now.gain + alpha * now.rr / 2,
        rr=rr,
        uu=now.uu + alpha * (2 * now.up + alpha * now.pp),
        up=beta * (now.up + alpha * now.pp),
        pp=rr + beta**2 * now.pp,
    )
