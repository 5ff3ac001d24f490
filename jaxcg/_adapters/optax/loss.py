"""Hands the user's loss, with its extra arguments, to a compiled function."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import variables
from jaxcg._base.part import Opaque
from jaxcg._base.tree import Tree
from jaxcg._base.warn import check_data
from jaxcg._compile.diagnosis import UntraceableError
from jaxcg._compile.objective import value_and_aux
from jaxcg._solve.given import Given, given

Out = TypeVar("Out")


def with_loss(
    use: Callable[[Given], Out],
    loss: Callable[..., Any],
    carried: Tree,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    has_aux: bool = False,
) -> Out:
    """Call `use` on `loss(params, *args, **kwargs)`, as a function of the variables.

    Python floats and NumPy arrays are traced if the loss allows it, so that a new value compiles
    nothing. optax never traces them, so a loss may also test them with `if`.
    """
    check_data("args", args)
    check_data("extra_args", kwargs)

    def tracing(traced: Tree, fixed: Tree) -> Out:
        def fun(x: Tree, traced: Tree) -> Array:
            args, kwargs = variables.merge(traced, fixed)
            return value_and_aux(loss(x, *args, **kwargs), has_aux)[0]

        return use(given(fun, carried, (traced,), has_aux=False, owner=loss))

    extra = args, kwargs
    try:
        return tracing(extra, None)
    except UntraceableError:
        return tracing(
            jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else None, extra),
            jax.tree.map(lambda leaf: None if isinstance(leaf, Array) else Opaque(leaf), extra),
        )


def with_zeros(vector: Tree, carried: Tree) -> Tree:
    """`vector`, with zeros for the parameters that are no variables, such as integers."""
    zero = lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, variables.ARRAYS) else None
    return variables.merge(vector, jax.tree.map(zero, carried))
