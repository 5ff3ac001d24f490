"""Finds each variable's own unit, by nudging all the variables at once.

The energy of a variable is the length of its nudge times the change in its entry of the gradient.
It has the units of the value, whatever those of the variable. The lengths are adjusted until all
the energies agree, which is Ruiz's equilibration of the Hessian. Each round halves the logarithm
of the error, so a few rounds span any scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.verdict.tolerances import Tolerances

BALANCED = 4  # doublings: lengths that are wrong by no more need no further round
RETREAT = 4  # halvings of every length, after a nudge that left the objective's domain
DIES_AWAY = 1e-2  # the share of a slope that is left after a nudge, if it leads onto level ground


class Units(NamedTuple):
    """Lengths are powers of two. Their exponents take a fraction of a vector's memory."""

    exponents: Tree
    energy: Array  # of one variable, over one length


class Balance(NamedTuple):
    units: Units  # closer to the common energy
    marks: Tree  # for each variable: 1 once its length has been enough, -1 if it was too short
    settled: Array  # whether no length is too short, and none far too long
    overshot: Array  # whether the nudge met far more curvature than it was meant to


def _log2(number: Array) -> Array:
    """Rounded, and read from the bits: XLA stores a logarithm, but recomputes this where needed."""
    info = jnp.finfo(number.dtype)
    bits = lax.bitcast_convert_type(abs(number), f"int{info.bits}")
    return ((((bits >> (info.nmant - 1)) + 1) >> 1) - (info.maxexp - 1)).astype(jnp.int16)


def _exp2(exponent: Array, like: Array) -> Array:
    info = jnp.finfo(like.dtype)
    exponent = jnp.clip(exponent, info.minexp, info.maxexp - 2).astype(f"int{info.bits}")
    return lax.bitcast_convert_type((exponent + (info.maxexp - 1)) << info.nmant, like.dtype)


def lengths(units: Units) -> Tree:
    return jax.tree.map(lambda exponent: _exp2(exponent, units.energy), units.exponents)


def first_units(x: Tree, grad_norm: Array, tolerances: Tolerances) -> Units:
    """A small share of each variable's size. At zero it starts far too short, which is safe."""
    largest = tree.max_abs(x)
    typical = jnp.where(largest > 0, largest, tree.ratio(tolerances.value, grad_norm))
    for_zero = tolerances.eps * jnp.where(typical > 0, typical, 1)

    def of_leaf(leaf: Array) -> Array:
        size = abs(leaf).astype(largest.dtype)
        return _log2(tolerances.nudge * jnp.where(size > 0, size, for_zero))

    return Units(jax.tree.map(of_leaf, x), energy=jnp.ones_like(largest))


def total_energy(units: Units, grad: Tree, change: Tree) -> Array:
    """Where the slope hardly changed, the slope itself gives the energy."""
    larger = jax.tree.map(lambda a, b: jnp.maximum(abs(a), abs(b)), grad, change)
    return tree.dot(lengths(units), larger)


def balance(
    units: Units, marks: Tree, x: Tree, grad: Tree, change: Tree, slope: float, rough: Array
) -> Balance:
    """One round. `rough` says whether an earlier one overshot.

    Among many variables, the change in some entry always cancels by chance. So a length that has
    once been enough grows no more, and one that seems short grows far only if it seems so again.
    """
    dtype = units.energy.dtype
    sizes = jax.tree.map(lambda leaf: _log2(abs(leaf).astype(dtype)), x)
    common = _log2(units.energy)

    def wanted(exponent: Array, size: Array, grad: Array, change: Array) -> Array:
        """The doublings that would give the common energy."""
        growth = (common - exponent - _log2(jnp.maximum(abs(change), abs(grad))) + 1) >> 1
        # A slope that dies away over the variable's own size leads to an asymptote, where a longer
        # nudge would only overflow. Beside the edge of a plateau it is no such thing.
        dies_away = (abs(grad + change) <= DIES_AWAY * abs(grad)) & (exponent >= size)
        return jnp.where(dies_away & (~rough | (grad == 0)), jnp.minimum(growth, 0), growth)

    def grown(exponent: Array, growth: Array, size: Array, mark: Array) -> Array:
        most = jnp.where(mark < 0, jnp.int16(jnp.finfo(dtype).nmant), BALANCED)
        growth = jnp.minimum(growth, jnp.where(mark > 0, 0, most))
        # Far too long a nudge comes back half of the way, which is exact in a quartic bowl.
        new = exponent + jnp.maximum(growth, (growth - BALANCED) >> 1)
        return jnp.where(exponent < size, jnp.minimum(new, size), new)  # a stop for the test above

    def marked(mark: Array, growth: Array, grad: Array, change: Array) -> Array:
        answered = (abs(grad) <= slope * abs(change)) & (growth <= BALANCED)
        # A slope that still matters is judged only over its full length, and in every round.
        otherwise = jnp.where(growth <= 1, jnp.int8(0), -1)
        return jnp.where(overshot, 0, jnp.where(answered | (mark > 0), 1, otherwise))

    growths = jax.tree.map(wanted, units.exponents, sizes, grad, change)
    overshot = ~tree.all_true(jax.tree.map(lambda growth: growth >= -BALANCED, growths))
    new_marks = jax.tree.map(marked, marks, growths, grad, change)
    return Balance(
        units=Units(jax.tree.map(grown, units.exponents, growths, sizes, marks), units.energy),
        marks=new_marks,
        settled=tree.all_true(jax.tree.map(lambda mark: mark >= 0, new_marks)) & ~overshot,
        overshot=overshot,
    )


def doubled(units: Units, times: Array) -> Units:
    """Every length doubled so many `times`, which may be negative."""
    times = times.astype(jnp.int16)
    exponents = jax.tree.map(lambda exponent: exponent + times, units.exponents)
    return Units(exponents, units.energy * _exp2(2 * times, units.energy))


def downhill(grad: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(leaf.real > 0, jnp.int8(-1), 1), grad)


def next_signs(grad: Tree, change: Tree) -> Tree:
    """Signs under which the changes add up and do not cancel, as in Hager's estimate of a norm.

    An entry that has not yet changed by much goes downhill, where it will meet a kink or a wall.
    """

    def of_leaf(down: Array, grad: Array, change: Array) -> Array:
        return jnp.where(abs(change) > 4 * abs(grad), -downhill(change), down)

    return jax.tree.map(of_leaf, downhill(grad), grad, change)


def gradient_in(units: Units, grad: Tree) -> Tree:
    """A gradient in units in which the curvature along each variable is about one."""
    return tree.scale(1 / units.energy, tree.multiply(lengths(units), grad))


def size_of(x: Tree, units: Units) -> Array:
    """What an error as large as `x` would cost."""

    def of_leaf(x: Array, exponent: Array) -> Array:
        return abs(x).astype(units.energy.dtype) * _exp2(-exponent, units.energy)

    scaled = jax.tree.map(of_leaf, x, units.exponents)
    return units.energy * tree.dot(scaled, scaled)
