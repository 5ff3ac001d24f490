"""The stopping test when the user gives no `gtol`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _tree as tree
from jaxcg._flow import in_any_problem, while_loop
from jaxcg._objective import Traced
from jaxcg._state import State
from jaxcg._status import Status, first_of
from jaxcg._tree import Tree

NUDGES = 2  # an entry's change may cancel by chance in one
NUDGE = 0.3  # a power of the rounding unit: 2e-5 of x, or 8e-3 in float32
FLOOR = 0.6  # likewise: 4e-10 of x, or 7e-5
RUNAWAY = 0.1  # at a true minimum, |g|·|x| is far below this share of a negative value
SHARE = 0.01  # an entry of x is known no better than one this much smaller than the largest


def _ordinary(state: State) -> float:
    return 1e-8 if state.record.first_norm.dtype == jnp.float64 else 1e-6


def default_tolerance(state: State) -> Array:
    """Absolute for an objective of ordinary size, and relative for one that is small."""
    return _ordinary(state) * jnp.minimum(state.record.first_norm, 1)


def _at_floor(objective: Traced, state: State, wanted: Array) -> tuple[Array, Array]:
    """Whether each entry of the gradient is as small as rounding allows, and what that cost.

    It is, if moving x in its last digits would change the entry by as much. The change is measured
    over a much longer nudge and scaled down, which a smooth minimum passes and a kink does not.
    """
    eps, dtype = tree.epsilon((state.x, state.value)), tree.scalar_dtype(state.x)
    least, shrink = SHARE * tree.max_abs(state.x), eps ** (FLOOR - NUDGE)

    def nudge(carry: tuple[Array, Tree, Tree]) -> tuple[Array, Tree, Tree]:
        count, upwards, passed = carry
        size = (eps**NUDGE + 0 * count.astype(dtype)).astype(dtype)  # or XLA would hoist vectors

        def nudged(x: Array, upwards: Array) -> Array:
            step = jnp.maximum(size * abs(x).astype(dtype), size * least)
            return x + jnp.where(upwards, step, -step).astype(x.dtype)

        change = tree.subtract(
            objective.with_grad(jax.tree.map(nudged, state.x, upwards))[1], state.grad
        )
        # An entry may lean on the noise of the others, but only up to the ordinary tolerance.
        shared = jnp.minimum(shrink * tree.max_abs(change), _ordinary(state))

        def passes(already: Array, grad: Array, change: Array) -> Array:
            floor = jnp.maximum(shrink * abs(change).astype(dtype), shared)
            return already | (jnp.isfinite(change) & (abs(grad).astype(dtype) <= floor))

        upwards = jax.tree.map(lambda change: change.real > 0, change)
        return count + 1, upwards, jax.tree.map(passes, passed, state.grad, change)

    # The first nudge is downhill, since uphill an exponential would pass anywhere.
    downhill, zero = (
        jax.tree.map(test, state.grad) for test in (lambda g: g.real < 0, lambda g: g == 0)
    )
    count, _, passed = while_loop(
        lambda carry: wanted & (carry[0] < NUDGES), nudge, (jnp.int32(0), downhill, zero)
    )
    return wanted & tree.all_true(passed), count


def _ran_away(state: State) -> Array:
    """Whether the run may have followed a valley that falls for ever, until x was too coarse.

    Rounding then hides the gradient too, but the value is negative and no larger than `|g|·|x|`.
    """
    value, first = state.value.astype(state.course.gg.dtype), state.record.first_value
    sizes = jax.tree.map(abs, (state.grad, state.x))
    negative = value < -(tree.epsilon(state.x) ** FLOOR) * abs(first)
    return negative & (tree.pair(*sizes) > RUNAWAY * -value)


def settle(objective: Traced, state: State, max_evaluations: Array | int) -> State:
    """Call a stalled run converged if its dtype has no more to give."""
    stalled = state.status == Status.NO_PROGRESS.value

    def examine(objective: Traced, state: State) -> tuple[Array, Array]:
        small = stalled & (state.course.grad_norm <= default_tolerance(state))
        affordable = (
            state.gradient_evaluations + state.value_evaluations <= max_evaluations - NUDGES
        )
        at_floor, spent = _at_floor(
            objective, state, stalled & ~small & affordable & ~_ran_away(state)
        )
        return small | at_floor, spent

    def skip(_: Traced, state: State) -> tuple[Array, Array]:
        return stalled, 0 * state.iterations

    converged, spent = lax.cond(
        in_any_problem(stalled), examine, skip, *lax.stop_gradient((objective, state))
    )
    return state._replace(
        status=first_of((converged, Status.CONVERGED), otherwise=state.status),
        gradient_evaluations=state.gradient_evaluations + spent,
    )
