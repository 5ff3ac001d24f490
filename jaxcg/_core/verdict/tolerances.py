"""What counts as negligible. Every threshold is relative, and follows the rounding unit."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.part import Part, static
from jaxcg._base.tree import Tree
from jaxcg._core.state import State

LONGEST_NUDGE = 0.04  # of x, for a run that has stalled on noise
ROUNDINGS = 3.0  # in x, whose cost may be left to gain
STALL_ROUNDINGS = 8.0, 30.0  # likewise for a run that falters; more if that is the whole value
NOISE_MARGIN = 4.0  # over the noise that one nudge has shown
GENTLEST = 100.0  # the condition number up to which noise may explain a step
VANISHED = 2e-20  # of the decrease: a value below this has fallen to nothing, in any precision
MOST_NOISE = 1e-3  # of the value. A larger jump is a wall


class Tolerances(Part):
    """The figures in the comments are for float64 and float32."""

    value: Array  # its magnitude
    decrease: Array  # since the start of the run
    start: Tree | None  # where it began, unless keeping that would cost memory
    final: Array  # whether the run has ended or falters, so that noise is allowed for
    eps: float = static()

    @property
    def nudge(self) -> float:
        """The length of a nudge, as a share of x: 1.5e-8 or 3.5e-4."""
        return self.eps**0.5

    @property
    def slope(self) -> float:
        """The largest gradient, as a share of its change over a nudge: 1/30."""
        return max(self.eps**0.25, 1 / 30)

    @property
    def step(self) -> float:
        """The longest Newton step, as a share of x: 1.5e-5 or 1.2e-2."""
        return min(1000 * self.nudge, self.eps**0.28)

    @property
    def gain(self) -> float:
        """The largest decrease that is left, as a share of the value: 9e-8 or 1e-4."""
        return min(self.eps**0.45, 1e-4)

    @property
    def least_curvature(self) -> float:
        """The least that nudges can measure, as a share of each variable's own: 1e-10 or 1e-4."""
        return 4 * self.eps ** (2 / 3)

    def floor(self, size: Array) -> Array:
        """The gain that is negligible even if the least value is zero.

        `size` is what an error as large as x itself would cost.
        """
        rounding = (ROUNDINGS * self.eps) ** 2 * size
        share = 1e-4 * self.eps  # 2e-20 or 1e-11
        return rounding + jnp.minimum(share * self.decrease, 1e-13 * size)

    def hidden(self, size: Array, noise: Array) -> Array:
        """The gain that the measured `noise` hides from a run that has stalled."""
        most = MOST_NOISE * (self.value + MOST_NOISE * jnp.minimum(self.decrease, size))
        return jnp.where(self.final, jnp.minimum(NOISE_MARGIN * noise, most), 0)

    def allowed_gain(self, size: Array, noise: Array) -> Array:
        fewest, most = (min(count * self.eps, self.nudge) ** 2 * size for count in STALL_ROUNDINGS)
        stalled = jnp.where(self.final, jnp.where(self.value <= most, most, fewest), 0)
        return self.gain * self.value + self.floor(size) + stalled + self.hidden(size, noise)

    def allowed_step(self, size: Array, noise: Array) -> Array:
        """As an energy. Noise moves a minimum further along a gentle direction."""
        return self.step**2 * size + GENTLEST * (self.eps * self.value + self.hidden(size, noise))

    def gentle(self, energy: Array, size: Array) -> Array:
        """The `energy` of a nudge, cut down if the objective may not be quadratic that far.

        Beside a variable with a large offset, such as a date, a small share of x is a long way.
        """
        above_rounding = (300 * self.eps) ** 2 * size
        return jnp.minimum(energy, jnp.maximum(1e-4 * (self.value + self.decrease), above_rounding))

    def longest_nudge(self, size: Array, noise: Array) -> Array:
        """As an energy. It admits any step whose gain the value could not show."""
        unseen = jnp.maximum(NOISE_MARGIN * self.eps * self.value, self.hidden(size, noise))
        return LONGEST_NUDGE**2 * size + unseen / self.slope**2


def tolerances_at(state: State, final: Array, start: Tree | None = None) -> Tolerances:
    value = state.value.astype(state.record.first_value.dtype)
    return Tolerances(
        eps=tree.epsilon((state.x, state.value)),
        value=abs(value),
        decrease=jnp.maximum(state.record.first_value - value, 0),
        start=start,
        final=final,
    )
