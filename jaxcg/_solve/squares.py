"""`SumOfSquares`, an objective whose residuals the solver can see."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.part import Conditions, Part
from jaxcg._base.roles import RESIDUALS
from jaxcg._base.tree import Tree
from jaxcg._base.variables import ARRAYS
from jaxcg._compile.marked import marked_sum
from jaxcg._compile.objective import apart_from_aux
from jaxcg._compile.residuals import WithResiduals


def _as_residuals(output: Any) -> Tree:
    """A pytree of floating arrays, in at least single precision."""
    leaves = jax.tree.leaves(output)
    if not leaves:
        raise TypeError(f"The residuals must be an array or a pytree of arrays, not {output!r}.")
    for leaf in leaves:
        is_number = isinstance(leaf, (*ARRAYS, float, complex))
        if not is_number or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            raise TypeError(
                f"A residual must be floating or complex, not {getattr(leaf, 'dtype', leaf)!r}. "
                "To return something else beside them, return a pair and pass has_aux=True."
            )
    arrays = list(map(jnp.asarray, leaves))
    return tree.widened(arrays, tree.scalar_dtype(arrays))


def summed(output: Any, has_aux: bool, factor: Array | None = None) -> tuple[Array, WithResiduals]:
    """`Σ|r|²` from the `output` of a function of residuals."""
    found, aux = apart_from_aux(output, has_aux, "residuals")
    residuals = _as_residuals(found)
    if factor is not None:
        residuals = tree.scale(factor, residuals)
    return tree.dot(residuals, residuals), WithResiduals(residuals, aux)


class SumOfSquares(Part):
    """The objective `Σ|r|²`, over every entry of `r = residuals(x, *args)`.

    It can stand wherever an objective can. Among a few variables the default method then uses the
    Jacobian, as Levenberg and Marquardt's does, and `covariance` treats it as a regression.

    Args:
        residuals: Returns any pytree of real or complex arrays, or `(r, aux)` under `has_aux`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> fun = jaxcg.SumOfSquares(lambda x, data: x - data)
        >>> print(fun(0.0, jnp.array([1.0, 3.0])))
        10.0
    """

    residuals: Callable[..., Any]

    def _conditions(self) -> Conditions:
        RESIDUALS.check(self.residuals)
        return ()

    def __getattr__(self, name: str) -> Any:
        """`inspect.signature`, by which optax matches arguments, looks through `__wrapped__`."""
        if name == "__wrapped__":
            return self.residuals
        raise AttributeError(f"A SumOfSquares has no attribute {name!r}.")

    def __call__(self, x: Tree, *args: Any, **kwargs: Any) -> Array:
        return marked_sum(_as_residuals(self.residuals(x, *args, **kwargs)))


def is_sum_of_squares(fun: Any) -> bool:
    """A subclass that computes something else is an ordinary objective."""
    return isinstance(fun, SumOfSquares) and type(fun).__call__ is SumOfSquares.__call__
