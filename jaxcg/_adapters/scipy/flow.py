"""Loops in Python, for an objective that cannot be traced."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._base.flow import Carry, Flow, Out
from jaxcg._compile.programs import call_compiled


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Double precision on the CPU, unless JAX was told to use other platforms alone."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


@dataclasses.dataclass(frozen=True)
class HostFlow(Flow):
    """For use `on_the_host`. Its arithmetic hands back NumPy arrays."""

    most_turns: int = Flow.most_turns

    def loop(
        self, goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while goes_on(carry):
            carry = body(carry)
        return carry

    cycles = until_check = loop

    def search_loop(self, variables: int) -> Callable[..., Any]:
        return self.loop

    def call(self, function: Callable[..., Out], *args: Any) -> Out:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            return function(*args)
        return jax.tree.map(np.asarray, call_compiled(function, *args))

    scalars = call
