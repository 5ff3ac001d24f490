"""Tells what a jaxpr computes, apart from its data.

Two jaxprs with equal keys give the same values from the same constants. The constants are the
arrays that a function closed over, and the floats in its equations. `lifting` feeds them back in.
"""

import dataclasses
import enum
import os
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
CALLBACKS = frozenset({"debug_callback", "io_callback", "pure_callback"})
_CHEAP_POWERS = frozenset({-1.0, 0.5, 2.0, 3.0})  # which XLA computes without `pow`
_VALUES = (bool, int, str, bytes, np.dtype, enum.Enum, type, jax.sharding.Mesh)
_JAX = os.path.dirname(jax.__file__) + os.sep


class UnknownError(Exception):
    """What a call computes cannot be told from its traces, so it is compiled afresh."""


class Key:
    """A tuple whose hash is taken once."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return type(other) is Key and self._hash == hash(other) and self.parts == other.parts


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Equal only for the very same object, which it keeps alive."""

    thing: Any

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: Any) -> bool:
        return type(other) is _Same and self.thing is other.thing


class Fingerprint(NamedTuple):
    key: Key
    constants: list[Any]
    has_rules: bool  # custom derivative rules, of which the key says nothing
    has_callbacks: bool
    holds_data: bool  # whether the key keeps some of the user's arrays alive


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def constants_of(jaxpr: Any) -> list[Any]:
    return list(getattr(jaxpr, "consts", ()))


def is_lifted(atom: Any, equation: core.JaxprEqn | None) -> bool:
    """Whether an operand of `equation`, or a result of the jaxpr, becomes an argument."""
    if not isinstance(atom, core.Literal):
        return False
    aval: Any = atom.aval
    if aval.shape or aval.dtype.kind in "biu":
        return bool(aval.shape)
    exponent = equation is not None and equation.primitive.name == "pow"
    return not (exponent and atom is equation.invars[1] and complex(atom.val) in _CHEAP_POWERS)  # type: ignore[union-attr]


def _is_opened(call: core.JaxprEqn) -> bool:
    """Whether to look into a `jit`. If not, it is known by its jaxpr, which JAX itself caches.

    Its derivatives are then those of that very jaxpr, whatever rules and callbacks it holds.
    """
    jaxpr = call.params["jaxpr"]
    shardings = (*call.params["in_shardings"], *call.params["out_shardings"])
    if (jaxpr.debug_info.func_filename or "").startswith(_JAX):
        return False
    if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
        return False
    try:
        inner = fingerprint(jaxpr)
    except UnknownError:
        return False
    return not (inner.has_rules or inner.has_callbacks)


def bodies(equation: core.JaxprEqn) -> tuple[Any, ...]:
    """The jaxprs within an equation whose constants are lifted too."""
    params = equation.params
    match equation.primitive.name:
        case "scan":
            return (params["jaxpr"],)
        case "while":
            return params["cond_jaxpr"], params["body_jaxpr"]
        case "cond" if params.get("branches_platforms") is None:
            return tuple(params["branches"])
        case "jit" if _is_opened(equation):
            return (params["jaxpr"],)
        case name if name in RULES:
            return (params["call_jaxpr"],)
    return ()


def _bits(number: Any) -> tuple[Any, ...]:
    """Unlike `==`, this tells -0.0 from 0.0, and finds a NaN equal to itself."""
    array = np.asarray(number)
    return array.dtype, array.shape, array.tobytes()


def _is_of_jax(thing: Any) -> bool:
    """A function is known by its file, since `functools.wraps` changes its `__module__`."""
    if isinstance(thing, types.FunctionType):
        return thing.__code__.co_filename.startswith(_JAX)
    return type(thing).__module__.partition(".")[0] in ("jax", "jaxlib")


def _callback(thing: Any) -> Any:
    """A host callback reads its variables when it runs, so it is known by where they are."""
    if isinstance(thing, types.FunctionType):
        cells = thing.__closure__ or ()
        if _is_of_jax(thing):  # a wrapper, which is made afresh in each trace
            return thing.__code__, tuple(_callback(cell.cell_contents) for cell in cells)
        places = (thing.__globals__, thing.__defaults__, thing.__kwdefaults__, *cells)
        return thing.__code__, tuple(map(_Same, places))
    if isinstance(thing, types.MethodType):
        return _Same(thing.__func__), _Same(thing.__self__)
    if isinstance(thing, dict):
        return tuple((name, _callback(value)) for name, value in thing.items())
    if dataclasses.is_dataclass(thing) and _is_of_jax(thing):
        return type(thing), *(_callback(getattr(thing, f.name)) for f in dataclasses.fields(thing))
    return thing if isinstance(thing, jax.tree_util.PyTreeDef) else _Same(thing)


def _arrays_within(jaxpr: Any) -> Iterator[Any]:
    yield from constants_of(jaxpr)
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _arrays_within(inner)


class _Walk:
    """One pass over a jaxpr."""

    def __init__(self) -> None:
        self.constants: list[Any] = []
        self.has_rules = False
        self.has_callbacks = False
        self.holds_data = False

    def include(self, jaxpr: Any, lifted: bool) -> Any:
        inner = fingerprint(jaxpr)
        self.has_rules |= inner.has_rules
        self.has_callbacks |= inner.has_callbacks
        self.holds_data |= inner.holds_data
        if lifted:
            self.constants += inner.constants
            return inner.key
        if any(np.ndim(one) or isinstance(one, jax.Array) for one in inner.constants):
            raise UnknownError
        return inner.key, tuple(map(_bits, inner.constants))

    def parameter(self, value: Any) -> Any:
        if value is None or (type(value) is tuple and all(type(one) is int for one in value)):
            return value  # most parameters are such, and need no further look
        if isinstance(value, _VALUES):
            return type(value), value
        if isinstance(value, tuple | list):
            return type(value), tuple(map(self.parameter, value))
        if isinstance(value, frozenset):
            return frozenset(map(self.parameter, value))
        if isinstance(value, float | complex | np.generic):
            return _bits(value)
        if hasattr(value, "eqns"):
            return self.include(value, lifted=False)
        if isinstance(value, types.FunctionType):
            plain = value.__closure__ is None
        else:
            lazy = callable(value) or hasattr(value, "call_wrapped")
            plain = type(value).__hash__ is not None and not lazy
        if plain and _is_of_jax(value):  # a sharding, a shape, a generator of random bits
            return value
        raise UnknownError

    def parameters(self, equation: core.JaxprEqn) -> Any:
        name = equation.primitive.name
        params = dict(equation.params)
        inner = bodies(equation)
        keys = [self.include(body, lifted=True) for body in inner]
        if name in RULES:
            self.has_rules = True
            return keys[0]
        if name in CALLBACKS:
            self.has_callbacks = True
            keys.append(_callback(params.pop("callback")))
        elif name == "jit" and not inner:
            jaxpr = params.pop("jaxpr")
            self.holds_data |= _holds_arrays(jaxpr)
            keys.append(_Same(jaxpr))
        elif inner:
            params = {k: v for k, v in params.items() if "jaxpr" not in k and k != "branches"}
        return *keys, *((name, self.parameter(value)) for name, value in params.items())

    def key(self, jaxpr: Any) -> Key:
        self.constants += constants_of(jaxpr)
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        numbers = {variable: i for i, variable in enumerate(inputs)}

        def operand(atom: Any, equation: core.JaxprEqn | None) -> Any:
            if not isinstance(atom, core.Literal):
                return numbers[atom]
            if is_lifted(atom, equation):
                self.constants.append(atom.val)
                return atom.aval
            return atom.aval, _bits(atom.val)

        parts: list[Any] = [len(jaxpr.constvars), tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            operands = tuple(operand(atom, equation) for atom in equation.invars)
            parts += equation.primitive, operands, equation.ctx, self.parameters(equation)
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        return Key(*parts, tuple(operand(atom, None) for atom in jaxpr.outvars))


_with_arrays: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _holds_arrays(jaxpr: Any) -> bool:
    """Whether a jitted function of the user's has closed over an array."""
    if jaxpr not in _with_arrays:
        own = not (jaxpr.debug_info.func_filename or "").startswith(_JAX)
        _with_arrays[jaxpr] = own and any(True for _ in _arrays_within(jaxpr))
    return _with_arrays[jaxpr]


def fingerprint(jaxpr: Any) -> Fingerprint:
    """Raises `UnknownError` when in doubt. A jaxpr that JAX has cached is walked only once."""
    if (found := _known.get(jaxpr)) is None:
        walk = _Walk()
        key = walk.key(jaxpr)
        found = Fingerprint(
            key, walk.constants, walk.has_rules, walk.has_callbacks, walk.holds_data
        )
        _known[jaxpr] = found
    return found
