"""The second stage: Newton's step by linear CG, and the tests on its gain and its length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import sizes, tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.convergence.slope import Slopes
from jaxcg._core.convergence.stage import Stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.scales import Scales
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Finding, is_cut_off, is_running

CYCLES = 20  # times n steps that do not suffice show a valley too narrow to measure
UNDERSTATED = 16.0  # how many times too short Newton's step came out in such valleys
DECAY = 4.0  # the power of the iterations by which a slow run's excess is taken to fall
NOT_CONVEX = 10.0  # how many times more a slope may gain, where the valley steepens further on


class Solve(NamedTuple):
    """Linear CG, with a direction `p` and a residual `r`. Its step `u` is not stored."""

    direction: Tree
    residual: Tree
    gain: Array  # half of the squared Newton decrement
    rr: Array
    uu: Array
    up: Array
    pp: Array
    least_curvature: Array  # along any direction so far


def first_solve(residual: Tree) -> Solve:
    rr = tree.dot(residual, residual)
    zero = jnp.zeros_like(rr)
    return Solve(
        direction=residual,
        residual=residual,
        gain=zero,
        rr=rr,
        uu=zero,
        up=zero,
        pp=rr,
        least_curvature=jnp.full_like(rr, jnp.inf),
    )


def next_solve(now: Solve, image: Tree) -> Solve:
    """One step, where `image` is the Hessian times the direction.

    With no positive curvature the step is endless. The recurrences for its length are those of
    Steihaug's truncated CG. β is that of Hestenes and Stiefel, which still converges when the
    Hessian is not quite symmetric, as with the gradient of an adaptive ODE solver.
    """
    curvature = tree.dot(now.direction, image)
    alpha = jnp.where(curvature > 0, ratio(now.rr, curvature), jnp.inf)
    residual = tree.move(now.residual, -alpha, image)
    rr = tree.dot(residual, residual)
    beta = jnp.maximum(-ratio(tree.dot(residual, image), curvature), 0)
    return Solve(
        direction=tree.move(residual, beta, now.direction),
        residual=residual,
        gain=now.gain + alpha * now.rr / 2,
        rr=rr,
        uu=now.uu + alpha * (2 * now.up + alpha * now.pp),
        up=beta * (now.up + alpha * now.pp),
        pp=rr + beta**2 * now.pp,
        least_curvature=jnp.minimum(now.least_curvature, ratio(curvature, now.pp)),
    )


class Limits(NamedTuple):
    """What Newton's step is held to, in the units of the `scales`."""

    scales: Scales
    tolerances: Tolerances
    difference: Array  # the squared length of a finite difference
    gain: Array
    uu: Array
    rr: Array  # a residual below this can hide no gain that matters
    steps: Array
    unfinished_gain: Array  # the most that passes when the steps have run out


class Newton(NamedTuple):
    finding: Array
    evaluations: Array
    solve: Solve


def _is_thorough(x: Tree) -> bool:
    """Whether there are steps enough to find Newton's step in full."""
    return CYCLES * tree.size(x) <= sizes.MOST_PRODUCTS


def _negligible_residual(x: Tree, tolerances: Tolerances, slopes: Slopes, allowed: Array) -> Array:
    """On a convex objective, a residual gains at most its length times the distance to go."""
    n = tree.size(x)
    curvature = slopes.scales.curvature
    convex = allowed * (allowed / curvature) / (slopes.norm2 + tolerances.value)
    if not _is_thorough(x):  # the residual is all but orthogonal to the way there
        return convex * min(n / 4, 100)
    rounding = tolerances.eps**2 * (tolerances.value / curvature)
    return jnp.maximum(convex / NOT_CONVEX**2, jnp.minimum(convex, rounding))


def _limits(
    centre: Centre, tolerances: Tolerances, slopes: Slopes, state: State, start: Tree
) -> Limits:
    scales = slopes.scales
    n = tree.size(centre.x)
    # The tolerance for rounding uses the size of the start, since x may have run off along a
    # valley. On a curvature that can be measured, it grows by no more than the decrease allows.
    grown = tolerances.decrease / tolerances.least_curvature
    start = centre.tangent(tree.after(slopes.evaluations, start))
    norm2 = jnp.minimum(slopes.norm2, scales.squared_norm(start) + grown)
    allowed = tolerances.allowed_gain(norm2, slopes.noise)
    vanished = tolerances.value + slopes.diagonal_gain <= tolerances.floor(norm2)

    # If the steps run out on a large problem, the estimate so far has to do. It does not where
    # the run itself was cut off while it still gained, or where it is near the limit. The cost of
    # rounding x is no part of that limit, since it bounds nothing along a valley.
    near_limit = tolerances.allowed_gain(jnp.zeros_like(norm2), slopes.noise) / 10
    unfinished = jnp.where(tolerances.value > allowed, near_limit, allowed)
    doubtful = _is_thorough(centre.x) | slopes.rough | is_cut_off(state.status)
    affordable = jnp.clip(evaluations(state), sizes.FEWEST_PRODUCTS, sizes.MOST_PRODUCTS)
    return Limits(
        scales=scales,
        tolerances=tolerances,
        difference=tolerances.product_difference(slopes.norm2, scales.curvature, float(n)),
        gain=allowed / scales.curvature,
        uu=tolerances.allowed_step(norm2, slopes.noise) / scales.curvature,
        rr=jnp.where(
            vanished, jnp.inf, _negligible_residual(centre.x, tolerances, slopes, allowed)
        ),
        steps=jnp.int32(CYCLES * n) if _is_thorough(centre.x) else affordable,
        unfinished_gain=jnp.where(doubtful, -1, unfinished / scales.curvature),
    )


def _scaled(centre: Centre, limits: Limits, grad: Tree) -> Tree:
    """The solve leaves out the variables that have no room for its differences on both sides."""
    scales = limits.scales
    reach = jnp.full_like(scales.curvature, limits.tolerances.eps ** (-1 / 6))
    return centre.space.interior(
        scales.of_gradient(grad), centre.x, tree.scale(reach, scales.steps)
    )


def _still_gains(tolerances: Tolerances, slopes: Slopes, state: State, expected: Array) -> Array:
    """Whether a run that has not stalled has something left to gain, at its present pace.

    A learned metric can follow a valley that a few steps of linear CG never find. And while it
    does, rounding has not stopped it, whatever `norm2` says: among many variables that is too high.
    """
    left = expected * state.iterations.astype(expected.dtype) / DECAY
    left = jnp.where(state.value > 0, jnp.minimum(left, tolerances.value), left)
    goes_on = is_running(state.status) | is_cut_off(state.status)
    return goes_on & (left > tolerances.negligible_gain(slopes.norm2))


def _begin(
    centre: Centre,
    tolerances: Tolerances,
    slopes: Slopes,
    state: State,
    start: Tree,
    expected: Array,
) -> tuple[Limits, Newton]:
    limits = _limits(centre, tolerances, slopes, state, start)
    solve = first_solve(_scaled(centre, limits, tree.negate(centre.uphill)))
    early = not _is_thorough(centre.x) and _still_gains(tolerances, slopes, state, expected)
    finding = first_of(
        (slopes.finding != Finding.PASSED.value, slopes.finding),
        (early, Finding.GAIN),
        (solve.rr <= limits.rr, Finding.PASSED),
        otherwise=Finding.NONE,
    )
    return limits, Newton(finding=finding, evaluations=jnp.int32(0), solve=solve)


def _factor(limits: Limits, now: Newton) -> Array:
    return jnp.sqrt(limits.difference / now.solve.pp)


def _point(centre: Centre, limits: Limits, now: Newton) -> Tree:
    steps = tree.scale(_factor(limits, now), limits.scales.steps)
    return centre.moved_by(tree.multiply(steps, now.solve.direction))


def _advance(centre: Centre, limits: Limits, old: Newton, x: Tree, there: Evaluation) -> Newton:
    change = tree.subtract(centre.as_direction(there.grad), centre.uphill)
    image = tree.scale(1 / _factor(limits, old), _scaled(centre, limits, change))
    solve = next_solve(old.solve, image)
    # Where the curvature is too low to measure, the true step may be far longer.
    unmeasured = solve.least_curvature < limits.tolerances.least_curvature
    uu = jnp.where(unmeasured & _is_thorough(x), UNDERSTATED**2 * solve.uu, solve.uu)
    out_of_steps = old.evaluations + 1 >= limits.steps
    finding = first_of(
        (~jnp.isfinite(tree.dot(old.solve.direction, image)), Finding.EDGE),
        (~(solve.gain <= limits.gain), Finding.GAIN),
        (uu > limits.uu, Finding.STEP),
        (solve.rr <= limits.rr, Finding.PASSED),
        (out_of_steps & (solve.gain <= limits.unfinished_gain), Finding.PASSED),
        (out_of_steps, Finding.STEP),
        otherwise=Finding.NONE,
    )
    return Newton(finding=finding, evaluations=old.evaluations + 1, solve=solve)


STAGE = Stage(begin=_begin, point=_point, advance=_advance)
