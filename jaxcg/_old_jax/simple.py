"""The operations that a kernel may hold: listed ones, on small arrays, on one CPU device."""

import math
from typing import Any

import numpy as np
from jax.extend import core

from jaxcg._base.sizes import LARGEST_IN_KERNEL, LARGEST_MATRIX_IN_KERNEL

DTYPES = frozenset(map(np.dtype, ["bool", "int8", "int16", "int32", "int64", "float32", "float64"]))
OPERATIONS = frozenset(
    """
    abs add add_any and atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div dot_general
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier
    or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem reshape rev rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)
HANDS_ON = frozenset({"custom_vmap_call", "jit", "stop_gradient", "while"})


def _is_within(limit: int, aval: Any) -> bool:
    size = math.prod(aval.shape)  # not an int if the shape is symbolic
    ordinary = aval.dtype in DTYPES and aval.sharding.mesh.empty
    return ordinary and isinstance(size, int) and 0 < size <= limit


def _is_listed(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    avals: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
    if name not in OPERATIONS or equation.effects:
        return False
    if name != "dot_general":
        limit = LARGEST_MATRIX_IN_KERNEL if name in HANDS_ON else LARGEST_IN_KERNEL
        return all(_is_within(limit, aval) for aval in avals)
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    vector, matrix = sorted(avals[:2], key=lambda aval: aval.ndim)
    of_a_vector = vector.ndim == len(summed) and not batched  # no library takes those
    limit = LARGEST_MATRIX_IN_KERNEL if (vector.ndim, matrix.ndim) == (1, 2) else LARGEST_IN_KERNEL
    small = _is_within(LARGEST_IN_KERNEL, vector) and _is_within(LARGEST_IN_KERNEL, avals[2])
    return of_a_vector and small and _is_within(limit, matrix)


class Lengths:
    """Counts the operations that do work. The count is infinite if a kernel cannot hold one."""

    def __init__(self) -> None:
        self._of_jaxprs: dict[core.Jaxpr, float] = {}

    def of_equation(self, equation: core.JaxprEqn) -> float:
        if not _is_listed(equation):
            return math.inf
        own = equation.primitive.name not in HANDS_ON
        return own + sum(map(self.of_jaxpr, core.jaxprs_in_params(equation.params)))

    def of_jaxpr(self, jaxpr: core.Jaxpr) -> float:
        if jaxpr not in self._of_jaxprs:
            self._of_jaxprs[jaxpr] = sum(map(self.of_equation, jaxpr.eqns))
        return self._of_jaxprs[jaxpr]
