"""Finds each variable's own unit, by nudging all the variables at once.

The energy of a variable is the length of its nudge times the change in its entry of the gradient.
It has the units of the value, whatever those of the variable. The lengths are adjusted until all
the energies agree, which is Ruiz's equilibration of the Hessian. Each round halves the logarithm
of the error, so a few rounds span any scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.verdict.tolerances import Tolerances

BALANCED = 16.0  # lengths that are wrong by no more than this factor need no further round
DIES_AWAY = 1e-2  # the share of a slope that is left after a nudge, if it leads onto level ground
RETREAT = 4  # halvings of every length, after a nudge that left the objective's domain


class Units(NamedTuple):
    exponents: Tree  # each length is two to this power; int16 takes less memory than a vector
    energy: Array  # of one variable, over one length


def _exponent(length: Array) -> Array:
    info = jnp.finfo(length.dtype)
    return jnp.clip(jnp.round(jnp.log2(length)), info.minexp + 1, info.maxexp - 2).astype(jnp.int16)


def lengths(units: Units) -> Tree:
    return jax.tree.map(lambda power: jnp.exp2(power.astype(units.energy.dtype)), units.exponents)


def first_units(x: Tree, grad_norm: Array, tolerances: Tolerances) -> Units:
    """A small share of each variable's size. At zero it starts far too short, which is safe."""
    largest = tree.max_abs(x)
    typical = jnp.where(largest > 0, largest, tree.ratio(tolerances.value, grad_norm))
    for_zero = tolerances.eps * jnp.where(typical > 0, typical, 1)

    def of_leaf(leaf: Array) -> Array:
        size = abs(leaf).astype(largest.dtype)
        return _exponent(tolerances.nudge * jnp.where(size > 0, size, for_zero))

    return Units(jax.tree.map(of_leaf, x), energy=jnp.ones_like(largest))


def energies(units: Units, grad: Tree, change: Tree) -> Tree:
    """Where the slope hardly changed, the slope itself gives the energy."""

    def of_leaf(length: Array, grad: Array, change: Array) -> Array:
        return length * jnp.maximum(abs(change), abs(grad))

    return jax.tree.map(of_leaf, lengths(units), grad, change)


class Balance(NamedTuple):
    units: Units  # closer to the common energy
    marks: Tree  # for each variable: 1 once its length has been enough, -1 if it was too short
    settled: Array  # whether no length is too short, and none far too long
    overshot: Array  # whether the nudge met far more curvature than it was meant to


def balance(
    units: Units, marks: Tree, x: Tree, grad: Tree, change: Tree, slope: float, rough: Array
) -> Balance:
    """One round. `rough` says whether an earlier one overshot.

    Among many variables, the change in some entry always cancels by chance. So a length that has
    once been enough grows no more, and one that seems short grows far only if it seems so again.
    """
    dtype = units.energy.dtype
    sizes = jax.tree.map(lambda leaf: abs(leaf).astype(dtype), x)

    def wanted(length: Array, own: Array, size: Array, grad: Array, change: Array) -> Array:
        growth = jnp.sqrt(units.energy) / jnp.sqrt(own)
        # A slope that dies away over the variable's own size leads to an asymptote, where a longer
        # nudge would only overflow. Beside the edge of a plateau it is no such thing.
        dies_away = (abs(grad + change) <= DIES_AWAY * abs(grad)) & (2 * length >= size)
        return jnp.where(dies_away & (~rough | (grad == 0)), jnp.minimum(growth, 1), growth)

    def grown(length: Array, growth: Array, size: Array, mark: Array) -> Array:
        most = jnp.where(mark.real < 0, 1 / jnp.finfo(dtype).eps, BALANCED).astype(dtype)
        growth = jnp.minimum(growth, jnp.where(mark.real > 0, 1, most))
        # Far too long a nudge comes back half of the way, which is exact in a quartic bowl.
        growth = jnp.maximum(growth, jnp.sqrt(growth / BALANCED))
        longest = jnp.where(2 * length < size, size, jnp.inf)  # a stop for the test above
        return _exponent(jnp.minimum(length * growth, longest))

    def marked(mark: Array, growth: Array, grad: Array, change: Array) -> Array:
        answered = (abs(grad) <= slope * abs(change)) & (growth <= BALANCED)
        new = jnp.where(answered | (mark.real > 0), 1, -1).astype(mark.dtype)
        # A slope that still matters is judged only over its full length, and in every round.
        return jnp.where(overshot | ((new.real < 0) & (growth <= 2)), 0, new)

    old = lengths(units)
    growths = jax.tree.map(wanted, old, energies(units, grad, change), sizes, grad, change)
    overshot = ~tree.all_true(jax.tree.map(lambda growth: growth >= 1 / BALANCED, growths))
    new_marks = jax.tree.map(marked, marks, growths, grad, change)
    return Balance(
        units=Units(jax.tree.map(grown, old, growths, sizes, marks), units.energy),
        marks=new_marks,
        settled=tree.all_true(jax.tree.map(lambda mark: mark.real >= 0, new_marks)) & ~overshot,
        overshot=overshot,
    )


def doubled(units: Units, times: Array) -> Units:
    """Every length doubled so many `times`, which may be negative."""
    exponents = jax.tree.map(lambda power: power + times.astype(jnp.int16), units.exponents)
    return Units(exponents, units.energy * jnp.exp2(2 * times.astype(units.energy.dtype)))


def downhill(grad: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1, -jnp.sign(leaf)), grad)


def next_signs(grad: Tree, change: Tree) -> Tree:
    """Signs under which the changes add up and do not cancel, as in Hager's estimate of a norm.

    An entry that has not yet changed by much goes downhill, where it will meet a kink or a wall.
    """

    def of_leaf(down: Array, grad: Array, change: Array) -> Array:
        return jnp.where(abs(change) > 4 * abs(grad), jnp.sign(change), down)

    return jax.tree.map(of_leaf, downhill(grad), grad, change)


def gradient_in(units: Units, grad: Tree) -> Tree:
    """A gradient in units in which the curvature along each variable is about one."""
    return tree.scale(1 / units.energy, tree.multiply(lengths(units), grad))


def squared_size_in(units: Units, x: Tree) -> Array:
    scaled = jax.tree.map(lambda x, length: abs(x).astype(length.dtype) / length, x, lengths(units))
    return tree.dot(scaled, scaled)
