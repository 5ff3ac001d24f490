"""Finds the residuals of a sum of squares in the trace of any function that returns it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxcg._base import tree
from jaxcg._compile import jaxprs

CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}
COPIES = {"convert_element_type", "copy", "reshape", "squeeze", "broadcast_in_dim"}


def _sum_of_squares_of_jaxcg(residuals: list[Array]) -> Array:
    return tree.dot(residuals, residuals)


def marked_sum(residuals: list[Array]) -> Array:
    """`Σ|r|²`, as a call whose name a trace keeps."""
    with jax.disable_jit(False):
        return jax.jit(_sum_of_squares_of_jaxcg)(residuals)


def _residuals_behind(jaxpr: Any, constants: list[Any], args: list[Any], value: Any) -> Any:
    """Those whose marked sum is the variable `value` of the `jaxpr`, or None."""
    for place, equation in reversed(list(enumerate(jaxpr.eqns))):
        if not any(value is output for output in equation.outvars):
            continue
        if equation.primitive.name in COPIES:
            value = equation.invars[0]
            continue
        if equation.primitive.name not in CALLS:
            return None
        before = jaxpr.replace(
            eqns=jaxpr.eqns[:place],
            outvars=equation.invars,
            debug_info=jaxpr.debug_info._replace(result_paths=None),
        )
        inputs = jax.core.eval_jaxpr(before, constants, *args)
        if equation.params.get("name") == _sum_of_squares_of_jaxcg.__name__:
            return inputs
        (inner,) = core.jaxprs_in_params(equation.params)
        own = [getattr(param, "consts", []) for param in equation.params.values()]
        output = inner.outvars[equation.outvars.index(value)]
        return _residuals_behind(inner, sum(map(list, own), []), inputs, output)
    return None


def residuals_of(value: Callable[[], Array]) -> tuple[Array, list[Array] | None]:
    """`value()`, and its residuals if it is a `marked_sum` that nothing has altered since."""
    traced = jaxprs.trace(value)
    found = _residuals_behind(traced.jaxpr, traced.constants, [], traced.jaxpr.outvars[0])
    return traced.evaluator()(traced.constants) if found is None else marked_sum(found), found
