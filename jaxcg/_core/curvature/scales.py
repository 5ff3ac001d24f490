"""The units of many variables, from a few products with the Hessian.

A step `hᵢ` in every variable at once, with random signs, changes each entry of the gradient by some
`Δgᵢ`. The product `hᵢ|Δgᵢ|` has the units of the value, whatever those of the variable. The steps
are adjusted until all these products agree, which is Ruiz's equilibration of the Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.flow import Flow
from jaxcg._base.pseudorandom import pseudorandom
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.curvature.model import without_curvature
from jaxcg._core.curvature.operator import Centre, Product, sizes_of
from jaxcg._core.curvature.tolerances import Tolerances

PROBES = 3  # in a round. The chance that all of them miss a row by a factor k is about 1 / k³
MOST_ROUNDS = 8  # each halves the logarithm of a unit's error
BALANCED = 16.0  # the factor by which the products may differ, beyond what chance explains


class Scales(NamedTuple):
    roots: Tree  # √|Hᵢᵢ|, or the root of the norm of its row
    norm2: Array  # Σ Hᵢᵢ xᵢ², or NaN if no finite product was found
    along_x: Array  # x·Hx
    difference: Array  # the longest entry of a finite difference, in units
    by_difference: Array  # whether there are no exact products, or they are not finite
    evaluations: Array


def units_of(centre: Centre, tolerances: Tolerances, scales: Scales) -> Tree:
    def of_leaf(root: Array, x: Array) -> Array:
        is_known = (root > 0) & (root < jnp.inf)
        return jnp.where(is_known, 1 / root, without_curvature(x, tolerances.value + scales.norm2))

    return jax.tree.map(of_leaf, scales.roots, centre.wide_x)


class _Round(NamedTuple):
    scales: Scales
    steps: Tree  # of the next round
    done: Array


def _balanced(centre: Centre, tolerances: Tolerances, old: _Round, changes: Tree) -> _Round:
    """The next round's steps, each of which should be `difference` long in units."""
    n = float(tree.size(centre.x))
    by_difference = old.scales.by_difference
    rounding = jnp.where(by_difference, tolerances.precision, jnp.zeros_like(tolerances.value))

    def root(step: Array, change: Array, grad: Array) -> Array:
        """A difference shows no change that is below the slope's rounding."""
        return jnp.sqrt(jnp.maximum(change, rounding * abs(grad))) * lax.rsqrt(step)

    roots = jax.tree.map(root, old.steps, changes, centre.uphill)
    x = centre.tangent(tree.multiply(roots, centre.wide_x))
    norm2 = tree.dot(x, x)
    finite = jnp.isfinite(norm2)
    # Rounding may spoil the largest variable's difference, and truncation the typical one's.
    difference = tolerances.difference(norm2) / n**0.25

    lengths = centre.tangent(tree.multiply(roots, old.steps))
    longest = tree.max_abs(lengths)
    wanted = jnp.where(by_difference, difference, longest)
    leeway = (BALANCED * n ** (1 / PROBES)) ** 0.5
    any_short = tree.any_true(
        jax.tree.map(lambda one: (one > 0) & (one < wanted / leeway), lengths)
    )

    def next_step(step: Array, root: Array) -> Array:
        balanced = jnp.where((root > 0) & (root < jnp.inf), difference / root, step)
        shorter = jnp.where(by_difference, tolerances.precision**0.5 * step, step)
        return jnp.where(finite, balanced, shorter)

    scales = old.scales._replace(
        roots=roots,
        norm2=jnp.where(finite, norm2, jnp.nan),
        difference=difference,
        by_difference=by_difference | ~finite,
    )
    done = finite & ~any_short & (longest <= leeway * wanted)
    return _Round(scales, jax.tree.map(next_step, old.steps, roots), done)


def equilibrated(
    product: Product, centre: Centre, tolerances: Tolerances, budget: Array, flow: Flow
) -> Scales:
    """A round begins with a step along x itself, for as long as `x·Hx` is not known."""
    x = centre.wide_x
    share = tolerances.precision**0.5
    budget = jnp.minimum(budget, MOST_ROUNDS * PROBES + 2)

    def one_round(old: _Round) -> _Round:
        first = old.scales.evaluations
        needs_x = jnp.isnan(old.scales.along_x)

        def probe(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
            largest, along_x, count = carry
            is_x = needs_x & (count == first)
            signs = jax.tree.map(jnp.sign, pseudorandom(x, count * 2**24))
            along = tree.scale(jnp.where(is_x, share, jnp.zeros_like(along_x)), x)
            offset = tree.where(is_x, along, tree.multiply(old.steps, signs))
            offset = centre.tangent(centre.space.inwards(offset, centre.x))
            change = product(offset, old.scales.by_difference)
            larger = jax.tree.map(lambda old, new: jnp.maximum(old, abs(new)), largest, change)
            found = abs(tree.dot(offset, centre.tangent(change))) / share**2
            return tree.where(is_x, largest, larger), jnp.where(is_x, found, along_x), count + 1

        last = jnp.minimum(first + PROBES + needs_x.astype(first.dtype), budget)
        unprobed = tree.zeros_like(old.steps), old.scales.along_x, first
        changes, along_x, count = flow.loop(lambda carry: carry[2] < last, probe, unprobed)
        old = old._replace(scales=old.scales._replace(along_x=along_x, evaluations=count))
        return _balanced(centre.after(count), tolerances, old, changes)

    size = share * sizes_of(tree.max_abs(x))
    steps = jax.tree.map(lambda leaf: jnp.minimum(size, share**0.5 * sizes_of(leaf)), x)
    unknown = jnp.full_like(size, jnp.nan)
    scales = Scales(steps, unknown, unknown, size, jnp.asarray(not product.has_exact), jnp.int32(0))
    goes_on = lambda now: ~now.done & (now.scales.evaluations < budget)
    return flow.loop(goes_on, one_round, _Round(scales, steps, jnp.array(False))).scales


def scaled_product(product: Product, scales: Scales, units: Tree, v: Tree) -> Tree:
    """`H v`, in these `units`."""
    factor = ratio(scales.difference, tree.max_abs(v), 1.0)
    change = product(tree.multiply(units, tree.scale(factor, v)), scales.by_difference)
    return with_room(
        product.centre, scales, units, tree.scale(1 / factor, tree.multiply(units, change))
    )


def with_room(centre: Centre, scales: Scales, units: Tree, v: Tree) -> Tree:
    """`v`, less the variables that are held, or have no room for a difference on both sides."""
    reach = tree.scale(jnp.where(scales.by_difference, scales.difference, -1), units)
    return centre.space.interior(centre.tangent(v), centre.x, reach)
