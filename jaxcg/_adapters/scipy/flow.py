"""Loops in Python, for an objective that cannot be traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._base.flow import Carry, Flow, Out
from jaxcg._compile.programs import call_compiled


@dataclasses.dataclass(frozen=True)
class HostFlow(Flow):
    """x64 is on for the solver's arithmetic alone, which hands back NumPy arrays."""

    def loop(
        self, goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while goes_on(carry):
            carry = body(carry)
        return carry

    def call(self, function: Callable[..., Out], *args: Any) -> Out:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            return function(*args)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, call_compiled(function, *args))

    scalars = call
