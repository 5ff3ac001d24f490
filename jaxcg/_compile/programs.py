"""`jax.jit` for arguments that mix arrays with functions, strings and other Python objects.

A program is used again only if a `Snapshot` of those objects is unchanged. The cache does not hold
them, and drops a program when its objective dies, so the objective's data can be freed.
"""

import collections
import contextlib
import contextvars
import dataclasses
import enum
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxcg._base.part import Opaque
from jaxcg._compile.jaxprs import in_kernels
from jaxcg._compile.snapshot import VALUES, Snapshot, watch

Out = TypeVar("Out")

CAPACITY = 32  # programs; each holds hundreds of the memory maps that Linux allows a process


class _Slot(enum.Enum):
    """How a leaf reaches the program. Python integers are fixed, since they often give shapes."""

    ARRAY = enum.auto()
    FLOAT = enum.auto()
    FIXED = enum.auto()


@dataclasses.dataclass(eq=False)
class _Entry:
    program: Any = None  # None once an object that the key names has died
    watchers: Any = None

    def clear(self, _: Any = None) -> None:
        """Called by a weak reference, perhaps as Python shuts down, so it compares nothing."""
        self.program = None


_entries: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_lock = threading.RLock()
_current: contextvars.ContextVar["_Call"] = contextvars.ContextVar("current")


def is_opaque(node: Any) -> bool:
    return type(node) is Opaque


def _slot(leaf: Any) -> _Slot:
    if type(leaf) is float:
        return _Slot.FLOAT
    if isinstance(leaf, np.ndarray | np.generic):
        numeric = leaf.dtype.kind not in "OSUMmT" and leaf.dtype.names is None
        return _Slot.ARRAY if numeric else _Slot.FIXED
    return _Slot.ARRAY if isinstance(leaf, (float, complex, jax.Array)) else _Slot.FIXED


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.leaves, self.structure = jax.tree.flatten(arguments, is_leaf=is_opaque)
        self.slots = tuple(map(_slot, self.leaves))

    def of_kind(self, kind: _Slot) -> list[Any]:
        return [leaf for leaf, slot in zip(self.leaves, self.slots, strict=True) if slot is kind]

    def snapshot(self) -> Snapshot:
        snapshot = Snapshot()
        for leaf in self.of_kind(_Slot.FIXED):
            content = leaf.content if is_opaque(leaf) else leaf
            owner = content.__self__ if isinstance(content, types.MethodType) else content
            if callable(content) and not (
                dataclasses.is_dataclass(owner) or isinstance(owner, VALUES)
            ):
                snapshot.add_name(owner)
            snapshot.add(content)
        for argument in self.arguments:  # an objective may be a pytree, whose code is no leaf
            if isinstance(argument, jax.tree_util.Partial):
                snapshot.add(argument.func)
            elif callable(argument):
                snapshot.add(type(argument))
        return snapshot

    def key(self, snapshot: Snapshot) -> Any:
        return self.function, self.structure, self.slots, tuple(snapshot.tokens)

    def run(self, arrays: tuple[Any, ...], floats: Any) -> Any:
        given = {
            _Slot.ARRAY: iter(arrays),
            _Slot.FLOAT: (lax.full_like(0.0, one) for one in floats),  # with their weak type
            _Slot.FIXED: iter(self.of_kind(_Slot.FIXED)),
        }
        return self.function(
            *jax.tree.unflatten(self.structure, [next(given[slot]) for slot in self.slots])
        )


def _remember(call: _Call, entry: _Entry) -> None:
    snapshot = call.snapshot()
    with _lock:
        for key in [key for key, old in _entries.items() if old is entry or old.program is None]:
            del _entries[key]
        if snapshot.certain:
            entry.watchers = watch(snapshot.named, entry.clear)
            _entries[call.key(snapshot)] = entry
        if len(_entries) > CAPACITY:
            _entries.popitem(last=False)


def _new_entry() -> _Entry:
    entry = _Entry()

    def jaxcg(*arrays: Any) -> Any:
        call = _current.get()
        output = in_kernels(call.run, arrays[:-1], arrays[-1])
        _remember(call, entry)  # only now, since an objective may count how often it is traced
        return output

    entry.program = jax.jit(jaxcg)
    return entry


@contextlib.contextmanager
def program_for(function: Callable[..., Any], *arguments: Any) -> Iterator[tuple[Any, list[Any]]]:
    """A jitted function, and the arrays with which it gives `function(*arguments)`.

    It can be traced only within the `with` block.
    """
    call = _Call(function, arguments)
    snapshot = call.snapshot()
    key = call.key(snapshot)
    with _lock:
        entry = _entries.get(key) if snapshot.certain else None
        program = None if entry is None else entry.program
        if program is None:
            program = _new_entry().program
        else:
            _entries.move_to_end(key)
    # One array of floats is much quicker to pass than each on its own.
    arrays = [*call.of_kind(_Slot.ARRAY), np.array(call.of_kind(_Slot.FLOAT))]
    token = _current.set(call)
    try:
        with jax.transfer_guard_host_to_device("allow"):  # tolerances and limits are on the host
            yield program, arrays
    finally:
        _current.reset(token)


def call_compiled(function: Callable[..., Out], *arguments: Any) -> Out:
    """`function(*arguments)`, compiled once for each set of shapes and of untraced leaves."""
    with program_for(function, *arguments) as (program, arrays):
        return program(*arrays)
