"""Works through a batch of problems in chunks, for `jax.vmap` and `minimize_batch` alike.

Left to itself, `vmap` runs every problem in lockstep: all wait for the slowest, and all their
working memory is needed at once.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxcg._base import sizes, tree
from jaxcg._compile import jaxprs

Out = TypeVar("Out")

# On a CPU these are calls to a library, or loops of their own. Any other operation is taken to be
# plain arithmetic, so that a new primitive in JAX changes nothing.
_LIBRARY_CALLS = (
    *("cholesky", "conv_", "cum", "eig", "ffi_", "fft", "gather", "geqrf", "lu", "qr"),
    *("random_", "reduce_window", "scatter", "sort", "svd", "top_k", "triangular_solve"),
)


def _fits_in_a_kernel(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    entries = [math.prod(getattr(aval, "shape", ())) for aval in avals]
    if name.startswith(_LIBRARY_CALLS) or not all(isinstance(count, int) for count in entries):
        return False
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        by_a_vector = min(aval.ndim for aval in avals[:2]) == len(summed)
        return by_a_vector and max(entries) <= sizes.LARGEST_MATRIX_IN_KERNEL
    hands_on = name == "stop_gradient" or any(core.jaxprs_in_params(equation.params))
    return hands_on or max(entries, default=0) <= sizes.LARGEST_IN_KERNEL


def is_one_kernel(jaxpr: core.Jaxpr) -> bool:
    """Whether a solve is small enough to run as one loop of machine code on a CPU."""
    return all(map(_fits_in_a_kernel, jaxprs.equations(jaxpr)))


def chunk_size(numbers: int) -> int:
    """On a CPU, for problems that each have so many `numbers` of their own."""
    fitting = sizes.CHUNK_NUMBERS // max(numbers, 1)
    return int(np.clip(fitting, *sizes.CHUNK_PROBLEMS)) if fitting else 1


def _working_numbers(jaxpr: core.Jaxpr) -> int:
    """About the most that one solve holds at once: a few times its largest result or loop."""
    size = lambda variable: math.prod(getattr(variable.aval, "shape", ()))
    totals = (sum(map(size, equation.outvars)) for equation in jaxprs.equations(jaxpr))
    return 3 * max((total for total in totals if isinstance(total, int)), default=0)


def map_problems(
    solve: Callable[[list[Array]], Out],
    rows: list[Array],
    index: Array,
    most: int | None = None,
    done: Callable[[Array, Out], None] | None = None,
) -> Out:
    """`solve(row)` for the rows in `index`, with at most `most` in lockstep.

    An index past the last row repeats that row. `done` sees the outputs of each chunk, and which
    of its problems are no such repeats.
    """
    count = len(rows[0])
    first = [leaf[0] for leaf in rows]
    traced = jaxprs.trace(solve, first)
    evaluate = traced.evaluator()
    solve = lambda row: evaluate(traced.constants, row)
    own = sum(leaf.size for leaf in jax.tree.leaves((first, traced.shapes)))

    def solve_rows(index: Array) -> Out:
        """They are read where they lie, which saves a padded copy of all the data."""
        chunk = [leaf[jnp.minimum(index, count - 1)] for leaf in rows]
        return jaxprs.in_kernels(jax.vmap(solve) if index.ndim else solve, chunk)

    def in_chunks(most: int) -> Out:
        def solve_chunk(index: Array) -> Out:
            outputs = lax.map(solve_rows, index) if most == 1 else solve_rows(index)
            if done is not None:
                done(index < count, outputs)
            return outputs

        length = most if most > 1 else len(index) if done is None else sizes.REPORTED
        if (turns := math.ceil(len(index) / length)) == 1:
            return solve_chunk(index)
        padded = jnp.pad(index, (0, -len(index) % turns), constant_values=count)
        outputs = lax.map(solve_chunk, padded.reshape(turns, -1))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: len(index)], outputs)

    # A solve that compiles to one kernel is no faster in a batch, so a CPU runs them one by one.
    on_cpu = 1 if is_one_kernel(traced.jaxpr) else most or chunk_size(own)
    fitting = sizes.ACCELERATOR_NUMBERS // max(own + _working_numbers(traced.jaxpr), 1)
    elsewhere = most or max(fitting, 1)
    if min(on_cpu, len(index)) == min(elsewhere, len(index)):
        return in_chunks(on_cpu)
    return lax.platform_dependent(
        cpu=lambda: in_chunks(on_cpu), default=lambda: in_chunks(elsewhere)
    )


def chunked_under_vmap(function: Callable[[], Out]) -> Out:
    """`function()`, with a rule for `vmap`. No derivative passes through it."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return lax.stop_gradient(function())
    traced = jaxprs.trace(function)
    evaluate = traced.evaluator()
    solve = jax.custom_batching.custom_vmap(lambda given: jaxprs.in_kernels(evaluate, given))

    @solve.def_vmap
    def _in_chunks(count: int, batched: list[list[bool]], constants: list[Any]) -> tuple[Any, Any]:
        given = list(zip(constants, *batched, strict=True))
        rows = [constant for constant, own in given if own]

        def solve_one(row: list[Array]) -> Out:
            entries = iter(row)
            return evaluate([next(entries) if own else shared for shared, own in given])

        meshes = (jax.typeof(constant).sharding.mesh for constant in constants)
        if (
            any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)
            or not isinstance(count, int)
            or count == 0
        ):
            outputs = jax.vmap(solve_one)(rows)
        else:
            index = jnp.arange(count, dtype=jnp.int32)
            outputs = chunked_under_vmap(lambda: map_problems(solve_one, rows, index))
        return outputs, jax.tree.map(lambda _: True, outputs)

    # A callback must see the whole batch, and so must a collective over its axis.
    constants = tree.stop_gradient(traced.constants)
    return lax.stop_gradient((evaluate if traced.jaxpr.effects else solve)(constants))
