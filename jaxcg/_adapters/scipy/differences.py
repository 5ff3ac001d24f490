"""Gradients by finite differences, for an objective that comes with none.

A variable's step is `eps^⅓ |x|`, unless the values show that to be wrong. It grows while their
differences are lost in noise, as beside zero. It shrinks while they bend by much of the value, as
where the variable has a large offset. So it does not depend on the units of x or of the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MARGIN = 4  # roundings of the value, by which a slope of `gtol` should change it over a step
MOST_TRIES = 8  # of one variable's step, in one gradient
LEAP = 1e4  # the most by which a step changes in one try
DEVIATIONS = 4  # of the noise, by which two values may differ by chance
FARTHEST = 1e20  # the longest step of a variable that has only been zero, and so shows no scale


class Partial(NamedTuple):
    """The parabola through x and two more points."""

    slope: float
    bend: float  # the second difference
    step: float


class Differences:
    """Central differences of second order, and after `refine` of fourth.

    They keep within `lower` and `upper`, and within the objective's domain.

    Attributes:
        eps: The rounding unit of the values, which sizes the steps.
    """

    def __init__(
        self,
        value_at: Callable[[np.ndarray], float],
        absolute: Any,
        relative: Any,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self._value_at = np.errstate(**np.geterr())(value_at)  # the user's, and not our own
        self._absolute = absolute
        self._relative = relative
        self._lower = lower
        self._upper = upper
        self._shortest = np.zeros_like(lower)  # the limits on the steps that have been found
        self._longest = np.full_like(lower, np.inf)
        self._last_steps = np.ones_like(lower)
        self._last_slopes = np.zeros_like(lower)
        self._for_gtol = np.zeros_like(lower)
        self._sizes = np.zeros_like(lower)  # the largest that each variable has been
        self._first_value = 0.0
        self._noise = 0.0
        self.eps = float(np.finfo(float).eps)
        self.refined = False

    def _given_steps(self, x: np.ndarray) -> np.ndarray:
        """Zero where there is none. As in SciPy, that includes one that is lost in x."""
        if self.refined or (self._absolute is None and self._relative is None):
            return np.zeros_like(x)
        size = np.maximum(abs(x), 1)
        given = abs(self._relative * size if self._absolute is None else self._absolute + 0 * x)
        return np.where(x + given / 2 == x, 0, given)

    def _usual_steps(self, x: np.ndarray) -> np.ndarray:
        steps = np.maximum(np.minimum(self.eps ** (1 / 3) * abs(x), self._longest), self._shortest)
        return np.where(steps > 0, steps, np.minimum(self.eps ** (1 / 3), self._longest))

    def _moved(self, x: np.ndarray, i: int, step: float) -> tuple[float, float]:
        """The step that was really taken along variable `i`, and the value there."""
        point = x.copy()
        point[i] += step
        inside = self._lower[i] <= point[i] <= self._upper[i]
        return point[i] - x[i], self._value_at(point) if inside and step else np.nan

    def _parabola(self, x: np.ndarray, value: float, i: int, offsets: Any) -> Partial:
        a, at_a = self._moved(x, i, offsets[0])
        b, at_b = self._moved(x, i, offsets[1]) if np.isfinite(at_a) else (a, np.nan)
        if not np.isfinite(at_b) or a == b or a == 0 or b == 0:
            return Partial(np.nan, np.inf, abs(a))
        by_a = (at_a - value) / a
        by_b = (at_b - value) / b
        share = a / (b - a)
        return Partial(by_a - (by_b - by_a) * share, abs(2 * (by_b - by_a) * a * share), abs(a))

    def _partial(self, x: np.ndarray, value: float, i: int, step: float) -> Partial:
        room = max(self._upper[i] - x[i], x[i] - self._lower[i])
        if room == 0:
            return Partial(0.0, 0.0, 0.0)
        side = min(step, room / 2.5)
        choices = [(side, 2 * side), (-side, -2 * side)]
        if min(self._upper[i] - x[i], x[i] - self._lower[i]) >= step:
            choices.insert(0, (step, -step))
        for offsets in choices:
            found = self._parabola(x, value, i, offsets)
            if np.isfinite(found.slope) and self.refined:  # Richardson's extrapolation
                half = self._parabola(x, value, i, np.divide(offsets, 2))
                found = found._replace(slope=(4 * half.slope - found.slope) / 3)
            if np.isfinite(found.slope):
                break
        return found

    def _adapted(self, x: np.ndarray, value: float, i: int, step: float, noise: float) -> Partial:
        """A second difference of `noise^⅔ size^⅓` balances the noise against truncation."""
        size = max(abs(value), noise / self.eps**0.5)
        ideal = noise * (size / noise) ** (1 / 3)
        most = max(1e3 * ideal, self.eps**0.4 * self._first_value)
        finest = 8 * self.eps * abs(x[i])
        widest = max(self._sizes[i], 1) / 10 if self._sizes[i] else FARTHEST
        short, long = 0.0, np.inf  # steps that have proved so
        best = Partial(np.nan, np.inf, step)
        for _ in range(MOST_TRIES):
            found = self._partial(x, value, i, step := max(step, finest))
            rise = abs(found.slope) * found.step
            is_lost = found.bend < ideal / 10 and rise < noise**0.5 * size**0.5
            bends = not found.bend <= max(most, self.eps**0.25 * np.nan_to_num(rise))
            if not bends or (short == 0 and np.isfinite(found.slope)):
                best = found
            if is_lost and 0.9 * step < found.step < 0.9 * widest:
                short, aim = step, ideal
            elif bends and step > finest:
                long, aim = step, most / 100
            else:
                break
            step = min(step * max(np.sqrt(aim / max(found.bend, aim / LEAP**2)), 1 / LEAP), widest)
            step = step if short < step < long else np.sqrt(short) * np.sqrt(long)
        if np.isfinite(best.slope) and (best.slope or best.bend):  # the next gradient begins here
            bend = max(best.bend, ideal)
            has_grown = best.step > 2 * self.eps ** (1 / 3) * abs(x[i])
            self._shortest[i] = has_grown * best.step * np.sqrt(ideal / bend)
            self._longest[i] = best.step * max(np.sqrt(most / 100 / bend), 1)
        return best

    @np.errstate(all="ignore")
    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        self._sizes = np.maximum(self._sizes, abs(x))
        self._first_value = self._first_value or abs(value)
        # Rounding x costs `|g|·|x|` roundings, which is far more than the value's near a zero.
        rounding = self.eps * (
            abs(value) + min(float(abs(self._last_slopes) @ abs(x)), self._first_value)
        )
        noise = max(rounding, self._noise, 1e-150)
        given = self._given_steps(x)
        steps = np.maximum(self._usual_steps(x), self._for_gtol)
        found = [
            self._partial(x, value, i, given[i] or steps[i])
            if given[i] or self._for_gtol[i] >= steps[i]
            else self._adapted(x, value, i, steps[i], noise)
            for i in range(x.size)
        ]
        slopes, _, self._last_steps = np.reshape(found, (-1, 3)).T
        self._last_slopes = np.nan_to_num(slopes)
        return slopes.copy()

    def _inwards(self, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Turned and cut, so that there is room for eight of them."""
        signs = np.where(self._upper - x > x - self._lower, 1, -1)
        return signs * np.minimum(steps, np.maximum(self._upper - x, x - self._lower) / 8)

    def beside(self, x: np.ndarray) -> np.ndarray:
        """A point near by that is no round number."""
        return x + self._inwards(np.pi * self._usual_steps(x), x)

    @np.errstate(all="ignore")
    def _noise_over(self, steps: np.ndarray, x: np.ndarray, value: float) -> float:
        """Moré and Wild: a short fourth difference is noise, of 70 times its variance."""
        steps = self._inwards(steps, x)
        values = [value, *(self._value_at(x + k * steps) for k in range(1, 8))]
        return float(np.nan_to_num(np.sqrt(np.mean(np.diff(values, 4) ** 2) / 70), posinf=0))

    def is_noise(self, grad: np.ndarray, x: np.ndarray, value: float) -> bool:
        """Whether noise alone could have given this gradient, which was the last one."""
        rises = np.where(self.projected(grad, x) == 0, 0, abs(grad) * self._last_steps)
        return bool(rises.max() <= DEVIATIONS * self._noise_over(self._last_steps, x, value))

    @np.errstate(all="ignore")
    def refine(self, x: np.ndarray, value: float, gtol: float | None) -> None:
        """Go over to fourth order, with steps that suit the noise and show a slope of `gtol`."""
        self.refined = True
        self._noise = self._noise_over(self._usual_steps(x), x, value)
        if gtol:
            longest = self.eps ** (1 / 5) * np.maximum(abs(x), 1)
            self._for_gtol = np.minimum(MARGIN * self.eps * abs(value) / gtol, longest)

    def projected(self, grad: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.clip(grad, x - self._upper, x - self._lower)

    def resolves(self, value: float, gtol: float) -> bool:
        """Whether rounding would leave a slope of `gtol` visible in every free variable."""
        steps = self._last_steps[self._last_steps > 0]
        return bool(np.all(self.eps * abs(value) / 2 <= gtol * steps))

    def rise_along(self, x: np.ndarray, value: float, signs: np.ndarray) -> tuple[Any, ...]:
        """Steps of the usual length, and the odd and even parts of the value's change."""
        room = np.minimum(self._upper - x, x - self._lower) / 2
        steps = np.clip(signs * self._usual_steps(x), -room, room)
        ahead = self._value_at(x + steps)
        behind = self._value_at(x - steps)
        return steps, (ahead - behind) / 2, (ahead + behind) / 2 - value
