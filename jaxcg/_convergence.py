"""The stopping test when the user gives no `gtol`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _tree as tree
from jaxcg._flow import while_loop
from jaxcg._objective import Traced
from jaxcg._state import State
from jaxcg._status import Status
from jaxcg._tree import Tree

NUDGES = 2
NUDGE = 0.3  # a power of the rounding unit: 2e-5 of x, or 8e-3 in float32
FLOOR = 0.6  # likewise: 4e-10 of x, or 7e-5
SHARE = 0.01  # an entry of x is known no better than one this much smaller than the largest


def default_tolerance(state: State) -> Array:
    """Absolute for an objective of ordinary size, and relative for one that is small."""
    first = state.record.first_norm
    return (1e-8 if first.dtype == jnp.float64 else 1e-6) * jnp.minimum(first, 1)


def _at_floor(objective: Traced, state: State, wanted: Array) -> tuple[Array, Array]:
    """Whether each entry of the gradient is as small as rounding allows, and what that cost.

    It is, if moving x in its last digits would change the entry by as much. The change is measured
    over a much longer nudge and scaled down, which a smooth minimum passes and a kink does not.
    """
    eps, dtype = tree.epsilon(state.x), tree.scalar_dtype(state.x)
    least, tolerance = SHARE * tree.max_abs(state.x), default_tolerance(state)

    def nudged(x: Array, pattern: Array) -> Array:
        size = eps**NUDGE * jnp.maximum(abs(x), least.astype(abs(x).dtype))
        return x + jnp.where(pattern.real > 0, size, -size).astype(x.dtype)

    def within(grad: Array, change: Array) -> Array:
        floor = eps ** (FLOOR - NUDGE) * abs(change).astype(dtype)
        return abs(grad).astype(dtype) <= jnp.maximum(
            jnp.where(jnp.isfinite(floor), floor, 0), tolerance
        )

    def nudge(carry: tuple[Array, Tree, Tree]) -> tuple[Array, Tree, Tree]:
        count, pattern, passed = carry
        grad = jax.grad(lambda x: objective(x)[0])(jax.tree.map(nudged, state.x, pattern))
        change = tree.subtract(grad, state.grad)
        return (
            count + 1,
            change,
            jax.tree.map(lambda p, g, c: p | within(g, c), passed, state.grad, change),
        )

    start = jnp.int32(0), state.grad, jax.tree.map(lambda g: g == 0, state.grad)
    count, _, passed = while_loop(lambda carry: wanted & (carry[0] < NUDGES), nudge, start)
    return wanted & tree.all_true(passed), count


def settle(objective: Traced, state: State, max_evaluations: Array | int) -> State:
    """Call a stalled run converged if its dtype has no more to give."""
    stalled = state.status == Status.NO_PROGRESS.value
    small = stalled & (state.course.grad_norm <= default_tolerance(state))
    affordable = state.gradient_evaluations + state.value_evaluations <= max_evaluations - NUDGES
    at_floor, spent = _at_floor(
        *lax.stop_gradient((objective, state)), stalled & ~small & affordable
    )
    return state._replace(
        status=jnp.where(small | at_floor, jnp.int32(Status.CONVERGED), state.status),
        gradient_evaluations=state.gradient_evaluations + spent,
    )
