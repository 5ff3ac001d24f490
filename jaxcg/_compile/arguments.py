"""Sorts the arguments of a call into arrays, floats, settings and the user's code."""

import dataclasses
import enum
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcg._base.flow import Flow
from jaxcg._base.part import Opaque, Part
from jaxcg._compile.user_code import members_of

_SETTINGS = (bool, int, str, jax.sharding.Mesh, Flow)


class _Kind(enum.Enum):
    """Python integers are settings, since they often give shapes."""

    ARRAY = enum.auto()
    FLOAT = enum.auto()
    SETTING = enum.auto()
    CODE = enum.auto()


def is_traced(leaf: Any) -> bool:
    """Whether a leaf reaches a program as an argument."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMmT" and leaf.dtype.names is None
    return isinstance(leaf, float | complex | jax.Array)


def is_opaque(node: Any) -> bool:
    return type(node) is Opaque


def private_copy(array: Any) -> Any:
    """On a CPU, JAX reads a NumPy array in place, and after the call has returned."""
    return array.copy() if isinstance(array, np.ndarray) else array


def _is_our_function(thing: Any) -> bool:
    """By its globals, since `functools.wraps` changes its `__module__`."""
    is_plain = isinstance(thing, types.FunctionType) and not thing.__closure__
    return is_plain and thing.__globals__.get("__name__", "").startswith("jaxcg.")


def _is_code(node: Any) -> bool:
    """Within a part: a function or an object of the user's, which may be a pytree too."""
    behaves = callable(node) or hasattr(node, "start")
    return is_opaque(node) or (behaves and not type(node).__module__.startswith("jaxcg."))


def _kind(leaf: Any) -> _Kind:
    if type(leaf) is float:
        return _Kind.FLOAT
    if is_traced(leaf):
        return _Kind.ARRAY
    content = leaf.content if is_opaque(leaf) else leaf
    is_setting = _is_our_function(content) or isinstance(content, _SETTINGS)
    return _Kind.SETTING if is_setting else _Kind.CODE


@dataclasses.dataclass(frozen=True)
class _Layout:
    """A pytree's structure, with the layouts of the parts that are its leaves."""

    structure: Any
    inner: tuple["_Layout | None", ...]

    def unflatten(self, leaves: Iterator[Any]) -> Any:
        children = [next(leaves) if one is None else one.unflatten(leaves) for one in self.inner]
        return jax.tree.unflatten(self.structure, children)


def _flatten(root: Any, leaves: list[Any]) -> _Layout:
    """Only a part can hold the user's code as a pytree. Elsewhere a callable pytree is a model."""
    holds_code = isinstance(root, Part) and not root.holds_data

    def is_leaf(node: Any) -> bool:
        return node is not root and (isinstance(node, Part) or (holds_code and _is_code(node)))

    children, structure = jax.tree.flatten(root, is_leaf=is_leaf)
    inner: list[_Layout | None] = []
    for child in children:
        if isinstance(child, Part) and not (holds_code and _is_code(child)):
            inner.append(_flatten(child, leaves))
        else:
            inner.append(None)
            leaves.append(child)
    return _Layout(structure, tuple(inner))


class Arguments:
    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self._leaves: list[Any] = []
        self._layout = _flatten(arguments, self._leaves)
        self._kinds = tuple(map(_kind, self._leaves))
        self.code = [leaf.content if is_opaque(leaf) else leaf for leaf in self._of(_Kind.CODE)]
        self.members = tuple(map(members_of, self.code))
        # One array of floats is much quicker to pass than each on its own.
        self.arrays = [*self._of(_Kind.ARRAY), np.array(self._of(_Kind.FLOAT))]

    def _of(self, kind: _Kind) -> list[Any]:
        return [leaf for leaf, own in zip(self._leaves, self._kinds, strict=True) if own is kind]

    def key(self) -> tuple[Any, ...]:
        """All that a program may depend on, but for what the user's code computes."""
        settings = tuple((type(leaf), leaf) for leaf in self._of(_Kind.SETTING))
        shapes = tuple(
            (a.shape, a.dtype) if isinstance(a, np.ndarray | np.generic) else jax.typeof(a)
            for a in self.arrays
        )
        return self._layout, self._kinds, settings, self.members, shapes

    def with_traced(self, arrays: list[Any], code: list[Any]) -> tuple[Any, ...]:
        """The arguments again, with these in place of `self.arrays` and `self.code`."""
        given = {
            _Kind.ARRAY: iter(arrays),
            _Kind.FLOAT: (lax.full_like(0.0, one) for one in arrays[-1]),  # with their weak type
            _Kind.SETTING: iter(self._of(_Kind.SETTING)),
            _Kind.CODE: iter(code),
        }
        return self._layout.unflatten(next(given[kind]) for kind in self._kinds)
