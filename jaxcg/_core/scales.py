"""Finds each variable's own scale, by finite differences in all the variables at once.

A step `hᵢ` in each variable changes its entry of the gradient by some `Δgᵢ`. The product `hᵢ|Δgᵢ|`
has the units of the value, whatever those of the variable. The steps are adjusted until all these
products agree, which is Ruiz's equilibration of the Hessian. Each round halves the logarithm of
the error, so a few rounds span any scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import powers, ranges, tree
from jaxcg._base.tree import Tree
from jaxcg._core.differences import Centre

BALANCED = 4  # doublings: a step that is wrong by no more needs no further round
DIES_AWAY = 1e-2  # the share of a slope that is left after a step, if it leads onto level ground
SHORT, UNKNOWN, ENOUGH = -1, 0, 1  # what the rounds so far have shown of a variable's step


class Scales(NamedTuple):
    """Steps `h` over which every variable has the same curvature: `hᵢ² Hᵢᵢ ≈ curvature`.

    They are powers of two, whose exponents take a quarter of a vector's memory.
    """

    exponents: Tree
    curvature: Array

    @property
    def steps(self) -> Tree:
        return jax.tree.map(lambda e: powers.exp2(e, self.curvature.dtype), self.exponents)

    @property
    def units(self) -> Tree:
        """The steps over which every variable has a curvature of one."""
        return tree.scale(lax.rsqrt(self.curvature), self.steps)

    def doubled(self, times: Array) -> "Scales":
        """Every step doubled so many `times`, which may be negative."""
        times = times.astype(jnp.int16)
        dtype = self.curvature.dtype
        add = lambda exponent: powers.stored(exponent.astype(times.dtype) + times, dtype)
        curvature = self.curvature * powers.exp2(2 * times, dtype)
        return Scales(jax.tree.map(add, self.exponents), curvature)

    def of_gradient(self, grad: Tree) -> Tree:
        """`hᵢ gᵢ / curvature`: the gradient in units in which the Hessian's diagonal is one."""
        root = lax.rsqrt(self.curvature)  # on each factor, since their product may underflow
        return tree.multiply(self.units, tree.scale(root, grad))

    def squared_norm(self, v: Tree) -> Array:
        """`Σ Hᵢᵢ vᵢ²`, which is about what an error of `v` in the variables would cost."""
        dtype = self.curvature.dtype
        in_steps = lambda leaf, exponent: abs(leaf).astype(dtype) * powers.exp2(-exponent, dtype)
        scaled = jax.tree.map(in_steps, v, self.exponents)
        return self.curvature * tree.dot(scaled, scaled)


class Round(NamedTuple):
    """The equilibration after some differences."""

    scales: Scales
    signs: Tree  # of the next steps
    marks: Tree  # SHORT, UNKNOWN or ENOUGH for each variable
    overshot: Array  # whether some step met far more curvature than it was meant to

    @property
    def settled(self) -> Array:
        """Whether no step is too short, and none far too long."""
        enough = jax.tree.map(lambda mark: mark != SHORT, self.marks)
        return tree.all_true(enough) & ~self.overshot


def _downhill(grad: Array) -> Array:
    return jnp.where(grad.real > 0, jnp.int8(-1), 1)


def first_round(centre: Centre, eps: float) -> Round:
    """Steps of `√eps |xᵢ|`. For a variable at zero the step starts far too short, which is safe.

    The common curvature is zero, since only the first difference can show it.
    """
    largest = tree.max_abs(centre.x)
    by_slope = tree.ratio(abs(centre.value).astype(largest.dtype), tree.max_abs(centre.uphill))
    typical = jnp.where(largest > 0, largest, by_slope)
    for_zero = eps * jnp.where(typical > 0, typical, 1)
    # A variable this small counts as zero, since the change in its slope might underflow.
    as_zero = jnp.minimum(ranges.smallest(largest.dtype, 2 / 3), eps * for_zero)

    def exponent(leaf: Array) -> Array:
        size = abs(leaf).astype(largest.dtype)
        step = eps**0.5 * jnp.where(size > as_zero, size, for_zero)
        return powers.stored(powers.log2(step), step.dtype)

    signs = jax.tree.map(_downhill, centre.uphill)
    return Round(
        scales=Scales(jax.tree.map(exponent, centre.x), curvature=jnp.zeros_like(largest)),
        signs=signs,
        marks=jax.tree.map(lambda sign: abs(sign) - 1, signs),  # zeros, which XLA cannot make early
        overshot=jnp.array(False),
    )


def offset(centre: Centre, now: Round) -> Tree:
    """The next step of the finite difference."""
    signed = lambda step, sign, like: (step * sign.astype(step.dtype)).astype(like.dtype)
    steps = jax.tree.map(signed, now.scales.steps, now.signs, centre.wide_x)
    return centre.tangent(centre.space.inwards(steps, centre.x))


def total_curvature(centre: Centre, scales: Scales, change: Tree) -> Array:
    """`Σ hᵢ|Δgᵢ|`. Where the slope hardly changed, the slope itself stands for its change."""
    larger = jax.tree.map(lambda a, b: jnp.maximum(abs(a), abs(b)), centre.uphill, change)
    return tree.dot(scales.steps, larger)


def next_round(centre: Centre, old: Round, change: Tree, slope: float, rough: Array) -> Round:
    """Bring each `hᵢ|Δgᵢ|` nearer to the common curvature.

    A step is enough once the gradient is at most `slope` times its change. Among many variables,
    the change in some entry always cancels by chance. So a step that has once been enough grows
    no more, and one that seems short grows far only if it seems so again. `rough` says whether an
    earlier round overshot.
    """
    exponents = jax.tree.map(lambda exponent: exponent.astype(jnp.int16), old.scales.exponents)
    curvature = old.scales.curvature
    dtype = curvature.dtype
    grad = centre.uphill
    sizes = jax.tree.map(lambda leaf: powers.log2(abs(leaf).astype(dtype)), centre.x)
    common = powers.log2(curvature)

    def wanted(exponent: Array, size: Array, grad: Array, change: Array) -> Array:
        """The doublings that would give the common curvature."""
        growth = (common - exponent - powers.log2(jnp.maximum(abs(change), abs(grad))) + 1) >> 1
        # A slope that dies away over the variable's own size leads to an asymptote, where a longer
        # step would only overflow. Beside the edge of a plateau it is no such thing.
        dies_away = (abs(grad + change) <= DIES_AWAY * abs(grad)) & (exponent >= size)
        return jnp.where(dies_away & (~rough | (grad == 0)), jnp.minimum(growth, 0), growth)

    def grown(exponent: Array, growth: Array, size: Array, mark: Array) -> Array:
        most = jnp.where(mark == SHORT, jnp.int16(jnp.finfo(dtype).nmant), BALANCED)
        growth = jnp.minimum(growth, jnp.where(mark == ENOUGH, 0, most))
        # Far too long a step comes back half of the way, which is exact in a quartic bowl.
        new = exponent + jnp.maximum(growth, (growth - BALANCED) >> 1)
        # It pauses at the variable's own size, where `dies_away` is tested.
        return powers.stored(jnp.where(exponent < size, jnp.minimum(new, size), new), dtype)

    def marked(mark: Array, growth: Array, grad: Array, change: Array) -> Array:
        enough = (abs(grad) <= slope * abs(change)) & (growth <= BALANCED)
        # A slope that still matters is judged only over its full step, and in every round.
        otherwise = jnp.where(growth <= 1, jnp.int8(UNKNOWN), SHORT)
        return jnp.where(overshot, UNKNOWN, jnp.where(enough | (mark == ENOUGH), ENOUGH, otherwise))

    def sign(grad: Array, change: Array) -> Array:
        """Under these signs the changes add up, as in Hager's estimate of a norm.

        An entry that has not yet changed by much goes downhill, where it may meet a kink or a wall.
        """
        return jnp.where(abs(change) > 4 * abs(grad), -_downhill(change), _downhill(grad))

    growths = centre.tangent(jax.tree.map(wanted, exponents, sizes, grad, change))
    overshot = tree.any_true(jax.tree.map(lambda growth: growth < -BALANCED, growths))
    return Round(
        scales=Scales(jax.tree.map(grown, exponents, growths, sizes, old.marks), curvature),
        signs=jax.tree.map(sign, grad, change),
        marks=jax.tree.map(marked, old.marks, growths, grad, change),
        overshot=overshot,
    )
