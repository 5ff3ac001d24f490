"""What counts as negligible. Every threshold is relative, and follows the rounding unit.

The figures in the docstrings are for float64 and float32. The constants were set on the fits of
`tests/units.py` and on NIST's regressions, as the strictest that leave few false failures.

`norm2` is `Σ Hᵢᵢ xᵢ²`, so a relative error of δ in `x` costs about `δ² norm2` in the value.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.part import Part, static
from jaxcg._core.state import State
from jaxcg._core.status import is_running

ROUNDINGS = 3.0  # of x, whose cost may always be left to gain
STALLED_ROUNDINGS = 8.0, 30.0  # likewise in a run that stalls; the more if that is the whole value
NOISE_MARGIN = 4.0  # over the noise that one difference has shown
MOST_NOISE = 1e-3  # of the value. A larger jump is a wall
NOISY_CONDITION = 100.0  # the condition number up to which noise may explain a step
LONGEST_DIFFERENCE = 0.04  # of x, over which a noisy slope may be judged
QUADRATIC_RANGE = 1e-4  # of the value and its decrease, within which the objective is quadratic
IDLE = 2  # iterations with no new low, after which a run is stalling
VANISHED = 2e-20  # of the decrease: a value below this has fallen to nothing, in any precision


class Tolerances(Part):
    value: Array  # its magnitude
    decrease: Array  # since the start of the run
    stalling: Array  # whether the run has ended or shows signs of it, so that noise is allowed for
    eps: float = static()

    @property
    def slope(self) -> float:
        """The largest gradient, as a share of its change over a difference: 1/30."""
        return max(self.eps**0.25, 1 / 30)

    @property
    def step(self) -> float:
        """The longest Newton step, as a share of x: 1.5e-5 or 1.2e-2."""
        return min(1000 * self.eps**0.5, self.eps**0.28)

    @property
    def gain(self) -> float:
        """The largest decrease that is left, as a share of the value: 9e-8 or 1e-4."""
        return min(self.eps**0.45, 1e-4)

    @property
    def least_curvature(self) -> float:
        """The least that differences show, as a share of each variable's own: 1e-10 or 1e-4."""
        return 4 * self.eps ** (2 / 3)

    def floor(self, norm2: Array) -> Array:
        """The gain that is negligible even if the least value is zero.

        It is the cost of rounding `x`, and 2e-20 or 1e-11 of the decrease, as far as an error of
        3e-7 in `x` would explain that.
        """
        return (ROUNDINGS * self.eps) ** 2 * norm2 + self._of_decrease(norm2)

    def _of_decrease(self, norm2: Array) -> Array:
        return jnp.minimum(1e-4 * self.eps * self.decrease, 1e-13 * norm2)

    def negligible_gain(self, norm2: Array) -> Array:
        """The gain that does not matter, with no allowance for rounding or noise."""
        return self.gain * self.value + self._of_decrease(norm2)

    def hidden(self, norm2: Array, noise: Array) -> Array:
        """The gain that the measured `noise` hides from a run that is stalling."""
        most = MOST_NOISE * (self.value + MOST_NOISE * jnp.minimum(self.decrease, norm2))
        return jnp.where(self.stalling, jnp.minimum(NOISE_MARGIN * noise, most), 0)

    def allowed_gain(self, norm2: Array, noise: Array) -> Array:
        return self.gain * self.value + self._lost_gain(norm2, noise)

    def visible_gain(self, norm2: Array, noise: Array) -> Array:
        """The least fall that is surely no rounding or noise, whether or not it matters."""
        return max(STALLED_ROUNDINGS) * self.eps * self.value + self._lost_gain(norm2, noise)

    def _lost_gain(self, norm2: Array, noise: Array) -> Array:
        fewest, most = (min((n * self.eps) ** 2, self.eps) * norm2 for n in STALLED_ROUNDINGS)
        rounding = jnp.where(self.stalling, jnp.where(self.value <= most, most, fewest), 0)
        return self.floor(norm2) + rounding + self.hidden(norm2, noise)

    def allowed_step(self, norm2: Array, noise: Array) -> Array:
        """As a squared norm. Noise moves a minimum further along a direction of low curvature."""
        unseen = self.eps * self.value + self.hidden(norm2, noise)
        return self.step**2 * norm2 + NOISY_CONDITION * unseen

    def difference(self, share: float, norm2: Array) -> Array:
        """The squared norm of a difference of this `share` of x, or of a shorter one.

        Beside a variable with a large offset, such as a date, a small share of x is a long way,
        and the objective may not be quadratic that far. But it spans at least 300 roundings.
        """
        quadratic = QUADRATIC_RANGE * (self.value + self.decrease)
        return jnp.minimum(share**2 * norm2, jnp.maximum(quadratic, (300 * self.eps) ** 2 * norm2))

    def product_difference(self, norm2: Array, curvature: Array, least: float) -> Array:
        """The squared length, in steps, of a difference that gives a product with the Hessian.

        A low curvature shows best over the cube root of the rounding unit.
        """
        return jnp.maximum(self.difference(self.eps ** (1 / 3), norm2) / curvature, least)

    def longest_difference(self, norm2: Array, noise: Array) -> Array:
        """As a squared norm. It admits any step whose gain the value could not show."""
        unseen = jnp.maximum(NOISE_MARGIN * self.eps * self.value, self.hidden(norm2, noise))
        return LONGEST_DIFFERENCE**2 * norm2 + unseen / self.slope**2


def tolerances_at(state: State, overdue: Array | bool = False) -> Tolerances:
    """A run counts as stalling after a failed search too, and when its scales are `overdue`.

    Such a run may be far from a minimum, where only long differences show the curvature.
    """
    record = state.record
    slows = (record.idle >= IDLE) | (record.failures > 0)
    value = state.value.astype(record.first_value.dtype)
    return Tolerances(
        eps=tree.epsilon((state.x, state.value)),
        value=abs(value),
        decrease=jnp.maximum(record.first_value - value, 0),
        stalling=~is_running(state.status) | slows | overdue,
    )
