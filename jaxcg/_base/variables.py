"""Tells the variables in what a user passes from the leaves that are only carried along."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.part import Opaque
from jaxcg._base.tree import Tree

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
