"""The noise in the value: what a nudge shows that no smooth objective would explain.

An objective that bends sharply, such as a steep exponential, looks like noise over one nudge. But
its error falls with the cube of the length, and noise stays. So a shorter nudge has to agree.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base.tree import ratio
from jaxcg._core.verdict.nudge import Nudge
from jaxcg._core.verdict.tolerances import Tolerances

SHORTER = 1 / 16


def shown_by(nudge: Nudge, tolerances: Tolerances) -> Array:
    """The error of the trapezoid rule, less what an ordinary third derivative gives."""
    error = jnp.maximum(nudge.error - tolerances.nudge * abs(nudge.curvature), 0)
    # An error that is the slope's, and not the value's, costs its square over the curvature.
    of_slope = jnp.maximum(error - 4 * tolerances.eps * tolerances.value, 0)
    return error + of_slope * ratio(of_slope, abs(nudge.curvature))


def bound_by(short: Nudge, tolerances: Tolerances) -> Array:
    """The most that a full nudge may show. The margin is for a sample that is small by chance.

    A nudge that left the gradient as it was has been lost in rounding, and bounds nothing.
    """
    return jnp.where(short.curvature == 0, jnp.inf, shown_by(short, tolerances) / SHORTER)
