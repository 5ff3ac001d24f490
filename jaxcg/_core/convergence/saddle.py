"""The last stage: a search for negative `curvature`, and a move along it.

The point is a saddle only if that move, forwards or backwards, visibly lowers the value. So neither
noise nor a flat direction can raise a false alarm. The move is then lengthened for as long as the
value falls, which takes it well clear of the saddle.

A variable with no curvature, such as a hidden bias in a network of zeros, gets a step so long that
higher derivatives swamp the products. So where a suspected saddle is neither found nor ruled out,
the search is made again with shorter differences, and the longest steps cut down.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import powers, ranges, sizes, tree
from jaxcg._base.code import Code, first_of
from jaxcg._base.scattered import scattered
from jaxcg._base.tree import Tree, ratio
from jaxcg._core import symmetry
from jaxcg._core.convergence.curvature import Pair, first_pair, next_pair
from jaxcg._core.convergence.slope import Slopes
from jaxcg._core.convergence.stage import Stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.scales import Scales
from jaxcg._core.search import Evaluation
from jaxcg._core.status import Finding

CHANCE = 1e-3  # the last residual, which is about the chance of missing the weakest of saddles
UNEVEN = 6  # doublings, by which a step must exceed the mean to be worth a second search
PURE = 0.1  # the share of Hv that may be left across v, since a long move magnifies it
GROWTH = 8.0  # of a move, from one evaluation to the next


class Phase(Code):
    SEARCHING = 0
    FORWARDS = 1
    BACKWARDS = 2
    GROWING = 3
    RETURNING = 4  # to the lowest point of the move


class Plan(NamedTuple):
    """Lengths are squared, and in the units of the `scales`."""

    scales: Scales
    suspected: Array
    difference: Array
    short: Array  # a difference of the second search
    reach: Array  # the longest first move
    shift: Array  # a curvature above minus this could gain nothing visible within the reach
    steps: Array  # of CG, and as many again to improve a direction
    mean_exponent: Array  # of the scales
    uneven: Array  # whether some step is far above the mean
    visible: Array  # the least fall in the value that counts


class Search(NamedTuple):
    """In a move, the `pair` has its direction, and the last gradient in place of a residual."""

    finding: Array
    evaluations: Array
    second: Array  # whether this is the second search
    products: Array  # in this part of it
    phase: Array
    pair: Pair
    length: Array  # of the move, which is negative if that goes backwards
    value: Array  # the last one
    aux: Any


def _right_hand_side(centre: Centre, count: Array) -> Tree:
    """The seed is zero. It is made from a `count`, or XLA would store the result beforehand."""
    return centre.tangent(scattered(centre.wide_x, seed=jnp.minimum(count, 0)))


def _steps(n: int, suspected: Array, spent: Array) -> Array:
    """A sixth of what the run has `spent`, or more where a saddle is `suspected`.

    That sixth is about enough for a negative curvature as strong as the weakest positive one that
    the run had to resolve.
    """
    in_full = 3 * n if n <= sizes.FEW_FOR_SADDLES else sizes.FEWEST_PRODUCTS
    short = n + 1 if n <= sizes.ALWAYS_SEARCHED else sizes.SHORT_SEARCH
    return jnp.clip(spent // 6, jnp.where(suspected, in_full, short), sizes.MOST_PRODUCTS)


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
    """Where a saddle is suspected, a fall counts even if it is too small to matter by itself."""
    event = wanted.astype(jnp.int32)
    scales = slopes.scales
    n = tree.size(centre.x)
    allowed = tolerances.allowed_gain(slopes.norm2, slopes.noise)
    suspected |= tolerances.decrease <= allowed
    suspected |= symmetry.is_suspected(centre, tree.after(event, start))
    visible = jnp.where(suspected, tolerances.visible_gain(slopes.norm2, slopes.noise), allowed)
    visible = jnp.maximum(visible, ranges.smallest(visible.dtype) / tolerances.eps)

    # The steps may have been lengthened for the slope test, so an eighth of each is the least.
    least = n / 64
    difference = tolerances.product_difference(slopes.norm2, scales.curvature, least)
    reach = (slopes.norm2 + tolerances.value + visible / tolerances.gain) / scales.curvature
    reach = jnp.maximum(reach, difference)
    exponents = tree.widened(tree.after(event, scales.exponents), visible.dtype)
    mean = tree.dot(exponents, jax.tree.map(jnp.ones_like, exponents)) / max(
        tree.size(exponents), 1
    )
    right_hand_side = _right_hand_side(centre, event)
    rr = tree.dot(right_hand_side, right_hand_side)
    plan = Plan(
        scales=scales,
        suspected=suspected,
        difference=difference,
        short=jnp.minimum(difference, 8 * (visible / scales.curvature) + least),
        reach=reach,
        shift=jnp.maximum(2 * (visible / scales.curvature) / reach, tolerances.eps),
        steps=_steps(n, suspected, spent),
        mean_exponent=mean,
        uneven=tree.any_true(jax.tree.map(lambda leaf: leaf > mean + UNEVEN, exponents)),
        visible=visible,
    )
    return plan, Search(
        finding=first_of((wanted & (rr > 0), Finding.NONE), otherwise=Finding.PASSED),
        evaluations=jnp.int32(0),
        second=jnp.array(False),
        products=jnp.int32(0),
        phase=jnp.int32(Phase.SEARCHING),
        pair=first_pair(right_hand_side, rr),
        length=jnp.zeros_like(rr),
        value=centre.value,
        aux=aux,
    )


def _scales(centre: Centre, plan: Plan, now: Search) -> Scales:
    """In the second search no step is above both the mean and the usual `√eps |xᵢ|`."""
    dtype = plan.visible.dtype
    share = tree.epsilon(centre.x) ** 0.5 * 2**UNEVEN

    def of_leaf(exponent: Array, x: Array) -> Array:
        usual = powers.stored(powers.log2(share * abs(x).astype(dtype)), dtype)
        most = jnp.maximum(usual, plan.mean_exponent.astype(exponent.dtype))
        return jnp.where(now.second, jnp.minimum(exponent, most), exponent)

    return plan.scales._replace(exponents=jax.tree.map(of_leaf, plan.scales.exponents, centre.x))


def _moves(now: Search) -> Array:
    return now.phase != Phase.SEARCHING.value


def _offset(centre: Centre, plan: Plan, now: Search) -> tuple[Array, Tree]:
    """A factor on the direction, and the step that it makes."""
    difference = jnp.where(now.second, plan.short, plan.difference)
    factor = jnp.where(_moves(now), now.length, jnp.sqrt(difference / now.pair.pp))
    steps = _scales(centre, plan, now).steps
    return factor, tree.multiply(steps, tree.scale(factor, now.pair.direction))


def point(centre: Centre, plan: Plan, now: Search) -> Tree:
    return centre.moved_by(centre.space.inwards(_offset(centre, plan, now)[1], centre.x))


def last_evaluation(centre: Centre, now: Search) -> Evaluation:
    return Evaluation(now.value, jax.tree.map(tree.narrow, now.pair.residual, centre.grad), now.aux)


def _product(centre: Centre, plan: Plan, now: Search, grad: Tree) -> Tree:
    """The Hessian times the direction. Beside a bound, the objective is mirrored in it."""
    factor, offset = _offset(centre, plan, now)
    change = tree.subtract(centre.as_direction(grad), centre.uphill)
    mirrored = lambda change, a, b: change if a is b else jnp.where(a == b, change, -change)
    change = jax.tree.map(mirrored, change, offset, centre.space.inwards(offset, centre.x))
    return tree.scale(1 / factor, _scales(centre, plan, now).of_gradient(change))


def _searched(plan: Plan, old: Search, pair: Pair, eps: float) -> Search:
    """The search after one more product."""
    products = jnp.where(pair.downwards & ~old.pair.downwards, 0, old.products + 1)
    spent = products >= plan.steps
    chance = max(CHANCE, eps ** (1 / 3))  # differences are no more exact
    ruled_out = ~pair.downwards & (pair.rr <= chance**2)
    over = ruled_out | (~pair.downwards & spent) | ~jnp.isfinite(pair.pp)
    moves = pair.downwards & (spent | (pair.pp <= (PURE * pair.rr) ** 2))
    # The first move goes to where the fall should be four times what is visible.
    length2 = ratio(8 * (plan.visible / plan.scales.curvature), -pair.rr)
    return old._replace(
        finding=first_of((over, Finding.PASSED), otherwise=Finding.NONE),
        products=products,
        phase=first_of((moves, Phase.FORWARDS), otherwise=Phase.SEARCHING),
        length=jnp.sqrt(jnp.clip(length2, plan.short, plan.reach)),
    )


def _moved(plan: Plan, old: Search, fall: Array, lower: Array) -> Search:
    """The move after one more evaluation, which is `lower` than the last if it says so."""
    is_at = lambda phase: old.phase == phase.value
    falls = fall > plan.visible
    promises = fall > plan.visible / GROWTH  # a longer move may show it
    grows = jnp.where(is_at(Phase.GROWING), falls & lower, promises)
    finding = first_of(
        (is_at(Phase.RETURNING) & falls, Finding.SADDLE),
        (is_at(Phase.RETURNING) | (is_at(Phase.BACKWARDS) & ~grows), Finding.PASSED),
        otherwise=Finding.NONE,
    )
    back = jnp.where(is_at(Phase.GROWING), old.length / GROWTH, -old.length)
    length = jnp.where(grows, GROWTH * old.length, back)
    return old._replace(
        finding=finding,
        phase=first_of((grows, Phase.GROWING), otherwise=old.phase + 1),
        length=jnp.where(is_at(Phase.RETURNING), old.length, length),
    )


def _advance(centre: Centre, plan: Plan, old: Search, x: Tree, there: Evaluation) -> Search:
    dtype = old.length.dtype
    moves = _moves(old)
    fall = centre.value.astype(dtype) - there.value.astype(dtype)
    moved = _moved(plan, old, jnp.where(jnp.isfinite(fall), fall, 0), there.value < old.value)
    runs_out = ~old.pair.downwards & (old.products + 1 >= plan.steps) & plan.uneven
    doubted = jnp.where(moves, moved.finding == Finding.PASSED.value, runs_out)
    again = plan.suspected & ~old.second & doubted

    # Whatever is to be kept takes the place of the product, so the pair is updated in place.
    image = _product(centre, plan, old, there.grad)
    image = tree.where(moves, tree.widened(there.grad, dtype), image)
    image = tree.where(again, _right_hand_side(centre, moved.finding), image)
    pair = next_pair(old.pair, tree.after(there.value, image), plan.shift, keep=moves | again)

    new = tree.where(moves, moved, _searched(plan, old, pair, tree.epsilon(x)))
    second = old._replace(second=again, products=jnp.int32(0), phase=jnp.int32(Phase.SEARCHING))
    new = tree.where(again, second, new)
    pair = Pair(
        direction=tree.where(again | (_moves(new) & ~moves), pair.residual, pair.direction),
        residual=pair.residual,
        pp=jnp.where(again, pair.rr, pair.pp),
        rr=pair.rr,
        downwards=pair.downwards & ~again,
    )
    # A point with no finite gradient is of no use to the run.
    useless = (new.finding == Finding.SADDLE.value) & jnp.isnan(pair.rr)
    finding = first_of((useless, Finding.PASSED), otherwise=new.finding)
    evaluations = old.evaluations + 1
    return new._replace(
        finding=finding, evaluations=evaluations, pair=pair, value=there.value, aux=there.aux
    )


STAGE = Stage(begin=_begin, point=point, advance=_advance)
