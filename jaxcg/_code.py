"""The base of the enumerations that compiled code reports as int32 arrays."""

import enum
from typing import Any, Self

import numpy as np


class Code(enum.IntEnum):
    """Takes a scalar array as its value, which `IntEnum` does on some Pythons and not on others."""

    @classmethod
    def _missing_(cls, value: Any) -> Self | None:
        number = np.asarray(value)
        return next((code for code in cls if number.size == 1 and number == code.value), None)
