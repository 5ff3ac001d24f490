"""Weighs Newton's step, as far as it is known: whether it matters, and whether to follow it on."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Finding, is_cut_off
from jaxcg._core.verdict import units
from jaxcg._core.verdict.state import Examination, Subject

NEWTON_STEPS = 20, 200  # between these, as many as the run's own evaluations
FEW = 10  # variables, among which Newton's step has to be found in full
CYCLES = 20  # times n steps that do not suffice for that show a valley too narrow to measure
UNDERSTATED = 16.0  # how many times too short Newton's step may come out in such a valley
NOT_CONVEX = 10.0  # how many times more a slope may gain, where the valley steepens further on


def _out_of_steps(now: Examination, state: State) -> Array:
    n = tree.size(state.x)
    return now.rounds >= (CYCLES * n if n <= FEW else jnp.clip(evaluations(state), *NEWTON_STEPS))


def _newton_factor(now: Examination, subject: Subject) -> Array:
    """The curvature of a gentle direction shows best over the cube root of the rounding unit."""
    assert now.newton is not None
    tolerances = subject.tolerances
    wanted = tolerances.gentle(tolerances.eps ** (2 / 3) * now.size, now.size)
    least = float(tree.size(subject.state.x))
    return jnp.sqrt(jnp.maximum(wanted / now.units.energy, least) / now.newton.pp)


def _unseen_gain(now: Examination, subject: Subject) -> Array:
    """What the residual may gain. On a convex objective, that is its slope times the distance."""
    assert now.newton is not None
    state, _, tolerances = subject
    n = tree.size(state.x)
    slope = jnp.sqrt(now.units.energy) * jnp.sqrt(now.newton.rr)
    convex = slope * jnp.sqrt(now.size + tolerances.value)
    if n > FEW:  # the residual is all but orthogonal to the way there
        return convex / min(n**0.5 / 2, 10)
    is_rounding = slope <= tolerances.eps * jnp.sqrt(tolerances.value)
    return jnp.where(is_rounding, convex, NOT_CONVEX * convex)


def _earned_size(now: Examination, subject: Subject) -> Array:
    """The size of x, as far as the start and the decrease since then account for it.

    On a curvature that can be measured, x cannot grow by more. Beyond that it has run off along a
    valley, where large terms cancel and their rounding would excuse any value.
    """
    tolerances = subject.tolerances
    if tolerances.start is None:
        return now.size
    grown = tolerances.decrease / tolerances.least_curvature
    return jnp.minimum(now.size, units.size_of(tolerances.start, now.units) + grown)


def weigh(now: Examination, subject: Subject) -> Examination:
    """The gain test and the step test, on Newton's step as far as it is known."""
    assert now.newton is not None
    state, _, tolerances = subject
    energy = now.units.energy
    n = tree.size(state.x)
    gain = energy * now.newton.gain
    earned = _earned_size(now, subject)
    vanished = tolerances.value + now.plain_gain <= tolerances.floor(earned)
    is_found = _unseen_gain(now, subject) <= tolerances.allowed_gain(earned, now.noise)

    # Where the curvature is too gentle to measure, the true step may be far longer, and x may be
    # large only because the run has slid along the valley.
    unmeasured = now.newton.gentlest < tolerances.least_curvature
    size = jnp.where(unmeasured, earned, now.size)
    allowed = tolerances.allowed_gain(size, now.noise)
    doubted = (n <= FEW) & unmeasured & ~vanished
    uu = jnp.where(doubted, UNDERSTATED**2 * now.newton.uu, now.newton.uu)
    too_long = uu > tolerances.allowed_step(size, now.noise) / energy

    # If the steps run out on a large problem, the estimate so far has to do. It does not where
    # the run itself was cut off while it still gained, or where it is near the limit. The cost of
    # rounding x is no part of that limit, since it bounds nothing along a gentle direction.
    out_of_steps = _out_of_steps(now, state)
    limit = tolerances.allowed_gain(jnp.zeros_like(now.size), now.noise)
    near_limit = (10 * gain > limit) & (tolerances.value > allowed)
    doubtful = (n <= FEW) | now.rough | is_cut_off(state.status) | near_limit
    finding = first_of(
        (now.finding != Finding.NONE.value, now.finding),
        (~(gain <= allowed), Finding.GAIN),
        (too_long, Finding.STEP),
        (vanished | is_found, Finding.MINIMUM),
        (out_of_steps & doubtful, Finding.STEP),
        (out_of_steps, Finding.MINIMUM),
        otherwise=Finding.NONE,
    )
    return now._replace(
        finding=finding,
        factor=_newton_factor(now, subject),
        excess=jnp.fmax(now.excess, gain / allowed),
    )
