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
from jaxcg._base.warn import check_data, warn

ARRAYS = (Array, np.ndarray, np.generic)


def _is_none(node: Any) -> bool:
    return node is None


def _is_of(node: Any, module: str, name: str) -> bool:
    """`isinstance` for a class of a library that may never have been imported."""
    return isinstance(node, getattr(sys.modules.get(module), name, ()))


def _is_model(node: Any) -> bool:
    return _is_of(node, "equinox", "Module") or _is_of(node, "flax.nnx", "Module")


def _is_nnx_variable(node: Any) -> bool:
    return _is_of(node, "flax.nnx", "Variable")


def _is_float_array(leaf: Any) -> bool:
    return isinstance(leaf, ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_integer(leaf: Any) -> bool:
    if isinstance(leaf, ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def _is_list_of(x: Any, kinds: Any) -> bool:
    """Whether `x` is a list of scalars of these kinds, or a list of such lists."""
    return type(x) is list and all(
        _is_list_of(entry, kinds) or (isinstance(entry, kinds) and np.ndim(entry) == 0)
        for entry in x
    )


def _as_array(leaf: Any) -> Any:
    """A Python float, or a table of numbers such as a pandas Series, as an array."""
    if isinstance(leaf, (*ARRAYS, int, type)):
        return leaf
    if isinstance(leaf, numbers.Number):
        return np.asarray(leaf, complex if isinstance(leaf, complex) else float)
    if hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind in "iufc":
        return np.asarray(leaf)
    return leaf


def _as_float(leaf: Any) -> Any:
    leaf = _as_array(leaf)
    if not _is_integer(leaf):
        return leaf
    return leaf.astype(float) if isinstance(leaf, ARRAYS) else np.asarray(float(leaf))


def _moves(node: Any) -> list[bool]:
    """For each leaf of `node`, whether it is a variable. In an NNX model only a `Param` is."""
    if not _is_of(node, "flax.nnx", "Module"):
        frozen = _is_of(node, "flax.nnx", "BatchStat")
        return [_is_float_array(leaf) and not frozen for leaf in jax.tree.leaves(node)]
    members = jax.tree.leaves(node, is_leaf=_is_nnx_variable)
    params = [id(member) for member in members if _is_of(member, "flax.nnx", "Param")]
    if len(set(params)) < len(params):
        raise ValueError(
            "This NNX model uses one Param in two places, which a pytree would untie. Minimise "
            "over the state from nnx.split(model, nnx.Param, ...), and nnx.merge in the objective."
        )
    return [
        _is_float_array(leaf) and _is_of(member, "flax.nnx", "Param")
        for member in members
        for leaf in jax.tree.leaves(member)
    ]


def _is_whole(node: Any) -> bool:
    return _is_model(node) or _is_nnx_variable(node)


def _warn_of_integers(name: str, x0: Tree) -> None:
    for path, leaf in jax.tree.leaves_with_path(x0, is_leaf=_is_whole):
        if _is_integer(leaf):
            warn(
                f"{name}{jax.tree_util.keystr(path)} is an integer, so it is held fixed. To fit "
                "it, make it floating: write 0.0 for 0. To hold it in silence, move it to args."
            )


def _warn_of_batch_statistics(name: str, x0: Tree) -> None:
    normalises = lambda node: _is_of(node, "flax.nnx", "BatchNorm")
    layers = filter(normalises, jax.tree.leaves(x0, is_leaf=normalises))
    if not all(layer.use_running_average for layer in layers):
        warn(
            f"{name} has a BatchNorm in training mode, whose running statistics are not fitted. "
            "Before eval(), call set_attributes(momentum=0.0) on the fitted model and run it once "
            "on the training data. Or call eval() before the fit, to hold the statistics fixed."
        )


def split(x0: Tree, name: str = "x0", *, joins_lists: bool = True) -> tuple[Tree, Tree]:
    """The variables and the leaves that are carried along, each with None in the other's places.

    Python floats are variables, except in a model, where they are settings. Integers are variables
    only in a list of scalars, or when there is no floating array to minimise over.
    """
    if _is_float_array(x0):
        return x0, None
    if joins_lists and _is_list_of(x0, numbers.Number) and x0:
        return split(_as_float(np.asarray(jax.tree.map(_as_float, x0))))
    has_floats = any(map(_is_float_array, jax.tree.leaves(x0)))
    if has_floats and not _is_list_of(x0, (numbers.Number, *ARRAYS)):
        x0 = jax.tree.map(lambda n: n if _is_model(n) else _as_array(n), x0, is_leaf=_is_model)
        _warn_of_integers(name, x0)
    else:
        x0 = jax.tree.map(_as_float, x0)
    moves = [one for node in jax.tree.leaves(x0, is_leaf=_is_whole) for one in _moves(node)]
    if not any(moves):
        raise ValueError(f"{name}, a {type(x0).__name__}, holds no numbers to minimise over.")
    if all(moves):
        return x0, None
    _warn_of_batch_statistics(name, x0)
    leaves, structure = jax.tree.flatten(x0)
    chosen = [leaf if one else None for leaf, one in zip(leaves, moves, strict=True)]
    return split_like(jax.tree.unflatten(structure, chosen), x0)


def split_like(pattern: Tree, x: Tree) -> tuple[Tree, Tree]:
    """Split `x` into the leaves that `pattern` has, and the rest, which is None if it is empty."""
    structure: Any
    marks, structure = jax.tree.flatten(pattern, is_leaf=_is_none)
    given = list(zip(marks, structure.flatten_up_to(x), strict=True))
    if all(mark is not None or leaf is None for mark, leaf in given):
        return x, None

    def carry(leaf: Any) -> Any:
        return Opaque(leaf) if type(leaf) in (float, complex) else leaf

    return (
        jax.tree.unflatten(structure, [None if mark is None else leaf for mark, leaf in given]),
        jax.tree.unflatten(
            structure, [carry(leaf) if mark is None else None for mark, leaf in given]
        ),
    )


def merge(variables: Tree, carried: Tree) -> Tree:
    def choose(variable: Any, other: Any) -> Any:
        if variable is not None:
            return variable
        return other.content if isinstance(other, Opaque) else other

    if carried is None:
        return jax.tree.map(lambda leaf: leaf, variables)  # a copy, which the objective may change
    return jax.tree.map(choose, variables, carried, is_leaf=_is_none)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument, as in SciPy."""
    args = args if type(args) is tuple else (args,)
    check_data("args", args)
    return args
