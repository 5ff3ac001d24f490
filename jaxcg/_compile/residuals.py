"""The first and second derivatives of a sum of squares, `f = Σ|r|²`, as dense matrices.

Its Hessian is `2 JᵀJ + S`, where J is the Jacobian of the residuals and `S = 2 Σ rₖ ∇²rₖ`. The
variables are in the order of `flatten`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import sizes, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.matrices import product
from jaxcg._base.tree import Tree
from jaxcg._compile import jaxprs


class WithResiduals(NamedTuple):
    """What a sum of squares gives beside its value."""

    residuals: Tree
    aux: Any


Squares = Callable[[Tree], tuple[Array, WithResiduals]]


def without_residuals(output: tuple[Array, Any]) -> tuple[Array, Any]:
    value, aux = output
    return value, aux.aux if isinstance(aux, WithResiduals) else aux


class FirstOrder(NamedTuple):
    value: Array
    aux: Any
    grad: Array
    rows: Array  # `√2 Jᵀ`, whose Gram matrix is the Gauss-Newton matrix


class SecondOrder(NamedTuple):
    """In units of each variable's own size, since the square of a plain derivative may overflow."""

    units: Array  # |x|, or one where that is zero
    rows: Array
    second: Array  # S


def own_units(vector: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(vector == 0, 1, abs(vector)))


def _of_vector(squares: Squares, x: Tree) -> Callable[[Array], tuple[Array, Any]]:
    def residuals(vector: Array) -> tuple[Array, Any]:
        value, (found, aux) = squares(unflatten(vector, x))
        return flatten(found).astype(vector.dtype), (value, aux)

    return residuals


def first_order(squares: Squares, x: Tree) -> FirstOrder:
    vector = flatten(x)
    residuals, along, (value, aux) = jax.linearize(_of_vector(squares, x), vector, has_aux=True)
    rows = jax.vmap(tree.once(along))(jnp.eye(vector.size, dtype=vector.dtype))
    return FirstOrder(value, aux, 2 * product(rows, residuals), math.sqrt(2) * rows)


def _second_order(differentiate: Callable[..., Any], squares: Squares, x: Tree) -> SecondOrder:
    vector = flatten(x)
    units = own_units(vector)

    def weighted(vector: Array) -> tuple[Array, Array]:
        residuals, _ = _of_vector(squares, x)(vector)
        return 2 * jnp.sum(jax.lax.stop_gradient(residuals) * residuals), residuals

    along = tree.once(jax.linearize(differentiate(weighted, has_aux=True), vector)[1])
    axes = jnp.where(jnp.eye(vector.size, dtype=bool), units[None], 0)
    second, rows = jax.vmap(along)(axes)
    return SecondOrder(units, math.sqrt(2) * rows, second)


def _if_possible(function: Callable[[Tree], Any], x: Tree) -> Any:
    """`function(x)`, or `()` if JAX has no such derivative, or it would be too large."""
    if not 0 < tree.size(x) <= sizes.MOST_GAUSS_NEWTON:
        return ()
    try:
        return jaxprs.call_if_differentiable(lambda: function(x))
    except jaxprs.NOT_DIFFERENTIABLE:
        return ()


def first_order_if_possible(squares: Squares, x: Tree) -> FirstOrder | tuple[()]:
    return _if_possible(lambda x: first_order(squares, x), x)


def second_order_if_possible(squares: Squares, x: Tree) -> SecondOrder | tuple[()]:
    """Forwards over reverse mode, or forwards twice where there is no reverse mode."""
    by_mode = lambda mode: _if_possible(lambda x: _second_order(mode, squares, x), x)
    return by_mode(jax.grad) or by_mode(jax.jacfwd)
