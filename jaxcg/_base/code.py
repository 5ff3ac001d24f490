"""The base of the enumerations that compiled code reports as int32 arrays."""

import enum
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array


class Code(enum.IntEnum):
    """Takes a scalar array as its value, which `IntEnum` does on some Pythons and not on others."""

    @classmethod
    def _missing_(cls, value: Any) -> Self | None:
        number = np.asarray(value)
        return next((code for code in cls if number.size == 1 and number == code.value), None)


def first_of(*cases: tuple[Array | bool, Code | Array], otherwise: Code | Array) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, then in reversed(cases):
        code = jnp.where(holds, jnp.asarray(then, jnp.int32), code)
    return code
