"""Examines one point. Every stage nudges `x` from the same loop, so the objective is in it once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import Code, first_of
from jaxcg._base.flow import while_loop
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.state import State
from jaxcg._core.status import Finding
from jaxcg._core.verdict import newton, units
from jaxcg._core.verdict.newton import Newton
from jaxcg._core.verdict.tolerances import Tolerances
from jaxcg._core.verdict.units import Units

MOST_ROUNDS = 12  # of nudges that look for the units
NEWTON_STEPS = 20, 200  # between these, as many as the run's own evaluations
CYCLES = 20  # times n steps that do not suffice show a valley too narrow to measure


class _Stage(Code):
    ORIGIN = 0  # only if x and the value both seem to be vanishing
    UNITS = 1
    NEWTON = 2


class Examination(NamedTuple):
    """An examination so far. It is over when it has a `finding`."""

    finding: Array
    stage: Array
    spent: Array  # evaluations in all
    rounds: Array  # evaluations in this stage
    units: Units
    direction: Tree  # of the next nudge, in units
    reach: Array  # what `direction` is multiplied by
    residual: Tree
    newton: Newton
    size: Array  # what an error as large as x would cost
    noise: Array  # in the value
    plain_gain: Array  # that of a Newton step which took the Hessian to be diagonal
    excess: Array  # the gain that is left, over the one that is allowed


class _Nudge(NamedTuple):
    """What a nudge showed."""

    value: Array
    change: Tree  # in the gradient
    fall: Array  # of the value
    curvature: Array  # the change in the slope along the nudge
    error: Array  # of the trapezoid rule, which is exact on a quadratic
    finite: Array


def _uphill(grad: Tree) -> Tree:
    return tree.widened(tree.conj(grad), tree.scalar_dtype(grad))


def _anew(vector: Tree, count: Array) -> Tree:
    """`vector`, tied to a count, so that XLA cannot work out `|vector|` early and store it."""
    return tree.scale(jnp.sign(abs(count) + 1).astype(tree.scalar_dtype(vector)), vector)


def _nudge(objective: Objective, state: State, now: Examination, eps: float) -> _Nudge:
    dtype = now.reach.dtype
    offsets = tree.scale(now.reach, tree.multiply(units.lengths(now.units), now.direction))
    shrink = jnp.where(now.stage == _Stage.ORIGIN.value, eps, 1).astype(dtype)
    x = jax.tree.map(
        lambda x, offset: tree.narrow(tree.widen(x, dtype) + offset, x),
        tree.scale(shrink, state.x),
        offsets,
    )
    (value, _), grad = objective.with_grad(x)
    change = tree.subtract(_uphill(grad), _uphill(state.grad))
    moved = tree.widened(tree.subtract(x, state.x), dtype)
    curvature = tree.dot(change, moved)
    fall = state.value.astype(dtype) - value.astype(dtype)
    error = abs(fall + tree.dot(_uphill(state.grad), moved) + curvature / 2)
    return _Nudge(value.astype(dtype), change, fall, curvature, error, jnp.isfinite(error))


def _falls_to_the_origin(state: State, nudge: _Nudge, eps: float) -> Array:
    """Whether the objective still looks the same at `eps * x`: a bowl, with its bottom at zero.

    Then nothing but the start gives x a size, and x has become negligible beside that.
    """
    grad = _uphill(state.grad)
    there = jax.tree.map(jnp.add, grad, nudge.change)
    flatter = jax.tree.map(lambda a, b: abs(a) <= eps**0.5 * abs(b), there, grad)
    most = eps * abs(tree.slope(state.grad, state.x))
    return tree.all_true(flatter) & (nudge.value >= 0) & (nudge.value <= eps**0.5 * most)


def _round_of_units(
    state: State, now: Examination, nudge: _Nudge, tolerances: Tolerances
) -> Examination:
    grad = _uphill(state.grad)
    n = float(tree.size(grad))
    first = now.rounds == 0
    total = tree.sum_abs(units.energies(now.units, grad, nudge.change))
    total = tolerances.gentle(total, total / tolerances.nudge**2)
    total = jnp.maximum(total, tolerances.nudge**2 * tolerances.value)
    energy = jnp.where(first, jnp.maximum(total / n, jnp.finfo(total.dtype).tiny), now.units.energy)
    new, balanced = units.balance(now.units, energy, state.x, grad, nudge.change)
    residual = tree.negate(units.gradient_in(new, grad))
    size = energy * units.squared_size_in(new, state.x)
    steepest = tree.max_abs(residual)
    rr = tree.dot(residual, residual)

    # A gradient that is noise stops mattering over a longer nudge. One at a kink never does.
    flat = steepest <= tolerances.slope
    room = jnp.floor(jnp.log2(tolerances.longest_nudge(size) / (n * energy)) / 2)
    needed = jnp.ceil(jnp.log2(2 * jnp.minimum(steepest, 1) / tolerances.slope))
    last = now.rounds + 1 >= MOST_ROUNDS
    lengthens = balanced & ~flat & tolerances.final & (room > 0) & ~last
    new = units.doubled(new, jnp.where(lengthens, jnp.minimum(needed, room), 0))
    retreat = units.doubled(now.units, jnp.int32(-units.RETREAT))
    done = (balanced & nudge.finite & ~lengthens) | last

    # An error that is the slope's, and not the value's, costs its square over the curvature.
    noise = nudge.error + nudge.error * ratio(nudge.error, abs(nudge.curvature))
    noise = jnp.where(first & nudge.finite, jnp.maximum(now.noise, noise), now.noise)
    lower = nudge.finite & (nudge.fall > tolerances.allowed_gain(size, noise))
    finding = first_of(
        (last & ~nudge.finite, Finding.EDGE),
        (done & ~flat, Finding.SLOPE),
        (done & (lower | (now.excess > 1)), Finding.GAIN),
        otherwise=Finding.NONE,
    )
    signs = tree.where(nudge.finite, units.next_signs(grad, nudge.change), now.direction)
    return now._replace(
        finding=finding,
        stage=first_of((done, _Stage.NEWTON), otherwise=_Stage.UNITS),
        rounds=jnp.where(
            done, 0, now.rounds + nudge.finite.astype(jnp.int32) + ~nudge.finite * ~first
        ),
        units=tree.where(nudge.finite, new, retreat),
        direction=tree.where(done, residual, signs),
        residual=residual,
        newton=newton.begin(rr),
        size=size,
        noise=noise,
        plain_gain=energy * rr / 2,
        excess=jnp.where(done, (steepest / tolerances.slope) ** 2, jnp.where(lower, 2, now.excess)),
    )


def _step_of_newton(now: Examination, nudge: _Nudge) -> Examination:
    image = tree.scale(1 / now.reach, units.gradient_in(now.units, nudge.change))
    alpha = newton.step_length(now.newton, now.direction, image)
    residual = tree.move(now.residual, -alpha, image)
    scalars, beta = newton.advance(now.newton, alpha, tree.dot(residual, residual))
    return now._replace(
        finding=first_of((~nudge.finite, Finding.EDGE), otherwise=Finding.NONE),
        rounds=now.rounds + 1,
        direction=tree.move(residual, beta, now.direction),
        residual=residual,
        newton=scalars,
    )


def _weigh(state: State, now: Examination, tolerances: Tolerances) -> Examination:
    """Compare Newton's step, as far as it is known, with the tolerances."""
    energy = now.units.energy
    n = tree.size(state.x)
    allowed = tolerances.allowed_gain(now.size, now.noise)
    gain = energy * now.newton.gain
    squared_radius = (now.size + tolerances.value) / energy
    # On a convex objective, the residual can gain no more than its slope times the distance.
    unseen = energy * jnp.sqrt(now.newton.rr) * jnp.sqrt(squared_radius)
    vanished = tolerances.value + now.plain_gain <= tolerances.floor(now.size)
    used = state.gradient_evaluations + state.value_evaluations
    too_narrow = now.rounds >= min(CYCLES * n, NEWTON_STEPS[1] + 1)
    finding = first_of(
        (now.finding != Finding.NONE.value, now.finding),
        (~(gain <= allowed), Finding.GAIN),
        (now.newton.uu > tolerances.step**2 * squared_radius, Finding.STEP),
        (vanished | (unseen <= allowed), Finding.MINIMUM),
        (too_narrow, Finding.STEP),
        (now.rounds >= jnp.clip(used, *NEWTON_STEPS), Finding.MINIMUM),
        otherwise=Finding.NONE,
    )
    # The curvature of a gentle direction shows best over the cube root of the rounding unit.
    wanted = tolerances.gentle(tolerances.eps ** (2 / 3) * now.size, now.size)
    reach = jnp.sqrt(jnp.maximum(wanted / energy, float(n)) / now.newton.pp)
    return now._replace(finding=finding, reach=reach, excess=jnp.fmax(now.excess, gain / allowed))


def examine(
    objective: Objective, state: State, tolerances: Tolerances, budget: Array
) -> Examination:
    """Examine `state.x` with at most `budget` evaluations. If they run out there is no finding."""

    def turn(now: Examination) -> Examination:
        x, grad = _anew((state.x, state.grad), now.spent)
        here = state._replace(x=x, grad=grad)
        nudge = _nudge(objective, here, now, tolerances.eps)
        at_origin = _falls_to_the_origin(here, nudge, tolerances.eps)
        after_origin = now._replace(
            finding=first_of((at_origin, Finding.MINIMUM), otherwise=Finding.NONE),
            stage=jnp.int32(_Stage.UNITS),
            reach=jnp.ones_like(now.reach),
        )
        new = tree.where(
            now.stage == _Stage.NEWTON.value,
            _step_of_newton(now, nudge),
            _round_of_units(here, now, nudge, tolerances),
        )
        new = tree.where(now.stage == _Stage.ORIGIN.value, after_origin, new)
        new = tree.where(new.stage == _Stage.NEWTON.value, _weigh(here, new, tolerances), new)
        return new._replace(spent=now.spent + 1)

    def goes_on(now: Examination) -> Array:
        return (now.finding == Finding.NONE.value) & (now.spent < budget)

    zero = jnp.zeros_like(tolerances.value)
    along_x = abs(tree.slope(state.grad, state.x))
    vanishing = jnp.maximum(tolerances.value, along_x / 8) <= tolerances.vanished
    signs = units.downhill(_uphill(state.grad))
    start = Examination(
        finding=jnp.int32(Finding.NONE),
        stage=first_of((vanishing, _Stage.ORIGIN), otherwise=_Stage.UNITS),
        spent=jnp.int32(0),
        rounds=jnp.int32(0),
        units=units.first_units(state.x, state.course.grad_norm, tolerances),
        direction=signs,
        reach=jnp.where(vanishing, zero, 1),
        residual=signs,
        newton=newton.begin(zero),
        size=zero,
        noise=zero,
        plain_gain=zero,
        excess=zero,
    )
    return while_loop(goes_on, turn, start)
