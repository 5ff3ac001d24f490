"""`jax.jit` for arguments that mix arrays with functions, strings and other Python objects."""

import collections
import functools
import threading
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxcg._base.kernel import kernel
from jaxcg._base.part import Opaque

Out = TypeVar("Out")

CAPACITY = 32  # programs; each holds hundreds of the memory maps that Linux allows a process
_programs: collections.OrderedDict[Any, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.RLock()
_ARRAY = "array"
_FLOAT = "float"


def is_opaque(node: Any) -> bool:
    return type(node) is Opaque


def _slot(leaf: Any) -> str | tuple[bool, type, Any]:
    """How a leaf reaches the program: as an array, among the floats, or fixed in it.

    Python integers are fixed, since they often give shapes. Functions are held weakly, so that a
    closure and its data are freed with the last use.
    """
    kind = type(leaf)
    if kind is float:
        return _FLOAT
    if isinstance(leaf, np.ndarray | np.generic):
        if leaf.dtype.kind not in "OSU":
            return _ARRAY
    elif isinstance(leaf, (float, complex, jax.Array)):
        return _ARRAY
    content = leaf.content if kind is Opaque else leaf
    if isinstance(content, (types.FunctionType, functools.partial)):
        return kind is Opaque, weakref.ref, weakref.ref(content)
    return kind is Opaque, type(content), content


def _release(opaque: bool, kind: type, held: Any) -> Any:
    content = held() if kind is weakref.ref else held
    return Opaque(content) if opaque else content


def _build(
    function: Callable[..., Any], structure: Any, slots: tuple[Any, ...]
) -> Callable[..., Any]:
    def call(arrays: tuple[Any, ...], floats: Any) -> Any:
        # `full_like` gives each float its weak type back.
        given = {_ARRAY: iter(arrays), _FLOAT: (lax.full_like(0.0, one) for one in floats)}
        leaves = [next(given[s]) if isinstance(s, str) else _release(*s) for s in slots]
        return function(*jax.tree.unflatten(structure, leaves))

    def jaxcg(*arrays: Any) -> Any:
        return kernel(call, arrays[:-1], arrays[-1])

    return jax.jit(jaxcg)


def _remember(key: tuple[Any, ...], program: Callable[..., Any]) -> None:
    # The watchers die with the entry, and the entry dies with any of its functions.
    program.watchers = [  # type: ignore[attr-defined]
        weakref.ref(slot[2](), lambda _, forget=_programs.pop: forget(key, None))  # type: ignore[misc]
        for slot in key[-1]
        if isinstance(slot, tuple) and slot[1] is weakref.ref
    ]
    _programs[key] = program
    if len(_programs) > CAPACITY:
        _programs.popitem(last=False)


def program_for(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
    """A jitted function, and the arrays with which it gives `function(*arguments)`."""
    leaves, structure = jax.tree.flatten(arguments, is_leaf=is_opaque)
    slots = tuple(map(_slot, leaves))
    key = function, structure, slots
    with _lock:
        try:
            program = _programs[key]
            _programs.move_to_end(key)
        except KeyError:
            _remember(key, program := _build(*key))
        except TypeError:  # an unhashable object may have changed since the last call
            program = _build(*key)
    arrays = [leaf for leaf, slot in zip(leaves, slots, strict=True) if slot is _ARRAY]
    # One array of floats is much quicker to pass than each on its own.
    return program, [*arrays, np.array([leaf for leaf in leaves if type(leaf) is float])]


def call_compiled(function: Callable[..., Out], *arguments: Any) -> Out:
    """`function(*arguments)`, compiled once for each set of shapes and of untraced leaves."""
    program, arrays = program_for(function, *arguments)
    return program(*arrays)
