"""A record of all that a Python object holds or reads, to tell whether a program is stale.

It follows attributes, containers, closures, and the globals that a user's code names. It stops at
a library's code and at a jitted function, which are taken to be the same as long as they exist.
"""

import contextlib
import dataclasses
import dis
import enum
import functools
import pathlib
import pickle
import random
import site
import sys
import sysconfig
import types
import weakref
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

VALUES = (
    type(None),
    bool,
    int,
    str,
    bytes,
    range,
    enum.Enum,
    np.dtype,
    jax.sharding.Mesh,
    jax.sharding.Sharding,
    jax.sharding.PartitionSpec,
)
_NUMBERS = (float, complex, np.generic)
_ALWAYS_CHANGING = (Iterator, np.random.Generator, np.random.RandomState, random.Random)
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(pathlib.Path(__file__).parents[1]) + "/",
    "<frozen",
)


def _is_library(module: Any) -> bool:
    path = getattr(module, "__file__", None)
    if path is None:
        return getattr(module, "__name__", None) in sys.builtin_module_names
    return path.startswith(_LIBRARIES)


@functools.lru_cache(maxsize=1024)
def _is_library_module(name: str) -> bool:
    return _is_library(sys.modules.get(name))


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType, operations: tuple[str, ...]) -> tuple[str, ...]:
    """The names that a piece of code loads by these operations, in its inner functions too."""
    own = {one.argval for one in dis.get_instructions(code) if one.opname in operations}
    inner = (_names(c, operations) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(sorted(own.union(*inner)))


def _attributes(thing: Any) -> list[Any]:
    slots = (vars(kind).items() for kind in type(thing).__mro__[:-1])
    members = [n for items in slots for n, m in items if isinstance(m, types.MemberDescriptorType)]
    return [getattr(thing, "__dict__", None), *(getattr(thing, name, None) for name in members)]


class Snapshot:
    """Two snapshots with equal `tokens` saw the same things, unless one of them is not `certain`.

    A token may be an object's `id`, which means something only while that object lives. So such
    objects are listed in `named`.
    """

    def __init__(self) -> None:
        self.tokens: list[Any] = []
        self.named: list[Any] = []
        self.certain = True
        self._seen: dict[int, tuple[int, Any]] = {}

    def add_name(self, thing: Any) -> None:
        self.tokens.append(id(thing))
        self.named.append(thing)

    def add(self, thing: Any, names: tuple[str, ...] = ()) -> None:
        """`names` are the attributes that may be read from `thing`, should it be a module."""
        if isinstance(thing, VALUES):
            self.tokens += type(thing), thing
        elif isinstance(thing, _NUMBERS):
            self.tokens += type(thing), repr(thing)  # NaN is not equal to itself
        elif isinstance(thing, types.ModuleType):
            self._add_module(thing, names)
        elif id(thing) in self._seen:
            self.tokens.append(self._seen[id(thing)][0])
        else:
            self._seen[id(thing)] = len(self._seen), thing
            try:
                self._add_contents(thing)
            except RecursionError:
                self.certain = False

    def _add_all(self, things: Iterable[Any], names: tuple[str, ...] = ()) -> None:
        for thing in things:
            self.add(thing, names)
        self.tokens.append(...)

    def _add_module(self, module: types.ModuleType, names: tuple[str, ...]) -> None:
        self.tokens.append(module.__name__)
        if not _is_library(module):
            for name in names:
                self.add(vars(module).get(name), tuple(n for n in names if n != name))

    def _add_contents(self, thing: Any) -> None:
        if isinstance(thing, types.FunctionType):
            self._add_function(thing)
        elif isinstance(thing, (jax.core.Tracer, *_ALWAYS_CHANGING)) and not hasattr(
            thing, "write"
        ):
            self.certain = False
        elif isinstance(thing, (jax.Array, jax.stages.Wrapped, types.BuiltinFunctionType)):
            self.add_name(thing)
        elif isinstance(thing, np.ndarray):
            self._add_array(thing)
        elif isinstance(thing, tuple | list | set | frozenset | deque):
            self.add(type(thing))
            self._add_all(thing)
        elif isinstance(thing, dict | types.MappingProxyType):
            self._add_all(part for item in list(thing.items()) for part in item)
        elif isinstance(thing, types.MethodType):
            self._add_all((thing.__func__, thing.__self__))
        elif isinstance(thing, property):
            self.add(thing.fget)
        elif isinstance(thing, type):
            self._add_class(thing)
        else:
            self._add_instance(thing)

    def _add_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        self.tokens.append(code)
        own = not code.co_filename.startswith(_LIBRARIES)
        global_names = _names(code, ("LOAD_GLOBAL", "LOAD_NAME")) if own else ()
        attribute_names = _names(code, ("LOAD_ATTR", "LOAD_METHOD")) if own else ()
        read = [function.__globals__.get(name) for name in global_names]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                read.append(cell.cell_contents)
        self._add_all(read, attribute_names)
        if own:
            self._add_all((function.__defaults__, function.__kwdefaults__, vars(function) or None))

    def _add_array(self, array: np.ndarray) -> None:
        self.tokens += array.shape, array.dtype
        if array.dtype.hasobject:
            self._add_all(array.flat)
        else:
            self.tokens.append(
                zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            )

    def _add_class(self, kind: type) -> None:
        self.add_name(kind)
        for base in kind.__mro__:
            if not _is_library_module(base.__module__):
                members = vars(base).items()
                self._add_all(
                    member
                    for name, member in members
                    if name in ("__call__", "__getitem__") or not name.startswith(("__", "_abc"))
                )

    def _add_instance(self, thing: Any) -> None:
        kind = type(thing)
        self.add(kind)
        plain = callable(thing) or dataclasses.is_dataclass(thing) or isinstance(thing, Mapping)
        if plain or hasattr(thing, "__jax_array__") or not _is_library_module(kind.__module__):
            self._add_all(_attributes(thing))
            return
        try:  # a library's container, such as a table or a sparse matrix
            self.tokens.append(zlib.crc32(pickle.dumps(thing)))
        except Exception:  # a lock, a file, or a namespace that holds functions
            self.add_name(thing)
            self.add(getattr(thing, "__dict__", None))


def watch(things: Iterable[Any], on_death: Any) -> list[Any]:
    """Weak references that call `on_death`. What allows none is held, so its `id` stays its own."""
    held = []
    for thing in things:
        try:
            held.append(weakref.ref(thing, on_death))
        except TypeError:
            held.append(thing)
    return held
