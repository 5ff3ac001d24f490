"""Derivatives of an objective that JAX can differentiate only forwards, or only once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import sizes, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective

_ONLY_ONCE = (
    "The derivative of a fit needs the objective's second derivative, and JAX has none for it: it "
    "holds a custom_vjp or a callback that can be differentiated only once. In diffrax, pass "
    "adjoint=diffrax.ForwardMode() or diffrax.DirectAdjoint(). Elsewhere, use jax.custom_jvp, or "
    "wrap the fit in lax.stop_gradient."
)


def plain_jvp(function: Callable[[Tree], Any], at: Tree, along: Tree) -> Any:
    return jax.jvp(function, (at,), (along,))[1]


def _linear_map(function: Callable[[Tree], Any], at: Tree) -> Callable[[Tree], Any]:
    """The derivative as a product with the Jacobian, which reverse mode can transpose."""
    if tree.size(at) > 2 * sizes.MOST_FORWARD:
        raise ValueError(
            "JAX has no reverse mode for the objective, so the derivative of its fit is built "
            f"forwards, which is too slow for {tree.size(at)} numbers. Differentiate with respect "
            "to fewer, or replace its lax.while_loop with lax.scan."
        )
    vector = flatten(at)
    of_vector = lambda vector: function(unflatten(vector, at))
    outputs = jax.eval_shape(function, at)
    columns = jax.vmap(lambda along: plain_jvp(of_vector, vector, along))(
        jnp.eye(vector.size, dtype=vector.dtype)
    )

    def apply(along: Tree) -> Any:
        def of_leaf(output: Any, columns: Array) -> Any:
            if not jnp.issubdtype(output.dtype, jnp.inexact):
                return jax.custom_derivatives.zero_from_primal(jnp.zeros_like(output))
            weights = flatten(along).astype(columns.dtype)
            return jnp.tensordot(weights, columns, 1, precision=lax.Precision.HIGHEST)

        return jax.tree.map(of_leaf, outputs, columns)

    return apply


def jvp_by_jacobian(function: Callable[[Tree], Any], at: Tree, along: Tree) -> Any:
    if not jax.tree.leaves(at):
        return plain_jvp(function, at, along)
    return _linear_map(function, at)(along)


def vjp(function: Callable[[Tree], Any], at: Tree, cotangent: Any, forward: bool) -> Tree:
    linear = _linear_map(function, at) if forward else jax.linearize(function, at)[1]
    return jax.linear_transpose(linear, at)(cotangent)[0]


def check_second_derivative(objective: Objective, x: Tree) -> None:
    if not objective.has_products(x):
        raise TypeError(_ONLY_ONCE)
