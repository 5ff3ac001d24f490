"""The base of a method's parts: frozen dataclasses whose numbers are leaves, and are checked."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Conditions: TypeAlias = Iterable[tuple[Any, str]]


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program, so it is not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Opaque:
    """A user's plain function or object, held by a part without being a leaf of it."""

    content: Any


def _hide(value: Any) -> Any:
    if value is None or type(value) is float:
        return value
    if type(value) is tuple:
        return tuple(map(_hide, value))
    if isinstance(value, Part):
        return value
    behaves = callable(value) or hasattr(value, "start") or hasattr(value, "apply")
    return Opaque(value) if behaves and jax.tree_util.all_leaves([value]) else value


def _reveal(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_reveal, value))
    return value.content if isinstance(value, Opaque) else value


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Part:
    """Subclassing makes a frozen dataclass and registers it with JAX."""

    holds_data = False  # whether a field has the structure of the parameters, which may be a model

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
            children = [_hide(getattr(part, name)) for name in traced]
            return children, tuple(getattr(part, name) for name in fixed)

        def flatten_with_keys(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
            children, settings = flatten(part)
            return list(zip(keys, children, strict=True)), settings

        def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> Part:
            part = object.__new__(cls)  # JAX rebuilds trees with placeholders, which fail checks
            vars(part).update(zip(fixed, settings, strict=True))
            vars(part).update(zip(traced, map(_reveal, children), strict=True))
            return part

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        require(self._conditions, self)

    def _conditions(self) -> Conditions:
        """Pairs of a truth value, which may be traced, and the condition in words."""
        return ()


def require(conditions: Callable[[], Conditions], subject: object) -> None:
    """Raise for the first condition that is known to be false. Traced ones are left to `valid`."""
    with jax.ensure_compile_time_eval():
        for holds, words in conditions():
            if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
                raise ValueError(f"{subject} needs {words}.")


def _parts(value: Any) -> Iterator[Part]:
    for node in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Part)):
        if isinstance(node, Part):
            yield node
            yield from _parts(list(vars(node).values()))


def all_hold(conditions: Conditions) -> jax.Array:
    return functools.reduce(
        jnp.logical_and, (jnp.all(holds) for holds, _ in conditions), jnp.array(True)
    )


def valid(tree: Any) -> jax.Array:
    """Whether the conditions of every part in `tree` hold, as a traced value."""
    return all_hold(condition for part in _parts(tree) for condition in part._conditions())


def at_most(a: Any, b: Any) -> Any:
    """`a <= b` for numbers near one, forgiving float32's rounding of sums such as 0.7 + 0.3."""
    return a <= b + 2e-7


def in_unit_interval(**numbers: Any) -> Conditions:
    for name, number in numbers.items():
        if not callable(number):
            yield (number >= 0) & (number <= 1), f"0 <= {name} <= 1"


def is_count(number: Any, least: int = 1) -> bool:
    return isinstance(number, int | np.integer) and bool(number >= least)
