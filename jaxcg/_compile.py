"""`jax.jit` for arguments that mix arrays with functions, strings and other Python objects."""

import collections
import functools
import threading
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg._objective import ARRAYS
from jaxcg._part import Opaque

Out = TypeVar("Out")

CAPACITY = 32  # programs; each holds hundreds of the memory maps that Linux allows a process
_programs: collections.OrderedDict[Any, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.RLock()


def is_traced(leaf: Any) -> bool:
    """Python integers are not, since they often give shapes. Python floats are."""
    if isinstance(leaf, jax.Array):
        return True
    return (
        leaf.dtype.kind not in "OSU"
        if isinstance(leaf, ARRAYS)
        else isinstance(leaf, float | complex)
    )


def is_opaque(node: Any) -> bool:
    return type(node) is Opaque


def _hold(leaf: Any) -> tuple[bool, type, Any]:
    """Functions are held weakly, so that a closure and its data are freed with the last use."""
    opaque = is_opaque(leaf)
    content = leaf.content if opaque else leaf
    if isinstance(content, types.FunctionType | functools.partial):
        return opaque, weakref.ref, weakref.ref(content)
    return opaque, type(content), content


def _release(opaque: bool, kind: type, held: Any) -> Any:
    content = held() if kind is weakref.ref else held
    return Opaque(content) if opaque else content


def _build(
    function: Callable[..., Any], structure: Any, slots: tuple[Any, ...]
) -> Callable[..., Any]:
    def jaxcg(*arrays: Any) -> Any:
        rest = iter(arrays)
        return function(
            *jax.tree.unflatten(structure, [_release(*s) if s else next(rest) for s in slots])
        )

    return jax.jit(jaxcg)


def _remember(key: tuple[Any, ...], program: Callable[..., Any]) -> None:
    # The watchers die with the entry, and the entry dies with any of its functions.
    program.watchers = [  # type: ignore[attr-defined]
        weakref.ref(slot[2](), lambda _, forget=_programs.pop: forget(key, None))  # type: ignore[misc]
        for slot in key[-1]
        if slot and slot[1] is weakref.ref
    ]
    _programs[key] = program
    if len(_programs) > CAPACITY:
        _programs.popitem(last=False)


def call_compiled(function: Callable[..., Out], *arguments: Any) -> Out:
    """`function(*arguments)`, compiled once for each set of shapes and of untraced leaves."""
    leaves, structure = jax.tree.flatten(arguments, is_leaf=is_opaque)
    slots = tuple(None if is_traced(leaf) else _hold(leaf) for leaf in leaves)
    key = function, structure, slots
    with _lock:
        try:
            program = _programs[key]
            _programs.move_to_end(key)
        except KeyError:
            _remember(key, program := _build(*key))
        except TypeError:  # an unhashable object may have changed since the last call
            program = _build(*key)
    return program(*(leaf for leaf, slot in zip(leaves, slots, strict=True) if slot is None))
