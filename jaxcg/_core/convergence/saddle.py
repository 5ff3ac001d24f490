"""The last stage: a search for negative curvature, and a move along it.

1. Linear CG runs on a fixed, random-looking right-hand side. While all its directions curve
   upwards, the residual's part along an eigenvector of negative curvature cannot shrink. So a small
   residual shows that there is none, unless that part was small by chance.
2. The first direction that curves downwards may only just do so. Steepest descent on its Rayleigh
   quotient improves it.
3. The point is a saddle if a move that way, forwards or backwards, lowers the value clearly more
   than its slope explains. So neither noise nor a flat direction can raise a false alarm.
4. The move is lengthened for as long as the value falls, which takes it well clear of the saddle.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import sizes, tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.convergence import symmetry
from jaxcg._core.convergence.slope import Slopes
from jaxcg._core.convergence.stage import Stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.scales import Scales
from jaxcg._core.search import Evaluation
from jaxcg._core.status import Finding

CHANCE = 1e-3  # the last residual, which is about the chance of missing the weakest of saddles
PURE = 0.02  # the share of Hv that may be left across v, since a long move magnifies it
GROWTH = 8.0  # of a move, from one evaluation to the next
SEARCHING = 0  # the phases. Those between this and the next improve the direction
FORWARDS = 20
BACKWARDS = 21
GROWING = 22
RETURNING = 23  # to the lowest point of the move


class Plan(NamedTuple):
    """In the units of the `scales`, but for `visible`."""

    scales: Scales
    difference: Array  # the squared length of a finite difference
    reach: Array  # that of the longest move
    shift: Array  # a curvature above minus this could gain nothing visible within the reach
    steps: Array
    visible: Array  # the least fall in the value that counts


class Search(NamedTuple):
    """From phase 1 on, `residual` is a unit vector v, and `direction` is `Hv - (v·Hv) v`."""

    finding: Array
    evaluations: Array
    phase: Array
    direction: Tree
    residual: Tree
    pp: Array  # of the direction
    rr: Array  # of the residual; from phase 1 on, v·Hv
    length: Array  # of the move, which is negative if that goes backwards
    there: Evaluation  # the last one


def scattered(like: Tree, seed: Array) -> Tree:
    """Numbers of unit variance with no pattern, which are the same for the same `seed`.

    They are a hash of each entry's place, by the constants of Wellons's `lowbias32`.
    """

    def of_real(leaf: Array, first: int) -> Array:
        bits = seed + first + jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape)
        for factor in (0x7FEB352D, 0x846CA68B - 2**32, 0x7FEB352D):
            bits = (bits ^ (bits >> 15)) * factor
        return jnp.zeros_like(leaf) + bits.astype(leaf.dtype) * (math.sqrt(3) / 2**31)

    def of_leaf(place: int, leaf: Array) -> Array:
        first = 1 + (place * 1_000_003) % 2**30
        real = of_real(leaf.real, first)
        return (
            lax.complex(real, of_real(leaf.imag, -first - leaf.size))
            if jnp.iscomplexobj(leaf)
            else real
        )

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [of_leaf(*pair) for pair in enumerate(leaves)])


def _begin(
    centre: Centre,
    tolerances: Tolerances,
    slopes: Slopes,
    aux: Any,
    wanted: Array,
    spent: Array,
    start: Tree,
    suspected: Array,
) -> tuple[Plan, Search]:
    """The run has `spent` so many evaluations since its `start`.

    A sixth of those is about enough for a negative curvature as strong as the weakest positive one
    that the run had to resolve. Where a saddle is suspected, the search is longer, and a fall
    counts even if it is too small to matter, since it may lead on to more.
    """
    scales = slopes.scales
    n = tree.size(centre.x)
    allowed = tolerances.allowed_gain(slopes.norm2, slopes.noise)
    suspected |= tolerances.decrease <= allowed
    suspected |= symmetry.is_suspected(centre, tree.after(spent, start))
    visible = jnp.where(suspected, tolerances.visible_gain(slopes.norm2, slopes.noise), allowed)
    visible = jnp.maximum(visible, jnp.finfo(visible.dtype).tiny / tolerances.eps)
    difference = tolerances.product_difference(slopes.norm2, scales.curvature, n)
    reach = (slopes.norm2 + tolerances.value + visible / tolerances.gain) / scales.curvature
    in_full = 3 * n if n <= sizes.FEW_FOR_SADDLES else sizes.FEWEST_PRODUCTS
    fewest = jnp.where(
        suspected, in_full, n + 1 if n < 2 * sizes.SHORT_SEARCH else sizes.SHORT_SEARCH
    )
    plan = Plan(
        scales=scales,
        difference=difference,
        reach=jnp.maximum(reach, difference),
        shift=jnp.maximum(2 * (visible / scales.curvature) / reach, tolerances.eps),
        steps=jnp.clip(spent // 6, fewest, min(3 * n, sizes.MOST_PRODUCTS)),
        visible=visible,
    )
    residual = centre.tangent(scattered(centre.wide_x, seed=jnp.minimum(spent, 0)))
    rr = tree.dot(residual, residual)
    return plan, Search(
        finding=first_of((wanted & (rr > 0), Finding.NONE), otherwise=Finding.PASSED),
        evaluations=jnp.int32(0),
        phase=jnp.int32(SEARCHING),
        direction=residual,
        residual=residual,
        pp=rr,
        rr=rr,
        length=jnp.zeros_like(rr),
        there=Evaluation(value=centre.value, grad=centre.grad, aux=aux),
    )


def _offset(plan: Plan, now: Search) -> tuple[Array, Tree]:
    """A factor, and the step that it makes."""
    moves = now.phase >= FORWARDS
    factor = jnp.where(moves, now.length, jnp.sqrt(plan.difference / now.pp))
    vector = tree.where(moves, now.residual, now.direction)
    return factor, tree.multiply(plan.scales.steps, tree.scale(factor, vector))


def point(centre: Centre, plan: Plan, now: Search) -> Tree:
    return centre.moved_by(centre.space.inwards(_offset(plan, now)[1], centre.x))


def _product(centre: Centre, plan: Plan, now: Search, grad: Tree) -> Tree:
    """The Hessian times the direction. Beside a bound, the objective is mirrored in it."""
    factor, offset = _offset(plan, now)
    change = tree.subtract(centre.as_direction(grad), centre.uphill)
    mirrored = lambda change, a, b: change if a is b else jnp.where(a == b, change, -change)
    change = jax.tree.map(mirrored, change, offset, centre.space.inwards(offset, centre.x))
    return tree.scale(1 / factor, plan.scales.of_gradient(change))


def _ritz_pair(now: Search, curvature: Array) -> tuple[Array, Array, Array]:
    """The least curvature in the plane of v and the direction w, which is along `a v + b w`."""
    least = (now.rr + curvature) / 2 - jnp.sqrt((now.rr - curvature) ** 2 / 4 + now.pp)
    first = now.phase == SEARCHING
    least = jnp.where(first, curvature, least)
    a = jnp.where(first, 0, now.pp)
    b = jnp.where(first, 1, least - now.rr)
    size = lax.rsqrt(a**2 + b**2 * now.pp)
    return least, a * size, b * size


def _next_direction(centre: Centre, plan: Plan, old: Search, grad: Tree) -> Search:
    """A step of CG or, once a direction has curved downwards, a better direction."""
    p = old.direction
    r = old.residual
    image = _product(centre, plan, old, grad)
    curvature = tree.dot(p, image) / old.pp
    searches = (old.phase == SEARCHING) & (curvature > -plan.shift)
    alpha = old.rr / old.pp / (curvature + plan.shift)
    least, a, b = _ritz_pair(old, curvature)
    shifted = tree.move(image, plan.shift, p)
    by_cg = tree.move(r, -alpha, shifted)
    by_ritz = tree.move(tree.scale(a, r), b, p)
    residual = tree.where(old.phase >= FORWARDS, r, tree.where(searches, by_cg, by_ritz))
    rr = tree.dot(residual, residual)
    beta = jnp.maximum(-alpha * tree.dot(residual, shifted) / old.rr, 0)  # as in `newton`
    ritz_image = tree.move(tree.scale(a, tree.move(p, old.rr, r)), b, image)
    direction = tree.where(
        searches, tree.move(residual, beta, p), tree.move(ritz_image, -least, residual)
    )
    pp = tree.dot(direction, direction)

    chance = max(CHANCE, tree.epsilon(centre.x) ** (1 / 3))  # differences are no more exact
    over = searches & ((rr <= chance**2) | (old.evaluations + 1 >= plan.steps))
    pure = (pp <= (PURE * least) ** 2) | (old.phase >= plan.steps)
    # The first move goes to where the fall should be four times what is visible.
    length2 = ratio(8 * (plan.visible / plan.scales.curvature), -least)
    return old._replace(
        finding=first_of((over | ~jnp.isfinite(curvature), Finding.PASSED), otherwise=Finding.NONE),
        phase=first_of((searches, old.phase), (pure, jnp.int32(FORWARDS)), otherwise=old.phase + 1),
        direction=direction,
        residual=residual,
        pp=pp,
        rr=jnp.where(searches, rr, least),
        length=jnp.sqrt(jnp.clip(length2, plan.difference, plan.reach)),
    )


def _next_move(centre: Centre, plan: Plan, old: Search, x: Tree, there: Evaluation) -> Search:
    found = centre.compare(x, there.value, there.grad)
    falls = found.finite & (jnp.minimum(found.fall, found.fall + found.slope) > plan.visible)
    grows = jnp.where(old.phase == GROWING, found.finite & (there.value < old.there.value), falls)
    finding = first_of(
        ((old.phase == RETURNING) & found.finite & (found.fall > plan.visible), Finding.SADDLE),
        ((old.phase == RETURNING) | ((old.phase == BACKWARDS) & ~falls), Finding.PASSED),
        otherwise=Finding.NONE,
    )
    factor = jnp.where(grows, GROWTH, jnp.where(old.phase == GROWING, 1 / GROWTH, -1))
    return old._replace(
        finding=finding,
        phase=jnp.where(grows, GROWING, old.phase + 1),
        length=jnp.where(
            old.phase == RETURNING, old.length, factor.astype(old.length.dtype) * old.length
        ),
    )


def _advance(centre: Centre, plan: Plan, old: Search, x: Tree, there: Evaluation) -> Search:
    with tree.reducing_in_turn(there.value, x):
        turned = _next_direction(centre, plan, old, there.grad)
        moved = _next_move(centre, plan, old, x, there)
    moved = moved._replace(direction=turned.direction, residual=turned.residual)
    new = tree.where(old.phase >= FORWARDS, moved, turned)
    return new._replace(evaluations=old.evaluations + 1, there=there)


STAGE = Stage(begin=_begin, point=point, advance=_advance)
