"""The options of a run, checked before anything is traced."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._compile import context
from jaxcg._core.run.stopping import UNLIMITED, Stopping
from jaxcg._derivatives.implicit import Implicit
from jaxcg._derivatives.unrolled import Unrolled
from jaxcg._solve.method import Method, check_method
from jaxcg._solve.progress import check_tqdm


class Options(NamedTuple):
    """`rows` is the number of iterations that the history has room for, or None.

    `derivative` is None if it is implicit, and none can be taken of this call.
    """

    method: Method
    stopping: Stopping
    rows: int | None
    progress: bool
    derivative: Implicit | Unrolled | None

    @property
    def can_be_cached(self) -> bool:
        """A user's linear solver takes a function, so no trace of it says what it computes."""
        return not isinstance(self.derivative, Implicit) or self.derivative.solver is None


def number(name: str, given: Any) -> Any:
    if not isinstance(given, float | int | numbers.Real) and getattr(given, "shape", None) != ():
        raise TypeError(f"{name} must be a number, not {given!r}.")
    return given if isinstance(given, jax.core.Tracer) else float(given)


def _limit(name: str, limit: Any, most: int = UNLIMITED) -> Any:
    limit = number(name, limit)
    if isinstance(limit, jax.core.Tracer):
        return jnp.minimum(limit, most).astype(jnp.int32)
    if not limit.is_integer() and limit != math.inf:
        raise ValueError(f"{name} must be a whole number, not {limit}.")
    return np.int32(max(min(limit, most), -1))


def check_options(
    *,
    method: Any,
    gtol: Any,
    rtol: Any,
    max_iterations: Any,
    max_evaluations: Any,
    history: Any,
    progress: Any,
    derivative: Any,
) -> Options:
    check_method(method)
    if not isinstance(derivative, Implicit | Unrolled):
        raise TypeError(
            f"derivative must be jaxcg.Implicit(...) or jaxcg.Unrolled(n), not {derivative!r}."
        )
    if progress:
        check_tqdm()
    most = derivative.iterations if isinstance(derivative, Unrolled) else UNLIMITED
    stopping = Stopping(
        gtol=None if gtol is None else number("gtol", gtol),
        rtol=number("rtol", rtol),
        max_iterations=_limit("max_iterations", max_iterations, most),
        max_evaluations=_limit(
            "max_evaluations", UNLIMITED if max_evaluations is None else max_evaluations
        ),
    )
    for holds, words in stopping.conditions():
        if not isinstance(holds, jax.core.Tracer) and not holds:
            raise ValueError(f"minimize needs {words}.")
    if history and (
        isinstance(stopping.max_iterations, jax.core.Tracer) or stopping.max_iterations == UNLIMITED
    ):
        raise TypeError(
            "history=True needs a finite max_iterations that is not traced, to size its arrays."
        )
    rows = int(stopping.max_iterations) if history else None
    unused = isinstance(derivative, Implicit) and not context.may_be_differentiated()
    return Options(
        method=method,
        stopping=stopping,
        rows=rows,
        progress=bool(progress),
        derivative=None if unused else derivative,
    )
