"""The stopping test when the user gives no `gtol`.

A run that has stalled has converged if its gradient is rounding noise (`_at_floor`), and if no
slope that is worth following hides in that noise (`_more_to_gain`). Both are measured from the
change in the gradient over nudges of x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import in_any_problem, while_loop
from jaxcg._base.objective import Traced
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.state import State
from jaxcg._core.status import Status

NUDGES = 3  # an entry's change may cancel by chance in one
NUDGE = 0.3  # a power of the rounding unit: 2e-5 of x, or 8e-3 in float32
FLOOR = 0.6  # likewise: 4e-10 of x, or 7e-5
SHARE = 0.01  # an entry of x is known no better than one this much smaller than the largest
RUNAWAY = 0.1  # at a true minimum, |g|·|x| is far below this share of a negative value

NEGLIGIBLE = 1e-3  # the share of the value that may be left to gain
ROUNDINGS = 30.0  # what an error of so many in x costs may be left as well
UNSEEN = 1e-4  # a slope may be left out of the estimate if its leverage is this share of the value
EXPLAINED = 1e-3  # the share of the gradient that linear CG need not account for
STEPS = 20, 200  # of linear CG; between these, as many as the run's own evaluations
CYCLES = 20  # times n steps that do not suffice show a valley too narrow to measure


def _ordinary(state: State) -> float:
    return 1e-8 if state.record.first_norm.dtype == jnp.float64 else 1e-6


def default_tolerance(state: State) -> Array:
    """Absolute for an objective of ordinary size, and relative for one that is small."""
    return _ordinary(state) * jnp.minimum(state.record.first_norm, 1)


def leverage(grad: Tree, x: Tree) -> Array:
    """`|g|·|x|`: the most that a convex objective can fall while no variable doubles."""
    return tree.slope(*jax.tree.map(abs, (grad, x)))


def _epsilon(state: State) -> float:
    return tree.epsilon((state.x, state.value))


def _change(objective: Traced, state: State, nudge: Tree) -> Tree:
    """The change in the gradient."""
    x = jax.tree.map(lambda x, step: x + step.astype(x.dtype), state.x, nudge)
    return tree.subtract(objective.with_grad(x)[1], state.grad)


def _anew(vector: Tree, count: Array) -> Tree:
    """`vector`, tied to a count, so that XLA cannot work out `|vector|` early and store it."""
    return tree.scale(jnp.sign(abs(count) + 1).astype(tree.scalar_dtype(vector)), vector)


class _Floor(NamedTuple):
    spent: Array
    upwards: Tree
    passed: Tree
    noise: Array  # in the value, were x wrong by `ROUNDINGS`


def _at_floor(objective: Traced, state: State, wanted: Array) -> _Floor:
    """Whether each entry of the gradient is as small as rounding allows.

    It is, if moving x in its last digits would change the entry by as much. The change is measured
    over a much longer nudge and scaled down, which a smooth minimum passes and a kink does not.
    """
    eps = _epsilon(state)
    dtype = tree.scalar_dtype(state.x)
    largest = tree.max_abs(state.x)
    shrink = eps ** (FLOOR - NUDGE)

    def nudge(now: _Floor) -> _Floor:
        # The first nudge keeps to each entry's own size, which may be the scale of its curvature.
        first = now.spent == 0
        least = jnp.where(first, 0, SHARE * largest)
        x, grad = _anew((state.x, state.grad), now.spent)

        def step(x: Array, upwards: Array) -> Array:
            size = eps**NUDGE * jnp.maximum(abs(x).astype(dtype), least)
            return jnp.where(upwards, size, -size)

        change = _change(objective, state, jax.tree.map(step, x, now.upwards))
        # An entry may lean on the noise of the others, but only up to the ordinary tolerance.
        shared = jnp.minimum(shrink * tree.max_abs(change), _ordinary(state))

        def passes(already: Array, grad: Array, change: Array) -> Array:
            floor = jnp.maximum(shrink * abs(change).astype(dtype), shared)
            return already | (jnp.isfinite(change) & (abs(grad).astype(dtype) <= floor))

        def next_way(upwards: Array, change: Array) -> Array:
            return jnp.where(first, upwards, change.real > 0)

        noise = leverage(change, x) * (ROUNDINGS * eps) ** 2 / eps**NUDGE
        return _Floor(
            now.spent + 1,
            jax.tree.map(next_way, now.upwards, change),
            jax.tree.map(passes, now.passed, grad, change),
            jnp.where(first & jnp.isfinite(noise), noise, now.noise),
        )

    def goes_on(now: _Floor) -> Array:
        return wanted & (now.spent < NUDGES) & ~tree.all_true(now.passed)

    downhill = jax.tree.map(lambda g: g.real < 0, state.grad)  # uphill, an exponential would pass
    zero = jax.tree.map(lambda g: g == 0, state.grad)
    return while_loop(goes_on, nudge, _Floor(jnp.int32(0), downhill, zero, 0 * largest))


class _Newton(NamedTuple):
    spent: Array
    residual: Tree
    direction: Tree
    gain: Array


def _more_to_gain(
    objective: Traced, state: State, noise: Array, steps: Array
) -> tuple[Array, Array]:
    """Whether Newton's step promises a decrease that matters, and the gradients spent on it.

    Along a narrow valley the slope is smaller than the noise across it. Linear CG tells the two
    apart. It works on x in units of its own size, and on values in units of the leverage.
    """
    x = _anew(state.x, steps)
    dtype = tree.scalar_dtype(x)
    scale = leverage(state.grad, x)
    value = abs(state.value).astype(dtype)
    allowed, unseen = (ratio(share * value + noise, scale, 1.0) for share in (NEGLIGIBLE, UNSEEN))

    def times_x(x: Tree, vector: Tree, factor: Array) -> Tree:
        def of_leaf(leaf: Array, x: Array) -> Array:
            leaf = tree.widen(leaf, dtype)
            return leaf * (factor * abs(x).astype(dtype)).astype(leaf.dtype)

        return jax.tree.map(of_leaf, vector, x)

    def step(now: _Newton) -> _Newton:
        x = _anew(state.x, now.spent)
        length = _epsilon(state) ** NUDGE / tree.max_abs(now.direction)
        change = _change(objective, state, times_x(x, now.direction, length))
        image = times_x(x, tree.conj(change), 1 / (length * scale))
        squared = tree.dot(now.residual, now.residual)
        curvature = tree.dot(now.direction, image)
        alpha = ratio(squared, curvature)
        residual = tree.move(now.residual, -alpha, image)
        direction = tree.move(residual, tree.dot(residual, residual) / squared, now.direction)
        gain = jnp.where(curvature <= 0, jnp.inf, now.gain + alpha * squared / 2)
        return _Newton(now.spent + 1, residual, direction, gain)

    def goes_on(now: _Newton) -> Array:
        left = tree.sum_abs(now.residual) > jnp.maximum(unseen, EXPLAINED)
        return (value > noise) & left & (now.gain <= allowed) & (now.spent < steps)

    residual = times_x(x, tree.conj(state.grad), -ratio(1.0, scale))
    end = while_loop(goes_on, step, _Newton(jnp.int32(0), residual, residual, 0 * scale))
    too_narrow = end.spent >= min(CYCLES * tree.size(state.x), STEPS[1] + 1)
    return (end.gain > allowed) | too_narrow, end.spent


def _ran_away(state: State) -> Array:
    """Whether the run may have followed a valley that falls for ever, until x was too coarse.

    Rounding then hides the gradient too, but the value is negative and no larger than `|g|·|x|`.
    """
    value = state.value.astype(state.course.gg.dtype)
    first = state.record.first_value
    negative = value < -(tree.epsilon(state.x) ** FLOOR) * abs(first)
    return negative & (leverage(state.grad, state.x) > RUNAWAY * -value)


def examine_stall(objective: Traced, state: State, max_evaluations: Array | int) -> State:
    """Call a stalled run converged if its dtype has no more to give."""
    stalled = state.status == Status.NO_PROGRESS.value

    def examine(objective: Traced, state: State) -> tuple[Array, Array]:
        small = stalled & (state.course.grad_norm <= default_tolerance(state))
        used = state.gradient_evaluations + state.value_evaluations
        steps = jnp.clip(used, *STEPS)
        left = max_evaluations - used - NUDGES
        wanted = stalled & ~small & (left >= 0) & ~_ran_away(state)
        floor = _at_floor(objective, state, wanted)
        at_floor = wanted & tree.all_true(floor.passed)
        limit = jnp.where(at_floor, jnp.minimum(steps, left), 0)
        more, spent = _more_to_gain(objective, state, floor.noise, limit)
        cut_short = (left < steps) & (spent >= left)
        return small | (at_floor & ~more & ~cut_short), floor.spent + spent

    def skip(_: Traced, state: State) -> tuple[Array, Array]:
        return stalled, 0 * state.iterations

    converged, spent = lax.cond(
        in_any_problem(stalled), examine, skip, *lax.stop_gradient((objective, state))
    )
    return state._replace(
        status=first_of((converged, Status.CONVERGED), otherwise=state.status),
        gradient_evaluations=state.gradient_evaluations + spent,
    )
