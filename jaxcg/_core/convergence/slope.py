"""The first stage: the variables' scales, the noise in the value, and the slope test.

The slope test asks that each entry of the gradient be small beside its change over a difference.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import powers, ranges, tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree, ratio
from jaxcg._core import scales
from jaxcg._core.convergence.stage import Stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre, Difference
from jaxcg._core.scales import Round, Scales
from jaxcg._core.search import Evaluation
from jaxcg._core.status import Finding

MOST_ROUNDS = 20  # enough for a step to cross the whole range of float64
SHORTER = 4  # halvings, for the check on noise and after a step that left the objective's domain


class Slopes(NamedTuple):
    finding: Array
    evaluations: Array
    round: Round
    linear: Tree  # whether the first difference hardly changed a variable's slope
    rough: Array  # whether a longer step has met far more curvature than a shorter one
    norm2: Array  # Σ Hᵢᵢ xᵢ²
    noise: Array  # in the value; before the first round, a bound on it
    steepest: Array  # the largest entry of the scaled gradient

    @property
    def scales(self) -> Scales:
        return self.round.scales

    @property
    def diagonal_gain(self) -> Array:
        """What Newton's step in the steepest variable alone would gain."""
        return self.scales.curvature * self.steepest**2 / 2


def _begin(centre: Centre, tolerances: Tolerances) -> tuple[Tolerances, Slopes]:
    zero = jnp.zeros_like(tolerances.value)
    first = scales.first_round(centre, tolerances.eps)
    return tolerances, Slopes(
        finding=jnp.int32(Finding.NONE),
        evaluations=jnp.int32(0),
        round=first,
        linear=jax.tree.map(lambda mark: mark != 0, first.marks),
        rough=jnp.array(False),
        norm2=zero,
        noise=zero,
        steepest=zero,
    )


def _checks_noise(tolerances: Tolerances, now: Slopes) -> Array:
    """A run that is stalling begins with a shorter difference, which bounds the noise.

    An objective that bends sharply, such as a steep exponential, looks like noise over one step.
    But its error falls with the cube of the length, and noise stays.
    """
    return tolerances.stalling & (now.evaluations == 0)


def noise_in(difference: Difference, tolerances: Tolerances) -> Array:
    """The error of the trapezoid rule, less what an ordinary third derivative gives."""
    curvature = abs(difference.curvature)
    error = jnp.maximum(difference.error - tolerances.eps**0.5 * curvature, 0)
    # An error that is the slope's, and not the value's, costs its square over the curvature.
    of_slope = jnp.maximum(error - 4 * tolerances.eps * tolerances.value, 0)
    return error + of_slope * ratio(of_slope, curvature)


def _point(centre: Centre, tolerances: Tolerances, now: Slopes) -> Tree:
    factor = jnp.where(_checks_noise(tolerances, now), 0.5**SHORTER, jnp.ones_like(now.noise))
    return centre.moved_by(tree.scale(factor, scales.offset(centre, now.round)))


def _first_curvature(centre: Centre, tolerances: Tolerances, now: Slopes, change: Tree) -> Array:
    """An even share of what the first steps, of `√eps |x|`, have met. The value must show it."""
    eps = tolerances.eps
    norm2 = scales.total_curvature(centre, now.scales, change) / eps
    total = jnp.maximum(tolerances.difference(eps**0.5, norm2), eps * tolerances.value)
    return jnp.maximum(total / float(max(tree.size(centre.x), 1)), ranges.smallest(total.dtype))


def _is_beside_a_bound(centre: Centre, scales: Scales) -> Array | bool:
    """Whether some variable with a slope is within one step of a bound."""
    grad = centre.uphill
    inside = centre.space.interior(grad, centre.x, scales.steps)
    return inside is not grad and tree.any_true(jax.tree.map(jnp.not_equal, inside, grad))


def _lengthening(centre: Centre, tolerances: Tolerances, now: Slopes) -> Array:
    """The doublings of every step after which a slope that is too steep might pass.

    A gradient that is noise, or that leads into a flat bowl, stops mattering over a longer step.
    One at a kink never does. Until a run stalls, only a gain that is lost in rounding is excused,
    and none beside a bound, where the next step may land on it exactly.
    """
    stalls = tolerances.stalling | (tolerances.value <= tolerances.floor(now.norm2))
    longest = tolerances.longest_difference(jnp.where(stalls, now.norm2, 0), now.noise)
    room = powers.log2(longest / max(tree.size(centre.x), 1) / now.scales.curvature / 2**0.5) >> 1
    needed = powers.log2(2**1.5 * jnp.minimum(now.steepest, 1) / tolerances.slope)
    waits = ~stalls & _is_beside_a_bound(centre, now.scales)
    return jnp.where(waits, 0, jnp.minimum(needed, room))


def _balance(centre: Centre, tolerances: Tolerances, old: Slopes, found: Difference) -> Slopes:
    """One round of equilibration. The first also sets the common curvature and the noise."""
    is_first = old.scales.curvature == 0
    first = _first_curvature(centre, tolerances, old, found.change)
    given = old.scales._replace(
        curvature=tree.once(jnp.where(is_first, first, old.scales.curvature))
    )
    new = scales.next_round(
        centre, old.round._replace(scales=given), found.change, tolerances.slope, old.rough
    )
    new = tree.once(new)
    linear = jax.tree.map(lambda g, change: abs(change) <= abs(g), centre.uphill, found.change)
    return old._replace(
        round=new,
        linear=tree.where(is_first, linear, old.linear),
        rough=old.rough | (new.overshot & ~is_first),
        norm2=new.scales.squared_norm(centre.tangent(centre.x)),
        noise=jnp.where(is_first, jnp.fmin(noise_in(found, tolerances), old.noise), old.noise),
        steepest=tree.max_abs(new.scales.of_gradient(centre.uphill)),
    )


def _advance(
    centre: Centre, tolerances: Tolerances, old: Slopes, x: Tree, there: Evaluation
) -> Slopes:
    with tree.reducing_in_turn(there.value, x):
        found = centre.compare(x, there.value, there.grad)
        new = _balance(centre, tolerances, old, found)
    checks_noise = _checks_noise(tolerances, old)
    counts = found.finite & ~checks_noise
    settled = new.round.settled
    level = new.steepest <= tolerances.slope
    doublings = _lengthening(centre, tolerances, new)
    lengthens = settled & ~level & (doublings > 0)
    done = (counts & settled & ~lengthens) | (old.evaluations + 1 >= MOST_ROUNDS)
    finding = first_of(
        (~done, Finding.NONE),
        (~found.finite, Finding.EDGE),
        (~level, Finding.SLOPE),
        (~settled, Finding.ROUGH),
        otherwise=Finding.PASSED,
    )

    # The margin on the noise is for a sample that is small by chance. A step that left the
    # gradient as it was has been lost in rounding, and bounds nothing.
    most_noise = jnp.where(found.curvature == 0, jnp.inf, 2**SHORTER * noise_in(found, tolerances))
    skipped = old._replace(noise=jnp.where(checks_noise, most_noise, old.noise))
    new = tree.where(counts, new, skipped)
    doublings = jnp.where(counts & lengthens & ~done, doublings, 0)
    doublings = jnp.where(found.finite | checks_noise, doublings, -SHORTER)
    doublings = tree.once(doublings)
    marks = tree.where(doublings == 0, new.round.marks, tree.zeros_like(new.round.marks))
    return new._replace(
        finding=finding,
        evaluations=old.evaluations + 1,
        round=new.round._replace(scales=new.scales.doubled(doublings), marks=marks),
    )


STAGE = Stage(begin=_begin, point=_point, advance=_advance)
