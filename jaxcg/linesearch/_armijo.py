"""Searches that shorten a step until it passes a test. They ask for values alone until it does."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcg._base.part import Conditions, Part, static
from jaxcg._base.roles import INITIAL_STEP
from jaxcg._base.tree import Scalar
from jaxcg.linesearch._line import Line, Search, Trial

MAX_BACKTRACKS = 200
HEADROOM = 2.0  # over the guess, since backtracking cannot lengthen a step


class _Backtracking(Part):
    """Subclasses give the first step and the decrease that a step must achieve."""

    _: KW_ONLY
    shrink: Scalar = 0.5

    def _conditions(self) -> Conditions:
        yield (self.shrink > 0) & (self.shrink < 1), "0 < shrink < 1"

    def _first(self, line: Line) -> Scalar:
        raise NotImplementedError

    def _decrease(self, line: Line, step: Array) -> Array:
        raise NotImplementedError

    def _also_accepts(self, trial: Trial) -> Array | bool:
        return True

    def _passes(self, line: Line, step: Array, value: Array) -> Array:
        return (line.value - value >= self._decrease(line, step)) & (value < line.value)

    def _shorter(self, line: Line, search: Search) -> Search:
        step = self.shrink * search.step
        count = search.notes + 1
        lost_in_rounding = -line.slope * step <= line.rounding / 2
        return Search(step, failed=lost_in_rounding | (count >= MAX_BACKTRACKS), notes=count)

    def start(self, line: Line) -> Search:
        return Search(jnp.minimum(self._first(line), line.limit), probing=True, notes=jnp.int32(0))

    def probe(self, line: Line, search: Search, value: Array) -> Search:
        passes = self._passes(line, search.step, value)
        shorter = self._shorter(line, search)
        step = jnp.where(passes, search.step, shorter.step)
        return shorter._replace(step=step, failed=~passes & shorter.failed, probing=~passes)

    def update(self, line: Line, search: Search, trial: Trial) -> Search:
        passes = trial.finite & self._passes(line, trial.step, trial.value)
        return self._shorter(line, search)._replace(accepted=passes & self._also_accepts(trial))


class Armijo(_Backtracking):
    """Backtracks to `φ(α) <= φ(0) + c1 α φ'(0)` alone.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        shrink: What each backtrack multiplies the step by.
        initial_step: The first step of every search, or a function of the `Line` that gives it.
            By default it follows the last search, so it suits any scale.
        generalized: Keep an uphill direction, and step backwards along it.
    """

    c1: Scalar = 1e-4
    _: KW_ONLY
    initial_step: Scalar | Callable[[Line], Array] | None = None
    generalized: bool = static(False)

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield (self.c1 > 0) & (self.c1 < 1), "0 < c1 < 1"
        if self.initial_step is not None and not callable(self.initial_step):
            yield (self.initial_step > 0) & (self.initial_step < math.inf), "0 < initial_step < inf"

    def _first(self, line: Line) -> Scalar:
        if self.initial_step is None:
            return HEADROOM * line.guess
        if callable(self.initial_step):
            return INITIAL_STEP.scalar(self.initial_step, line, line.value.dtype)
        return self.initial_step / abs(line.unit)

    def _decrease(self, line: Line, step: Array) -> Array:
        return -self.c1 * step * line.slope


class _ByLength(_Backtracking):
    """The start and the decrease of Armijo (1.9), a test that needs no derivative."""

    gamma: Scalar = 1e-4
    _: KW_ONLY
    rho: Scalar = 1.0

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield (self.gamma > 0) & (self.rho > 0), "gamma > 0 and rho > 0"

    def _first(self, line: Line) -> Scalar:
        return self.rho * (-line.slope / line.length) / line.length

    def _decrease(self, line: Line, step: Array) -> Array:
        return self.gamma * (step * line.length) ** 2


class SimplifiedArmijo(_ByLength):
    """Backtracks from `ρ |g·d| / d·d` to `φ(α) <= φ(0) - γ α² d·d`, Armijo (1.9).

    `gamma` and `rho` have units: `1 / rho` should not exceed the curvature of the objective, nor
    `gamma` half of it. `shrink` and `generalized` are as in `Armijo`.
    """

    _: KW_ONLY
    generalized: bool = static(False)


class GrippoLucidi(_ByLength):
    """As `SimplifiedArmijo`, until the next direction has `-δ2 g·g <= g·d <= -δ1 g·g` as well.

    Armijo (1.9) and (1.10).
    """

    delta1: Scalar = 0.1
    delta2: Scalar = 10.0
    looks_ahead: ClassVar[bool] = True

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield (self.delta1 > 0) & (self.delta1 < 1) & (self.delta2 > 1), "0 < delta1 < 1 < delta2"

    def _also_accepts(self, trial: Trial) -> Array | bool:
        assert trial.descent is not None
        return (trial.descent >= self.delta1) & (trial.descent <= self.delta2)
