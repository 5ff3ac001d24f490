"""The precision of matrix products: the highest on an accelerator, and none asked of a CPU."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core

from jaxcg._compile import jaxprs
from jaxcg._compile.convolutions import with_canonical_axes

Out = TypeVar("Out")

DEFAULT = lax.Precision.DEFAULT, lax.Precision.DEFAULT  # None would be filled in again by `vmap`
HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST
PRODUCTS = lax.dot_general_p, lax.conv_general_dilated_p


@contextlib.contextmanager
def at_full_precision() -> Iterator[None]:
    """Unless the user has chosen a precision for matrix products.

    By default a GPU rounds their float32 inputs to 10 bits and a TPU to 7, which is noise to a run.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def _for_a_cpu(whole: core.Jaxpr) -> core.Jaxpr:
    """The program with canonical convolutions, and no product that asks for the highest precision.

    A jaxpr that is shared stays so.
    """

    def of_parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(of_parameter, value))
        return of_jaxpr(value) if isinstance(value, core.Jaxpr) else value

    def of_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        params = equation.params
        if equation.primitive is lax.dot_general_p and params["precision"] == HIGHEST:
            return equation.replace(params=params | {"precision": DEFAULT})
        if equation.primitive is lax.conv_general_dilated_p:
            return with_canonical_axes(equation)
        if not any(core.jaxprs_in_params(params)):
            return equation
        return equation.replace(params={name: of_parameter(one) for name, one in params.items()})

    @functools.cache
    def of_jaxpr(jaxpr: core.Jaxpr) -> core.Jaxpr:
        has_products = any(one.primitive in PRODUCTS for one in jaxprs.equations(jaxpr))
        return jaxpr.replace(eqns=list(map(of_equation, jaxpr.eqns))) if has_products else jaxpr

    return of_jaxpr(whole)


def with_quick_products(function: Callable[..., Out]) -> Callable[..., Out]:
    """`function` as a CPU runs it best, for the work in which the time goes.

    A CPU rounds no inputs at any precision. But if the highest is asked for, JAX 0.12.2 takes up to
    twenty times as long over a product with a vector.
    """

    def on_each_platform(*args: Any) -> Out:
        traced = jaxprs.trace(jax.jit(lambda: function(*args)))
        on_cpu = traced._replace(jaxpr=_for_a_cpu(traced.jaxpr))
        return lax.platform_dependent(
            traced.constants, cpu=on_cpu.evaluator(), default=traced.evaluator()
        )

    return functools.partial(jaxprs.in_kernels, function) if jaxprs.IS_OLD else on_each_platform
