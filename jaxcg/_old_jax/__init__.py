"""What JAX 0.10 and 0.11 need. A newer JAX never imports this folder.

Those releases compile and dispatch each small operation on its own, which costs far more than its
arithmetic. So we have XLA compile a stretch of them, loops included, as one CPU kernel, by the
private mark that later releases set themselves.

- `simple` lists what the code generator behind the mark knows. It fails on anything else.
- `grouping` finds the stretches of such operations in a program, and makes each a kernel.
- `mark` lowers a kernel to a call with the mark.
"""

from typing import Any

from jax.extend import core

from jaxcg._old_jax.grouping import in_kernels

__all__ = ["in_kernels", "without_constants"]


def without_constants(traced: Any) -> core.Jaxpr:
    return traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
