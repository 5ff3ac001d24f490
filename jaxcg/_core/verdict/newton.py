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
    gentlest: Array  # the least curvature along any direction so far


def _first(residual: Tree, rr: Array) -> Newton:
    zero = jnp.zeros_like(rr)
    return Newton(
        direction=residual,
        residual=residual,
        gain=zero,
        rr=rr,
        uu=zero,
        up=zero,
        pp=rr,
        gentlest=jnp.full_like(rr, jnp.inf),
    )


def blank(x: Tree) -> Newton:
    """A placeholder, for a loop that begins the solve on a later turn."""
    dtype = tree.scalar_dtype(x)
    vector = tree.widened(tree.zeros_like(x), dtype)
    return _first(vector, rr=jnp.zeros((), dtype))


def begin(residual: Tree) -> Newton:
    return _first(residual, rr=tree.dot(residual, residual))


def advance(now: Newton, image: Tree) -> Newton:
    """One step, where `image` is the Hessian times the direction.

    With no positive curvature the step is endless. The recurrences for its length are those of
    Steihaug's truncated CG. β is that of Hestenes and Stiefel, which still converges when the
    Hessian is not quite symmetric, as with the gradient of an adaptive ODE solver.
    """
    curvature = tree.dot(now.direction, image)
    alpha = jnp.where(curvature > 0, ratio(now.rr, curvature), jnp.inf)
    residual = tree.move(now.residual, -alpha, image)
    rr = tree.dot(residual, residual)
    beta = jnp.maximum(-ratio(tree.dot(residual, image), curvature), 0)
    return Newton(
        direction=tree.move(residual, beta, now.direction),
        residual=residual,
        gain=now.gain + alpha * now.rr / 2,
        rr=rr,
        uu=now.uu + alpha * (2 * now.up + alpha * now.pp),
        up=beta * (now.up + alpha * now.pp),
        pp=rr + beta**2 * now.pp,
        gentlest=jnp.minimum(now.gentlest, ratio(curvature, now.pp)),
    )
