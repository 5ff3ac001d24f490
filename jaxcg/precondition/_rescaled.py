"""Any metric, after a change of each variable's scale: `M⁻¹ = S N⁻¹ S`, for an inner metric N."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import powers, ranges, tree
from jaxcg._base.metric import Curvature, Metric, Secant, Site
from jaxcg._base.tree import Tree

MOST_RESTARTS = 20  # at a kink, each would gain a little for ever
SLOW_CYCLES = 16  # of n iterations, one of which would finish a quadratic in exact arithmetic
FIRST_SHARE = 0.01  # of x, by which the first step moves, so as to stay in the nearest well
LEAST_PULL = 0.01  # of the strongest, by which a variable that waits still moves


class Scaled(NamedTuple):
    inner: Any  # the memory of the metric, which works on `x / scales`
    scales: Tree
    last_value: Array  # when the scales were set. optax looks for fields named `value`
    restarts: Array


class Rescalable(Metric):
    """`inner`, with room for scales that are measured during a run. Until then they are one.

    Each is a common factor over a power of two, so it takes one byte for each variable.
    """

    inner: Metric
    has_scales = True

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def learns(self) -> bool:
        return self.inner.learns

    @property
    def needs_probes(self) -> bool:
        return self.inner.needs_probes

    def _stored(self, scales: Tree) -> Tree:
        largest = tree.max_abs(scales)
        halvings = lambda leaf: jnp.clip(powers.log2(largest) - powers.log2(leaf), 0, 127)
        return largest, jax.tree.map(lambda leaf: halvings(leaf).astype(jnp.int8), scales)

    def _scales(self, memory: Scaled, v: Tree) -> Tree:
        """Those that multiply `v`. They depend on it, or XLA would store them all as floats."""
        largest, halvings = memory.scales
        of_leaf = lambda h, v: largest * powers.exp2(-jnp.where(v == 0, 0, h), largest.dtype)
        return jax.tree.map(of_leaf, halvings, v)

    def init(self, x: Tree) -> Scaled:
        dtype = tree.scalar_dtype(x)
        return Scaled(
            inner=self.inner.init(x),
            scales=self._stored(jax.tree.map(lambda leaf: jnp.ones_like(leaf.real, dtype), x)),
            last_value=ranges.largest(dtype),
            restarts=jnp.int32(0),
        )

    def apply(self, memory: Scaled, x: Tree, v: Tree) -> Tree:
        z = self.inner.apply(memory.inner, x, tree.multiply(self._scales(memory, v), v))
        return tree.multiply(self._scales(memory, z), z)

    def learn(self, memory: Scaled, secant: Secant) -> Scaled:
        inverse = jax.tree.map(jnp.reciprocal, self._scales(memory, secant.direction))
        secant = secant._replace(
            x=tree.multiply(inverse, secant.x),
            direction=tree.multiply(inverse, secant.direction),
            change=tree.multiply(self._scales(memory, secant.change), secant.change),
        )
        return memory._replace(inner=self.inner.learn(memory.inner, secant))

    def is_trusted(self, memory: Scaled) -> Array:
        return self.inner.is_trusted(memory.inner)

    def rescaled(self, memory: Scaled, x: Tree, curvature: Curvature, value: Array) -> Scaled:
        inner = self.inner.rescaled(memory.inner, x, curvature, value)
        return Scaled(inner, self._stored(curvature.units), value, memory.restarts + 1)

    def gain_since_rescaling(self, memory: Scaled, value: Array) -> Array:
        return jnp.where(memory.restarts < MOST_RESTARTS, memory.last_value - value, 0)

    def is_overdue(self, x: Tree, iterations: Array) -> Array | bool:
        """After `SLOW_CYCLES` times n iterations, and again whenever their number has doubled."""
        is_power_of_two = iterations & (iterations - 1) == 0
        return is_power_of_two & (iterations // SLOW_CYCLES >= max(tree.size(x), SLOW_CYCLES))


class Rescaled(Rescalable):
    """A metric that takes scales from the start as well. Checkpoints hold them as floats."""

    def _stored(self, scales: Tree) -> Tree:
        return scales

    def _scales(self, memory: Scaled, v: Tree) -> Tree:
        return memory.scales

    def start(self, memory: Scaled, x: Tree, grad: Tree, site: Site) -> Scaled:
        """The scales `max(1, |xᵢ| / c)`, where `c = |g|·|x| / max|g|`.

        `c` is the size of the steepest variables. Without these scales the first steps would move
        those alone, and might strand them on a plateau. A variable that is smaller than `c` keeps
        their scale, since it may be near zero by chance.
        """
        steepest_size = tree.abs_dot(grad, x, tree.ratio(1.0, tree.max_abs(grad)))

        def of_leaf(leaf: Array) -> Array:
            widest = ranges.largest(leaf.real.dtype, 1 / 3)  # a direction has its square
            scale = tree.ratio(abs(leaf).astype(steepest_size.dtype), steepest_size)
            return jnp.where(scale > 1, jnp.minimum(scale, widest.astype(scale.dtype)), 1)

        return memory._replace(scales=jax.tree.map(of_leaf, x))

    def is_overdue(self, x: Tree, iterations: Array) -> bool:
        """Never, since it learns the scales, and to begin again would forget the rest."""
        return False

    def first_step(self, guess: Array, x: Tree, grad: Tree, gg: Array, unit: Array) -> Array:
        """The `guess`, cut down to a step that gains what moving x by `FIRST_SHARE` would."""
        step = tree.ratio(FIRST_SHARE * tree.abs_dot(grad, x, unit), gg)
        return jnp.where((step > 0) & (step < guess), step, guess)


class Measured(Rescaled):
    """Among a few variables, whose units are measured at the start."""

    begins_from_units = True

    def start(self, memory: Scaled, x: Tree, grad: Tree, site: Site) -> Scaled:
        """The first step is Newton's for each variable alone, times its share of the pull.

        A variable's pull is its slope in its own units. One that is weakly pulled, such as the
        place of a peak while the background is still wrong, so waits for the others. And no
        variable moves by much more than its own size.
        """
        units = site.measured
        known = lambda unit: jnp.where(unit < jnp.inf, unit, 0)
        slopes = jax.tree.map(lambda unit, g: known(unit) * abs(g).astype(unit.dtype), units, grad)
        steepest = tree.max_abs(slopes)
        steepest = jnp.where(steepest > 0, steepest, 1)

        def of_leaf(unit: Array, slope: Array, x: Array) -> Array:
            waiting = unit * jnp.sqrt(jnp.maximum(slope / steepest, LEAST_PULL))
            size = abs(x).astype(unit.dtype)
            longest = jnp.where(size > 0, size, jnp.where(unit < jnp.inf, jnp.inf, 1)) / steepest
            return jnp.minimum(waiting, longest)

        return memory._replace(scales=jax.tree.map(of_leaf, units, slopes, x))

    def first_step(self, guess: Array, x: Tree, grad: Tree, gg: Array, unit: Array) -> Array:
        return jnp.ones_like(guess)
