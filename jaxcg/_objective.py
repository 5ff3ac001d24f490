"""From what a user passes to what the iteration needs: variables, and a traced objective."""

import dataclasses
import numbers
import sys
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._part import Opaque
from jaxcg._tree import Tree

ARRAYS = (Array, np.ndarray, np.generic)


def _is_none(node: Any) -> bool:
    return node is None


def _is_float_array(leaf: Any) -> bool:
    return isinstance(leaf, ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_list_of_numbers(x: Any) -> bool:
    return type(x) is list and all(
        isinstance(e, numbers.Number) or _is_list_of_numbers(e) for e in x
    )


def _is_equinox_module(node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def _as_float(leaf: Any) -> Any:
    """Any number or integer array as a floating array. Everything else stays as it is."""
    if isinstance(leaf, ARRAYS):
        return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.integer) else leaf
    if isinstance(leaf, int | float | complex) and not isinstance(leaf, bool):
        return np.asarray(leaf + 0.0)
    return leaf


def split(x0: Tree) -> tuple[Tree, Tree]:
    """The variables and the leaves that are carried along, each with None in the other's places.

    Python floats are variables, except in an Equinox module, where they are settings. Integers are
    variables only when there is no floating array to minimise over.
    """
    if _is_list_of_numbers(x0) and x0:
        x0 = _as_float(np.asarray(x0))
    if _is_float_array(x0):
        return x0, None
    if any(map(_is_float_array, jax.tree.leaves(x0))):
        x0 = jax.tree.map(
            lambda node: _as_float(node) if isinstance(node, float | complex) else node,
            x0,
            is_leaf=_is_equinox_module,
        )
    else:
        x0 = jax.tree.map(_as_float, x0)
    variables = jax.tree.map(lambda leaf: leaf if _is_float_array(leaf) else None, x0)
    if not jax.tree.leaves(variables):
        raise ValueError(f"x0 holds no numbers to minimise over: {x0!r}.")
    return split_like(variables, x0)


def split_like(pattern: Tree, x: Tree) -> tuple[Tree, Tree]:
    """Split `x` into the leaves that `pattern` has, and the rest."""

    def carry(mark: Any, leaf: Any) -> Any:
        if mark is not None:
            return None
        return Opaque(leaf) if type(leaf) in (float, complex) else leaf

    variables = jax.tree.map(
        lambda m, leaf: None if m is None else leaf, pattern, x, is_leaf=_is_none
    )
    return variables, jax.tree.map(carry, pattern, x, is_leaf=_is_none)


def merge(variables: Tree, carried: Tree) -> Tree:
    def choose(variable: Any, other: Any) -> Any:
        if variable is not None:
            return variable
        return other.content if isinstance(other, Opaque) else other

    return jax.tree.map(choose, variables, carried, is_leaf=_is_none)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument, as in SciPy."""
    return args if type(args) is tuple else (args,)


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
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    constants = list(closed.consts)
    if jax.config.jax_disable_jit and not any(isinstance(c, jax.core.Tracer) for c in constants):  # type: ignore[attr-defined]
        return Traced([], lambda _, x: function(x))  # so that print and breakpoints work

    def run(constants: list[Any], x: Tree) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(x))
        )

    return Traced(constants, run)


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


def objective(
    fun: Callable[..., Any], x: Tree, carried: Tree, args: tuple[Any, ...], has_aux: bool
) -> Traced:
    """`variables -> (value, aux)`, with a clear error for each common mistake in `fun`."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}.")
    try:
        return trace(lambda x: _checked(fun(merge(x, carried), *args), has_aux), x)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the objective. Write it with jax.numpy in place of NumPy or math, "
            "and with jnp.where in place of `if`. For a plain NumPy objective, use "
            "scipy.optimize.minimize(..., method=jaxcg.scipy_method)."
        ) from error
