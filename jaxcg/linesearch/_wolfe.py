"""The Wolfe searches. They share one zoom, and differ in the slopes that they accept."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import ranges, tree
from jaxcg._base.flow import scan
from jaxcg._base.part import Conditions, Part, is_count, static
from jaxcg._base.roles import INITIAL_STEP
from jaxcg._base.tree import Scalar, ratio
from jaxcg.linesearch._bracket import GROWTH, INFORMATIVE, SHRINK, Bracket, more_rounding, next_step
from jaxcg.linesearch._line import Line, Search, Trial

MAX_TRIALS = 50
MAX_REPEATS = 4  # trials that equal the low end of a narrow bracket: x has no finer steps to give

# CG wants nearly exact steps. A fitted step is one even when its slope is a little off, but a step
# that passes a loose test by luck is not, so for a few trials the search asks for more than c2.
GUESS_SLOPE = 1e-3
ZOOM_SLOPE = 0.1
CHOOSY_TRIALS = 6
LOOSE_SLOPE = 0.5
AIM = 0.01  # of the acceptable downhill slopes, where those are all that a search accepts
# A step that achieves less of the predicted decrease may have jumped over a well onto a plateau.
PLATEAU = 0.05

FIT_RANGE = 100.0  # a parabola is believed within this factor of its probe
GOOD_FIT = 10.0  # and is probed again outside this factor
PROBES = 2
FIRST_PROBES = 5  # the first guess of a run knows nothing of the curvature


class _Notes(NamedTuple):
    bracket: Bracket
    widths: tuple[Array, Array]  # of the bracket after the last two trials
    tries: Array
    repeats: Array
    fitted: Array  # whether the next step is the first minimum of a fitted curve


def _visible(line: Line, step: Array) -> Array:
    """Whether the decrease that is predicted stands clear of rounding."""
    return -line.slope * step > INFORMATIVE * line.rounding


class _Wolfe(Part):
    """The zoom. Subclasses hold `c1` and `c2`, and say how far uphill the slope may be."""

    c1: Scalar = 1e-4
    c2: Scalar = 0.1
    _: KW_ONLY
    approximate: bool = static(True)
    trials: int = static(1)
    initial_step: Scalar | Callable[[Line], Array] | None = None
    max_step: Scalar | None = None

    def _conditions(self) -> Conditions:
        yield (self.c1 > 0) & (self.c1 <= self.c2) & (self.c2 < 1), "0 < c1 <= c2 < 1"
        yield is_count(self.trials), "trials to be a positive Python integer"
        if self.initial_step is not None and not callable(self.initial_step):
            yield (self.initial_step > 0) & (self.initial_step < math.inf), "0 < initial_step < inf"
        if self.max_step is not None:
            yield self.max_step > 0, "max_step > 0"

    def _uphill_bound(self) -> Scalar:
        """The largest acceptable `φ'(α) / -φ'(0)`."""
        return self.c2

    def _also_accepts(self, trial: Trial) -> Array | bool:
        return True

    def _preferred_slopes(self) -> tuple[float, float]:
        """The share of the slope that may remain at a guess, and at the next few trials."""
        return GUESS_SLOPE, ZOOM_SLOPE

    def _aim(self) -> Array:
        """The share of the slope to leave: none, unless uphill slopes are all but forbidden."""
        return AIM * jnp.maximum(jnp.minimum(self.c2, ZOOM_SLOPE) - self._uphill_bound(), 0)

    def _longest(self, line: Line) -> Array:
        if self.max_step is None:
            return line.limit
        return jnp.minimum(line.limit, self.max_step / line.unit)

    def _spread(self, line: Line, step: Array, bracket: Bracket) -> Array:
        """`step`, and with `trials > 1` others about it."""
        if self.trials > 1:
            rank = jnp.arange(self.trials, dtype=step.dtype)
            ladder = jnp.exp2(jnp.where(rank % 2 == 1, rank + 1, -rank) / 2)  # 1, 2, 1/2, 4, ...
            above = bracket.low.step + (step - bracket.low.step) * ladder
            even = bracket.low.step + bracket.width * rank / self.trials
            step = jnp.where(rank == 0, step, jnp.where(bracket.closed, even, above))
        return jnp.minimum(step, self._longest(line))

    def start(self, line: Line) -> Search:
        bracket = Bracket.at_origin(line)
        zero = jnp.int32(0)
        wide = ranges.largest(line.value.dtype)
        step = line.guess
        probing = _visible(line, line.guess) & ~line.trusted
        if (given := self.initial_step) is not None:
            first = given if callable(given) else lambda line: given / line.unit
            step = INITIAL_STEP.scalar(first, line, step.dtype)
            probing = jnp.array(False)
        notes = _Notes(bracket, (wide, wide), zero, zero, jnp.array(False))
        return Search(self._spread(line, step, bracket), probing=probing, notes=notes)

    def probe(self, line: Line, search: Search, value: Array) -> Search:
        """Move to the minimum of the parabola through the probe."""
        step = search.step.ravel()[0]
        count = search.notes.tries + 1
        curvature = 2 * (1 - (value - line.value) / (step * line.slope))
        convex = jnp.isfinite(value) & (curvature > 0)
        blind = jnp.where(value < line.value, GOOD_FIT, 1 / GOOD_FIT).astype(step.dtype)
        factor = jnp.where(
            convex, jnp.clip(ratio(1 - self._aim(), curvature), 1 / FIT_RANGE, FIT_RANGE), blind
        )
        good = (factor > 1 / GOOD_FIT) & (factor < GOOD_FIT)
        step = self._spread(line, factor * step, search.notes.bracket)
        visible = _visible(line, step.ravel()[0])
        again = ~good & visible & (count < jnp.where(line.last_change == 0, FIRST_PROBES, PROBES))
        fitted = convex & (factor > 1 / FIT_RANGE) & (factor < FIT_RANGE)
        notes = search.notes._replace(tries=jnp.where(again, count, 0), fitted=fitted)
        return Search(step, probing=again, notes=notes)

    def _judge(self, line: Line, notes: _Notes, trial: Trial) -> tuple[Array, Array]:
        """Whether the value is low enough to search on from, and whether the trial is accepted."""
        change = trial.value - line.value
        tilt = trial.slope / -line.slope
        c1 = self.c1
        if self.initial_step is None:
            c1 = jnp.maximum(c1, jnp.minimum(self.c2 / 2, PLATEAU))
        low_enough = decreases = change <= c1 * trial.step * line.slope
        if self.approximate:  # Hager and Zhang: the decrease condition, as a parabola would meet it
            level = abs(change) <= line.slack
            low_enough |= level
            decreases |= level & (tilt <= 1 - 2 * self.c1)
        flat = (tilt >= -self.c2) & (tilt <= self._uphill_bound()) & self._also_accepts(trial)
        if self.initial_step is None:
            first, later = self._preferred_slopes()
            wanted = jnp.where(notes.tries > 0, later, jnp.where(line.trusted, 1, first))
            flat &= (abs(tilt) <= wanted) | notes.fitted | (notes.tries >= CHOOSY_TRIALS)
        if self.max_step is not None:
            flat |= (trial.step >= self.max_step / line.unit) & (tilt < 0)
        return trial.finite & low_enough, trial.finite & decreases & flat

    def update(self, line: Line, search: Search, trial: Trial) -> Search:
        notes: _Notes = search.notes
        low_enough, accepted = self._judge(line, notes, trial)
        trial = trial._replace(descent=None)
        aim = line.slope * self._aim()

        def include(bracket: Bracket, tried: tuple[Trial, Array]) -> tuple[Bracket, Array]:
            one, low_enough = tried
            slack = line.slack + INFORMATIVE * more_rounding(line, bracket.low)
            higher = one.value > bracket.low.value + slack
            repeat = (one.value == bracket.low.value) & (one.slope == bracket.low.slope)
            narrow = bracket.closed & (bracket.other.step <= GROWTH * one.step)
            too_far = ~low_enough | higher | (one.slope >= aim)
            return bracket.including(one, too_far), repeat & narrow

        if self.trials == 1:
            bracket, repeat = include(notes.bracket, (trial, low_enough))
        else:
            order = jnp.argsort(trial.step)
            ascending = Trial(trial.step[order], trial.value[order], trial.slope[order])
            bracket, repeat = scan(include, notes.bracket, (ascending, low_enough[order]))

        count = notes.tries + 1
        repeats = notes.repeats + jnp.all(repeat).astype(jnp.int32)
        slow = bracket.width > SHRINK * notes.widths[0]
        step = tree.once(next_step(line, bracket, aim, count, slow))
        room = jnp.where(
            bracket.closed, step < bracket.other.step, bracket.low.step < self._longest(line)
        )
        failed = (
            ~(room & (step > bracket.low.step)) | (count >= MAX_TRIALS) | (repeats >= MAX_REPEATS)
        )
        widths = notes.widths[1], jnp.where(bracket.closed, bracket.width, notes.widths[1])
        # After a guess, the slopes give the fit that a probe would have given.
        fitted = (count == 1) & ~notes.fitted & jnp.all(low_enough)
        notes = _Notes(bracket, widths, count, repeats, fitted)
        return Search(self._spread(line, step, bracket), accepted, failed, notes=notes)


class StrongWolfe(_Wolfe):
    """Accepts `φ(α) <= φ(0) + c1 α φ'(0)` with `|φ'(α)| <= -c2 φ'(0)`, Family (1.5).

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        c2: The share of the slope that may remain.
        approximate: Where the decrease is lost in rounding, accept `φ'(α) <= (2 c1 - 1) φ'(0)` in
            its place, as Hager and Zhang do. When false, the conditions hold to the letter.
        trials: How many steps to try at once, in one vmapped call of the objective.
        initial_step: The first step of every search, or a function of the `Line` that gives it. It
            is accepted if it meets the conditions. By default the search fits a parabola to the
            value at a guess, and prefers a nearly exact step.
        max_step: The longest step. It is accepted if the line still falls there.
    """


class LooseWolfe(StrongWolfe):
    """For quasi-Newton directions, which gain little from a nearly exact step."""

    def _preferred_slopes(self) -> tuple[float, float]:
        return LOOSE_SLOPE, LOOSE_SLOPE


class WeakWolfe(_Wolfe):
    """Accepts the decrease with `φ'(α) >= c2 φ'(0)`, Family (1.13). Options as `StrongWolfe`."""

    def _uphill_bound(self) -> Scalar:
        return math.inf


class GeneralizedWolfe(_Wolfe):
    """Accepts the decrease with `c2 φ'(0) <= φ'(α) <= -c3 φ'(0)`, Family (1.10) and (1.11).

    `c3 = 0` is the search for conjugate descent. Options as `StrongWolfe`.
    """

    c3: Scalar = 0.1

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield self.c3 >= 0, "c3 >= 0"

    def _uphill_bound(self) -> Scalar:
        return self.c3


class TwoStage(_Wolfe):
    """Strong Wolfe, searched on until the next direction has `-g·d >= c g·g`, Convergence (1.8).

    `c1`, `c2` and the options of `StrongWolfe` are given by keyword.
    """

    c: Scalar = 0.01
    _: KW_ONLY
    c1: Scalar = 1e-4
    c2: Scalar = 0.1
    looks_ahead: ClassVar[bool] = True

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield (self.c > 0) & (self.c < 1), "0 < c < 1"

    def _also_accepts(self, trial: Trial) -> Array | bool:
        assert trial.descent is not None
        return trial.descent >= self.c
