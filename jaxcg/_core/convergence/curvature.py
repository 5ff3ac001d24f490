"""Finds a direction of negative curvature from products with the Hessian, in two vectors.

Linear CG runs on a right-hand side with no pattern. While all its directions curve upwards, the
residual's part along an eigenvector of negative curvature cannot shrink. So a small residual shows
that there is none, unless that part was small by chance.

The first direction that curves downwards may only just do so. It becomes a unit vector v, which
steepest descent on the Rayleigh quotient `v·Hv` then improves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.tree import Tree


class Pair(NamedTuple):
    """Once it has turned `downwards`, `residual` is v, and `direction` is `Hv - (v·Hv) v`."""

    direction: Tree  # to multiply by next
    residual: Tree
    pp: Array  # of the direction
    rr: Array  # of the residual; then v·Hv
    downwards: Array


def first_pair(right_hand_side: Tree, rr: Array) -> Pair:
    return Pair(right_hand_side, right_hand_side, pp=rr, rr=rr, downwards=jnp.array(False))


def next_pair(old: Pair, image: Tree, shift: Array, keep: Array) -> Pair:
    """`image` is H times the direction. CG runs on `H + shift`, so less does not count.

    With `keep`, the direction stays, and the residual is just a place to keep the `image`.
    """
    p = old.direction
    curvature = tree.dot(p, image) / old.pp
    downwards = old.downwards | (curvature <= -shift)
    alpha = old.rr / old.pp / (curvature + shift)

    # Rayleigh and Ritz: the least curvature in the plane of v and p, which is along `a v + b p`.
    before = jnp.where(old.downwards, old.rr, 0)
    least = (before + curvature) / 2 - jnp.sqrt((before - curvature) ** 2 / 4 + old.pp)
    least = jnp.where(old.downwards, least, curvature)
    a = jnp.where(old.downwards, old.pp, 0)
    b = jnp.where(old.downwards, least - before, 1)
    size = lax.rsqrt(a**2 + b**2 * old.pp)
    a = a * size
    b = b * size

    def combined(first: Tree, by_ritz: tuple[Array, ...], by_cg: tuple[Array | float, ...]) -> Tree:
        """A sum of `first`, the last direction and its image."""
        weights = [jnp.where(downwards, *pair) for pair in zip(by_ritz, by_cg, strict=True)]
        return tree.move(tree.move(tree.scale(weights[0], first), weights[1], p), weights[2], image)

    residual = combined(old.residual, (a, b, 0 * b), (1.0, -alpha * shift, -alpha))
    residual = tree.where(keep, image, residual)
    rr = tree.dot(residual, residual)
    beta = jnp.maximum(-alpha * tree.dot(residual, image) / old.rr, 0)  # as in `newton`
    direction = combined(residual, (before - least, a - before * b, b), (1.0, beta, 0.0))
    direction = tree.where(keep, p, direction)
    rr = jnp.where(downwards & ~keep, least, rr)
    return Pair(direction, residual, tree.dot(direction, direction), rr, downwards)
