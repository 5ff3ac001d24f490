"""Whether JAX may differentiate a function that SciPy's user wrote to be called on NumPy arrays.

These tests fail safe: a function that fails any of them gets differences of its real values.
"""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._adapters.scipy.differences import Differences
from jaxcg._core.curvature.tolerances import SURE_ROUNDINGS

AGREEMENT = 0.05  # between a traced slope and a difference of the real function

Function = Callable[[np.ndarray], Any]


class _Watched(np.ndarray):
    """An array whose views and copies can be found for as long as something keeps them."""

    alive: weakref.WeakValueDictionary[int, Any]

    def __array_finalize__(self, source: Any) -> None:
        if (alive := getattr(source, "alive", None)) is not None:
            self.alive = alive
            alive[id(self)] = self


def keeps_arrays(fun: Function, x: np.ndarray) -> bool:
    """Whether a call leaves an array behind, as a log does. A trace would leave a tracer there."""
    watched = x.view(_Watched)
    watched.alive = weakref.WeakValueDictionary()
    before = jax.live_arrays()
    fun(watched)
    known = set(map(id, before))
    return bool(watched.alive) or any(id(array) not in known for array in jax.live_arrays())


def faithful_trace(
    fun: Function, differences: Differences, x: np.ndarray, value: float
) -> Function | None:
    """The compiled value and gradient, if at `x` they agree with those of the real function."""
    try:
        traced = jax.jit(jax.value_and_grad(lambda x: fun(x).reshape(()))).lower(x).compile()
        traced_value, grad = jax.device_get(traced(x))
    except Exception:  # the function itself has run, so the fault is in tracing it
        return None
    rounding = SURE_ROUNDINGS * differences.eps * abs(value)
    drawn = np.random.default_rng(0).choice([-1.0, 1.0], x.size)
    for signs in (np.where(grad == 0, drawn, np.sign(grad)), drawn):
        steps, rise, bend = differences.rise_along(x, value, signs)
        if abs(rise - grad @ steps) > AGREEMENT * abs(grad) @ abs(steps) + abs(bend) + rounding:
            return None
    size = max(abs(value), abs(grad) @ abs(x))
    return traced if abs(traced_value - value) <= differences.eps**0.5 * size else None
