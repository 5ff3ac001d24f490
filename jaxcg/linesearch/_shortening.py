"""The search for a damped Newton step, whose length the metric has already chosen."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base.part import Part
from jaxcg._base.tree import Scalar
from jaxcg.linesearch._line import Line, Search, Trial

SHORTEST, LONGEST = 0.1, 0.5  # of the last trial; the usual safeguards on a parabola
MOST_TRIALS = 30


def shorter(predicted: Array, change: Array, is_finite: Array) -> Array:
    """The share of a failed step to try next, where its slope had `predicted` another `change`."""
    share = predicted / (predicted - change) / 2
    return jnp.where(is_finite, jnp.clip(share, SHORTEST, LONGEST), SHORTEST)


class Shortening(Part):
    """Tries α = 1, and then the minima of parabolas, until `φ(α) <= φ(0) + c1 α φ'(0)`.

    Where the decrease is lost in rounding, the slope judges the whole step. A shorter step never
    passes that way, so noise makes the search fail, and the next one allows for it.
    """

    c1: Scalar

    def start(self, line: Line) -> Search:
        return Search(1 / line.unit, notes=jnp.int32(0))

    def update(self, line: Line, search: Search, trial: Trial) -> Search:
        count: Array = search.notes + 1
        change = trial.value - line.value
        predicted = trial.step * line.slope
        level = (abs(change) <= line.slack) & (trial.slope < -line.slope) & (count == 1)
        accepted = (change <= self.c1 * predicted) | level
        share = shorter(predicted, change, trial.finite)
        failed = ~(-share * predicted > line.rounding) | (count >= MOST_TRIALS)
        return Search(share * trial.step, accepted, failed, notes=count)
