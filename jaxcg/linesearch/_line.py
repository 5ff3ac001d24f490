"""What a line search is told, and what it answers."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Line(NamedTuple):
    """The line `φ(t) = f(x + t u)` at `t = 0`, where `u = unit * d` always points downhill.

    Attributes:
        value: `φ(0)`.
        slope: `φ'(0)`, which is negative.
        length: `‖u‖`, in the metric of the preconditioner.
        unit: One, unless the gradient is extreme enough for its square to leave the range of the
            dtype. It is negative when a generalized search is given an uphill direction.
        guess: An estimate of the minimiser, from the last search.
        trusted: Whether `guess` is a quasi-Newton step, worth trying as it stands.
        last_change: `t φ'(0)` of the last search, and zero before the first.
        rounding: The size of one rounding error in `φ`.
        slack: How far `φ` may rise through accumulated rounding.
        limit: The longest step that cannot overflow.
    """

    value: Array
    slope: Array
    length: Array
    unit: Array
    guess: Array
    trusted: Array
    last_change: Array
    rounding: Array
    slack: Array
    limit: Array


class Trial(NamedTuple):
    """One evaluation on the line.

    Attributes:
        step: `t`.
        value: `φ(t)`.
        slope: `φ'(t)`.
        descent: `-g·d / g·g` of the direction that would follow this step. It is None unless the
            search has a true attribute `looks_ahead`.
    """

    step: Array
    value: Array
    slope: Array
    descent: Array | None = None

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.slope)


class Search(NamedTuple):
    """The state of a search.

    Attributes:
        step: The step to try next, or a vector of steps to try at once.
        accepted: Whether the step just tried is the answer. It has the shape of `step`.
        failed: Whether to give up. The lowest point tried is then taken.
        probing: Whether `step` needs its value alone, which goes to `LineSearch.probe`.
        notes: Any pytree of scalars that the search keeps for itself.
    """

    step: Array
    accepted: Array | bool = False
    failed: Array | bool = False
    probing: Array | bool = False
    notes: Any = None


class LineSearch(Protocol):
    """A line search is any object with these two methods.

    Three more members are optional:

    - `probe(line, search, value) -> Search`, for a search that starts with `probing=True`. It is
      called with the value at the first entry of `search.step` for as long as `probing` is true.
    - `looks_ahead`, a Python truth value. If it is true, each `Trial` has its `descent`.
    - `generalized`, likewise. If it is true, an uphill direction is kept and searched backwards.
    """

    def start(self, line: Line) -> Search:
        """Choose the first step to try."""

    def update(self, line: Line, search: Search, trial: Trial) -> Search:
        """Accept the trial of `search.step`, give up, or choose the next step."""
