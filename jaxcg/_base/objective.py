"""The user's function, traced once and checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxcg._base.cost import Cost, cost_of
from jaxcg._base.tree import Tree
from jaxcg._base.variables import ARRAYS, merge


class Objective(Protocol):
    def __call__(self, x: Tree) -> tuple[Array, Any]:
        """The value and the auxiliary output."""

    def with_grad(self, x: Tree) -> tuple[tuple[Array, Any], Tree]:
        """Those, and the gradient."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function traced once. Every array that it closed over is a leaf, so derivatives see it."""

    constants: list[Any]
    run: Callable[..., Any] = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Tree) -> Any:
        return self.run(self.constants, x)

    def with_grad(self, x: Tree) -> Any:
        return jax.value_and_grad(self, has_aux=True)(x)


def trace(function: Callable[[Tree], Any], x: Tree) -> Traced:
    return _trace(function, x)[0]


def _trace(function: Callable[[Tree], Any], x: Tree) -> tuple[Traced, core.Jaxpr]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr = closed.jaxpr
    structure = jax.tree.structure(shapes)
    constants = list(closed.consts)
    if jax.config.jax_disable_jit and not any(isinstance(c, jax.core.Tracer) for c in constants):  # type: ignore[attr-defined]
        return Traced([], lambda _, x: function(x)), jaxpr  # so that print and breakpoints work

    def run(constants: list[Any], x: Tree) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(x))
        )

    return Traced(constants, run), jaxpr


def _checked(output: Any, has_aux: bool) -> tuple[Array, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True the objective must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not isinstance(value, (*ARRAYS, float, int)):
        shapes = jax.tree.map(jnp.shape, value)
        fix = "pass has_aux=True" if is_pair and not has_aux else "return one number"
        raise TypeError(
            f"The objective must return a scalar, but returned a {type(value).__name__} "
            f"with shapes {shapes}: {fix}."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"The objective must return a scalar, but returned shape {value.shape}: reduce it, "
            "say with jnp.sum, or solve a batch of problems with jax.vmap or minimize_batch."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"The objective must return a real floating value, not {value.dtype}.")
    return value.reshape(()).astype(value.dtype), aux


def trace_objective(
    fun: Callable[..., Any], x: Tree, carried: Tree, args: tuple[Any, ...], has_aux: bool
) -> tuple[Traced, Cost]:
    """`variables -> (value, aux)`, with a clear error for each common mistake in `fun`."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}.")
    try:
        traced, jaxpr = _trace(lambda x: _checked(fun(merge(x, carried), *args), has_aux), x)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the objective. Write it with jax.numpy in place of NumPy or math, "
            "and with jnp.where in place of `if`. For a plain NumPy objective, use "
            "scipy.optimize.minimize(..., method=jaxcg.scipy_method)."
        ) from error
    return traced, cost_of(jaxpr)
