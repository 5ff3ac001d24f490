"""Gradients by finite differences, for an objective that comes with none."""

from collections.abc import Callable
from typing import Any

import numpy as np

MARGIN = 4  # roundings of the value, by which a slope of `gtol` should change it over a step
CLEAR = 30  # roundings of the value, above which a second difference shows a true curvature


class Differences:
    """Central differences of second order, and after `refine` of fourth.

    They keep within `lower` and `upper`, and within the objective's domain.

    Attributes:
        eps: The rounding unit of the values, which sizes the steps.
        curved: Whether the last gradient saw each variable's curvature stand clear of rounding.
    """

    def __init__(
        self,
        value_at: Callable[[np.ndarray], float],
        absolute: Any,
        relative: Any,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self._value_at = value_at
        self._absolute = absolute
        self._relative = relative
        self._lower = lower
        self._upper = upper
        self._wanted_step = 0.0
        self.eps = float(np.finfo(float).eps)
        self.refined = False
        self.curved = False

    def _steps(self, x: np.ndarray) -> np.ndarray:
        size = np.maximum(abs(x), 1)
        usual = np.clip(self._wanted_step, self.eps ** (1 / 3) * size, self.eps ** (1 / 5) * size)
        if self._absolute is None and self._relative is None:
            return usual
        given = abs(self._relative * size if self._absolute is None else self._absolute + 0 * x)
        return np.where(x + given / 2 == x, usual, given)  # as SciPy does, for a step lost in x

    def _moved(self, x: np.ndarray, i: int, step: float) -> tuple[float, float]:
        """The step that was really taken along variable `i`, and the value there."""
        point = x.copy()
        point[i] += step
        inside = self._lower[i] <= point[i] <= self._upper[i]
        return point[i] - x[i], self._value_at(point) if inside and step else np.nan

    def _slope(self, x: np.ndarray, value: float, i: int, offsets: Any) -> tuple[float, float]:
        """The slope of the parabola through x and two more points, and their second difference."""
        a, at_a = self._moved(x, i, offsets[0])
        b, at_b = self._moved(x, i, offsets[1]) if np.isfinite(at_a) else (a, np.nan)
        if not np.isfinite(at_b) or a == b or a * b == 0:
            return np.nan, 0.0
        by_a = (at_a - value) / a
        by_b = (at_b - value) / b
        return (by_a * b - by_b * a) / (b - a), (by_a - by_b) * a

    def _partial(self, x: np.ndarray, value: float, i: int, step: float) -> tuple[float, float]:
        room = max(self._upper[i] - x[i], x[i] - self._lower[i])
        if room == 0:
            return 0.0, np.inf
        near_zero = step * min(abs(x[i]), 1)  # zero is the usual edge of a domain
        side = min(step, room / 2.5)
        choices = [(step, -step), (near_zero, -near_zero), (side, 2 * side), (-side, -2 * side)]
        if min(self._upper[i] - x[i], x[i] - self._lower[i]) < step:
            del choices[1]
        for offsets in choices:
            slope, second = self._slope(x, value, i, offsets)
            if np.isfinite(slope) and self.refined:  # Richardson's extrapolation
                slope = (4 * self._slope(x, value, i, np.divide(offsets, 2))[0] - slope) / 3
            if np.isfinite(slope):
                return slope, second
        return np.nan, 0.0

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        found = [self._partial(x, value, i, step) for i, step in enumerate(self._steps(x))]
        slopes, seconds = np.reshape(found, (-1, 2)).T
        self.curved = bool(np.all(seconds > CLEAR * self.eps * abs(value)))
        return slopes.copy()

    def refine(self, value: float, gtol: float) -> None:
        """Go over to fourth order, with steps long enough to show a slope of `gtol`."""
        self.refined = True
        self._wanted_step = MARGIN * self.eps * abs(value) / gtol if gtol else 0.0

    def projected(self, grad: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.clip(grad, x - self._upper, x - self._lower)

    def resolution(self, x: np.ndarray, value: float) -> np.ndarray:
        """For each variable, the least slope that is not lost to rounding."""
        return self.eps * abs(value) / 2 / self._steps(x)

    def rise_along(self, x: np.ndarray, value: float, signs: np.ndarray) -> tuple[Any, ...]:
        """Steps of the usual length, and the odd and even parts of the value's change."""
        room = np.minimum(self._upper - x, x - self._lower) / 2
        steps = np.clip(signs * self.eps ** (1 / 3) * np.maximum(abs(x), 1), -room, room)
        ahead = self._value_at(x + steps)
        behind = self._value_at(x - steps)
        return steps, (ahead - behind) / 2, (ahead + behind) / 2 - value
